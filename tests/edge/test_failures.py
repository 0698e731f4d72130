"""Silent failures in a lab: real agents, Open vSwitch and switches."""

import pytest
from scapy.layers.l2 import Ether

from tests.edge.bridge.test_failover import DUAL
from tests.edge.faults import crosses, dropping, flows_of, listed, pinging, sending
from tests.labs import Wire, lab_of
from tests.support import needs_root, tpmctl, wait_until
from tpm.lab.hosts import Host
from tpm.lab.lab import TENANT_INTERFACE, LabInterface
from tpm.topology import Port
from tpm.workload import Transfer

pytestmark = needs_root


@pytest.fixture(scope="module")
def fat_tree():
    quick = "link_hold_s=0.5:max_link_hold_s=1:recheck_interval_s=0.5:patrol_interval_s=0.5"
    with lab_of("fattree:4", f"pflbs:{quick}", rate_bps=5_000_000) as lab:
        yield lab


def wait_for_all_to_list(lab, *links):
    wanted = set(map(frozenset, links))
    wait_until(lambda: all(table == wanted for table in listed(lab)), 90)


@pytest.mark.parametrize(
    ("links", "fault"),
    [
        ([("e3", "a2")], {}),
        ([("c2", "a7")], {"one_way": True}),
        ([("e0", "a0"), ("a4", "c1")], {}),
        ([("a1", "c3")], {"share": 0.2}),
    ],
    ids=["dead", "one-way", "two-at-once", "a-fifth"],
)
def test_every_host_comes_to_list_just_the_broken_links(fat_tree, links, fault):
    with dropping(fat_tree, *links, **fault):
        wait_for_all_to_list(fat_tree, *links)


def test_status_and_the_log_name_the_link(fat_tree):
    host = Host(fat_tree, "h9")
    with dropping(fat_tree, ("a2", "c0")):
        wait_for_all_to_list(fat_tree, ("a2", "c0"))
        assert "a2 - c0" in tpmctl("status", "--socket", host.control_socket).stdout
    log = (fat_tree.node_directory("h9") / "tpm-agent.log").read_text()
    assert "avoiding the failed link a2 - c0" in log


def test_pings_leave_a_dead_link_and_return_to_it_once_repaired(fat_tree):
    with pinging(fat_tree, "h1", "h14") as replies_s:

        def flow():
            return next((f for f in flows_of(fat_tree, "h1", "icmp") if f["host"] == "h14"), None)

        wait_for_all_to_list(fat_tree)
        link = wait_until(lambda: replies_s() and flow())["path"][2:4]
        with dropping(fat_tree, link):
            before = len(replies_s())
            wait_until(lambda: len(replies_s()) > before + 20)
            assert not crosses(flow(), link)
        wait_until(lambda: crosses(flow(), link))


def test_a_connection_outlives_the_link_under_it(fat_tree):
    with sending(fat_tree, [Transfer("h2", "h12")]) as load:
        (flow,) = wait_until(lambda: flows_of(fat_tree, "h2", "tcp"))
        with dropping(fat_tree, flow["path"][3:5]):
            before = load.delivered_bytes
            wait_until(lambda: load.delivered_bytes > before + 500_000)


def test_broadcasts_go_round_a_dead_link():
    frame = bytes(Ether(src="02:00:00:00:00:01", dst="ff:ff:ff:ff:ff:ff", type=0x9000) / b"all!")
    with lab_of("leafspine:2,2,1", "pflbs") as lab:
        near, far = (LabInterface(lab.tenant_namespace(h), TENANT_INTERFACE) for h in ("h0", "h1"))
        with (
            Wire(near) as sender,
            Wire(far) as receiver,
            Wire(lab.interface(Port("s0", 0))) as first_spine,
        ):
            sender.send(frame + b"before")
            receiver.wait_for(b"all!before")
            carried = first_spine.heard(b"all!before")
            with dropping(lab, ("s0" if carried else "s1", "l1")):
                wait_until(lambda: sender.send(frame + b"after") or receiver.heard(b"all!after"))


def test_pings_survive_the_silent_death_of_the_receivers_uplink():
    with lab_of(DUAL, "pflbs") as lab, pinging(lab, "h0", "h1") as replies_s:
        flow = wait_until(lambda: replies_s() and flows_of(lab, "h0", "icmp"))[0]
        with dropping(lab, flow["path"][-2:]):
            before = len(replies_s())
            wait_until(lambda: len(replies_s()) > before + 20)

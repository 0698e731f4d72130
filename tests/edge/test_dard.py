"""DARD in a lab: real agents, Open vSwitch and switches."""

import contextlib

import pytest
from scapy.layers.l2 import Ether

from tests.edge.faults import dropping, flows_of, listed, pinging, sending
from tests.labs import Wire, lab_of, ping
from tests.support import needs_root, tpmctl, wait_until
from tests.switches.testbed import needs_bmv2
from tpm.lab.hosts import Host
from tpm.topology import Port
from tpm.topology.addressing import AddressPair, addressing_of
from tpm.wire import Data
from tpm.wire.format import Kind
from tpm.workload import Transfer

pytestmark = needs_root


@pytest.fixture(scope="module")
def lab():
    with lab_of("leafspine:3,2,2", "dard", rate_bps=2_000_000) as lab:
        yield lab


def test_a_tenants_frame_travels_under_the_pair_that_names_its_flows_path(lab):
    with Wire(lab.interface(Port("h5", 0))) as uplink:
        ping(lab.tenant_namespace("h0"), lab.tenant_address("h5"), "-p", b"pair".hex())
        header = Ether(uplink.wait_for(b"pairpair")[0])[Data]
    assert header.kind == Kind.ADDRESSED
    path = addressing_of(lab.topology).path(AddressPair(header.src_address, header.dst_address))
    wait_until(lambda: list(path.nodes) in [f["path"] for f in flows_of(lab, "h0", "icmp")])


def test_elephants_that_a_failure_left_on_one_spine_spread_over_both(lab):
    def elephants():
        flows = [flow for host in ("h0", "h1") for flow in flows_of(lab, host, "tcp")]
        return [flow["path"][2] for flow in flows if flow["elephant"]]

    def counts():
        rows = Host(lab, "h0").ask("paths", destination="h2")["paths"]
        return sorted((row.get("own_elephants", 0), row.get("elephants") or 0) for row in rows)

    with contextlib.ExitStack() as load:
        with dropping(lab, ("l0", "s1")):
            wait_until(lambda: all(listed(lab)))
            load.enter_context(sending(lab, [Transfer("h0", "h2"), Transfer("h1", "h3")]))
            wait_until(lambda: elephants() == ["s0", "s0"] and counts() == [(1, 2)])
        wait_until(lambda: sorted(elephants()) == ["s0", "s1"])
        wait_until(lambda: counts() == [(0, 1), (1, 1)])


def test_a_detour_that_no_pair_can_name_still_carries_pings(lab):
    def path():
        return next((f["path"] for f in flows_of(lab, "h0", "icmp") if f["host"] == "h2"), [])

    with pinging(lab, "h0", "h2") as replies_s, dropping(lab, ("l0", "s0"), ("l1", "s1")):
        wait_until(lambda: path() == ["h0", "l0", "s1", "l2", "s0", "l1", "h2"])
        before = len(replies_s())
        wait_until(lambda: len(replies_s()) > before + 5)


def test_a_graph_that_is_no_tree_is_refused_with_the_cause():
    result = tpmctl("lab", "up", "jellyfish:8,4,8", "--scheme", "dard", status=2)
    assert "dard needs a multi-rooted tree, and" in result.stderr


@pytest.mark.parametrize(
    ("topology", "fabric"),
    [("clos:4,2", "kernel"), pytest.param("leafspine:2,2,1", "bmv2", marks=needs_bmv2)],
)
def test_an_elephant_is_carried_and_counted(topology, fabric):
    def counts():
        rows = Host(lab, "h0").ask("paths")["paths"]
        return [row["elephants"] for row in rows if row.get("own_elephants") and row["bonf_bps"]]

    with (
        lab_of(topology, "dard", fabric=fabric) as lab,
        sending(lab, [Transfer("h0", lab.topology.hosts[-1])]) as load,
    ):
        wait_until(lambda: counts() == [1] and load.delivered_bytes > 100_000)

"""Steering beside software that knows nothing of it: OVN, FRR, and Linux routers."""

import re

import pytest

from tests.edge.overlay.routed import counters, elephant_routes, endpoint
from tests.edge.overlay.transfers import colliding, spine_bytes
from tests.labs import Wire, lab_of
from tests.support import needs_root, wait_until
from tpm.lab.hosts import Host
from tpm.lab.lab import TENANT_INTERFACE, LabInterface
from tpm.lab.processes import run
from tpm.wire.tunnel_format import INNER_DESTINATION

pytestmark = needs_root

FABRICS = {
    "ovn": ({"overlay": "ovn"}, "interface"),
    "bgp": ({"routing": "bgp"}, "loopback"),
    "ipv6": ({"underlay": "ipv6"}, "interface"),
    "linux defaults": ({}, "outgoing"),
}
"""The lab's options, and which address the agents should find that routers answer from."""
SLOW_MACHINE = re.compile(r"\|(timeval|poll_loop|ovs_rcu)\b")


def complaints(lab):
    """What OVS and OVN have logged, which is their warnings alone."""
    logs = lab.directory.glob("**/ov[sn]*.log")
    lines = (line for log in logs for line in log.read_text().splitlines())
    return {line for line in lines if not SLOW_MACHINE.search(line)}


def are_apart(lab, transfers):
    """Whether each spine carries one of the transfers' next megabytes."""
    before, received = spine_bytes(lab), [each.received_bytes for each in transfers]
    for transfer, count in zip(transfers, received, strict=True):
        wait_until(lambda t=transfer, n=count: t.received_bytes > n + 500_000)
    return all(count - before[spine] > 500_000 for spine, count in spine_bytes(lab).items())


@pytest.mark.parametrize("fabric", FABRICS)
def test_two_flows_over_two_spines_part_and_no_one_else_notices(fabric):
    options, answers_from = FABRICS[fabric]
    with (
        lab_of("leafspine:2,2,2", "adaptive", fabric="routed", **options) as lab,
        Wire(LabInterface(lab.tenant_namespace("h2"), TENANT_INTERFACE)) as tenant,
    ):
        logged, senders = complaints(lab), [Host(lab, "h0"), Host(lab, "h1")]
        for switch in lab.topology.switches if answers_from == "outgoing" else ():
            run(["sysctl", "net.ipv4.icmp_errors_use_inbound_ifaddr=0"], lab.namespace_of(switch))

        def are_steered(host):
            is_learnt = host.ask("fabric")["routers_answer_from"] == answers_from
            return is_learnt and any(elephant_routes(lab, host.name))

        for spine in ("s0", "s1"):  # the second time, the paths are known
            with colliding(lab, spine) as transfers:
                for transfer in transfers:
                    transfer.start()
                wait_until(lambda: all(map(are_steered, senders)), 90)
                wait_until(lambda: all(are_apart(lab, transfers) for _ in range(2)), 90)
        paths = Host(lab, "h0").ask("probe", peer=endpoint(lab, "h2"))["paths"]
        assert [path["round_trip_s"] > 0 for path in paths] == [True, True]
        assert counters(lab)["damaged_packets"] == 0
        assert tenant.heard()
        assert not tenant.heard(bytes.fromhex(INNER_DESTINATION.replace(":", "")))
        assert complaints(lab) == logged
        assert fabric != "ovn" or len(list(lab.directory.glob("*/ovs-vswitchd.log"))) == 4

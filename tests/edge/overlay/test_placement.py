"""Elephants on real routers: they are parted, and no restart costs them a packet."""

import signal

import pytest

from tests.edge.faults import sending
from tests.edge.overlay.routed import blamed, counters, elephant_routes, routes, trace
from tests.labs import Wire, lab_of
from tests.streams import Stream
from tests.support import needs_root, wait_until
from tpm.lab.broker import Broker
from tpm.lab.cabling import set_sysctls
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.links import links_between, sent_bytes
from tpm.topology import Topology
from tpm.topology.graph import cable
from tpm.workload import Transfer

pytestmark = needs_root

ACROSS = [Transfer("h0", "h2"), Transfer("h1", "h3")]
TWO_UPLINKS = Topology(
    "two uplinks",
    ("h0", "h1"),
    ("l0", "l1", "l2", "l3", "s0", "s1"),
    cable(
        [("h0", "l0"), ("h0", "l1"), ("h1", "l2"), ("h1", "l3")]
        + [(f"l{leaf}", spine) for leaf in range(4) for spine in ("s0", "s1")]
    ),
)


@pytest.fixture(scope="module")
def lab():
    with lab_of("leafspine:2,2,2", "adaptive", fabric="routed") as built:
        yield built


def port_to(lab, node, neighbour):
    return next(end for end in links_between(lab, node, neighbour)[0].ends if end.node == node)


def wait_for_even_split(lab, *links):
    """By the links' own counters, each carries a fair part of the next megabyte."""
    ports = [port_to(lab, *link) for link in links]

    def is_even():
        before = sent_bytes(lab)

        def shares():
            now = sent_bytes(lab)
            counts = [now[port] - before[port] for port in ports]
            return sum(counts) > 10**6 and [count / sum(counts) for count in counts]

        return min(wait_until(shares)) > 0.7 / len(ports)

    wait_until(is_even, 60)


def wait_until_parted(lab):
    def spines():
        return {route[1:2] for host in ("h0", "h1") for route in elephant_routes(lab, host)}

    wait_until(lambda: spines() == {("s0",), ("s1",)}, 60)
    wait_for_even_split(lab, ("l0", "s0"), ("l0", "s1"))


def test_traceroute_finds_each_path_once(lab):
    trace(lab, "h0", "h3")
    assert sorted(routes(lab, "h0", "h3").values()) == [("l0", "s0", "l1"), ("l0", "s1", "l1")]


def test_two_elephants_part_by_shared_counts(lab):
    with sending(lab, ACROSS):
        wait_until_parted(lab)
    assert Host(lab, "h0").ask("status")["mode"] == "shared counts"


def test_two_elephants_part_by_probes_alone_while_the_broker_is_away(lab):
    broker = Broker(lab)
    broker.daemon.stop(signal.SIGKILL)
    try:
        wait_until(lambda: all(h.ask("status")["mode"] == "probes only" for h in hosts_of(lab)))
        with sending(lab, ACROSS, seed=1):
            wait_until_parted(lab)
    finally:
        broker.start()
    wait_until(lambda: all(h.ask("status")["mode"] == "shared counts" for h in hosts_of(lab)))


def test_paths_are_found_again_when_routers_hash_otherwise(lab):
    def leaves_by(port):
        """The spine that a port takes now, by the agent's own probes on the wire."""
        with Wire(lab.interface(port_to(lab, "s0", "l0"))) as wire:
            trace(lab, "h0", "h2")
            return "s0" if any(f[34:36] == port.to_bytes(2) for f in wire.heard()) else "s1"

    def is_right():
        known = routes(lab, "h0", "h2")
        return len(known) == 2 and all(leaves_by(p) in route for p, route in known.items())

    with Stream(lab, "h0", "h2"):
        wait_until(is_right)
        changes = counters(lab)["routing_changes"]
        for seed in range(1, 30):
            set_sysctls(lab.namespace_of("l0"), {"ipv4/fib_multipath_hash_seed": seed})
            if not is_right():
                break
        wait_until(lambda: counters(lab)["routing_changes"] > changes, 60)
        wait_until(is_right, 60)


def test_killing_every_agent_and_the_broker_loses_no_packet_and_moves_no_flow(lab):
    def ports():
        flows = Host(lab, "h0").ask("flows", elephants_only=True)["flows"]
        return [flow["port"] for flow in flows if flow["rate_bps"] and flow["steered"]]

    hosts, broker = hosts_of(lab), Broker(lab)
    with sending(lab, ACROSS[:1], seed=2), Stream(lab, "h1", "h0") as small:
        wait_until(lambda: any(ports()))
        route = elephant_routes(lab, "h0")
        with Stream(lab, "h3", "h1") as across:
            for daemon in (broker.daemon, *(host.agent for host in hosts)):
                daemon.stop(signal.SIGKILL)
            across.wait_for_more(10)
            broker.start()
            for host in hosts:
                host.start_agent(wait=False)
            for host in hosts:
                host.wait_until_ready()
            wait_until(lambda: any(ports()) and all(elephant_routes(lab, "h0")))
        assert elephant_routes(lab, "h0") == route
        assert Host(lab, "h0").ask("status")["counters"].get("moves", 0) == 0
        wait_until(lambda: all(p["round_trip_s"] for p in Host(lab, "h0").ask("paths")["paths"]))
        assert counters(lab)["forged_probes"] == 0
    assert small.lost == across.lost == 0


def test_elephants_to_hosts_without_agents_are_parted_and_nothing_is_blamed():
    with (
        lab_of("leafspine:2,2,2", "adaptive", fabric="routed", agents="h0,h1") as lab,
        sending(lab, ACROSS),
    ):
        wait_until_parted(lab)
        assert not trace(lab, "h0", "h2")["has_agent"]
        assert not blamed(lab)
        assert counters(lab)["path_failures"] == 0


def test_two_elephants_use_both_routed_uplinks_at_both_ends():
    with (
        lab_of(TWO_UPLINKS, "adaptive", fabric="routed") as lab,
        sending(lab, [Transfer("h0", "h1")] * 2),
    ):
        wait_for_even_split(lab, ("h0", "l0"), ("h0", "l1"))
        wait_for_even_split(lab, ("l2", "h1"), ("l3", "h1"))

"""The re-routing paper's walk-throughs, read from the rules of real switches."""

import pytest

from tests.manager.controller.rig import Stream, controlled, network
from tests.support import needs_root, tpmctl_json, wait_until
from tpm.reproduce.reroute import LINKS

pytestmark = needs_root


@pytest.fixture(scope="module")
def test_bed():
    with controlled(network(LINKS, "AF"), "reroute:period_s=0.5:flow_idle_s=2") as rig:
        yield rig


@pytest.fixture
def rig(test_bed):
    test_bed.settle()
    with test_bed.scope():
        yield test_bed


def test_failures_give_the_papers_routes(rig):
    there, back = Stream.along(rig, "ABDF"), Stream.along(rig, "FDCA")
    rig.pull("D", "F")
    wait_until(lambda: there.route() == "ABDEF" and back.route() in ("FECA", "FEBA"))
    assert there.arrives() and back.arrives()

    unaffected = back.route()
    rig.pull("C", "D")
    rig.pull("D", "E")
    wait_until(lambda: there.route() == "ABEF" and not rig.rules("D", there.selection))
    assert there.arrives() and back.route() == unaffected


def test_a_silent_failure_is_found_by_lldp(rig):
    stream = Stream.along(rig, "ABDF")
    rig.silence("B", "D")
    wait_until(lambda: stream.route() == "ABEF")
    assert stream.arrives()


def test_a_large_flow_leaves_a_congested_link_and_small_ones_stay(rig):
    routes = ["ABEF", "ACEF"]
    large, small = ([Stream.along(rig, route) for route in routes] for _ in range(2))
    for stream in small:
        stream.rate_bps = 4000
    for stream in large:
        stream.rate_bps = 420_000
    moved = wait_until(lambda: [stream for stream in large if stream.route().endswith("DF")])
    assert moved[0].arrives()
    assert [stream.route() for stream in small] == routes


def test_rules_expire_with_their_flow(rig):
    stream = Stream(rig, "a", "f")
    route = wait_until(stream.route)
    stream.stop()
    wait_until(lambda: not any(rig.rules(switch, stream.selection) for switch in route))
    assert len(route) == 4


def test_rerouting_carries_real_tcp_on_both_links_where_one_path_fills_only_one():
    """The links are slow, so that they and not the CPU are the limit."""
    options = "--rate", "2M", "--duration", 4, "--seeds", 1
    results = tpmctl_json("reproduce", "reroute", *options)["results"]
    assert [result["scheme"] for result in results[:3]] == ["reroute", "ecmp", "single"]
    reroute, ecmp, single, non_blocking = (result["ours"] for result in results)
    assert 0.35 < single < 0.55
    assert 0.35 < ecmp < 1.05
    assert 0.65 < reroute < 1.05 < non_blocking

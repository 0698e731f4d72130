import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.schemes.controller.routing.graphs import PAPER, RATE_BPS, graph, graphs, without
from tpm.schemes.controller.reroute import Reroute, RerouteSettings
from tpm.schemes.controller.reroute.engine import Engine
from tpm.schemes.controller.routing.route import FlowKey, Pair, is_intact, merged
from tpm.schemes.controller.routing.router import Measurement, Usage
from tpm.topology import Path, Port

TOPOLOGY = graph(PAPER)
LARGE, SMALL = 100_001, 100_000


def flow(number):
    return FlowKey("a", "b", "10.0.0.1", "10.0.0.2", 6, number, 80)


def port(link):
    return next(
        Port(link[0], n) for n, far in TOPOLOGY.peers(link[0]).items() if far.node == link[1]
    )


def loads(**utilisations):
    return {port(link): share * RATE_BPS for link, share in utilisations.items()}


def router(*paths, topology=TOPOLOGY, **overrides):
    router = Reroute(RerouteSettings(**overrides), random.Random(0))
    for number, path in enumerate(paths):
        router.adopt(flow(number), merged(topology, [path]))
    router.rewire(topology, "AF")
    return router


def carry(router, *flows):
    """Tick with what flows of these sizes and shares of a link put on their present paths."""
    loads_bps = {}
    for number, (_, share) in enumerate(flows):
        for exit_ in router.path(flow(number)).exits:
            loads_bps[exit_] = loads_bps.get(exit_, 0) + share * RATE_BPS
    usage = {flow(n): Usage(size, share * RATE_BPS) for n, (size, share) in enumerate(flows)}
    router.tick(Measurement(loads_bps, usage))
    return [path_of(router, number) for number in range(len(flows))]


def path_of(router, number):
    return "".join(router.path(flow(number)).nodes)


def test_costs_are_those_of_the_papers_table_2():
    engine = Engine(TOPOLOGY, 64, random.Random(0))
    engine.measure(loads(AB=0.45, AC=0.6, BD=0.9, BE=0.3, CD=0.6, CE=0.75, DF=0.75, EF=0.3))
    costs = [
        engine.cost(Path.follow(TOPOLOGY, "A", [port(p[i : i + 2]).number for i in range(3)]))
        for p in ("ABDF", "ACEF", "ABEF", "ACDF")
    ]
    assert costs == pytest.approx([3.7, 3.55, 3.35, 3.65])
    assert engine.place("A", "F").nodes == tuple("ABEF")


def test_flows_that_start_between_two_polls_spread_out():
    scheme = router()
    for number in (0, 1):
        scheme.admit(flow(number), Pair("A", "F"))
    assert set(path_of(scheme, 0)) & set(path_of(scheme, 1)) == {"A", "F"}


def test_a_large_flow_leaves_a_congested_link_and_small_ones_stay():
    scheme = router("ACEF", "ABEF", "ABEF")
    assert carry(scheme, (LARGE, 0.4), (SMALL, 0.2), (SMALL, 0.2)) == ["ACDF", "ABEF", "ABEF"]


def test_nothing_moves_at_75_percent():
    assert carry(router("ABDF", "ABDF"), (LARGE, 0.5), (LARGE, 0.25)) == ["ABDF", "ABDF"]


def test_flows_move_one_at_a_time_and_only_until_the_congestion_ends():
    scheme = router("ABDF", "ABDF", "ABDF")
    assert carry(scheme, *[(LARGE, 0.3)] * 3) == ["ACEF", "ABDF", "ABDF"]


def test_a_flow_does_not_move_to_a_path_that_it_would_overload():
    scheme = router("ABDF", "ABDF", "ACEF")
    assert carry(scheme, (LARGE, 0.7), (SMALL, 0.7), (SMALL, 0.4))[0] == "ABDF"


def test_a_flow_that_fills_a_path_by_itself_stays():
    assert carry(router("ABDF"), (LARGE, 0.98)) == ["ABDF"]


def test_failures_give_the_papers_routes():
    scheme = router("ABDF", "FDCA")
    scheme.rewire(without(TOPOLOGY, "DF"), "AF")
    back = path_of(scheme, 1)
    assert path_of(scheme, 0) == "ABDEF"
    assert back in ("FECA", "FEBA")
    scheme.rewire(without(TOPOLOGY, "DF CD DE"), "AF")
    assert [path_of(scheme, 0), path_of(scheme, 1)] == ["ABEF", back]


def test_a_flow_that_is_cut_off_or_one_too_many_has_no_route():
    scheme = router("ABDF", max_flows=1)
    scheme.admit(flow(1), Pair("A", "F"))
    scheme.rewire(without(TOPOLOGY, "DF EF"), "AF")
    assert not any(isinstance(traffic, FlowKey) for traffic in scheme.routes())


@settings(derandomize=True, deadline=None)
@given(graphs(), st.data())
def test_repairs_leave_a_simple_working_path_while_there_is_one(topology, data):
    scheme = Reroute(RerouteSettings(), random.Random(0))
    scheme.rewire(topology, "AC")
    scheme.admit(flow(0), Pair("A", "C"))
    while path := scheme.path(flow(0)):
        assert len(set(path.nodes)) == len(path.nodes)
        assert (path.nodes[0], path.end) == ("A", "C")
        assert is_intact(scheme.routes()[flow(0)], topology)
        link = topology.link_at(data.draw(st.sampled_from(path.exits)))
        scheme.rewire(topology := without(topology, link.a + link.b), "AC")
    assert "C" not in topology.distances("A")

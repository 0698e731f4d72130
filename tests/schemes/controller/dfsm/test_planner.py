import random
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.schemes.controller.routing.graphs import RATE_BPS, demands_on, graph, graphs, without
from tpm.schemes.controller.dfsm.planner import Planner
from tpm.schemes.controller.dfsm.router import Dfsm
from tpm.schemes.controller.dfsm.settings import DfsmSettings
from tpm.schemes.controller.routing.route import Pair, crossings, is_intact, merged
from tpm.schemes.controller.routing.router import Measurement, Usage
from tpm.schemes.controller.wan.candidates import Candidates
from tpm.schemes.controller.wan.comparison import compare
from tpm.schemes.controller.wan.forwarding import HopByHop, Tunnels
from tpm.schemes.controller.wan.latency import PACKET_BITS, Queues, split_by_latency
from tpm.topology import Port
from tpm.workload.demands import Demand

DIAMOND = graph("AB BD AC CD")
FIGURE_2 = graph("SI IJ JD IM MD SK KL LD")
IDLE_HOP_S = PACKET_BITS / RATE_BPS
PAIR = Pair("A", "D")


def planned(topology, *demands, previous=None, **overrides):
    planner = Planner(topology, demands, DfsmSettings(**overrides), previous)
    planner.plan()
    return planner


def path_counts(planner):
    return [len(allocation.paths) for allocation in planner.allocations.values()]


def test_a_split_is_inverse_to_the_mean_latency_of_the_paths_beyond_it():
    route = merged(FIGURE_2, ["SIJD", "SIMD", "SKLD"])
    latencies = dict.fromkeys(crossings(route), 1.0) | {Port("M", 1): 5.0}
    split = split_by_latency(route, latencies)
    assert {hop.to: hop.share for hop in split["I"]} == pytest.approx({"J": 6 / 8, "M": 2 / 8})
    assert {hop.to: hop.share for hop in split["S"]} == pytest.approx({"I": 3 / 8, "K": 5 / 8})


def test_entries_follow_equations_1_and_2():
    paths = ["SIJD", "SIMD", "SKLD"]
    nodes, split_points, crossed = 12, 2, 5
    assert HopByHop(merged(FIGURE_2, paths)).entries() == (
        nodes - 3 + 1 - (crossed - split_points),
        2,
    )
    tunnels = Tunnels({tuple(crossings(merged(FIGURE_2, [path]))): 1 / 3 for path in paths})
    assert tunnels.entries() == (nodes - 3 + 1, 1)


def test_a_path_that_would_close_a_cycle_is_left_out():
    candidates = Candidates(graph("AB BD AC CD BC"), 5)[PAIR]
    assert sorted(map(len, candidates)) == [3, 3, 4]


def test_a_pair_gains_a_path_only_while_it_is_unsatisfied():
    assert path_counts(planned(DIAMOND, Demand("A", "D", 0.8 * RATE_BPS))) == [2]
    relaxed = Demand("A", "D", 0.8 * RATE_BPS, 0, 11 * IDLE_HOP_S)
    assert path_counts(planned(DIAMOND, relaxed)) == [1]


def test_a_pair_gains_no_path_at_the_cost_of_one_that_is_worse_off():
    hungry = Demand("A", "D", 0.5 * RATE_BPS, 0, 3.9 * IDLE_HOP_S)
    needy = Demand("C", "D", 0.35 * RATE_BPS, 0, 1.3 * IDLE_HOP_S)
    assert path_counts(planned(DIAMOND, hungry)) == [2]
    assert path_counts(planned(DIAMOND, hungry, needy)) == [1, 1]


@pytest.mark.parametrize(("evenness", "paths"), [("satisfied", [2, 2]), ("mean", [1, 1])])
def test_by_the_papers_evenness_two_equal_pairs_block_each_other(evenness, paths):
    demands = Demand("A", "D", 0.9 * RATE_BPS), Demand("D", "A", 0.9 * RATE_BPS)
    assert path_counts(planned(DIAMOND, *demands, evenness=evenness)) == paths


@pytest.mark.parametrize(("upper_hops", "paths"), [(11, 1), (9, 2)])
def test_an_oversatisfied_pair_gives_up_a_path_that_it_can_spare(upper_hops, paths):
    demand = Demand("A", "D", 0.8 * RATE_BPS, 8 * IDLE_HOP_S, upper_hops * IDLE_HOP_S)
    previous = {PAIR: merged(DIAMOND, ["ABD", "ACD"])}
    assert path_counts(planned(DIAMOND, demand, previous=previous)) == [paths]


def test_overload_is_reported_by_link_and_has_no_latency():
    for result in compare(graph("AB BC"), [Demand("A", "B", RATE_BPS)]):
        assert result.mean_latency_s is None
        assert [(link.at, link.to) for link in result.overloaded] == [("A", "B")]


def test_parallel_links_share_a_demand_that_neither_could_carry():
    dfsm = compare(graph("AB AB"), [Demand("A", "B", 1.5 * RATE_BPS)])[0]
    assert dfsm.mean_latency_s == pytest.approx(4 * IDLE_HOP_S)


def test_the_controllers_plan_follows_counters_failures_and_new_sites():
    router = Dfsm(DfsmSettings(), random.Random(0))
    router.rewire(DIAMOND, "AD")
    route = router.routes()[PAIR]
    assert len(route) == 3
    loads_bps = dict.fromkeys(crossings(route), 0.8 * RATE_BPS)
    router.tick(Measurement(loads_bps, {PAIR: Usage(0, 0.8 * RATE_BPS)}))
    assert len(router.routes()[PAIR]) == 4
    router.rewire(without(DIAMOND, "BD"), "ABD")
    assert list(router.routes()[PAIR]) == ["D", "C", "A"]
    assert list(router.routes()[Pair("B", "D")]) == ["D", "C", "A", "B"]
    router.tick(Measurement())
    router.rewire(DIAMOND, "ABD")
    assert list(router.routes()[Pair("B", "D")]) == ["D", "B"]


@given(graphs(), st.data())
def test_a_link_that_fails_leaves_every_joined_pair_a_working_route(topology, data):
    router = Dfsm(DfsmSettings(), random.Random(0))
    router.rewire(topology, topology.switches)
    link = data.draw(st.sampled_from(topology.links))
    router.rewire(broken := without(topology, link.a + link.b), topology.switches)
    routes = {pair: route for pair, route in router.routes().items() if isinstance(pair, Pair)}
    assert routes.keys() == {
        (a, b) for a in broken.switches for b in broken.distances([a]) if a != b
    }
    assert all(is_intact(route, broken) for route in routes.values())


@settings(max_examples=60, derandomize=True, deadline=None)
@given(graphs(), st.data())
def test_every_scheme_plans_no_loop_and_shares_that_sum_to_1(topology, data):
    demands = data.draw(demands_on(topology))
    for result in compare(topology, demands):
        assert result.mean_latency_s is None or result.mean_latency_s > 0
        for demand in demands:
            onward, shares = defaultdict(list), defaultdict(float)
            for hop in result.hops():
                if (hop.src, hop.dst) == (demand.source, demand.destination):
                    onward[hop.at].append(hop.to)
                    shares[hop.at] += hop.share
            order = list(TopologicalSorter(onward).static_order())
            assert (order[0], order[-1]) == (demand.destination, demand.source)
            assert shares == pytest.approx(dict.fromkeys(order[1:], 1))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(graphs(), st.data())
def test_the_prediction_conserves_load_at_every_switch(topology, data):
    demands = data.draw(demands_on(topology))
    planner = planned(topology, *demands)
    pair = data.draw(st.sampled_from(sorted(planner.allocations)))
    paths = data.draw(st.lists(st.sampled_from(planner.candidates[pair]), min_size=1, unique=True))
    prediction = planner.predict(pair, tuple(paths))
    assert is_intact(prediction.allocation.route, topology)
    for loads_bps in (planner.loads_bps, prediction.loads_bps):
        surplus = defaultdict(float)
        for demand in demands:
            surplus[demand.source] += demand.rate_bps
            surplus[demand.destination] -= demand.rate_bps
        for port, load_bps in Queues(topology, propagation=False).by_port(loads_bps).items():
            surplus[port.node] -= load_bps
            surplus[topology.peer(port).node] += load_bps
        assert max(map(abs, surplus.values())) < 0.01

import random
from graphlib import TopologicalSorter
from itertools import combinations

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.schemes.controller.routing.graphs import graph, graphs
from tpm.schemes.controller.routing.route import Hop, Pair, merged, shortest, starting_at
from tpm.schemes.controller.routing.updates import steps

PAIR = Pair("B", "A")


def any_route(topology, rng):
    """Rank the switches at random, outwards from A, and let each send to some of lower rank."""
    route = {"A": ()}
    while len(route) < len(topology.switches):
        exits = {
            switch: [
                Hop(n, far.node) for n, far in topology.peers(switch).items() if far.node in route
            ]
            for switch in topology.switches
            if switch not in route
        }
        switch = rng.choice([switch for switch in exits if exits[switch]])
        route[switch] = tuple(rng.sample(exits[switch], rng.randint(1, len(exits[switch]))))
    return starting_at(route, "B")


def states(old, new):
    """Every set of rules that the switches can hold on the way, if a step lands in any order."""
    rules = dict(old)
    for step in steps({PAIR: old}, {PAIR: new} if new else {}):
        for count in range(1, len(step.changes) + 1):
            for landed in combinations(step.changes, count):
                state = rules | {change.switch: change.hops for change in landed}
                state = {switch: hops for switch, hops in state.items() if hops is not None}
                yield state
        rules = state
    assert rules == new


def assert_no_loop(rules):
    TopologicalSorter({at: [hop.to for hop in hops] for at, hops in rules.items()}).prepare()


@settings(max_examples=300, derandomize=True, deadline=None)
@given(graphs(), st.integers())
def test_no_state_between_two_routes_loops_or_drops(topology, seed):
    rng = random.Random(seed)
    for rules in states(any_route(topology, rng), any_route(topology, rng)):
        assert_no_loop(rules)
        assert "B" in rules
        assert all(hop.to in rules for hops in rules.values() for hop in hops)


@settings(derandomize=True, deadline=None)
@given(graphs(), st.integers())
def test_a_route_that_comes_or_goes_never_loops_with_the_default(topology, seed):
    route = any_route(topology, random.Random(seed))
    for rules in [*states({}, route), *states(route, {})]:
        assert_no_loop(shortest(topology, "A") | rules)


def test_rules_go_in_from_the_destination_backwards():
    route = merged(graph("AC CD DB"), ["BDCA"])
    order = [[change.switch for change in step.changes] for step in steps({}, {PAIR: route})]
    assert order == [["A"], ["C"], ["D"], ["B"]]


def test_a_link_is_drained_before_it_is_used_the_other_way():
    topology = graph("BC BD CD CA DA")
    update = steps({PAIR: merged(topology, ["BCDA"])}, {PAIR: merged(topology, ["BDCA"])})
    order = [(step.changes[0].switch, step.drain) for step in update]
    assert order == [("C", False), ("D", True), ("B", True)]

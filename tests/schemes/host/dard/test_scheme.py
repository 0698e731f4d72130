import random
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.schemes.fabric import RATE_BPS, Fabric
from tpm.errors import InputError
from tpm.schemes.events import LinkState, Move, StateQuery, StateReply
from tpm.schemes.host.dard.scheme import Dard, DardSettings
from tpm.schemes.host.dard.selfish import selfish_step
from tpm.topology import Port, load_topology, shortest_paths


def dard(source, rng, **changes):
    return Dard(source, DardSettings(**changes), rng)


def least_bonf(fabric):
    return 1 / max(fabric.elephants().values())


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_example_settles_in_two_moves(seed):
    fabric = Fabric("fattree:4", dard, seed)
    history = []
    # The paper lets the pair from the first pod go first, so the others learn of theirs later.
    first = fabric.start_flow("h0", "h4", via="c0")
    others = [fabric.start_flow("h8", "h7", via="c0"), fabric.start_flow("h9", "h6", via="c0")]
    fabric.mute = {"h8", "h9"}
    history.append(least_bonf(fabric))
    assert fabric.run_until(lambda: first.moves, 12)
    history.append(least_bonf(fabric))
    fabric.mute = set()
    assert fabric.run_until(lambda: any(flow.moves for flow in others), 12)
    history.append(least_bonf(fabric))
    fabric.run(60)
    assert history == [1 / 3, 1 / 2, 1]
    assert len(fabric.decisions(Move)) == 2


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["fattree:4", "clos:4,4", "leafspine:4,3,2", "threetier"]),
    st.integers(1, 40),
    st.sampled_from([0, 0.05]),
    st.integers(),
)
def test_moves_made_one_at_a_time_end_and_never_lower_the_least_bonf(name, count, gain, seed):
    rng = random.Random(seed)
    topology = load_topology(name)
    rates = {port: rng.choice([1, 1, 2, 5]) for link in topology.links for port in link.ends}
    choices = []
    for source in rng.choices(topology.hosts, k=count):
        tor = rng.choice([tor for tor in topology.tors if tor != topology.tor_of(source)])
        choices.append(shortest_paths(topology, source).to(tor))
    placed = [paths[0] for paths in choices]

    def links():
        counts = Counter(port for path in placed for port in path.exits[1:])
        return {port: LinkState(port, rate, elephants=counts[port]) for port, rate in rates.items()}

    def bonfs():
        shares = (rate / count if count else 99 for _, rate, _, _, count in links().values())
        return sorted(shares)

    moved = True
    while moved:
        moved = False
        for index, paths in enumerate(choices):
            before = bonfs()
            if step := selfish_step([placed[index]], paths, links(), gain, rng):
                placed[index], moved = step[1], True
                # Rising in this order, the first item never falls and no placement comes twice.
                assert bonfs() > before


def test_a_monitor_queries_the_four_groups_and_each_switch_once():
    fabric = Fabric("fattree:4", dard)
    for destination in ("h4", "h5", "h6"):
        fabric.start_flow("h0", destination)
    fabric.run(0.9)
    queried = sorted(query.path.end for query in fabric.decisions(StateQuery))
    assert queried == ["a0", "a1", "a2", "a3", "c0", "c1", "c2", "c3", "e0"]


def test_more_ports_than_a_frame_holds_are_asked_for_in_several():
    fabric = Fabric("leafspine:2,100,1", lambda *arguments: dard(*arguments, max_paths=100))
    flow = fabric.start_flow("h0", "h1")
    fabric.run(0.9)
    sizes = [len(query.ports) for query in fabric.decisions(StateQuery) if query.path.end == "l0"]
    assert sizes == [64, 36]
    assert fabric.schemes["h0"].describe(flow.path)["bonf_bps"] == RATE_BPS


def test_ports_without_a_rate_are_taken_to_be_alike():
    fabric = Fabric(load_topology("leafspine:2,2,2"), dard)
    flows = [fabric.start_flow(a, b, via="s0") for a, b in [("h0", "h2"), ("h1", "h3")]]
    fabric.run(30)
    assert {flow.path.nodes[2] for flow in flows} == {"s0", "s1"}


def test_a_monitor_lasts_only_while_there_are_elephants_to_its_tor():
    fabric = Fabric("fattree:4", dard)
    flow = fabric.start_flow("h0", "h4", elephant=False)
    fabric.start_flow("h0", "h1")
    fabric.run(3)
    assert not fabric.sent
    flow.elephant = True
    fabric.run(3)
    assert fabric.sent
    del fabric.flows["h0"][flow.id]
    fabric.sent.clear()
    fabric.run(3)
    assert not fabric.sent
    assert fabric.schemes["h0"].describe(flow.path) == {}


def test_paths_show_the_state_and_flow_vectors():
    fabric = Fabric("fattree:4", dard)
    for source, destination in [("h0", "h4"), ("h8", "h7"), ("h9", "h6")]:
        fabric.start_flow(source, destination, via="c0")
    fabric.run(2)
    scheme = fabric.schemes["h0"]
    rows = [scheme.describe(path) for path in scheme.candidates("e2")]
    assert [row["bonf_bps"] for row in rows] == [RATE_BPS // 3, RATE_BPS, None, None]
    assert [row["own_elephants"] for row in rows] == [1, 0, 0, 0]


def test_a_gain_of_delta_or_less_moves_nothing():
    fabric = Fabric("fattree:4", lambda *a: dard(*a, min_gain_bps=RATE_BPS / 2))
    fabric.start_flow("h0", "h4", via="c0")
    fabric.start_flow("h1", "h5", via="c0")
    fabric.run(30)
    assert not fabric.decisions(Move)


def test_a_lone_elephant_moves_to_a_faster_path():
    tree = load_topology("leafspine:2,2,1", RATE_BPS)
    links = [replace(k, rate_bps=RATE_BPS // 2) if k.b == "s0" else k for k in tree.links]
    fabric = Fabric(replace(tree, links=tuple(links)), dard)
    flow = fabric.start_flow("h0", "h1", via="s0")
    fabric.run(60)
    assert (flow.moves, flow.path.nodes[2]) == (1, "s1")


def test_two_monitors_of_one_host_do_not_take_the_same_free_path():
    fabric = Fabric("leafspine:3,2,1", dard)
    flows = [fabric.start_flow("h0", destination, via="s0") for destination in ("h1", "h2")]
    fabric.run(60)
    assert sorted(flow.moves for flow in flows) == [0, 1]


def test_no_elephant_moves_to_a_path_whose_switch_did_not_answer():
    fabric = Fabric("leafspine:2,2,2", dard)
    fabric.start_flow("h0", "h2", via="s0")
    fabric.start_flow("h1", "h3", via="s0")
    fabric.drop("l0", "s1")
    fabric.run(30)
    assert not fabric.decisions(Move)


def test_a_repeated_or_unasked_reply_changes_nothing():
    fabric = Fabric("leafspine:2,2,1", dard)
    flow = fabric.start_flow("h0", "h1", via="s0")
    fabric.run(2)
    scheme = fabric.schemes["h0"]
    before = scheme.describe(flow.path)
    for query in (fabric.decisions(StateQuery)[0], StateQuery(flow.path, (1,))):
        assert not scheme.hear(
            99, StateReply(query, (LinkState((query.path.end, 1), 1, elephants=50),))
        )
    assert scheme.describe(flow.path) == before


def test_no_elephant_moves_to_an_avoided_path():
    fabric = Fabric("leafspine:2,2,2", dard)
    for source, destination in [("h0", "h2"), ("h1", "h3")]:
        fabric.start_flow(source, destination, via="s0")
        fabric.schemes[source].avoid({Port("l0", 3)})
    fabric.run(30)
    assert not fabric.decisions(Move)


def test_a_graph_that_is_no_tree_is_refused():
    with pytest.raises(InputError, match="multi-rooted tree"):
        Dard.check(load_topology("jellyfish:8,4,8"), DardSettings())

import random

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.schemes.trees.genome import Genome
from tpm.schemes.trees.structure import structural_trees
from tpm.topology import Topology, load_topology
from tpm.topology.graph import cable


@st.composite
def topologies(draw):
    """Any connected graph, parallel links and dead ends included, with hosts anywhere."""
    count = draw(st.integers(1, 12))
    pairs = [(n, draw(st.integers(0, n - 1))) for n in range(1, count)]
    switch = st.integers(0, count - 1)
    pairs += [(a, b) for a, b in draw(st.lists(st.tuples(switch, switch), max_size=20)) if a != b]
    tors = sorted(draw(st.sets(switch, min_size=1)))
    links = [(f"h{n}", f"s{n}") for n in tors] + [(f"s{a}", f"s{b}") for a, b in pairs]
    hosts, switches = tuple(f"h{n}" for n in tors), tuple(f"s{n}" for n in range(count))
    return Topology("drawn", hosts, switches, cable(links))


def assert_is_a_tree_over_all_tors(genome, individual):
    graph = nx.MultiGraph([genome.ends[link] for link in individual.links])
    graph.add_nodes_from(genome.tors)
    assert nx.is_tree(graph)
    assert {node for node, degree in graph.degree if degree <= 1} <= genome.tors
    lengths = dict(nx.all_pairs_shortest_path_length(graph))
    assert 2 * individual.hops == sum(lengths[a][b] for a in genome.tors for b in genome.tors)
    assert genome.grow(individual.genotype, individual.lane) == individual


@given(topologies(), st.integers())
def test_every_operator_gives_a_tree_over_all_tors(topology, seed):
    genome, rng = Genome(topology), random.Random(seed)
    individuals = [*structural_trees(genome), genome.create(rng), genome.create(rng)]
    for _ in range(5):
        individuals += genome.recombine(*rng.choices(individuals, k=2), rng)
        individuals.append(genome.mutate(rng.choice(individuals), rng))
    for individual in individuals:
        assert_is_a_tree_over_all_tors(genome, individual)


@pytest.mark.parametrize(
    ("order", "spine"), [("s0 s1 l0 l1", "s0"), ("s1 l0 s0 l1", "s1"), ("l0 l1 s1 s0", "s1")]
)
def test_a_switch_joins_a_subtree_at_its_earliest_switch(order, spine):
    topology = load_topology("leafspine:2,2,1")
    genome = Genome(topology)
    tree = genome.grow(topology.switch_index[name] for name in order.split())
    links = [genome.links[link] for link in tree.links]
    assert {(link.a, link.b) for link in links} == {("l0", spine), ("l1", spine)}

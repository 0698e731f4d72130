import itertools
import random
from collections import Counter

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.topology import Path, Port, fattree, load_topology, shortest_paths
from tpm.topology.broadcast import broadcast_paths
from tpm.topology.paths import FatTreePaths, SearchedPaths

FATTREE = load_topology("fattree:4")

topologies = st.one_of(
    st.sampled_from(
        ["fattree:4", "clos:4,4", "clos:4,8", "threetier", "leafspine:3,2,2", "star:3"]
    ),
    st.builds("jellyfish:12,4,{},1,{}".format, st.integers(2, 12), st.integers(0, 999)),
).map(load_topology)


def host_at(pod, edge, port):
    return f"h{pod * 4 + edge * 2 + port}"


@pytest.mark.parametrize(
    ("source", "destination", "address", "count"),
    [
        ((0, 0, 0), (1, 0, 1), (0, 2, 2, 1, 0, 1), 4),
        ((0, 0, 0), (1, 1, 1), (0, 2, 3, 1, 1, 1), 4),
        ((0, 0, 0), (0, 1, 1), (0, 2, 1, 1), 2),
        ((0, 1, 0), (0, 1, 1), (0, 1), 1),
    ],
)
def test_port_addresses_are_the_papers(source, destination, address, count):
    paths = shortest_paths(FATTREE, host_at(*source))
    assert isinstance(paths, FatTreePaths)
    found = paths.to(host_at(*destination))
    assert address in [path.ports for path in found]
    assert len(found) == count
    assert {path.end for path in found} == {host_at(*destination)}


@pytest.mark.parametrize("k", [2, 4, 6])
def test_the_closed_form_agrees_with_the_search(k):
    topology = load_topology(f"fattree:{k}")
    for source, target in itertools.product(
        topology.hosts[::5], topology.hosts + topology.switches
    ):
        closed, searched = FatTreePaths(topology, source, k), SearchedPaths(topology, source)
        assert set(closed.to(target)) == set(searched.to(target))


def test_only_a_fat_tree_is_taken_for_one():
    assert fattree.arity(FATTREE) == 4
    assert fattree.arity(load_topology("jellyfish:20,4,8,2")) is None


@given(topologies, st.data())
def test_paths_are_those_that_networkx_finds(topology, data):
    source, target = (data.draw(st.sampled_from(topology.hosts)) for _ in range(2))
    graph = nx.Graph((link.a, link.b) for link in topology.links)
    paths = shortest_paths(topology, source).to(target)
    expected = sorted(map(tuple, nx.all_shortest_paths(graph, source, target)))
    assert sorted(path.nodes for path in paths) == expected
    for back in (path.reversed(topology) for path in paths):
        assert Path.follow(topology, target, back.ports) == back


def test_longer_paths_replace_those_that_are_avoided():
    paths = shortest_paths(FATTREE, "h0", {Port("e0", 2), Port("a1", 1)}).to("e1")
    assert {len(path.ports) for path in paths} == {9}


def test_a_sample_holds_distinct_paths():
    paths = shortest_paths(load_topology("fattree:8"), "h0")
    sample = paths.sample("h127", 5, random.Random(0))
    assert len(set(sample)) == 5
    assert set(sample) < set(paths.to("h127"))


def flooded(topology, node, avoid=()):
    if topology.is_host(node):
        return [node]
    ports = [Port(node, number) for number in topology.down_ports(node)]
    assert not set(ports) & set(avoid)
    return [host for port in ports for host in flooded(topology, topology.peer(port).node, avoid)]


@given(topologies, st.randoms(use_true_random=True))
def test_a_broadcast_reaches_every_host_once(topology, rng):
    paths = broadcast_paths(topology, rng.choice(topology.hosts), rng)
    copies = Counter(host for path in paths for host in flooded(topology, path.end))
    assert copies == Counter(topology.hosts)


@pytest.mark.parametrize("link", FATTREE.links[16::5])
def test_a_broadcast_goes_around_a_dead_link(link):
    paths = broadcast_paths(FATTREE, "h0", random.Random(0), set(link.ends))
    assert not {port for path in paths for port in path.exits} & set(link.ends)
    copies = Counter(host for path in paths for host in flooded(FATTREE, path.end, link.ends))
    assert copies == Counter(FATTREE.hosts)


def test_one_frame_covers_a_fat_tree():
    assert len(broadcast_paths(FATTREE, "h0", random.Random(0))) == 1

import itertools
from dataclasses import replace

import pytest

from tpm.errors import InputError
from tpm.topology import Link, Path, Port, Topology, load_topology, shortest_paths
from tpm.topology.addressing import Addressing, AddressPair, format_address
from tpm.topology.graph import cable


def graph(text):
    pairs = [tuple(pair.split("-")) for pair in text.split()]
    nodes = dict.fromkeys(itertools.chain(*pairs))
    hosts = tuple(node for node in nodes if node.startswith("h"))
    return Topology("drawn", hosts, tuple(n for n in nodes if n not in hosts), cable(pairs))


TREES = [
    *map(load_topology, ["fattree:4", "clos:4,4", "leafspine:3,2,2", "threetier", "star:3"]),
    graph("h0-l0 h1-l1 l0-s0 l0-s0 l1-s0 l1-s0"),
]


@pytest.fixture
def paper():
    """The paper's Figure 2, whose ports count from 1."""
    tree = load_topology("fattree:4")
    links = [replace(link, a_port=link.a_port + 1, b_port=link.b_port + 1) for link in tree.links]
    return Addressing(replace(tree, links=tuple(links)))


def forward(addressing, host, pair):
    """The nodes that a packet visits when the switches go by their tables alone."""
    topology = addressing.topology
    ports = [next(iter(topology.peers(host)))]
    while not topology.is_host(switch := Path.follow(topology, host, ports).end):
        down = [entry for entry in addressing.downhill(switch) if entry.matches(pair.destination)]
        up = [entry for entry in addressing.uphill(switch) if entry.matches(pair.source)]
        (entry,) = down or up
        ports.append(entry.port)
    return Path.follow(topology, host, ports)


def test_prefixes_and_addresses_are_the_papers(paper):
    def dotted(node):
        return [format_address(address) for address in paper.addresses(node)]

    assert dotted("c0") == ["10.4.0.0"]
    assert (dotted("a0")[0], dotted("a2")[0]) == ("10.4.16.0", "10.4.32.0")
    assert dotted("e0")[:2] == ["10.4.16.64", "10.8.16.64"]
    assert dotted("h1") == ["10.4.16.66", "10.8.16.66", "10.12.16.66", "10.16.16.66"]
    assert paper.unpack(paper.addresses("h1")[0]) == (1, 1, 1, 2)


def test_the_first_aggregation_switch_has_the_papers_table_2(paper):
    assert list(map(str, paper.downhill("a0"))) == [
        "10.4.16.64/26 to port 1",
        "10.4.16.128/26 to port 2",
        "10.8.16.64/26 to port 1",
        "10.8.16.128/26 to port 2",
    ]
    assert list(map(str, paper.uphill("a0"))) == ["10.4.0.0/14 to port 3", "10.8.0.0/14 to port 4"]
    assert paper.uphill("c0") == []


def test_the_papers_pair_names_the_path_through_the_first_core(paper):
    pair = AddressPair(paper.pack((1, 1, 1, 2)), paper.pack((1, 2, 1, 2)))
    assert str(paper.path(pair)) == "h1 > e0 > a0 > c0 > a2 > e2 > h5"


@pytest.mark.parametrize("topology", TREES, ids=lambda topology: topology.name)
def test_the_tables_take_a_pair_along_the_path_that_it_encodes(topology):
    addressing = Addressing(topology)
    for source in (topology.hosts[0], topology.hosts[-1]):
        for destination in set(topology.hosts) - {source}:
            for path in shortest_paths(topology, source).to(destination):
                pair = addressing.pair(path)
                assert pair.source in addressing.addresses(source)
                assert pair.destination in addressing.addresses(destination)
                assert forward(addressing, source, pair) == addressing.path(pair) == path


def test_a_path_to_a_tor_leaves_the_hosts_port_to_be_filled_in():
    topology = load_topology("fattree:4")
    addressing = Addressing(topology)
    lowest_bit, _ = addressing.host_field
    for tor in topology.tors:
        path = shortest_paths(topology, "h0").nth(tor, 0)
        source, destination = addressing.pair(path)
        whole = addressing.path(AddressPair(source, destination | 1 << lowest_bit))
        assert whole.ports == (*path.ports, 1)


def test_fields_grow_to_hold_the_cores_of_a_large_tree():
    topology = load_topology("fattree:16")
    addressing = Addressing(topology)
    paths = shortest_paths(topology, "h0").to("h1023")
    assert len(set(addressing.addresses("h0"))) == 64
    assert tuple(addressing.path(addressing.pair(path)) for path in paths) == paths


def test_a_detour_through_a_valley_has_no_pair():
    topology = load_topology("fattree:4")
    (detour, *_) = shortest_paths(topology, "h0", {Port("e0", 2), Port("a3", 0)}).to("e2")
    assert len(detour.ports) == 7
    assert Addressing(topology).pair(detour) is None


@pytest.mark.parametrize(
    "fields", [(0, 1, 1, 1), (5, 1, 1, 1), (1, 9, 1, 1), (1, 1, 3, 1), (2,) * 4]
)
def test_a_pair_that_the_tables_would_drop_has_no_path(paper, fields):
    assert paper.path(AddressPair(paper.pack((1, 1, 1, 1)), paper.pack(fields))) is None


@pytest.mark.parametrize(
    ("links", "cause"),
    [
        ("h0-s0 h1-s1 s0-s1", "s0 and s1 are linked, but on the same level"),
        ("h0-l0 h1-l1 h2-l2 l0-s0 l1-s0 l1-s1 l2-s1", "no path leads down from the core s0 to l2"),
        ("h0-e0 e0-a0 e0-a1 a0-c0", "a1 has no link up"),
    ],
)
def test_a_graph_that_is_no_multi_rooted_tree_is_refused_with_the_cause(links, cause):
    with pytest.raises(InputError, match=f"dard needs a multi-rooted tree, and {cause}"):
        Addressing(graph(links))


def test_a_tree_too_deep_for_the_addresses_is_refused():
    switches = tuple(f"s{level}" for level in range(6))
    links = [Link(low, 0, high, 200) for low, high in itertools.pairwise(("h0", *switches))]
    with pytest.raises(InputError, match="would need 57 bits"):
        Addressing(Topology("deep", ("h0",), switches, tuple(links)))

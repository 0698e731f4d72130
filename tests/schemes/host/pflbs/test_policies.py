from collections import Counter

import pytest

from tpm.schemes.base import Settings
from tpm.schemes.events import Flow
from tpm.schemes.paths import TopologyPaths
from tpm.schemes.registry import create_scheme
from tpm.topology import load_topology

TREE = load_topology("fattree:4")


def policy(name, host, topology=TREE):
    return create_scheme(f"pflbs-{name}", TopologyPaths(topology, host), Settings(), 0)


def test_the_destination_policy_is_the_papers_formula():
    scheme = policy("destination", "h0")
    for index in range(4, 16):
        pod, edge, port = index // 4, index // 2 % 2, index % 2
        (path,) = scheme.new_flow_paths(f"h{index}")
        assert path.ports == (0, port + 2, edge + 2, pod, edge)


@pytest.mark.parametrize("name", ["source", "destination"])
@pytest.mark.parametrize("stride", [2, 4, 8])
def test_stride_traffic_shares_no_link(name, stride):
    uses = Counter()
    for index, host in enumerate(TREE.hosts):
        (path,) = policy(name, host).new_flow_paths(TREE.hosts[(index + stride) % 16])
        uses.update(path.exits)
    assert max(uses.values()) == 1


def test_the_pattern_decides_between_the_two():
    scheme, by_source, by_destination = (
        policy(n, "h0") for n in ("pattern", "source", "destination")
    )
    flows = [
        Flow(number, host, scheme.new_flow_paths(host)[0], 0, rate_bps=1e6, elephant=True)
        for number, host in enumerate(["h7", "h9"])
    ]
    scheme.tick(1, flows[:1])
    assert scheme.new_flow_paths("h15") == by_source.new_flow_paths("h15")
    scheme.tick(2, flows)
    assert (
        scheme.new_flow_paths("h15")
        == by_destination.new_flow_paths("h15")
        != by_source.new_flow_paths("h15")
    )


def test_on_another_graph_neighbours_take_different_paths_and_avoid_what_they_are_told():
    topology = load_topology("leafspine:2,3,3")
    schemes = [policy("source", host, topology) for host in ("h0", "h1", "h2")]
    assert len({scheme.new_flow_paths("h5")[0].nodes[2] for scheme in schemes}) == 3
    dead = schemes[0].new_flow_paths("h5")[0].exits[1]
    schemes[0].avoid({dead})
    assert dead not in schemes[0].new_flow_paths("h5")[0].exits

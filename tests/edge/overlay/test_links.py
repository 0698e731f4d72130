"""Hosts must give one link one name, and two links two, whichever way routers answer."""

import random

import pytest

from tpm.edge.overlay.layout import Label
from tpm.edge.overlay.links import FabricLinks
from tpm.edge.overlay.peers import PathState, Peer
from tpm.topology import load_topology, shortest_paths


def names_of_links(topology, answer, host):
    links, named = FabricLinks("auto"), set()
    peers = {}
    for other in topology.hosts:
        peer = peers[other] = Peer(other, host, 4789, random.Random(0))
        paths = shortest_paths(topology, host).to(other) if other != host else ()
        for port, path in enumerate(paths, 1):
            hops = [answer(topology.peer(leaving)) for leaving in path.exits[:-1]]
            peer.add(PathState(Label(port), hops=hops))
        links.learn(peer)
    for other, peer in peers.items():
        links.index(peer)
        for state, path in zip(peer.paths, shortest_paths(topology, host).to(other), strict=False):
            named |= set(zip(path.exits[1:-1], links.contended(peer, state), strict=True))
    return named


@pytest.mark.parametrize("name", ["fattree:4", "fattree:6", "leafspine:3,2,2", "leafspine:4,8,1"])
@pytest.mark.parametrize("answer", [str, lambda port: port.node], ids=["interface", "loopback"])
def test_all_hosts_name_the_links_alike(name, answer):
    topology = load_topology(name)
    named = set().union(*(names_of_links(topology, answer, host) for host in topology.hosts[::2]))
    assert len(named) == len({link for link, _ in named}) == len({name for _, name in named})


def paths_of_a_fat_tree():
    topology, peer = load_topology("fattree:8"), Peer("h127", "h0", 4789, random.Random(0))
    for port, path in enumerate(shortest_paths(topology, "h0").to("h127"), 1):
        peer.add(PathState(Label(port), hops=[str(topology.peer(p)) for p in path.exits[:-1]]))
    return peer


@pytest.mark.parametrize("hop", range(5))
def test_only_a_tors_answer_is_inferred_from_the_other_paths_and_rightly(hop):
    peer = paths_of_a_fat_tree()
    for state in peer.paths:
        answer, state.hops[hop] = state.hops[hop], None
        assert peer.infer_hop(state, hop) == (answer if hop in (0, 4) else None)
        state.hops[hop] = answer


def test_nothing_is_inferred_where_paths_disagree_or_an_inference_has_proved_wrong():
    peer = paths_of_a_fat_tree()
    silent, odd, *_ = (state for state in peer.paths if state.hops[1] == peer.paths[0].hops[1])
    silent.hops[4], odd.hops[4] = None, "another"
    assert peer.infer_hop(silent, 4) is None
    peer.is_regular = False
    assert peer.infer_hop(silent, 0) is None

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

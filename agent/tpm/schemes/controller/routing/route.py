"""Routes: where each switch sends one class of traffic, all the way to one site."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

from tpm.topology import Path, Port, Topology


class Hop(NamedTuple):
    port: int
    to: str
    share: float = 1.0
    """Of the traffic that reaches the switch; a switch's shares sum to 1."""


Route = Mapping[str, tuple[Hop, ...]]
"""A graph without cycles, in which every switch comes after all that it sends to.

So the destination is first, and it alone has no hops. A route is never changed, only replaced.
"""


class Toward(NamedTuple):
    """All traffic to a site that has no route of its own."""

    destination: str


class Pair(NamedTuple):
    """All traffic from one site to another."""

    source: str
    destination: str


class FlowKey(NamedTuple):
    """One direction of a TCP or UDP connection."""

    source_mac: str
    destination_mac: str
    source_ip: str
    destination_ip: str
    protocol: int
    source_port: int
    destination_port: int


Traffic = Toward | Pair | FlowKey


def ordered(hops: Mapping[str, tuple[Hop, ...]]) -> Route:
    """Put switches into a route's order. Raises `CycleError` if there is none."""
    graph = {switch: [hop.to for hop in hops[switch]] for switch in sorted(hops)}
    return {switch: hops.get(switch, ()) for switch in TopologicalSorter(graph).static_order()}


def along(path: Path) -> Route:
    hops = zip(path.nodes[-2::-1], path.ports[::-1], path.nodes[::-1], strict=False)
    return {path.end: (), **{switch: (Hop(port, to),) for switch, port, to in hops}}


def merged(topology: Topology, paths: Iterable[Sequence[str]]) -> Route:
    """One route from paths of switches, split evenly and using every parallel link.

    Raises `CycleError` if the paths together form a cycle.
    """
    onward: defaultdict[str, set[str]] = defaultdict(set)
    for path in paths:
        for near, far in pairwise(path):
            onward[near].add(far)
    return ordered({switch: _evenly(topology, switch, far) for switch, far in onward.items()})


def shortest(topology: Topology, destination: str) -> Route:
    """ECMP: from every switch, evenly over the links that lead closer."""
    distances = topology.distances([destination])
    route = {}
    for switch, distance in distances.items():
        if not topology.is_host(switch):
            neighbours = (far.node for far in topology.peers(switch).values())
            closer = {node for node in neighbours if distances[node] < distance}
            route[switch] = _evenly(topology, switch, closer - topology.host_index.keys())
    return route


def single(route: Route) -> Route:
    """Only each switch's first hop."""
    return {switch: tuple(Hop(h.port, h.to) for h in hops[:1]) for switch, hops in route.items()}


def _evenly(topology: Topology, switch: str, onward: set[str]) -> tuple[Hop, ...]:
    exits = [(far.node, port) for port, far in topology.peers(switch).items() if far.node in onward]
    return tuple(Hop(port, to, 1 / len(exits)) for to, port in sorted(exits))


def starting_at(route: Route, source: str) -> Route:
    """The part of a route that traffic from `source` can reach."""
    reached = {source}
    for switch in reversed(list(route)):
        if switch in reached:
            reached.update(hop.to for hop in route[switch])
    return {switch: hops for switch, hops in route.items() if switch in reached}


def crossings(route: Route) -> dict[Port, float]:
    """For a route with one source: the part of its traffic that crosses each link."""
    switches = list(route)
    arriving = defaultdict(float, {switches[-1]: 1.0})
    parts = {}
    for switch in reversed(switches):
        for port, to, share in route[switch]:
            parts[Port(switch, port)] = part = arriving[switch] * share
            arriving[to] += part
    return parts


def is_intact(route: Route, topology: Topology) -> bool:
    """Whether every switch and link of the route exists."""
    return all(
        switch in topology and all(leads(topology, switch, hop) for hop in hops)
        for switch, hops in route.items()
    )


def leads(topology: Topology, switch: str, hop: Hop) -> bool:
    far = topology.peers(switch).get(hop.port)
    return far is not None and far.node == hop.to

"""Paths, and the shortest ones between two nodes.

A large fabric has hundreds of shortest paths between two hosts. They are therefore counted and
numbered, and only those asked for are built.
"""

import random
from abc import ABC, abstractmethod
from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import Self

from tpm.topology import fattree
from tpm.topology.graph import Port, Topology

LinkId = tuple[str, int] | str
"""One direction of a link: the `Port` that it leaves from, or a name that discovery gave it."""


@dataclass(frozen=True, slots=True)
class Path:
    """A path on which `nodes[i]` sends by `ports[i]`. From a host, `ports` is the port address."""

    nodes: tuple[str, ...]
    ports: tuple[int, ...]

    @classmethod
    def follow(cls, topology: Topology, start: str, ports: Iterable[int]) -> Self:
        """Follow a port address from `start`. Raises `KeyError` at a port that has no link."""
        ports = tuple(ports)
        nodes = [start]
        for port in ports:
            nodes.append(topology.peers(nodes[-1])[port].node)
        return cls(tuple(nodes), ports)

    @property
    def end(self) -> str:
        return self.nodes[-1]

    @property
    def exits(self) -> tuple[Port, ...]:
        """The links that the path crosses, each named by the port it leaves from."""
        return tuple(map(Port, self.nodes, self.ports))

    @property
    def links(self) -> tuple[LinkId, ...]:
        """`exits` without the first: from a host to a ToR, the switch-to-switch links."""
        return tuple(zip(self.nodes[1:], self.ports[1:]))  # noqa: B905  (the keyword is slow)

    def prefix(self, links: int) -> "Path":
        """The start of the path, with this many links."""
        return Path(self.nodes[: links + 1], self.ports[:links])

    def reversed(self, topology: Topology) -> "Path":
        """The way back over the same links."""
        entries = [topology.peer(port).number for port in self.exits]
        return Path(self.nodes[::-1], tuple(entries[::-1]))

    def __str__(self) -> str:
        return " > ".join(self.nodes)


class ShortestPaths(ABC):
    """The shortest paths from one node to every other."""

    def __init__(self, topology: Topology, source: str) -> None:
        self.topology = topology
        self.source = source

    @abstractmethod
    def count(self, target: str) -> int:
        """How many there are; 0 if the target cannot be reached."""

    @abstractmethod
    def _address(self, target: str, index: int) -> Iterable[int]: ...

    def nth(self, target: str, index: int) -> Path:
        return Path.follow(self.topology, self.source, self._address(target, index))

    def to(self, target: str) -> tuple[Path, ...]:
        return tuple(self.nth(target, index) for index in range(self.count(target)))

    def sample(self, target: str, limit: int, rng: random.Random) -> tuple[Path, ...]:
        """All of them if they are no more than `limit`, or else that many at random."""
        count = self.count(target)
        if count <= limit:
            return self.to(target)
        indices: set[int] = set()
        while len(indices) < limit:
            indices.add(rng.randrange(count))
        return tuple(self.nth(target, index) for index in sorted(indices))


def shortest_paths(
    topology: Topology, source: str, avoid: Set[Port] = frozenset()
) -> ShortestPaths:
    """The shortest paths from `source` that leave by none of the ports in `avoid`."""
    if not avoid and topology.is_host(source) and (k := fattree.arity(topology)):
        return FatTreePaths(topology, source, k)
    return SearchedPaths(topology, source, avoid)


class SearchedPaths(ShortestPaths):
    """On any graph, from one breadth-first search."""

    def __init__(self, topology: Topology, source: str, avoid: Set[Port] = frozenset()) -> None:
        super().__init__(topology, source)
        self._counts = {source: 1}
        self._entries: dict[str, list[tuple[str, int]]] = {source: []}
        depths = {source: 0}
        frontier = [source]
        for node in frontier:
            for port, (far, _) in topology.peers(node).items():
                if avoid and Port(node, port) in avoid:
                    continue
                if far not in depths:
                    depths[far], self._counts[far], self._entries[far] = depths[node] + 1, 0, []
                    if not topology.is_host(far):
                        frontier.append(far)
                if depths[far] == depths[node] + 1:
                    self._counts[far] += self._counts[node]
                    self._entries[far].append((node, port))

    def count(self, target: str) -> int:
        return self._counts.get(target, 0)

    def _address(self, target: str, index: int) -> Iterable[int]:
        ports = []
        while target != self.source:
            for previous, port in self._entries[target]:
                if index < self._counts[previous]:
                    ports.append(port)
                    break
                index -= self._counts[previous]
            target = previous
        return reversed(ports)


class FatTreePaths(ShortestPaths):
    """From a host of a fat-tree, in closed form to hosts and ToRs: nothing is searched."""

    def __init__(self, topology: Topology, source: str, k: int) -> None:
        super().__init__(topology, source)
        self._k = k
        self._locator = fattree.locator(k, topology.host_index[source])
        self._searched: SearchedPaths | None = None

    def count(self, target: str) -> int:
        destination = self._locate(target)
        if destination is None:
            return self._search().count(target)
        return fattree.address_count(self._k, self._locator, destination)

    def _address(self, target: str, index: int) -> Iterable[int]:
        destination = self._locate(target)
        if destination is None:
            return self._search()._address(target, index)
        address = fattree.port_address(self._k, self._locator, destination, index)
        return address if self.topology.is_host(target) else address[:-1]

    def _locate(self, target: str) -> fattree.FatTreePlace | None:
        """A ToR is located by its first host; upper switches and the source are not."""
        if target == self.source:
            return None
        host = target if self.topology.is_host(target) else self.topology.peers(target)[0].node
        index = self.topology.host_index.get(host)
        return None if index is None else fattree.locator(self._k, index)

    def _search(self) -> SearchedPaths:
        self._searched = self._searched or SearchedPaths(self.topology, self.source)
        return self._searched

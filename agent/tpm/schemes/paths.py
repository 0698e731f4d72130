"""Where a scheme's paths come from: a topology, or discovery.

A `PathSource` lists destinations, and for each some paths. A scheme that needs no more than that
reads three things from a path: `end`, its destination; `ports[0]`, the uplink; and `links`, the ids
of its switch-to-switch links. Such a scheme runs on both sources through the same code.
"""

import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Self

from tpm.topology import Path, Port, Topology, shortest_paths

# Where the topology gives no rates the switches know none either, so any rate will do.
_UNKNOWN_RATE_BPS = 10**10

MAX_TRACED_PATHS = 48
"""To one peer. Each takes some of its routers' ICMP allowance to trace."""
DEMAND_HEADROOM = 4
"""Where hosts report their elephants, one is taken to want this many times its rate."""


class PathSource(ABC):
    """The paths from one host."""

    announces_rivals = False
    """Whether a scheme is sent `RivalArrived`, on paths that are not opaque."""

    def __init__(self, host: str, uplinks_bps: Mapping[int, int]) -> None:
        self.host = host
        self.uplinks_bps = uplinks_bps
        """The rates of the uplinks that are not avoided, by number."""
        self.avoided: Set[Port] = frozenset()
        self._all_uplinks_bps = uplinks_bps
        self._listeners: list[Callable[[str | None], None]] = []

    @abstractmethod
    def destinations(self) -> Collection[str]:
        """Where paths end: ToRs in a topology, and the peers themselves on a discovered fabric."""

    def destination_of(self, host: str) -> str:
        """Where the paths to a host end."""
        return host

    @abstractmethod
    def count(self, destination: str) -> int:
        """How many paths lead there; 0 if none is known."""

    @abstractmethod
    def sample(self, destination: str, limit: int, rng: random.Random) -> tuple[Path, ...]:
        """All paths if they are no more than `limit`, or else that many at random."""

    def preferred(self, destination: str) -> tuple[Path, ...]:
        """This host's path by each uplink, where neighbours can be given different ones."""
        return ()

    def knows(self, path: Path) -> bool:
        """False for the path of a flow that has yet to be steered onto one of this source's."""
        return True

    def is_opaque(self, destination: str) -> bool:
        """Whether probes to a destination tell only of delay and loss, and nothing of links."""
        return False

    def is_narrow(self, path: Path) -> bool:
        """Whether the path is known to have a link that is slower than its uplink."""
        return False

    def avoid(self, ports: Set[Port]) -> None:
        """Give no path that leaves by one of these ports."""
        self.avoided = frozenset(ports)
        self.uplinks_bps = {
            number: rate_bps
            for number, rate_bps in self._all_uplinks_bps.items()
            if (self.host, number) not in ports
        }
        self._changed(None)

    def subscribe(self, listener: Callable[[str | None], None]) -> None:
        """Call `listener` with a destination whose paths have changed, or None if any may have."""
        self._listeners.append(listener)

    def _changed(self, destination: str | None) -> None:
        for listener in self._listeners:
            listener(destination)


class TopologyPaths(PathSource):
    """The shortest paths to each ToR. Longer ones take the place of those that are avoided."""

    def __init__(self, topology: Topology, host: str) -> None:
        uplinks = {number: topology.link_at(far) for number, far in topology.peers(host).items()}
        super().__init__(host, {n: k.rate_bps or _UNKNOWN_RATE_BPS for n, k in uplinks.items()})
        self.topology = topology
        self.shortest = shortest_paths(topology, host)

    def destinations(self) -> Collection[str]:
        return self.topology.tors

    def destination_of(self, host: str) -> str:
        return self.topology.tor_of(host)

    def count(self, destination: str) -> int:
        return self.shortest.count(destination)

    def sample(self, destination: str, limit: int, rng: random.Random) -> tuple[Path, ...]:
        return self.shortest.sample(destination, limit, rng)

    def preferred(self, destination: str) -> tuple[Path, ...]:
        """A rack's hosts take different links up, and so do a pod's racks.

        On a fat-tree, flows then meet only on the way down.
        """
        if len(self._all_uplinks_bps) > 1:
            groups = by_uplink(self.shortest.to(destination))
            return tuple(group[self._own_index(len(group))] for group in groups)
        count = self.count(destination)
        return (self.shortest.nth(destination, self._own_index(count)),) if count else ()

    def is_narrow(self, path: Path) -> bool:
        first_bps, *rates_bps = (self.topology.link_at(port).rate_bps for port in path.exits)
        return any(rate_bps and rate_bps < (first_bps or 0) for rate_bps in rates_bps)

    def avoid(self, ports: Set[Port]) -> None:
        self.shortest = shortest_paths(self.topology, self.host, frozenset(ports))
        super().avoid(ports)

    def _own_index(self, count: int) -> int:
        """Paths are numbered by their second link, and then by their third."""
        topology, tor = self.topology, self.topology.tor_of(self.host)
        rack = [far.node for far in topology.peers(tor).values() if topology.is_host(far.node)]
        first = rack.index(self.host) * count // len(rack)
        return first + topology.switch_index[tor] % max(1, count // len(rack))


@dataclass(frozen=True, slots=True)
class TunnelPath(Path):
    """The way that routers take a tunnel's packets when they have one outer source port."""

    label: int
    """The outer UDP source port."""
    links: tuple[str, ...] = field()
    """Fabric-wide names of the switch-to-switch links, in order; none if the path is opaque."""
    hops: tuple[str, ...] = field(default=(), compare=False)
    """The routers' addresses, for display."""

    @classmethod
    def of(
        cls,
        host: str,
        peer: str,
        uplink: int,
        label: int,
        links: Sequence[str],
        hops: Sequence[str] = (),
    ) -> Self:
        return cls((host, peer), (uplink,), label, tuple(links), tuple(hops))

    def __str__(self) -> str:
        return " > ".join((f"{self.nodes[0]} port {self.label}", *self.hops, self.end))


class DiscoveredPaths(PathSource):
    """The paths to each peer, as a datapath finds them.

    Once some of a peer's paths have links, and the links' states can be had, its opaque paths are
    left out: nobody could count an elephant on one.
    """

    announces_rivals = True

    def __init__(self, host: str, uplinks_bps: Mapping[int, int]) -> None:
        super().__init__(host, uplinks_bps)
        self._knows_links = False
        self._found: dict[str, tuple[TunnelPath, ...]] = {}
        self._usable: dict[str, tuple[TunnelPath, ...]] = {}

    @property
    def knows_links(self) -> bool:
        """Whether the states of links can be had. The datapath sets it while it has a broker."""
        return self._knows_links

    @knows_links.setter
    def knows_links(self, knows: bool) -> None:
        if knows != self._knows_links:
            self._knows_links = knows
            self._changed(None)

    def set_uplinks(self, uplinks_bps: Mapping[int, int]) -> None:
        """A cable has come or gone."""
        self._all_uplinks_bps = uplinks_bps
        self.avoid(self.avoided)

    def update(self, peer: str, paths: Iterable[TunnelPath]) -> None:
        """Replace all paths to a peer."""
        before, self._found[peer] = self._found.get(peer), tuple(paths)
        if self._found[peer] != before:
            self._changed(peer)

    def remove(self, peer: str) -> None:
        if self._found.pop(peer, None) is not None:
            self._changed(peer)

    def to(self, peer: str) -> tuple[TunnelPath, ...]:
        """The paths that a scheme may use."""
        return self._usable.get(peer, ())

    def destinations(self) -> Collection[str]:
        return self._found.keys()

    def count(self, destination: str) -> int:
        return len(self.to(destination))

    def sample(self, destination: str, limit: int, rng: random.Random) -> tuple[Path, ...]:
        paths = self.to(destination)
        return paths if len(paths) <= limit else tuple(rng.sample(paths, limit))

    def knows(self, path: Path) -> bool:
        return path in self.to(path.end)

    def is_opaque(self, destination: str) -> bool:
        return not (self._knows_links and any(path.links for path in self.to(destination)))

    def _changed(self, destination: str | None) -> None:
        for peer in self._found if destination is None else [destination]:
            paths = [p for p in self._found.get(peer, ()) if p.ports[0] in self.uplinks_bps]
            traced = [path for path in paths if path.links and self._knows_links]
            self._usable[peer] = tuple(traced or paths)
            if not paths:
                del self._usable[peer]
        super()._changed(destination)


def by_uplink(paths: Iterable[Path]) -> Iterable[list[Path]]:
    groups: dict[int, list[Path]] = {}
    for path in paths:
        groups.setdefault(path.ports[0], []).append(path)
    return groups.values()

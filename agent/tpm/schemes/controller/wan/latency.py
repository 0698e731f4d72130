"""Latency: of a link by the M/M/1 queue, and of a route from its links."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tpm.errors import InputError
from tpm.schemes.controller.routing.route import Hop, Route, crossings
from tpm.topology import Port, Topology

PACKET_BITS = 1500 * 8

# M/M/1 has no latency at or past capacity, yet a plan must know that less overload is better.
# For planning, the curve therefore continues along its tangent at this utilisation.
KNEE = 0.99

SETTLING_ROUNDS = 40
SETTLED_SHARE = 1e-3

Vector = NDArray[np.float64]
"""One number for each direction of each link, in the order of `Queues.ports`."""

Indices = NDArray[np.intp]

Latencies = Mapping[Port, float]

_ALL = slice(None)


class Queues:
    """The links between switches, each direction a queue."""

    def __init__(self, topology: Topology, *, propagation: bool) -> None:
        self.topology = topology
        self.ports = [
            Port(switch, number)
            for switch in sorted(topology.switches)
            for number, far in topology.peers(switch).items()
            if not topology.is_host(far.node)
        ]
        self.index = {port: index for index, port in enumerate(self.ports)}
        self.far_end = {port: topology.peer(port).node for port in self.ports}
        self.between: defaultdict[tuple[str, str], list[Port]] = defaultdict(list)
        for port in self.ports:
            self.between[port.node, self.far_end[port]].append(port)
        self.has_parallel_links = len(self.between) < len(self.ports)
        links = [topology.link_at(port) for port in self.ports]
        for link in links:
            if link.rate_bps is None:
                cause = f"the link {link.a} - {link.b} has no rate with a unit; give --rate"
                raise InputError(cause, topology.name)
        self.rates_bps: Vector = np.array([link.rate_bps for link in links], dtype=float)
        self._delays_s: Vector = np.array([link.delay_s if propagation else 0.0 for link in links])

    def vector(self, values: Mapping[Port, float]) -> Vector:
        vector = np.zeros(len(self.ports))
        for port, value in values.items():
            if port in self.index:
                vector[self.index[port]] = value
        return vector

    def by_port(self, vector: Vector) -> dict[Port, float]:
        return dict(zip(self.ports, vector.tolist(), strict=True))

    def path_latency_s(self, switches: Sequence[str], latencies_s: Latencies) -> float:
        """Parallel links count by their mean."""
        hops = (self.between[hop] for hop in pairwise(switches))
        return sum(latencies_s[port] / len(ports) for ports in hops for port in ports)

    def latencies_s(self, loads_bps: Vector) -> Vector:
        """t = 1 / (μ − λ) for one packet, and infinite where the link is overloaded."""
        with np.errstate(divide="ignore"):
            return PACKET_BITS / np.maximum(self.rates_bps - loads_bps, 0) + self._delays_s

    def penalties_s(self, loads_bps: Vector, links: Indices | slice = _ALL) -> Vector:
        """The latencies up to `KNEE`, and finite beyond it. `links` says whose loads are given."""
        rates_bps = self.rates_bps[links]
        spare_bps = rates_bps - np.minimum(loads_bps, KNEE * rates_bps)
        excess_bps = np.maximum(loads_bps - KNEE * rates_bps, 0)
        return PACKET_BITS / spare_bps * (1 + excess_bps / spare_bps) + self._delays_s[links]

    def penalties_by_port(self, loads_bps: Vector) -> Latencies:
        return self.by_port(self.penalties_s(loads_bps))


class PathLatencies(NamedTuple):
    """Of the paths between a switch and the destination, each counted once."""

    paths: int
    mean_s: float
    deviation_s: float

    @classmethod
    def join(cls, parts: Sequence["PathLatencies"]) -> "PathLatencies":
        if len(parts) == 1:
            return parts[0]
        paths = sum(part.paths for part in parts)
        mean_s = sum(part.paths * part.mean_s for part in parts) / paths
        squares = (p.paths * (p.deviation_s**2 + (p.mean_s - mean_s) ** 2) for p in parts)
        return cls(paths, mean_s, math.sqrt(sum(squares) / paths))


def path_latencies(route: Route, latencies_s: Latencies) -> PathLatencies:
    """From the source, without listing the paths: merged ones can be very many."""
    onward: dict[str, PathLatencies] = {}
    for switch, hops in route.items():
        parts = []
        for port, to, _ in hops:
            paths, mean_s, deviation_s = onward[to]
            parts.append(
                PathLatencies(paths, mean_s + latencies_s[Port(switch, port)], deviation_s)
            )
        onward[switch] = PathLatencies.join(parts) if parts else PathLatencies(1, 0.0, 0.0)
    return onward[switch]


def inverse_shares(latencies_s: Iterable[float]) -> list[float]:
    """What the paper's least common multiple comes to: shares in proportion to 1 / latency."""
    speeds = [1 / latency_s for latency_s in latencies_s]
    total = sum(speeds)
    return [speed / total for speed in speeds]


def split_by_latency(route: Route, latencies_s: Latencies, step: float = 1.0) -> Route:
    """Give each hop a share (α) by the mean latency of the paths that continue over it.

    A `step` below 1 goes only that part of the way from the present shares.
    """
    paths: dict[str, int] = {}
    mean_s: dict[str, float] = {}
    split: dict[str, tuple[Hop, ...]] = {}
    for switch, hops in route.items():
        if len(hops) == 1:  # most switches, and a plan spends most of its time here
            port, to, _ = hops[0]
            paths[switch], split[switch] = paths[to], hops
            mean_s[switch] = latencies_s[Port(switch, port)] + mean_s[to]
            continue
        via_s = [latencies_s[Port(switch, port)] + mean_s[to] for port, to, _ in hops]
        counts = [paths[hop.to] for hop in hops]
        paths[switch] = sum(counts) or 1
        mean_s[switch] = sum(n * s for n, s in zip(counts, via_s, strict=True)) / paths[switch]
        split[switch] = tuple(
            Hop(port, to, share + step * (target - share))
            for (port, to, share), target in zip(hops, inverse_shares(via_s), strict=True)
        )
    return split


def path_weights(route: Route) -> dict[Port, float]:
    """The part of a route's paths that cross each link; the mean path latency is linear in it."""
    paths: dict[str, int] = {}
    for switch, hops in route.items():
        paths[switch] = sum(paths[hop.to] for hop in hops) or 1
    return crossings(
        {
            switch: tuple(Hop(port, to, paths[to] / paths[switch]) for port, to, _ in hops)
            for switch, hops in route.items()
        }
    )


def settling_step(turn: int) -> float:
    """Ever smaller steps settle even where a link is so full that its latency is very steep."""
    return 2 / (turn + 4)

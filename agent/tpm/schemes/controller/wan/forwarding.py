"""The three ways in which switches can carry a pair's traffic, and the entries that each takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from tpm.schemes.controller.routing.route import Route, crossings
from tpm.schemes.controller.wan.latency import Latencies, PathLatencies, path_latencies
from tpm.schemes.controller.wan.paths import Split, link_shares
from tpm.topology import Port

FLOWS_PER_PAIR = 20


class Forwarding(Protocol):
    """How one pair's traffic is carried."""

    def crossings(self) -> Mapping[Port, float]:
        """The share of the traffic that crosses each link."""

    def path_latencies(self, latencies_s: Latencies) -> PathLatencies: ...

    def entries(self) -> tuple[int, int]:
        """Flow entries and group entries, over all switches."""


@dataclass(frozen=True)
class HopByHop:
    """One rule in each switch of a route, and a group where it splits."""

    route: Route

    def crossings(self) -> Mapping[Port, float]:
        return crossings(self.route)

    def path_latencies(self, latencies_s: Latencies) -> PathLatencies:
        return path_latencies(self.route, latencies_s)

    def entries(self) -> tuple[int, int]:
        return len(self.route), sum(len(hops) > 1 for hops in self.route.values())


@dataclass(frozen=True)
class Tunnels:
    """The source picks a path, and each later switch has a rule for that path's label."""

    shares: Split

    def crossings(self) -> Mapping[Port, float]:
        return link_shares(self.shares)

    def path_latencies(self, latencies_s: Latencies) -> PathLatencies:
        each_s = (sum(latencies_s[port] for port in path) for path in self.shares)
        return PathLatencies.join([PathLatencies(1, latency_s, 0.0) for latency_s in each_s])

    def entries(self) -> tuple[int, int]:
        return 1 + sum(map(len, self.shares)), int(len(self.shares) > 1)


class PerFlow(Tunnels):
    """Each flow has a rule in each of its switches."""

    def entries(self) -> tuple[int, int]:
        switches = sum(share * (len(path) + 1) for path, share in self.shares.items())
        return round(FLOWS_PER_PAIR * switches), 0

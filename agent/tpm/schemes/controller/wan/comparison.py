"""DFSM beside the paper's four alternatives, for steady demands."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise, product
from statistics import fmean
from typing import Protocol

from tpm.schemes.controller.dfsm.planner import (
    SETTLED_SHARE,
    SETTLING_ROUNDS,
    DfsmSettings,
    Planner,
    settling_step,
)
from tpm.schemes.controller.routing.route import (
    Pair,
    Route,
    crossings,
    merged,
    shortest,
    starting_at,
)
from tpm.schemes.controller.wan.candidates import SwitchPath
from tpm.schemes.controller.wan.evaluation import Evaluation, LinkLoad, PairHop
from tpm.schemes.controller.wan.latency import (
    Latencies,
    PathLatencies,
    Queues,
    Vector,
    inverse_shares,
    path_latencies,
)
from tpm.topology import Port, Topology
from tpm.workload.demands import Demand

FLOWS_PER_PAIR = 20

Exits = tuple[Port, ...]


class Forwarding(Protocol):
    """How one pair's traffic is carried."""

    def crossings(self) -> Mapping[Port, float]: ...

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

    shares: Mapping[Exits, float]

    def crossings(self) -> Mapping[Port, float]:
        parts: defaultdict[Port, float] = defaultdict(float)
        for exits, share in self.shares.items():
            for port in exits:
                parts[port] += share
        return parts

    def path_latencies(self, latencies_s: Latencies) -> PathLatencies:
        each = [PathLatencies(1, _latency_s(exits, latencies_s), 0.0) for exits in self.shares]
        return PathLatencies.join(each)

    def entries(self) -> tuple[int, int]:
        return 1 + sum(map(len, self.shares)), int(len(self.shares) > 1)


class PerFlow(Tunnels):
    """Each flow has a rule in each of its switches."""

    def entries(self) -> tuple[int, int]:
        switches = sum(share * (len(exits) + 1) for exits, share in self.shares.items())
        return round(FLOWS_PER_PAIR * switches), 0


def compare(
    topology: Topology,
    demands: Sequence[Demand],
    paths_per_pair: int = 5,
    propagation: bool = False,
) -> list[Evaluation]:
    planner = Planner(
        topology, demands, DfsmSettings(paths=paths_per_pair, propagation=propagation)
    )
    planner.plan()
    paths = {pair: allocation.paths for pair, allocation in planner.allocations.items()}
    rates_bps = {pair: a.demand.rate_bps for pair, a in planner.allocations.items()}
    network = _Network(topology, planner.queues, rates_bps)
    schemes: dict[str, Mapping[Pair, Forwarding]] = {
        "dfsm": {pair: HopByHop(a.route) for pair, a in planner.allocations.items()},
        "ecmp": network.ecmp(),
        "tunnels": network.tunnels(paths),
        "per-flow": network.per_flow({pair: planner.candidates[pair] for pair in paths}),
        "even": {pair: HopByHop(merged(topology, paths[pair])) for pair in paths},
    }
    return [network.evaluate(name, forwardings) for name, forwardings in schemes.items()]


def scaled_to(topology: Topology, demands: Sequence[Demand], utilisation: float) -> list[Demand]:
    """The same proportions, at the size that gives ECMP's busiest link this utilisation."""
    queues = Queues(topology, propagation=False)
    network = _Network(
        topology, queues, {Pair(d.source, d.destination): d.rate_bps for d in demands}
    )
    busiest = float((network.loads_bps(network.ecmp()) / queues.rates_bps).max())
    factor = utilisation / busiest if busiest else 1.0
    return [replace(demand, rate_bps=demand.rate_bps * factor) for demand in demands]


@dataclass(frozen=True)
class _Network:
    topology: Topology
    queues: Queues
    rates_bps: Mapping[Pair, float]

    def ecmp(self) -> dict[Pair, HopByHop]:
        toward = cache(partial(shortest, self.topology))
        return {
            pair: HopByHop(starting_at(toward(pair.destination), pair.source))
            for pair in self.rates_bps
        }

    def tunnels(self, paths: Mapping[Pair, Sequence[SwitchPath]]) -> dict[Pair, Tunnels]:
        """Sources split by latency, and settle in the same damped steps as DFSM's switches."""
        tunnels = {}
        for pair in paths:
            choices = self._exits(paths[pair])
            tunnels[pair] = Tunnels(dict.fromkeys(choices, 1 / len(choices)))
        loads_bps = self.loads_bps(tunnels)
        for turn in range(SETTLING_ROUNDS):
            largest = 0.0
            for pair, old in tunnels.items():
                if len(old.shares) > 1:
                    penalties_s = self.queues.penalties_by_port(loads_bps)
                    targets = inverse_shares(_latency_s(exits, penalties_s) for exits in old.shares)
                    moves = {
                        exits: (target - share) * settling_step(turn)
                        for (exits, share), target in zip(old.shares.items(), targets, strict=True)
                    }
                    tunnels[pair] = Tunnels({e: old.shares[e] + move for e, move in moves.items()})
                    loads_bps += self.loads_bps({pair: Tunnels(moves)})
                    largest = max(largest, *map(abs, moves.values()))
            if largest < SETTLED_SHARE:
                break
        return tunnels

    def per_flow(self, paths: Mapping[Pair, Sequence[SwitchPath]]) -> dict[Pair, PerFlow]:
        """The pairs take turns to put a flow on whichever path is then the fastest."""
        choices = {pair: self._exits(paths[pair]) for pair in paths}
        flows: dict[Pair, Counter[Exits]] = {pair: Counter() for pair in paths}
        loads_bps = self.queues.vector({})
        for _, pair in product(range(FLOWS_PER_PAIR), paths):
            rate_bps = self.rates_bps[pair] / FLOWS_PER_PAIR
            penalties_s = self.queues.penalties_by_port(loads_bps + rate_bps)
            fastest = min(choices[pair], key=partial(_latency_s, latencies_s=penalties_s))
            flows[pair][fastest] += 1
            loads_bps[[self.queues.index[port] for port in fastest]] += rate_bps
        return {
            pair: PerFlow({exits: count / FLOWS_PER_PAIR for exits, count in counts.items()})
            for pair, counts in flows.items()
        }

    def loads_bps(self, forwardings: Mapping[Pair, Forwarding]) -> Vector:
        loads_bps = self.queues.vector({})
        for pair, forwarding in forwardings.items():
            loads_bps += self.queues.vector(forwarding.crossings()) * self.rates_bps[pair]
        return loads_bps

    def evaluate(self, scheme: str, forwardings: Mapping[Pair, Forwarding]) -> Evaluation:
        # Rounded, so that shares which fill a link exactly do not leave it a millionth of a bit.
        loads_bps = self.loads_bps(forwardings).round(3)
        latencies_s = self.queues.by_port(self.queues.latencies_s(loads_bps))
        links = [
            LinkLoad(*port, self.topology.peer(port).node, float(load_bps), float(load_bps / rate))
            for port, load_bps, rate in zip(
                self.queues.ports, loads_bps, self.queues.rates_bps, strict=True
            )
        ]
        expected_s, path_mean_s, spread = _latencies(list(forwardings.values()), latencies_s)
        entries = [forwarding.entries() for forwarding in forwardings.values()]
        return Evaluation(
            scheme,
            expected_s,
            path_mean_s,
            spread,
            flow_entries=sum(flows for flows, _ in entries),
            group_entries=sum(groups for _, groups in entries),
            links=sorted(links, key=lambda link: -link.utilisation),
            hops=[
                hop for pair in sorted(forwardings) for hop in self._hops(pair, forwardings[pair])
            ],
        )

    def _hops(self, pair: Pair, forwarding: Forwarding) -> list[PairHop]:
        parts = forwarding.crossings()
        passing: defaultdict[str, float] = defaultdict(float)
        for port, part in parts.items():
            passing[port.node] += part
        return [
            PairHop(*pair, *port, self.topology.peer(port).node, part / passing[port.node])
            for port, part in parts.items()
        ]

    def _exits(self, paths: Iterable[SwitchPath]) -> list[Exits]:
        """Where links are parallel, a path of switches is several paths of links."""
        between = self.queues.between
        return [exits for path in paths for exits in product(*(between[h] for h in pairwise(path)))]


def _latency_s(exits: Exits, latencies_s: Latencies) -> float:
    return sum(latencies_s[port] for port in exits)


def _latencies(
    forwardings: Sequence[Forwarding], latencies_s: Latencies
) -> tuple[float, float, float] | tuple[None, None, None]:
    if any(map(math.isinf, latencies_s.values())):
        return None, None, None
    expected_s = [
        sum(part * latencies_s[port] for port, part in forwarding.crossings().items())
        for forwarding in forwardings
    ]
    pairs = [forwarding.path_latencies(latencies_s) for forwarding in forwardings]
    spreads = [pair.deviation_s / pair.mean_s for pair in pairs if pair.paths > 1]
    return fmean(expected_s), fmean(pair.mean_s for pair in pairs), fmean(spreads or [0.0])

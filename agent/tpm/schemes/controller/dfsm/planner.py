"""Which paths each pair has: the paper's adjustment, and the prediction that guards it.

`loads_bps` always includes every pair's traffic on its present route. A change is tried by taking
the pair's traffic off (roll back) and putting it on the new route (reassign).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from pydantic import Field

from tpm.schemes.controller.routing.route import Pair, Route, crossings, leads, merged
from tpm.schemes.controller.routing.router import RouterSettings
from tpm.schemes.controller.wan.candidates import Candidates, SwitchPath
from tpm.schemes.controller.wan.latency import (
    KNEE,
    Queues,
    Vector,
    path_weights,
    split_by_latency,
)
from tpm.topology import Port, Topology
from tpm.workload.demands import Demand

SETTLING_ROUNDS = 40
SETTLED_SHARE = 1e-3
ADJUSTMENTS = 3
LEAST_GAIN = 1e-6  # less is rounding


class DfsmSettings(RouterSettings):
    paths: int = Field(default=5, ge=1, le=64)
    """How many paths of fewest hops each pair may choose from (k)."""
    propagation: bool = False
    """Add the links' propagation delays to their latencies."""
    evenness: Literal["satisfied", "mean"] = "satisfied"
    """From what the pairs' satisfaction should deviate little: from 1, or from its own mean.

    The paper takes the mean, by which two pairs that are equally badly off both stay so.
    """
    measure: bool = True
    """Follow the switches' counters. If false, plan for the declared demands alone."""
    max_trials: int = Field(default=500, ge=0)
    """How many path changes are predicted in one period at most."""
    min_share_change: float = Field(default=0.02, ge=0, le=1)
    """Switches keep their shares until one would change by this much, as a change moves flows."""


@dataclass(frozen=True, slots=True)
class Allocation:
    demand: Demand
    paths: tuple[SwitchPath, ...]
    route: Route


@dataclass(frozen=True, slots=True)
class Prediction:
    """The network as it would be if one pair had another allocation."""

    allocation: Allocation
    loads_bps: Vector
    latencies_s: Vector
    """Each pair's mean path latency."""


class Planner:
    """Chooses the paths and the split of every pair, and keeps the links' predicted loads."""

    def __init__(
        self,
        topology: Topology,
        demands: Iterable[Demand],
        settings: DfsmSettings,
        previous: Mapping[Pair, Route] | None = None,
        earlier: Candidates | None = None,
    ) -> None:
        """Keep what still works of `previous`, and give every other pair its fastest path.

        Pairs that no path joins are left out.
        """
        self.topology = topology
        self._settings = settings
        self.queues = Queues(topology, propagation=settings.propagation)
        self.candidates = Candidates(topology, settings.paths)
        if earlier:
            self.candidates.reuse(earlier)
        wanted = {Pair(demand.source, demand.destination): demand for demand in demands}
        self._pairs = [pair for pair in sorted(wanted) if self.candidates[pair]]
        self._rows = {pair: row for row, pair in enumerate(self._pairs)}
        self._weights = np.zeros((len(self._pairs), len(self.queues.ports)))
        self._declined: set[tuple[Pair, SwitchPath]] = set()
        self.allocations: dict[Pair, Allocation] = {}
        self.loads_bps = self.queues.vector({})
        for pair in self._pairs:
            if kept := self._surviving(wanted[pair], (previous or {}).get(pair, {})):
                self._commit(kept)
        # Large demands choose first, as small ones fit into what is left.
        for pair in sorted(self._pairs, key=lambda pair: -wanted[pair].rate_bps):
            if pair not in self.allocations:
                self._commit(self._fastest_alone(wanted[pair]))
        self._lower_s = np.array([wanted[pair].min_latency_s for pair in self._pairs])
        self._upper_s = np.array([self._upper_bound_s(wanted[pair]) for pair in self._pairs])

    def plan(self, max_trials: int | None = None) -> None:
        """Adjust until nothing improves, as a controller would under steady demands."""
        for _ in range(ADJUSTMENTS):
            changes = self.adjust(max_trials)
            for turn in range(SETTLING_ROUNDS):
                if self.resplit(settling_step(turn)) < SETTLED_SHARE:
                    break
            if not changes:
                return

    def measure(
        self,
        loads_bps: Mapping[Port, float],
        rates_bps: Mapping[Pair, float],
        routes: Mapping[Pair, Route],
    ) -> None:
        """Put what the switches counted, and the shares they had, in place of the predicted."""
        self.loads_bps = self.queues.vector(loads_bps)
        for pair, allocation in self.allocations.items():
            demand = replace(allocation.demand, rate_bps=rates_bps.get(pair, 0.0))
            self.allocations[pair] = Allocation(demand, allocation.paths, routes[pair])

    def resplit(self, step: float) -> float:
        """Move each pair's shares towards 1 / latency, and return the largest move.

        Shares change the latencies that they are taken from, so whole steps would swing.
        """
        largest = 0.0
        for pair, old in self.allocations.items():
            if any(len(hops) > 1 for hops in old.route.values()):
                route = split_by_latency(
                    old.route, self.queues.penalties_by_port(self.loads_bps), step
                )
                largest = max(largest, share_change(old.route, route))
                new = replace(old, route=route)
                self.loads_bps = self.rolled_back(pair) + self._load_bps(new)
                self.allocations[pair] = new
        return largest

    def adjust(self, max_trials: int | None = None) -> int:
        """Take paths from oversatisfied pairs, give paths to unsatisfied ones, count the changes.

        An adjustment that runs out of trials goes on from there the next time.
        """
        latencies_s = self.latencies_s()
        oversatisfied = [self._pairs[row] for row in np.flatnonzero(latencies_s < self._lower_s)]
        changes = sum(map(self._shed, oversatisfied))
        latencies_s = self.latencies_s()
        has_options = np.ones(len(self._pairs), dtype=bool)
        trials = 0
        while (waiting := np.flatnonzero(has_options & (latencies_s > self._upper_s))).size:
            row = waiting[np.argmin(self._upper_s[waiting] / latencies_s[waiting])]
            pair = self._pairs[row]
            if (path := self._best_addition(pair)) is None:
                has_options[row] = False
                continue
            if trials == max_trials:
                return changes
            trials += 1
            prediction = self.predict(pair, (*self.allocations[pair].paths, path))
            if self._improves(row, latencies_s, prediction):
                self._commit(prediction.allocation)
                latencies_s = prediction.latencies_s
                changes += 1
            else:
                self._declined.add((pair, path))
        self._declined.clear()
        return changes

    def latencies_s(self) -> Vector:
        """Each pair's mean path latency."""
        return self._weights @ self.queues.penalties_s(self.loads_bps)

    def rolled_back(self, pair: Pair) -> Vector:
        """The links' loads without one pair's traffic."""
        if pair not in self.allocations:
            return self.loads_bps
        return np.maximum(self.loads_bps - self._load_bps(self.allocations[pair]), 0)

    def predict(self, pair: Pair, paths: tuple[SwitchPath, ...]) -> Prediction:
        others_bps = self.rolled_back(pair)
        route = split_by_latency(
            merged(self.topology, paths), self.queues.penalties_by_port(others_bps)
        )
        allocation = Allocation(self.allocations[pair].demand, paths, route)
        loads_bps = others_bps + self._load_bps(allocation)
        penalties_s = self.queues.penalties_s(loads_bps)
        latencies_s = self._weights @ penalties_s
        latencies_s[self._rows[pair]] = self.queues.vector(path_weights(route)) @ penalties_s
        return Prediction(allocation, loads_bps, latencies_s)

    def _improves(self, row: int, latencies_s: Vector, prediction: Prediction) -> bool:
        """Whether the pair would be better off, and the pairs' satisfaction more even."""
        if prediction.latencies_s[row] > latencies_s[row] * (1 - LEAST_GAIN):
            return False
        # Overloaded pairs have no latency, and so no satisfaction that could be even.
        relief_bps = self._overload_bps(self.loads_bps) - self._overload_bps(prediction.loads_bps)
        if abs(relief_bps) > 1:
            return relief_bps > 0
        return self._unevenness(prediction.latencies_s) <= self._unevenness(latencies_s)

    def _unevenness(self, latencies_s: Vector) -> float:
        satisfaction = self._upper_s / latencies_s
        if self._settings.evenness == "mean":
            return float(satisfaction.var())
        return float(np.square(1 - np.minimum(satisfaction, 1)).mean())

    def _shed(self, pair: Pair) -> bool:
        """Give up the slowest path, unless that leaves any pair newly unsatisfied."""
        paths = self.allocations[pair].paths
        if len(paths) == 1:
            return False
        penalties_s = self.queues.penalties_by_port(self.loads_bps)
        slowest = max(paths, key=lambda path: self.queues.path_latency_s(path, penalties_s))
        prediction = self.predict(pair, tuple(path for path in paths if path != slowest))
        if np.any((prediction.latencies_s > self._upper_s) & (self.latencies_s() <= self._upper_s)):
            return False
        self._commit(prediction.allocation)
        return True

    def _best_addition(self, pair: Pair) -> SwitchPath | None:
        route = self.allocations[pair].route
        untried = [
            path
            for path in self.candidates[pair]
            if (pair, path) not in self._declined and not self._contains(route, path)
        ]
        if not untried:
            return None
        penalties_s = self.queues.penalties_by_port(self.loads_bps)
        return min(untried, key=lambda path: self.queues.path_latency_s(path, penalties_s))

    def _fastest_alone(self, demand: Demand) -> Allocation:
        penalties_s = self.queues.penalties_by_port(self.loads_bps + demand.rate_bps)
        candidates = self.candidates[Pair(demand.source, demand.destination)]
        path = min(candidates, key=lambda path: self.queues.path_latency_s(path, penalties_s))
        return Allocation(
            demand, (path,), split_by_latency(merged(self.topology, [path]), penalties_s)
        )

    def _surviving(self, demand: Demand, old: Route) -> Allocation | None:
        candidates = self.candidates[Pair(demand.source, demand.destination)]
        if not (paths := tuple(path for path in candidates if self._contains(old, path))):
            return None
        route = merged(self.topology, paths)
        same_links = crossings(route).keys() == crossings(old).keys()
        return Allocation(demand, paths, old if same_links else route)

    def _contains(self, route: Route, path: SwitchPath) -> bool:
        return all(
            any(hop.to == far and leads(self.topology, near, hop) for hop in route.get(near, ()))
            for near, far in pairwise(path)
        )

    def _commit(self, allocation: Allocation) -> None:
        pair = Pair(allocation.demand.source, allocation.demand.destination)
        self.loads_bps = self.rolled_back(pair) + self._load_bps(allocation)
        self._weights[self._rows[pair]] = self.queues.vector(path_weights(allocation.route))
        self.allocations[pair] = allocation

    def _upper_bound_s(self, demand: Demand) -> float:
        """A bound of 0 would make every satisfaction 0. The pair's idle latency stands in."""
        if demand.max_latency_s:
            return demand.max_latency_s
        idle_s = self.queues.penalties_by_port(self.queues.vector({}))
        candidates = self.candidates[Pair(demand.source, demand.destination)]
        return min(self.queues.path_latency_s(path, idle_s) for path in candidates)

    def _load_bps(self, allocation: Allocation) -> Vector:
        return self.queues.vector(crossings(allocation.route)) * allocation.demand.rate_bps

    def _overload_bps(self, loads_bps: Vector) -> float:
        return float(np.maximum(loads_bps - KNEE * self.queues.rates_bps, 0).sum())


def settling_step(turn: int) -> float:
    """Ever smaller steps settle even where a link is so full that its latency is very steep."""
    return 2 / (turn + 4)


def share_change(old: Route, new: Route) -> float:
    """The most by which any link's share at its switch differs between two routes."""
    shares = [
        {Port(switch, hop.port): hop.share for switch, hops in route.items() for hop in hops}
        for route in (old, new)
    ]
    if shares[0].keys() != shares[1].keys():
        return 1.0
    return max(abs(share - shares[1][port]) for port, share in shares[0].items())

"""Which paths each pair has: the paper's adjustment, and the prediction that guards it.

Each pair starts on its fastest path. `adjust` then adds and removes paths, `resplit` moves the
shares towards 1 / latency, and `relieve` takes traffic off any link that those two leave full.

`loads_bps` always includes every pair's traffic on its present route. A change is tried by taking
the pair's traffic off (roll back) and putting it on the new route (reassign).
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from tpm.progress import Progress, silent, tracked
from tpm.schemes.controller.dfsm.allocation import Allocation, share_change
from tpm.schemes.controller.dfsm.settings import DfsmSettings
from tpm.schemes.controller.routing.route import Pair, Route, merged
from tpm.schemes.controller.wan import relief
from tpm.schemes.controller.wan.candidates import Candidates, SwitchPath
from tpm.schemes.controller.wan.latency import (
    KNEE,
    SETTLED_SHARE,
    SETTLING_ROUNDS,
    Queues,
    Vector,
    path_weights,
    settling_step,
    split_by_latency,
)
from tpm.schemes.controller.wan.paths import PathTable, as_route, as_split, switch_path
from tpm.topology import Port, Topology
from tpm.workload.demands import Demand

ADJUSTMENTS = 3
TRIAL_LINKS = 20_000
"""Bounds an adjustment that has no `max_trials`: its trials times the links of a mean path."""
LEAST_GAIN = 1e-6  # less is rounding


@dataclass(frozen=True, slots=True)
class Prediction:
    """The network as it would be if one pair had another allocation."""

    allocation: Allocation
    loads_bps: Vector
    penalties_s: Vector
    latency_s: float
    """That pair's mean path latency."""


class Planner:
    """Chooses the paths and the split of every pair, and keeps the links' predicted loads."""

    def __init__(
        self,
        topology: Topology,
        demands: Iterable[Demand],
        settings: DfsmSettings,
        previous: Mapping[Pair, Route] | None = None,
        earlier: Candidates | None = None,
        progress: Progress = silent,
    ) -> None:
        """Keep what still works of `previous`, and give every other pair its fastest path.

        Pairs that no path joins are left out.
        """
        self.topology = topology
        self._settings = settings
        self._progress = progress
        self.queues = queues = Queues(topology, propagation=settings.propagation)
        self.candidates = Candidates(topology, settings.paths)
        if earlier:
            self.candidates.reuse(earlier)
        wanted = {Pair(demand.source, demand.destination): demand for demand in demands}
        self.table = table = PathTable.of_candidates(
            queues, self.candidates, sorted(wanted), progress
        )
        self._rows = {pair: row for row, pair in enumerate(table.pairs)}
        self.rates_bps = np.array([wanted[pair].rate_bps for pair in table.pairs], dtype=float)
        self.loads_bps = queues.vector({})
        self._lower_s = np.array([wanted[pair].min_latency_s for pair in table.pairs])
        # An upper bound of 0 would make every satisfaction 0. The pair's idle latency stands in.
        idle_s = table.pair_minima(table.path_sums(queues.penalties_s(self.loads_bps)))
        upper_s = np.array([wanted[pair].max_latency_s for pair in table.pairs])
        self._upper_s = np.where(upper_s > 0, upper_s, idle_s)
        # The part of each pair's paths that cross each link, and the candidates that are in use.
        self._weights = np.zeros((len(queues.ports), len(table.pairs)))
        self._used = np.zeros(len(table.paths), dtype=bool)
        # A link that had to be relieved has a load above which `resplit` must not fill it again.
        self._ceilings_bps = np.full(len(queues.ports), np.inf)
        self._declined: set[int] = set()
        self.allocations: dict[Pair, Allocation] = {}
        for pair, route in (previous or {}).items():
            if pair in self._rows and (
                kept := Allocation.surviving(topology, self.candidates[pair], route)
            ):
                self._commit(pair, kept)
        self._place_the_rest()

    def plan(self, max_trials: int | None = None) -> None:
        """Adjust until nothing improves, as a controller would under steady demands."""
        if max_trials is None:
            max_trials = round(TRIAL_LINKS / fmean([len(path) for path in self.table.paths] or [1]))
        for _ in range(ADJUSTMENTS):
            changes = self.adjust(max_trials)
            self._settle()
            if not changes:
                break
        self.relieve()

    def measure(
        self,
        loads_bps: Mapping[Port, float],
        rates_bps: Mapping[Pair, float],
        routes: Mapping[Pair, Route],
    ) -> None:
        """Put what the switches counted, and the shares they had, in place of the predicted."""
        self.loads_bps = self.queues.vector(loads_bps)
        self.rates_bps = np.array([rates_bps.get(pair, 0.0) for pair in self.table.pairs])
        for pair, allocation in self.allocations.items():
            if routes[pair] is not allocation.route:
                self.allocations[pair] = Allocation(allocation.paths, routes[pair])

    def adjust(self, max_trials: int) -> int:
        """Take paths from oversatisfied pairs, give paths to unsatisfied ones, count the changes.

        An adjustment that runs out of trials goes on from there the next time.
        """
        latencies_s, changes = self.latencies_s(), 0
        for row in np.flatnonzero(latencies_s < self._lower_s).tolist():
            changes += self._shed(row, latencies_s)
        untried = self._promising_paths(latencies_s)
        has_untried = np.zeros(len(latencies_s), dtype=bool)
        has_untried[list(untried)] = True
        expected = min(max_trials, sum(map(len, untried.values())))
        for _ in tracked(range(expected), "adding paths", self._progress):
            satisfaction = np.where(has_untried, self._upper_s / latencies_s, np.inf)
            if satisfaction[row := int(satisfaction.argmin())] >= 1:
                break
            penalties_s = self.queues.penalties_by_port(self.loads_bps)
            number = min(
                untried[row], key=lambda n: sum(penalties_s[p] for p in self.table.paths[n])
            )
            untried[row].remove(number)
            has_untried[row] = bool(untried[row])
            if self._add(row, switch_path(self.queues, self.table.paths[number]), latencies_s):
                changes += 1
            else:
                self._declined.add(number)
        if not np.any(has_untried & (latencies_s > self._upper_s)):
            self._declined.clear()
        return changes

    def resplit(self, step: float, pairs: Iterable[Pair] | None = None) -> list[Pair]:
        """Move the pairs' shares towards 1 / latency, and return those that have not settled.

        Shares change the latencies that they are taken from, so whole steps would swing.
        """
        moving = []
        for pair in self.table.pairs if pairs is None else pairs:
            if (old := self.allocations[pair]).splits:
                penalties_s = self.queues.penalties_by_port(self.loads_bps)
                new = Allocation(old.paths, split_by_latency(old.route, penalties_s, step))
                loads_bps = self.rolled_back(pair) + self._load_bps(pair, new)
                if not np.any(loads_bps > np.maximum(self._ceilings_bps, self.loads_bps + 1)):
                    self.loads_bps, self.allocations[pair] = loads_bps, new
                    if share_change(old.route, new.route) >= SETTLED_SHARE:
                        moving.append(pair)
        return moving

    def relieve(self) -> Collection[Pair]:
        """Take traffic off links that are full, and return the pairs that moved."""
        if not self.allocations or not relief.needs_relief(self.queues, self.loads_bps):
            return ()
        safe_bps = relief.SAFE_LOAD * self.queues.rates_bps
        self._ceilings_bps = np.where(self.loads_bps > safe_bps, safe_bps, self._ceilings_bps)
        shares = [self.allocations[pair].shares for pair in self.table.pairs]
        moves = relief.relieve(self.table, self.loads_bps, self.rates_bps, shares, self._progress)
        for pair, move in moves.items():
            split = move.applied_to(as_split(self.allocations[pair].route))
            paths = dict.fromkeys(switch_path(self.queues, path) for path in split)
            self._commit(pair, Allocation(tuple(paths), as_route(self.queues, split)))
        return moves.keys()

    def latencies_s(self) -> Vector:
        """Each pair's mean path latency."""
        return self.queues.penalties_s(self.loads_bps) @ self._weights

    def rolled_back(self, pair: Pair) -> Vector:
        """The links' loads without one pair's traffic."""
        if pair not in self.allocations:
            return self.loads_bps
        return np.maximum(self.loads_bps - self._load_bps(pair, self.allocations[pair]), 0)

    def predict(self, pair: Pair, paths: tuple[SwitchPath, ...]) -> Prediction:
        others_bps = self.rolled_back(pair)
        route = split_by_latency(
            merged(self.topology, paths), self.queues.penalties_by_port(others_bps)
        )
        allocation = Allocation(paths, route)
        loads_bps = others_bps + self._load_bps(pair, allocation)
        penalties_s = self.queues.penalties_s(loads_bps)
        latency_s = float(self.queues.vector(path_weights(route)) @ penalties_s)
        return Prediction(allocation, loads_bps, penalties_s, latency_s)

    def _place_the_rest(self) -> None:
        """Large demands choose first, as small ones fit into what is left."""
        batches = list(self.table.batches(self.rates_bps)) if self._rows else []
        for rows, batch in tracked(batches, "placing pairs", self._progress):
            fastest = batch.best_paths(batch.penalties_s(self.loads_bps, self.rates_bps[rows]))
            for pair, number in zip(batch.pairs, fastest, strict=True):
                if pair not in self.allocations:
                    path = switch_path(self.queues, batch.paths[number])
                    if self.queues.has_parallel_links:
                        self._commit(pair, self.predict(pair, (path,)).allocation)
                    else:
                        self._commit(pair, Allocation.along(path, batch.paths[number]))

    def _settle(self) -> None:
        """Only the pairs that still move are re-split, and then all, until none moves."""
        moving = None
        for turn in tracked(range(SETTLING_ROUNDS), "settling shares", self._progress):
            still_moving = self.resplit(settling_step(turn), moving)
            if not still_moving and moving is None:
                return
            moving = still_moving or None

    def _promising_paths(self, latencies_s: Vector) -> dict[int, list[int]]:
        """By pair, the unused candidates that could lower its mean path latency.

        That is judged at best: as if the pair's own traffic loaded none of its paths.
        """
        table = self.table
        best_s = table.penalties_s(self.loads_bps, -self.rates_bps)
        fastest_s = table.pair_minima(np.where(self._used, best_s, np.inf))
        paths = table.pair_sums(self._used.astype(float))
        limits_s = latencies_s + paths * np.maximum(latencies_s - fastest_s, 0)
        untried: dict[int, list[int]] = {}
        for number in np.flatnonzero(~self._used & (best_s < limits_s[table.owners])).tolist():
            if number not in self._declined:
                untried.setdefault(int(table.owners[number]), []).append(number)
        return untried

    def _add(self, row: int, path: SwitchPath, latencies_s: Vector) -> bool:
        """Add a path if the pair would be better off, and the pairs' satisfaction more even.

        Like `_shed`, this keeps `latencies_s` up to date.
        """
        pair = self.table.pairs[row]
        prediction = self.predict(pair, tuple(dict.fromkeys((*self.allocations[pair].paths, path))))
        # Overloaded pairs have no latency, and so no satisfaction that could be even.
        relief_bps = self._relief_bps(prediction)
        if prediction.latency_s > latencies_s[row] * (1 - LEAST_GAIN) or relief_bps < -1:
            return False
        after_s = self._latencies_after(row, prediction, latencies_s)
        if relief_bps <= 1 and self._unevenness(after_s) > self._unevenness(latencies_s):
            return False
        self._commit(pair, prediction.allocation)
        latencies_s[:] = after_s
        return True

    def _shed(self, row: int, latencies_s: Vector) -> bool:
        """Give up the slowest path, unless that overloads a link or leaves a pair unsatisfied."""
        pair = self.table.pairs[row]
        if len(paths := self.allocations[pair].paths) == 1:
            return False
        penalties_s = self.queues.penalties_by_port(self.loads_bps)
        slowest = max(paths, key=lambda path: self.queues.path_latency_s(path, penalties_s))
        prediction = self.predict(pair, tuple(path for path in paths if path != slowest))
        after_s = self._latencies_after(row, prediction, latencies_s)
        unsatisfied = (after_s > self._upper_s) & (latencies_s <= self._upper_s)
        if unsatisfied.any() or self._relief_bps(prediction) < -1:
            return False
        self._commit(pair, prediction.allocation)
        latencies_s[:] = after_s
        return True

    def _latencies_after(self, row: int, prediction: Prediction, latencies_s: Vector) -> Vector:
        changes_s = prediction.penalties_s - self.queues.penalties_s(self.loads_bps)
        links = np.flatnonzero(changes_s)
        after_s: Vector = latencies_s + changes_s[links] @ self._weights[links]
        after_s[row] = prediction.latency_s
        return after_s

    def _unevenness(self, latencies_s: Vector) -> float:
        satisfaction = self._upper_s / latencies_s
        if self._settings.evenness == "mean":
            return float(satisfaction.var())
        return float(np.square(1 - np.minimum(satisfaction, 1)).mean())

    def _relief_bps(self, prediction: Prediction) -> float:
        """By how much the prediction lowers the traffic above `KNEE`, over all links."""
        full_bps = KNEE * self.queues.rates_bps
        now, then = (
            np.maximum(loads, full_bps) for loads in (self.loads_bps, prediction.loads_bps)
        )
        return float((now - then).sum())

    def _commit(self, pair: Pair, allocation: Allocation) -> None:
        row, shares = self._rows[pair], allocation.shares
        self.loads_bps = self.rolled_back(pair) + self._load_bps(pair, allocation)
        weights = path_weights(allocation.route) if allocation.splits else shares
        self._weights[:, row] = self.queues.vector(weights)
        used = [all(map(shares.__contains__, path)) for path in self.table.paths_of(row)]
        self._used[self.table.numbers(row)] = used
        self.allocations[pair] = allocation

    def _load_bps(self, pair: Pair, allocation: Allocation) -> Vector:
        return self.queues.vector(allocation.shares) * float(self.rates_bps[self._rows[pair]])

"""PFLBS with the switches' help: Algorithms 2 and 3.

Each period, a round of probes goes along the table's paths to every ToR in use. When it is back,
new flows get the path with the shortest queues, and a large flow on a crowded path may move.
"""

import random
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from pydantic import Field

from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Flow, Move, Observation, Probe, ProbeLost, ProbeReply
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.host.pflbs.metrics import Metrics
from tpm.schemes.host.pflbs.table import PathRow, Round
from tpm.schemes.paths import PathSource
from tpm.topology import Path

_SLOW_LINK_BPS = 100_000_000


class PflbsSettings(GuardedSettings):
    """`elephant_bytes` is the paper's L*."""

    period_s: float = Field(default=0.05, ge=0.001)
    max_utilisation: float = Field(default=0.5, gt=0, le=1)
    """γ*: a path whose busiest link is used this much is crowded."""
    max_variance: float = Field(default=256, gt=0)
    """δ*: so is one whose links' utilisations vary this much, in squared percentage points."""
    alternates: int = Field(default=2, ge=1, le=255)
    survey_periods: int = Field(default=5, ge=1)
    """All paths to a ToR are probed at most once in so many periods."""
    max_probes: int = Field(default=128, ge=1)
    """No further round starts in a period that has sent this many."""
    min_gain: float = Field(default=0.15, ge=0, le=1)
    """A flow moves only to a path whose utilisation is lower by this much."""
    move_chance: float = Field(default=0.3, gt=0, le=1)
    """In each period; so two flows that collide seldom both leave."""
    hold_s: float = Field(default=1.5, ge=0)
    """A flow that has moved stays this long, until its measured rate is that of the new path."""
    idle_s: float = Field(default=2.0, gt=0)
    """A ToR is no longer probed when it has had no new or large flow for about this long."""


class Pflbs(Scheme[PflbsSettings]):
    settings_type = PflbsSettings
    needs_topology = True

    def __init__(self, source: PathSource, settings: PflbsSettings, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self._rows: dict[str, PathRow] = {}
        self._held_until_s: dict[int, float] = {}
        self._moved = False

    @classmethod
    def lab_settings(cls, rate_bps: int) -> dict[str, Any]:
        return {"period_s": 0.25, "move_chance": 0.5} if rate_bps <= _SLOW_LINK_BPS else {}

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        row = self._rows.get(self.topology.tor_of(destination))
        return (row.primary,) if row and row.primary else super().new_flow_paths(destination)

    def paths_changed(self, destination: str | None) -> None:
        super().paths_changed(destination)
        self._rows.clear()

    def describe(self, path: Path) -> dict[str, Any]:
        row = self._rows.get(path.end)
        if row is None or path not in row.links:
            return {}
        role = "primary" if path == row.primary else "alternate" if path in row.paths else None
        return {"role": role, **Metrics.of(row.links[path])._asdict()}

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._moved = False
        self._held_until_s = {id_: end for id_, end in self._held_until_s.items() if end > now_s}
        self._follow(now_s, flows)
        probes: list[Probe] = []
        for tor, row in sorted(self._rows.items(), key=lambda item: item[1].probed_s):
            if len(probes) >= self.settings.max_probes:
                break
            paths = self._due(now_s, tor, row)
            row.probed_s, this_round = now_s, Round(row, len(paths))
            probes += (Probe(path, owner=this_round) for path in paths)
        return probes

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        if not isinstance(observation, ProbeReply | ProbeLost):
            return ()
        this_round = observation.probe.owner
        assert isinstance(this_round, Round)
        path, row = observation.probe.path, this_round.row
        this_round.awaited -= 1
        if isinstance(observation, ProbeReply):
            this_round.links[path] = observation.links
        if this_round.awaited or self._rows.get(path.end) is not row:
            return ()
        row.select(this_round.links, self.settings.alternates)
        return self._reschedule(now_s, row)

    def _follow(self, now_s: float, flows: Collection[Flow]) -> None:
        """Keep a row for each ToR that gets new or large flows, and has a choice of paths."""
        elephants = defaultdict(list)
        for flow in flows:
            tor = flow.path.end
            young = now_s - flow.started_s < self.settings.idle_s
            if not (young or (flow.elephant and flow.rate_bps)) or len(self.candidates(tor)) < 2:
                continue
            if tor not in self._rows:
                self._rows[tor] = PathRow(now_s)
            self._rows[tor].used_s = now_s
            if flow.elephant:
                elephants[tor].append(flow)
        since_s = now_s - self.settings.idle_s
        self._rows = {tor: row for tor, row in self._rows.items() if row.used_s >= since_s}
        for tor, row in self._rows.items():
            row.elephants = elephants[tor]

    def _due(self, now_s: float, tor: str, row: PathRow) -> list[Path]:
        """The table's paths, or all of them once one of the table's is crowded or lost."""
        settings, paths, candidates = self.settings, row.paths, self.candidates(tor)
        if now_s - row.surveyed_s >= (settings.survey_periods - 0.5) * settings.period_s and (
            len(paths) < min(len(candidates), 1 + settings.alternates)
            or any(self._is_crowded(Metrics.of(row.links[path])) for path in paths)
        ):
            row.surveyed_s, paths = now_s, candidates
        due = list(dict.fromkeys([*paths, *(flow.path for flow in row.elephants)]))
        # Of equal paths the first is chosen, and hosts must not all choose the same.
        self.rng.shuffle(due)
        return due

    def _reschedule(self, now_s: float, row: PathRow) -> list[Move]:
        """Algorithm 3. One flow moves in a period, as the probes cannot show that move yet."""
        if self._moved or self.rng.random() >= self.settings.move_chance:
            return []
        for flow in self.rng.sample(row.elephants, len(row.elephants)):
            if flow.id not in self._held_until_s and (move := self._better_path(row, flow)):
                self._moved = True
                self._held_until_s[flow.id] = now_s + self.settings.hold_s
                return [move]
        return []

    def _better_path(self, row: PathRow, flow: Flow) -> Move | None:
        links = row.links.get(flow.path)
        if not links:
            return None
        # The flow's own rate is measured late, but it is never more than any of its links carries.
        own_bps = min(flow.rate_bps, *(link.utilisation * link.rate_bps for link in links))
        own_links = set(flow.path.links)
        seen = {p: Metrics.of(row.links[p], own_bps, own_links) for p in (flow.path, *row.paths)}
        best = min(seen, key=seen.__getitem__)
        here, there = seen[flow.path].utilisation, seen[best].utilisation
        if not self._is_crowded(seen[flow.path]) or here - there <= self.settings.min_gain:
            return None
        return Move(flow.id, best, f"others use {here:.0%} of its path and {there:.0%} of this")

    def _is_crowded(self, metrics: Metrics) -> bool:
        return (
            metrics.utilisation >= self.settings.max_utilisation
            or metrics.variance >= self.settings.max_variance
        )

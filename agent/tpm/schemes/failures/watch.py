"""Noticing that a path loses probes."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from tpm.schemes.events import Flow, Owner, Probe, ProbeReply
from tpm.schemes.failures.probing import Outcome, Timeouts
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.streak import Streak
from tpm.topology import Path, Port

# TCP falls silent on a dead path, so a path is watched for a while after its flows last sent.
_LINGER_S = 2.0
# One answer clears no suspect, or a link that drops a share of its packets would go unnoticed.
_ANSWERS_TO_CLEAR = 10


@dataclass(slots=True)
class _Suspicion(Owner):
    timeouts: Streak = field(default_factory=lambda: Streak(forgiven_after=_ANSWERS_TO_CLEAR))
    resting: bool = False
    """Its last probe was answered, and the next goes at the coming tick."""


class Watch(Owner):
    """Probes the paths in use, and after a time-out probes that path again at once."""

    def __init__(self, settings: GuardedSettings, period_s: float, timeouts: Timeouts) -> None:
        self._settings = settings
        self._period_s = period_s
        self._timeouts = timeouts
        self._used_s: dict[Path, float] = {}
        self._exits: dict[Path, tuple[Port, ...]] = {}
        self._probed_s: dict[Port, float] = defaultdict(lambda: -math.inf)
        self._suspects: dict[Path, _Suspicion] = {}
        self._borrowed_s: dict[Path, float] = {}  # since when a probe of the scheme's is awaited
        self._allowance = 0.0

    def follow(self, now_s: float, flows: Iterable[Flow], uplinks: Iterable[Path]) -> None:
        """Note which paths are in use. While any is, traffic may be coming in by the `uplinks`."""
        self._used_s = {p: at_s for p, at_s in self._used_s.items() if now_s - at_s < _LINGER_S}
        for flow in flows:
            if len(flow.path.ports) > 1 and (flow.rate_bps or now_s - flow.started_s < _LINGER_S):
                self._used_s[flow.path] = now_s
        watched = [*self._used_s, *uplinks] if self._used_s else []
        self._exits = {path: self._exits.get(path) or path.exits for path in watched}

    def borrow(self, now_s: float, path: Path) -> None:
        """The scheme is probing a path, which spares us doing so."""
        self._cover(now_s, path)
        self._borrowed_s.setdefault(path, now_s)

    def pursue(self, now_s: float) -> list[Probe | Path]:
        """The next steps, as `hear` gives them, for suspects and for the scheme's late probes."""
        steps: list[Probe | Path] = []
        for path, since_s in list(self._borrowed_s.items()):
            if now_s - since_s > self._timeouts.of(path):  # the scheme may wait much longer
                del self._borrowed_s[path]
                if path not in self._suspects:
                    steps.append(self._count_timeout(path))
        for path, suspicion in self._suspects.items():
            if suspicion.resting:
                suspicion.resting = False
                self._cover(now_s, path)
                steps.append(self.probe(path, suspicion))
        return steps

    def due(self, now_s: float) -> list[Path]:
        """Enough of the paths in use to cover the links whose turn it is."""
        self._allowance = self._allowance % 1 + self._settings.watch_probes_per_s * self._period_s
        # Ticks are not punctual: without the half period, a link would miss every other turn.
        stale_s = now_s - self._settings.watch_interval_s + self._period_s / 2
        paths = []
        for path, exits in sorted(self._exits.items(), key=lambda item: self._oldest_s(item[1])):
            if self._allowance >= 1 and self._oldest_s(exits) <= stale_s:
                self._allowance -= 1
                self._cover(now_s, path)
                paths.append(path)
        return paths

    def probe(self, path: Path, suspicion: _Suspicion | None = None) -> Probe:
        return Probe(path, timeout_s=self._timeouts.of(path), owner=suspicion or self)

    def owns(self, probe: Probe) -> bool:
        return probe.owner is self or isinstance(probe.owner, _Suspicion)

    def hear(self, outcome: Outcome) -> Probe | Path | None:
        """Learn from a probe, the scheme's too. Gives the next probe, or a path to be searched."""
        path, answered = outcome.probe.path, isinstance(outcome, ProbeReply)
        if not self.owns(outcome.probe) and self._borrowed_s.pop(path, None) is None:
            return None  # it has been counted as late already
        suspicion = self._suspects.get(path)
        if suspicion and outcome.probe.owner is not suspicion:
            return None  # probes that were under way together may have met one stall
        if not answered:
            return self._count_timeout(path)
        if suspicion:
            suspicion.resting = True
            if not suspicion.timeouts.note(is_bad=False):
                del self._suspects[path]
        return None

    def _count_timeout(self, path: Path) -> Probe | Path:
        suspicion = self._suspects.setdefault(path, _Suspicion())
        if suspicion.timeouts.note(is_bad=True) < self._settings.watch_timeouts:
            return self.probe(path, suspicion)
        del self._suspects[path]
        return path

    def _cover(self, now_s: float, path: Path) -> None:
        self._probed_s.update(dict.fromkeys(path.exits, now_s))

    def _oldest_s(self, exits: Iterable[Port]) -> float:
        return min(map(self._probed_s.__getitem__, exits))

"""Noticing that a path loses probes."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from tpm.schemes.events import Flow, Probe, ProbeReply
from tpm.schemes.failures.probing import Outcome, Timeouts
from tpm.schemes.failures.settings import GuardedSettings
from tpm.topology import Path, Port

# TCP falls silent on a dead path, so a path is watched for a while after its flows last sent.
_LINGER_S = 2.0
# One answer clears no suspect, or a link that drops a share of its packets would go unnoticed.
_ANSWERS_TO_CLEAR = 10


@dataclass(slots=True)
class _Suspicion:
    timeouts: int = 0
    answers: int = 0


class Watch:
    """Probes the paths in use, and after a time-out probes that path without pause."""

    def __init__(self, settings: GuardedSettings, period_s: float, timeouts: Timeouts) -> None:
        self._settings = settings
        self._period_s = period_s
        self._timeouts = timeouts
        self._used_s: dict[Path, float] = {}
        self._exits: dict[Path, tuple[Port, ...]] = {}
        self._probed_s: dict[Port, float] = defaultdict(lambda: -math.inf)
        self._suspects: dict[Path, _Suspicion] = {}
        self._allowance = 0.0

    def follow(self, now_s: float, flows: Iterable[Flow]) -> None:
        """Note which paths are in use."""
        self._used_s = {p: at_s for p, at_s in self._used_s.items() if now_s - at_s < _LINGER_S}
        for flow in flows:
            if len(flow.path.ports) > 1 and (flow.rate_bps or now_s - flow.started_s < _LINGER_S):
                self._used_s[flow.path] = now_s
        self._exits = {path: self._exits.get(path) or path.exits for path in self._used_s}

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

    def probe(self, path: Path) -> Probe:
        return Probe(path, timeout_s=self._timeouts.of(path), tag=self)

    def owns(self, probe: Probe) -> bool:
        return probe.tag is self or isinstance(probe.tag, _Suspicion)

    def hear(self, now_s: float, outcome: Outcome) -> Probe | Path | None:
        """Learn from a probe, the scheme's too. Gives the next probe, or a path to be searched."""
        path, answered = outcome.probe.path, isinstance(outcome, ProbeReply)
        if answered:
            self._cover(now_s, path)
        suspicion = self._suspects.get(path)
        if suspicion is None and not answered:
            suspicion = self._suspects[path] = _Suspicion()
        elif suspicion is None or outcome.probe.tag is not suspicion:
            return None  # probes that were under way together may have met one stall
        if answered:
            suspicion.answers += 1
        else:
            suspicion.timeouts, suspicion.answers = suspicion.timeouts + 1, 0
        if (
            suspicion.timeouts < self._settings.watch_timeouts
            and suspicion.answers < _ANSWERS_TO_CLEAR
        ):
            return Probe(path, timeout_s=self._timeouts.of(path), tag=suspicion)
        del self._suspects[path]
        return None if answered else path

    def _cover(self, now_s: float, path: Path) -> None:
        self._probed_s.update(dict.fromkeys(path.exits, now_s))

    def _oldest_s(self, exits: Iterable[Port]) -> float:
        return min(map(self._probed_s.__getitem__, exits))

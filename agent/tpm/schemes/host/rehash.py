"""`rehash`, the baseline of Google's PLB: a congested elephant takes another path at random.

Each period, the paths that carry elephants are probed. A path is congested if its probe is lost or
meets a queue. An elephant moves when that happens several times in a row, without a look at where
it goes.
"""

import random
from collections.abc import Collection, Sequence

from pydantic import Field

from tpm.schemes.base import Settings, queue_threshold_s
from tpm.schemes.events import Decision, Flow, Move, Observation, Probe, ProbeLost, ProbeReply
from tpm.schemes.host.ecmp import Ecmp
from tpm.schemes.paths import PathSource
from tpm.schemes.streak import Streak
from tpm.topology import Path

_TIMEOUT_S = 0.25
_MAX_PATHS_PROBED = 32


class RehashSettings(Settings):
    period_s: float = Field(default=0.1, ge=0.001)
    congested_probes: int = Field(default=3, ge=1)
    """An elephant moves when this many probes of its path in a row met a queue or were lost."""


class Rehash(Ecmp):
    settings_type = RehashSettings
    settings: RehashSettings

    def __init__(self, source: PathSource, settings: RehashSettings, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self._congested: dict[Flow, Streak] = {}  # each elephant's congested probes in a row
        self._awaited: set[Path] = set()

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        super().tick(now_s, flows)
        self._congested = {
            flow: self._congested.get(flow) or Streak()
            for flow in flows
            if flow.elephant and flow.rate_bps and self.source.count(flow.path.end) > 1
        }
        # A path that discovery has not found cannot be probed. Any that it has is as good.
        unsteered = [flow for flow in self._congested if not self.source.knows(flow.path)]
        in_use = dict.fromkeys(flow.path for flow in self._congested if flow not in unsteered)
        due = [path for path in in_use if path not in self._awaited]
        due = self.rng.sample(due, min(len(due), _MAX_PATHS_PROBED))
        self._awaited.update(due)
        return [
            *(self._move(flow, "to a known path") for flow in unsteered),
            *(Probe(path, timeout_s=_TIMEOUT_S, timed=True) for path in due),
        ]

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        if not isinstance(observation, ProbeReply | ProbeLost):
            return ()
        path = observation.probe.path
        self._awaited.discard(path)
        if self.source.count(path.end) < 2:
            return ()
        congested = observation.met_queue(queue_threshold_s(min(self.source.uplinks_bps.values())))
        moves = []
        for flow in [flow for flow in self._congested if flow.path == path]:
            if self._congested[flow].note(congested) >= self.settings.congested_probes:
                moves.append(self._move(flow, "its path is congested"))
        return moves

    def _move(self, flow: Flow, reason: str) -> Move:
        self._congested[flow] = Streak()
        others = [path for path in self.candidates(flow.path.end) if path != flow.path]
        return Move(flow.id, self.rng.choice(others or [flow.path]), reason)

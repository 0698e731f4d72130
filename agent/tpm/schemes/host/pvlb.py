"""Periodic Valiant load balancing, the DARD paper's baseline: flows take random paths in turn."""

import random
from collections.abc import Collection, Sequence
from typing import Any

from pydantic import Field

from tpm.schemes.base import Settings
from tpm.schemes.events import Decision, Flow, Move
from tpm.schemes.host.ecmp import Ecmp
from tpm.schemes.paths import PathSource


class PvlbSettings(Settings):
    redraw_interval_s: float = Field(default=10.0, gt=0)


class Pvlb(Ecmp):
    """A collision lasts for one interval, and so does a lucky placement."""

    settings_type = PvlbSettings
    settings: PvlbSettings

    def __init__(self, source: PathSource, settings: PvlbSettings, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self._draws: dict[int, int] = {}

    @classmethod
    def lab_settings(cls, rate_bps: int) -> dict[str, Any]:
        return {"redraw_interval_s": 1.0}

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        super().tick(now_s, flows)
        earlier, interval_s = self._draws, self.settings.redraw_interval_s
        self._draws = {flow.id: int((now_s - flow.started_s) / interval_s) for flow in flows}
        moves = []
        for flow in flows:
            if flow.rate_bps and self._draws[flow.id] > earlier.get(flow.id, 0):
                path = self.rng.choice(self.candidates(flow.path.end) or [flow.path])
                if path != flow.path:
                    moves.append(Move(flow.id, path, "periodic draw"))
        return moves

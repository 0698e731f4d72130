"""When one elephant may look for another path, and how bold it may be.

A collision should move one flow, not both. A flow holds still beside the rivals that it chose to
join, and looks at once when it meets one on any other link. So a collision is handed along a chain
of flows until one of them finds room, and is not handed back.

Such moves gain the flow nothing, so they are rationed once it is no longer young. That bounds the
moves of a fabric at rest, however it is loaded.
"""

import math
import random
from collections.abc import Set

from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.streak import Streak
from tpm.topology.paths import LinkId

_LONGEST_PAUSE_S = 8.0
_FEW_PATHS = 4
_QUEUED_PROBES = 2
_TIDYING = 0.25
"""In this last part of its youth a flow explores no more, and takes no path that is worse."""
_EAGER_MOVES = 2
_HESITATION = 0.25
"""What each further move adds to the wait before the next, in pauses."""


class Pacing:
    def __init__(self, started_s: float, settings: AdaptiveSettings, rng: random.Random) -> None:
        self._settings = settings
        self._rng = rng
        self._started_s = started_s
        self._held_until_s = -math.inf
        self._survey_at_s: float | None = None  # None until the flow is first reviewed
        self._patience = 1.0
        self._moves = 0
        self._queued_probes = Streak()
        self._crowded: Set[LinkId] = frozenset()
        self._sideways_at_s = started_s + settings.search_s + settings.sideways_interval_s

    def note_free(self, now_s: float) -> None:
        """The flow has its links to itself, so whatever it meets next is a newcomer."""
        self._survey_at_s, self._crowded = now_s, frozenset()

    def note_bottlenecked(self, now_s: float, crowded: Set[LinkId]) -> None:
        """Crowding on a new link ends a young flow's hold. On two, it may end two collisions."""
        if self._moves and self._youth(now_s) and crowded - self._crowded:
            wait_s = self._hesitation_s() if len(crowded) == 1 else 0.0
            self._held_until_s = self._survey_at_s = now_s + wait_s
        self._crowded = crowded

    def is_exploring(self, now_s: float) -> bool:
        return self._youth(now_s) > _TIDYING

    def may_survey(self, now_s: float) -> bool:
        if self._survey_at_s is None:  # its rival may have started with it
            self._survey_at_s = now_s + self._pause_s() / 2
        return now_s >= max(self._survey_at_s, self._held_until_s)

    def note_survey(self, now_s: float) -> None:
        self._survey_at_s = now_s + (self._pause_s() if self._youth(now_s) else self._back_off_s())

    def may_go_sideways(self, now_s: float) -> bool:
        return self._youth(now_s) > 0 or now_s >= self._sideways_at_s

    def may_go_worse(self, now_s: float, paths: int) -> bool:
        """Ever less often, as in annealing; and less among many paths, where deadlocks are rare."""
        heat = (self._youth(now_s) - _TIDYING) / (1 - _TIDYING)
        scarcity = min(1.0, _FEW_PATHS / paths)
        return self._rng.random() < self._settings.worse_chance * heat * scarcity

    def note_move(self, now_s: float, crowded: Set[LinkId], gains: bool) -> None:
        """It goes to a path where it knows of rivals on the `crowded` links."""
        self._crowded = crowded
        self._moves += 1
        self._held_until_s = now_s + self._settings.hold_s
        self._survey_at_s = self._held_until_s + self._pause_s()
        if not gains and not self._youth(now_s):
            self._sideways_at_s = now_s + self._settings.sideways_interval_s

    def note_probe(self, met_queue: bool) -> bool:
        """For an opaque path. Returns whether enough probes in a row have now met a queue."""
        return self._queued_probes.note(met_queue) >= _QUEUED_PROBES

    def back_off(self, now_s: float) -> None:
        """Wait ever longer between surveys."""
        self._survey_at_s = now_s + self._back_off_s()

    def note_content(self, now_s: float) -> None:
        """The flow gets all that it can use, so its next survey is ever less urgent."""
        self._survey_at_s = now_s + self._settings.hold_s + self._back_off_s()

    def _youth(self, now_s: float) -> float:
        """From 1 at the flow's start to 0 at the end of its search."""
        age_s, search_s = now_s - self._started_s, self._settings.search_s
        return 1 - age_s / search_s if age_s < search_s else 0.0

    def _pause_s(self) -> float:
        return self._rng.uniform(0, 2 * self._settings.pause_s)

    def _hesitation_s(self) -> float:
        """It grows, or collisions could chase each other round a ring of flows at full speed."""
        return _HESITATION * max(0, self._moves - _EAGER_MOVES) * self._pause_s()

    def _back_off_s(self) -> float:
        self._patience = min(2 * self._patience, _LONGEST_PAUSE_S / self._settings.pause_s)
        return self._patience * self._pause_s()

"""When one elephant may look for another path, and whether it may move without a gain.

A collision should move one flow, not both. So a flow that has just moved holds still beside the
rivals that it chose to join, and one that meets a new rival looks for another path after a random
pause. A collision is thus passed along a chain of flows, and not back.

Waits are counted in *steps*. A step starts as the time that a move takes to show in the other
hosts' probes, and grows with the elephant's age. So a search is fast while it can still help a
short transfer, and an old flow costs few probes.

A sideways move gains the flow nothing, so such moves are rationed after `search_s`. That bounds the
moves of a fabric at rest, however it is loaded.
"""

import random
from collections.abc import Callable, Set

from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.streak import Streak
from tpm.topology.paths import LinkId

_HOLD_STEPS = 3
_STEPS_PER_AGE = 32
_LONGEST_STEP_S = 3.0
_LONGEST_PAUSE_S = 8.0
_EXPLORING = 0.75
"""For this share of `search_s`, a flow looks mainly at the outer links of a path."""


class Pacing:
    def __init__(
        self,
        now_s: float,
        least_step_s: Callable[[], float],
        settings: AdaptiveSettings,
        rng: random.Random,
    ) -> None:
        self.queued_probes = Streak()
        """Of the flow's own path, if that is opaque."""
        self._settings = settings
        self._rng = rng
        self._started_s = self._moved_s = now_s
        self._least_step_s = least_step_s
        self.is_contended = True
        """Whether its last review found it on a full link with another elephant."""
        self._crowded: Set[LinkId] | None = None
        self._held_until_s = now_s
        self._survey_at_s = now_s + self._pause_s(now_s) / 2  # its rival may have started with it
        self._patience = 1.0
        self._sideways_at_s = now_s + settings.search_s + settings.sideways_interval_s

    def step_s(self, now_s: float) -> float:
        age_s = now_s - self._started_s
        return max(self._least_step_s(), min(age_s / _STEPS_PER_AGE, _LONGEST_STEP_S))

    def is_exploring(self, now_s: float) -> bool:
        return now_s - self._started_s < _EXPLORING * self._settings.search_s

    @property
    def next_survey_s(self) -> float:
        return max(self._survey_at_s, self._held_until_s)

    def may_survey(self, now_s: float) -> bool:
        return now_s >= self.next_survey_s

    def may_go_sideways(self, now_s: float) -> bool:
        return self._is_young(now_s) or now_s >= self._sideways_at_s

    def may_make_room(self, now_s: float) -> bool:
        """Flows that start together see each other's loads late, and would all give way."""
        settled = now_s - self._moved_s >= _HOLD_STEPS * self.step_s(now_s)
        return settled and self.may_go_sideways(now_s)

    def note_free(self, now_s: float) -> None:
        """The flow has its links to itself, so any rival that it meets next has just moved."""
        self._survey_at_s, self._crowded, self.is_contended = now_s, frozenset(), False

    def note_crowded(self, now_s: float, crowded: Set[LinkId]) -> None:
        """A rival on a new link has just moved there, and holds still. So it is our turn.

        The pause lets one collision catch up with another. A flow that has both may end both.
        """
        if self._crowded is not None and crowded - self._crowded and self._is_young(now_s):
            wait_s = self._pause_s(now_s) if len(crowded) == 1 else 0.0
            self._held_until_s = self._survey_at_s = now_s + wait_s
        self._crowded, self.is_contended = crowded, True

    def note_survey(self, now_s: float) -> None:
        if self._is_young(now_s):
            self._survey_at_s = now_s + self._pause_s(now_s)
        else:
            self.back_off(now_s)

    def note_move(self, now_s: float, crowded: Set[LinkId], gains: bool) -> None:
        """It goes to a path where it knows of rivals on the `crowded` links."""
        self._crowded, self._moved_s = crowded, now_s
        self._held_until_s = now_s + _HOLD_STEPS * self.step_s(now_s)
        self._survey_at_s = self._held_until_s + self._pause_s(now_s)
        if not gains and not self._is_young(now_s):
            self._sideways_at_s = now_s + self._settings.sideways_interval_s

    def back_off(self, now_s: float) -> None:
        """Double the wait for the next survey, as the last ones were in vain."""
        self._patience = min(2 * self._patience, _LONGEST_PAUSE_S / self.step_s(now_s))
        self._survey_at_s = now_s + self._patience * self._pause_s(now_s)

    def _is_young(self, now_s: float) -> bool:
        return now_s - self._started_s < self._settings.search_s

    def _pause_s(self, now_s: float) -> float:
        return self._rng.uniform(0, 2 * self.step_s(now_s))

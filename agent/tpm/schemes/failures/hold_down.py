"""How long something that has failed must work before it is used again."""

import math
from collections.abc import Hashable

from tpm.schemes.failures.settings import GuardedSettings


class HoldDown:
    """Each relapse doubles the time, so that a flapping link stays out of use."""

    def __init__(self, settings: GuardedSettings) -> None:
        self._first_s = settings.link_hold_s
        self._longest_s = settings.max_link_hold_s
        self._repairs: dict[Hashable, tuple[float, float]] = {}  # when, and after what hold

    def hold_s(self, now_s: float, failed: Hashable) -> float:
        repaired_s, last_hold_s = self._repairs.get(failed, (-math.inf, 0.0))
        if now_s - repaired_s >= self._longest_s:
            return self._first_s
        return min(2 * last_hold_s, self._longest_s)

    def note_repair(self, now_s: float, repaired: Hashable, hold_s: float) -> None:
        self._repairs = {k: v for k, v in self._repairs.items() if now_s - v[0] < self._longest_s}
        self._repairs[repaired] = now_s, hold_s

"""Counting bad probes, for every rule of the form "so many in a row"."""

from dataclasses import dataclass


@dataclass(slots=True)
class Streak:
    """The bad outcomes since the last run of `forgiven_after` good ones."""

    forgiven_after: int = 1
    bad: int = 0
    _good: int = 0

    def note(self, is_bad: bool) -> int:
        """Count one outcome, and return the length of the streak."""
        self.bad += is_bad
        self._good = 0 if is_bad else self._good + 1
        if self._good >= self.forgiven_after:
            self.bad = 0
        return self.bad

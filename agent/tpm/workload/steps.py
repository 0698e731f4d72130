"""Transfers that go in steps: those of a step start together, once the step before has ended.

So a step takes as long as its slowest transfer, and one collision holds up the whole job. The lab
and the simulator both ask `Barriers` what to start next.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple


class JobStep(NamedTuple):
    job: int
    """Jobs do not wait for each other."""
    number: int
    """From 0."""


class Barriers:
    """Knows transfers by their place in a run's list. One without a step waits for nothing."""

    def __init__(self, steps: Iterable[JobStep | None]) -> None:
        self._steps = list(steps)
        self._members = defaultdict[JobStep, list[int]](list)
        for place, step in enumerate(self._steps):
            if step:
                self._members[step].append(place)
        self._unfinished = Counter({step: len(places) for step, places in self._members.items()})

    @property
    def any(self) -> bool:
        return bool(self._members)

    def holds(self, place: int) -> bool:
        """Whether a transfer starts when `finish` releases it, and not at a time of its own."""
        step = self._steps[place]
        return step is not None and step.number > 0

    def finish(self, place: int) -> list[int]:
        """Note that a transfer has ended, and return those that are to start now."""
        if (step := self._steps[place]) is None:
            return []
        self._unfinished[step] -= 1
        if self._unfinished[step]:
            return []
        return self._members.get(JobStep(step.job, step.number + 1), [])


def step_times_s(transfers: Iterable[tuple[JobStep | None, float | None]]) -> list[float]:
    """From each transfer's step and completion time, the time of each step that has ended."""
    times_s = defaultdict[JobStep, list[float | None]](list)
    for step, fct_s in transfers:
        if step:
            times_s[step].append(fct_s)
    return [max(filter(None, each)) for each in times_s.values() if all(each)]

"""Simulated time, and the delays with which hosts learn things."""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Delays:
    """The defaults are those of Open vSwitch, the switch program and a broker nearby."""

    counters_s: float = 0.5
    """How often a flow's counters are brought up to date."""
    elephant_timeout_s: float = 0.5
    """How long a switch goes on counting an elephant that has left."""
    agent_s: float = 0.001
    """What the agent adds to a round trip."""
    broker_s: float = 0.005
    """From one host's message to its arrival at the others."""
    instant_flows: bool = False
    """Whether schemes hear of each flow's start and end at once, which the agent cannot offer."""


class Clock:
    """Calls actions in the order of their times, and of their booking where those are equal."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self._serials = itertools.count()
        self._agenda: list[tuple[float, int, Callable[..., object], tuple[object, ...]]] = []

    @property
    def next_s(self) -> float:
        return self._agenda[0][0] if self._agenda else math.inf

    def after(self, delay_s: float, action: Callable[..., object], *arguments: object) -> None:
        heapq.heappush(self._agenda, (self.now_s + delay_s, next(self._serials), action, arguments))

    def step(self) -> None:
        self.now_s, _, action, arguments = heapq.heappop(self._agenda)
        action(*arguments)

"""Simulated time, and the delays with which hosts learn things."""

import heapq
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
    """Whether schemes hear of each flow's start and end at once, which the agent cannot do."""
    tcp_lag: bool = False
    """Whether a flow that has moved takes as long as TCP to reach its share."""


class Clock:
    """Calls actions in the order of their times, and of their booking where those are equal."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self._times_s: list[float] = []  # a heap
        self._agenda: dict[float, list[tuple[Callable[..., object], tuple[object, ...]]]] = {}

    @property
    def next_s(self) -> float:
        return self._times_s[0] if self._times_s else math.inf

    def after(self, delay_s: float, action: Callable[..., object], *arguments: object) -> None:
        at_s = self.now_s + delay_s
        if at_s in self._agenda:
            self._agenda[at_s].append((action, arguments))
        else:
            self._agenda[at_s] = [(action, arguments)]
            heapq.heappush(self._times_s, at_s)

    def step(self) -> None:
        """Go to the next time, and call all that is booked for it."""
        self.now_s = heapq.heappop(self._times_s)
        for action, arguments in self._agenda.pop(self.now_s):
            action(*arguments)

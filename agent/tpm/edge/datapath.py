"""What the agent asks of a datapath: the part of a host that keeps each flow on a path.

A datapath forwards tenants' packets without the agent. It tells the agent which flows exist, moves
one when the scheme says so, and has the channels by which the scheme learns the state of paths.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Coroutine
from dataclasses import dataclass
from typing import Any

from tpm.edge.daemon.control import Commands
from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Flow, Move, Observation
from tpm.topology import Path

BUSY_POLL_S, IDLE_POLL_S = 0.1, 0.4
"""How often a datapath reads its flows while some send, and while none does."""

Gauges = dict[str, tuple[str, float]]
"""Metrics by name, each with its help text and its value."""
LinkGauges = dict[str, tuple[str, dict[str, float]]]
"""Metrics by name, each with its help text and its values by link."""


@dataclass(frozen=True)
class AgentServices:
    """What the agent lends its datapath."""

    scheme: Scheme[Any]
    observe: Callable[[Observation], None]
    """Hand the scheme an observation, and carry out what it then decides."""
    report: Callable[[str | None], None]
    """Say what keeps the datapath from working, or None once it works."""
    counters: Counter[str]


class Datapath(ABC):
    def __init__(self, agent: AgentServices) -> None:
        self.agent = agent
        self.attached = asyncio.Event()
        """Set while decisions can be carried out. The scheme is not driven otherwise."""
        self.polled = asyncio.Event()
        """Set each time that `flows` has been brought up to date."""
        self.poll_s = BUSY_POLL_S
        """How long that takes at present, while the datapath is `busy`."""

    @abstractmethod
    async def check(self) -> None:
        """Raise `SetupError` if this host cannot run the configuration. Nothing is changed."""

    @abstractmethod
    async def run(self) -> None:
        """Run until cancelled, which leaves everything in place so that traffic goes on."""

    @property
    @abstractmethod
    def flows(self) -> Collection[Flow]:
        """The flows that leave this host."""

    @property
    @abstractmethod
    def busy(self) -> bool:
        """Whether some flow is sending, or has just begun."""

    @abstractmethod
    def update_new_flow_paths(self, destination: str | None = None) -> None:
        """The scheme may have changed the paths for new flows, to one destination or to any."""

    @abstractmethod
    def move(self, move: Move) -> None:
        """Put a flow on another path, unless it has ended meanwhile."""

    @abstractmethod
    def carry_out(self, decision: Decision) -> None:
        """Start on any other decision. The scheme is not told anything before this returns."""

    @property
    @abstractmethod
    def place(self) -> str:
        """The bridge or the interfaces that it works on, for people to read."""

    @abstractmethod
    def status(self) -> dict[str, Any]:
        """What it adds to `tpmctl status`."""

    @abstractmethod
    def gauges(self) -> Gauges:
        """What it adds to the metrics."""

    def link_gauges(self) -> LinkGauges:
        return {}

    def via(self, path: Path) -> str:
        """The switch that follows the ToR, or the ToR itself for a path that stays under it."""
        return path.nodes[:3][-1]

    @abstractmethod
    def commands(self) -> Commands:
        """Its answers on the control socket: `flows`, `paths`, and any of its own."""


async def run_together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run jobs until one fails, then cancel the others and raise its error."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None

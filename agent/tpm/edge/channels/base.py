"""A channel does the I/O for some of a scheme's decisions, and hands it what comes back."""

import asyncio
import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from tpm.edge.daemon.config import BridgeConfig
from tpm.ovs.monitor import TableChange
from tpm.schemes.events import Decision, Observation

MAX_OUTSTANDING = 4096


@dataclass(frozen=True)
class Services:
    """What the agent lends a channel."""

    config: BridgeConfig
    send_frame: Callable[[bytes], bool]
    """As it is, out of the uplink that its source names, or the first. False if OVS is away."""
    tell_scheme: Callable[[Observation], None]
    counters: Counter[str]


class Channel:
    decisions: ClassVar[tuple[type[Decision], ...]] = ()
    """The types that `carry_out` is given."""

    def __init__(self, services: Services) -> None:
        self.services = services

    def carry_out(self, decision: Any) -> None:
        """Start on a decision. The scheme must not be told anything before this returns."""
        raise NotImplementedError

    def receive(self, frame: bytes) -> bool:
        """Look at a frame that OVS sent up, and tell whether it was this channel's."""
        return False

    def connected(self) -> None:
        """OVS has been reached, at the start or anew, and no rule has been sent to it yet."""

    def notice(self, change: TableChange) -> None:
        """Look at a change to one of the encapsulation's `watched` tables."""

    async def run(self) -> None:
        """Whatever goes on for as long as the agent does."""

    def status(self) -> dict[str, Any]:
        """What `tpmctl status` is to show."""
        return {}


T = TypeVar("T")


class Outstanding(Generic[T]):
    """Requests that await a reply, each under a nonce that no one else can guess."""

    def __init__(self, expired: Callable[[T], None]) -> None:
        self._expired = expired
        self._waiting: dict[int, tuple[T, float, asyncio.TimerHandle]] = {}

    def open(self, request: T, timeout_s: float) -> int:
        """Return the request's nonce. Unless it is closed in time, `expired` gets the request."""
        loop = asyncio.get_running_loop()
        nonce = secrets.randbits(64)
        if len(self._waiting) >= MAX_OUTSTANDING:
            timeout_s = 0
        self._waiting[nonce] = request, loop.time(), loop.call_later(timeout_s, self._expire, nonce)
        return nonce

    def get(self, nonce: int) -> T | None:
        return self._waiting[nonce][0] if nonce in self._waiting else None

    def close(self, nonce: int) -> float:
        """Return how many seconds the request has waited."""
        _, opened_s, timer = self._waiting.pop(nonce)
        timer.cancel()
        return asyncio.get_running_loop().time() - opened_s

    def _expire(self, nonce: int) -> None:
        self._expired(self._waiting.pop(nonce)[0])

"""What a scheme is told, and what it may decide.

Nobody changes a probe or its reply. They are not frozen, as that makes them three times as slow to
build, and a simulation builds tens of millions.
"""

from dataclasses import dataclass
from typing import Any

from tpm.topology import Path, Port


class Observation:
    """Something that a driver hands to `Scheme.hear`."""

    __slots__ = ()


class Decision:
    """Something that a scheme asks its driver to do."""

    __slots__ = ()


@dataclass(slots=True, eq=False)
class Flow:
    """One direction of a connection that leaves this host.

    The driver keeps it up to date, `path` too as soon as it has carried out a `Move`. Schemes only
    read it.
    """

    id: int
    destination: str
    """The receiving host."""
    path: Path
    """From this host to the destination's ToR."""
    started_s: float
    sent_bytes: int = 0
    rate_bps: float = 0.0
    """Lately, as links count it: with every header. 0 while the flow is idle."""
    elephant: bool = False
    moves: int = 0


@dataclass(frozen=True, slots=True)
class Move(Decision):
    """Put a flow on another path to the same ToR."""

    flow_id: int
    path: Path
    reason: str


@dataclass(slots=True, unsafe_hash=True)
class Probe(Decision):
    """Send a probe from this host to the switch where `path` ends, and home again.

    It returns over the same links unless `back` gives another way. Exactly one `ProbeReply` or
    `ProbeLost` follows, with this very object, so `tag` can hold whatever its sender needs then.
    """

    path: Path
    back: Path | None = None
    timeout_s: float = 1.0
    tag: Any = None


@dataclass(frozen=True, slots=True)
class LinkState:
    """What a switch stamped into a probe about the port that it sent it from."""

    port: Port
    rate_bps: int
    utilisation: float
    """From 0 to 1."""
    queue_bytes: int
    elephants: int


@dataclass(slots=True)
class ProbeReply(Observation):
    probe: Probe
    links: tuple[LinkState, ...]
    """The switch-to-switch links on the way out: `probe.path.exits[1:]`."""
    round_trip_s: float


@dataclass(frozen=True, slots=True)
class ProbeLost(Observation):
    probe: Probe

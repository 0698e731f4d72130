"""State queries: what a host asks of a switch, and what it is told."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tpm.schemes.events import Decision, Observation
from tpm.topology import Path

MAX_PORTS = 64
"""In one query, which with the longest route there and back still fits a frame."""


class PortState(NamedTuple):
    rate_bps: int
    elephants: int
    """How many leave by the port."""
    utilisation: float = 0.0
    """From 0 to 1."""


@dataclass(frozen=True, slots=True)
class StateQuery(Decision):
    """Ask the switch where `path` ends for the state of some of its ports.

    The answer retraces the path. Exactly one `StateReply` or `QueryLost` follows, with this very
    object.
    """

    path: Path
    ports: tuple[int, ...]
    timeout_s: float = 1.0


@dataclass(frozen=True, slots=True)
class StateReply(Observation):
    query: StateQuery
    ports: Mapping[int, PortState]


@dataclass(frozen=True, slots=True)
class QueryLost(Observation):
    query: StateQuery

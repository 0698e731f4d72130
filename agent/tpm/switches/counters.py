"""What a switch has counted since it was loaded."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple


class Drop(StrEnum):
    """Why a frame was dropped. Both switch programs number the reasons in this order."""

    FOREIGN = auto()
    MALFORMED = auto()
    HOP_LIMIT = auto()
    EMPTY_ROUTE = auto()
    NO_SUCH_PORT = auto()
    NO_PREFIX = auto()


class Sent(NamedTuple):
    """What a switch handed to a port, whether or not the port's queue had room."""

    frames: int
    bytes: int


@dataclass(frozen=True, slots=True)
class Counters:
    sent: Mapping[int, Sent]
    """By port number."""
    dropped: Mapping[Drop, int]

"""This process's Linux capabilities."""

import ctypes
from collections.abc import Iterable
from enum import IntEnum

_VERSION_3 = 0x20080522
_EFFECTIVE, _PERMITTED = 0, 1

# The effective, permitted and inheritable sets of capabilities 0 to 31, and then of the others.
_Sets = ctypes.c_uint32 * 6


class Capability(IntEnum):
    CAP_NET_ADMIN = 12
    CAP_SYS_ADMIN = 21


def missing(wanted: Iterable[Capability]) -> list[Capability]:
    held = _read()[_EFFECTIVE]
    return [capability for capability in wanted if not held >> capability & 1]


def give_up(capability: Capability) -> None:
    """For good, in this thread and those that it starts. A sandbox may refuse it."""
    sets = _read()
    for which in (_EFFECTIVE, _PERMITTED):
        sets[which] &= ~(1 << capability)
    ctypes.CDLL(None).capset(_header(), sets)


def _read() -> ctypes.Array[ctypes.c_uint32]:
    sets = _Sets()
    ctypes.CDLL(None).capget(_header(), sets)
    return sets


def _header() -> ctypes.Array[ctypes.c_uint32]:
    return (ctypes.c_uint32 * 2)(_VERSION_3, 0)

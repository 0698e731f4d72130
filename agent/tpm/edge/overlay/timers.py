"""The overlay's timers and budgets. All follow from the links' rate."""

from dataclasses import dataclass
from typing import Self

from tpm.schemes.base import queue_threshold_s

_PROBE_BITS = 8 * 104
_PACKET_BITS = 8 * 1500
_QUEUE_PACKETS = 60

ELEPHANT_SHARE = 0.02
"""A flow that uses less of a link than this is no elephant, however long it lasts."""


@dataclass(frozen=True)
class Timers:
    probes_per_s: float
    """The budget for watching paths: 0.02% of the link, within what is useful and affordable."""
    timeout_s: float
    """The least time that a probe is given, which covers a full queue. Nor is a path probed more
    often than this."""
    queue_s: float
    """The delay that shows a queue."""

    @classmethod
    def for_rate(cls, rate_bps: int) -> Self:
        return cls(
            probes_per_s=min(max(0.0002 * rate_bps / _PROBE_BITS, 40), 200),
            timeout_s=max(0.02, _QUEUE_PACKETS * _PACKET_BITS / rate_bps),
            queue_s=queue_threshold_s(rate_bps),
        )

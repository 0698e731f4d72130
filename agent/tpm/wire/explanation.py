"""What `tpmctl decode` says of one frame."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True)
class ExplainedHop:
    """A record of a signalling frame. Until a switch has stamped it, only `port` is sure."""

    switch: str | None
    port: int
    to: str | None
    asked: bool
    """The port was only asked about; the frame did not leave by it."""
    rate_bps: int | None = None
    utilisation: float | None = None
    queue_bytes: int | None = None
    elephants: int | None = None


@dataclass(frozen=True, slots=True)
class Explanation:
    kind: str
    """One of the format's kinds, or `foreign`, `truncated` or `malformed`."""
    summary: str
    fields: dict[str, Any] = field(default_factory=dict)
    hops: tuple[ExplainedHop, ...] = ()

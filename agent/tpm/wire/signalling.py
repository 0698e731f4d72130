"""Fast signalling: Scapy builds each frame once, and `struct` fills in nonces and reads replies."""

import struct
from collections.abc import Sequence
from typing import NamedTuple, Self, SupportsBytes

from tpm.wire import layers
from tpm.wire.format import MAX_RECORDS, RATE_UNIT_BPS, SIGNAL_ETHERTYPE, VERSION, SignalKind

_HEADER = struct.Struct("!6x6sHBBBBH2xQ")  # Ethernet's and `Signal`'s, which ends in the nonce
_RECORD = struct.Struct("!BBHBxHII")
_NONCE_BYTES = 8
_STAY = 1


class Template:
    """A signalling frame that lacks only its nonce."""

    __slots__ = ("_head", "_records")

    def __init__(self, packet: SupportsBytes) -> None:
        frame = bytes(packet)
        self._head = frame[: _HEADER.size - _NONCE_BYTES]
        self._records = frame[_HEADER.size :]

    @classmethod
    def probe(
        cls, source: str, route: Sequence[int], path_index: int = 0, kind: int = SignalKind.PROBE
    ) -> Self:
        return cls(layers.probe(source, route, path_index=path_index, kind=kind))

    @classmethod
    def query(
        cls, source: str, there: Sequence[int], ports: Sequence[int], back: Sequence[int]
    ) -> Self:
        return cls(layers.query(source, there, ports, back))

    def frame(self, nonce: int) -> bytes:
        return self._head + nonce.to_bytes(_NONCE_BYTES) + self._records


class Stamp(NamedTuple):
    """What a switch said about one of its ports."""

    switch: int
    port: int
    rate_bps: int
    """0 if the port has no configured rate, and then it has no utilisation or queue either."""
    utilisation: float
    """From 0 to 1."""
    queue_bytes: int
    elephants: int


class Reply(NamedTuple):
    """A signalling frame that has reached the end of its route."""

    source: str
    """The sender's outer address."""
    kind: int
    path_index: int
    nonce: int
    stamps: tuple[Stamp, ...]
    """Of the ports that the frame left by, in order."""
    answers: tuple[Stamp, ...]
    """Of the ports that a query asked about."""
    payload: bytes
    """Whatever follows the records, with any padding that Ethernet added."""


def read_probe(frame: bytes) -> Reply:
    """Read a signalling frame of any kind. Raises `ValueError` unless it is whole and stamped."""
    if len(frame) < _HEADER.size:
        raise ValueError("the frame is too short for a signalling header")
    source, ethertype, version, kind, count, cursor, path_index, nonce = _HEADER.unpack_from(frame)
    if ethertype != SIGNAL_ETHERTYPE or version != VERSION:
        raise ValueError(f"the frame is not signalling of version {VERSION}")
    end = _HEADER.size + count * _RECORD.size
    if not 0 < count <= MAX_RECORDS or len(frame) < end:
        raise ValueError(f"the frame cannot hold the {count} records that it announces")
    if cursor != count:
        raise ValueError(f"{cursor} of the frame's {count} records are stamped")
    stamps: list[Stamp] = []
    answers: list[Stamp] = []
    for record in _RECORD.iter_unpack(frame[_HEADER.size : end]):
        port, flags, switch, percent, elephants, queue_bytes, rate = record
        if percent > 100:
            raise ValueError(f"a record gives a utilisation of {percent}%")
        stamp = Stamp(switch, port, rate * RATE_UNIT_BPS, percent / 100, queue_bytes, elephants)
        (answers if flags & _STAY else stamps).append(stamp)
    return Reply(
        source.hex(":"), kind, path_index, nonce, tuple(stamps), tuple(answers), frame[end:]
    )

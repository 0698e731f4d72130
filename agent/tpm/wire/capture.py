"""Frames from pcap and pcapng files, and into a pcap file."""

import gzip
import logging
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple, Self

from scapy.error import Scapy_Exception, log_runtime
from scapy.utils import RawPcapReader, RawPcapWriter

from tpm.errors import InputError

ETHERNET = 1

# `tcpdump -i any` keeps the source address and the type: where they are, and the header's length.
_COOKED = {113: (slice(6, 12), slice(14, 16), 16), 276: (slice(12, 18), slice(0, 2), 20)}
_GZIP_MAGIC = b"\x1f\x8b"
_DAMAGE = (Scapy_Exception, EOFError, OSError, ValueError, LookupError, struct.error, zlib.error)


class Captured(NamedTuple):
    time_s: float | None
    link_type: int
    frame: bytes
    missing_bytes: int
    """Those at the frame's end that were on the wire, and are not in the file."""


class _Stream:
    """Notes a read that ends in the middle of a record, which Scapy takes for a normal end."""

    def __init__(self, file: BufferedIOBase) -> None:
        self._file = file
        self.is_damaged = False

    def read(self, size: int) -> bytes:
        try:
            data = self._file.read(size)
        except _DAMAGE:
            data, self.is_damaged = b"", True
        self.is_damaged |= 0 < len(data) < size
        return data


def read_capture(file: Path) -> Iterator[Captured]:
    """Yield every frame that can be read, and only then complain of a damaged file.

    The file `-` is standard input, whose frames are yielded as they arrive.
    """
    log_runtime.setLevel(logging.ERROR)
    is_stdin = str(file) == "-"
    name = "standard input" if is_stdin else file
    try:
        raw = open(0 if is_stdin else file, "rb", closefd=not is_stdin)  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", name) from None
    with raw:
        if raw.isatty():
            raise InputError("is a terminal; pipe a capture in, as from tcpdump -w -", name)
        if not raw.peek(1):
            raise InputError("is empty", name)
        stream = _Stream(gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == _GZIP_MAGIC else raw)
        try:
            reader = RawPcapReader(stream)  # type: ignore[arg-type]
        except _DAMAGE:
            raise InputError("is not a pcap or pcapng file", name) from None
        count = 0
        try:
            for frame, about in reader:
                yield _captured(reader, frame, about)
                count += 1
        except _DAMAGE:
            stream.is_damaged = True
        if stream.read(1) or stream.is_damaged:
            raise InputError(f"is damaged or cut short after {count} frames", name)


def _captured(reader: RawPcapReader, frame: bytes, about: Any) -> Captured:
    time_s = None
    if not hasattr(about, "linktype"):
        link_type = reader.linktype & 0xFFFF  # the higher bits tell of a frame check sequence
        time_s = about.sec + about.usec / (1e9 if reader.nano else 1e6)
    else:
        link_type = about.linktype
        if about.tshigh is not None:
            time_s = (about.tshigh << 32 | about.tslow) / about.tsresol
    missing_bytes = max(0, about.wirelen - len(frame))
    if link_type in _COOKED:
        source, ethertype, length = _COOKED[link_type]
        if len(frame) >= length:
            link_type = ETHERNET
            frame = bytes(6) + frame[source] + frame[ethertype] + frame[length:]
    return Captured(time_s, link_type, frame, missing_bytes)


class CaptureWriter:
    """A pcap file that is whole after every frame, so it can be read while it grows."""

    def __init__(self, file: Path) -> None:
        try:
            self._writer = RawPcapWriter(str(file), linktype=ETHERNET, sync=True)
            self._writer.write_header(None)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", file) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()

    def write(self, time_s: float, frame: bytes) -> None:
        seconds, microseconds = divmod(round(time_s * 1e6), 10**6)
        self._writer.write_packet(frame, sec=seconds, usec=microseconds)

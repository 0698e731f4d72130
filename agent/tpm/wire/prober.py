"""Send signalling out of an interface and wait for it to return, beside or without an agent."""

import ctypes
import errno
import secrets
import socket
import struct
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from tpm.errors import InputError, SetupError, TpmError
from tpm.wire.format import SIGNAL_ETHERTYPE
from tpm.wire.signalling import Template, read_probe

_ETH_P_ALL = 3
_SO_ATTACH_FILTER = 26
_SO_TIMESTAMP = 29
_TIMEVAL = struct.Struct("@ll")

# Open vSwitch takes an uplink's frames before a socket that is bound to their type sees them. So
# this one listens to all types, through a classic BPF filter: load the type, compare, keep or not.
_FILTER = [(0x28, 0, 0, 12), (0x15, 0, 1, SIGNAL_ETHERTYPE), (0x06, 0, 0, 0xFFFF), (0x06, 0, 0, 0)]


class ReturnedFrame(NamedTuple):
    frame: bytes
    round_trip_s: float


class Prober:
    """A raw socket on one interface, for sending probes and timing their return."""

    def __init__(self, interface: str) -> None:
        self._interface = interface
        try:
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        except PermissionError:
            raise SetupError("sending probes needs a raw socket; run this as root") from None
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in _FILTER))
        program = struct.pack("HP", len(_FILTER), ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        try:
            self._socket.bind((interface, _ETH_P_ALL))
        except OSError:
            self._socket.close()
            raise InputError(f"there is no interface {interface!r} here") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def exchange(
        self, templates: Sequence[Template], timeout_s: float, note: Callable[[float, bytes], None]
    ) -> list[ReturnedFrame | None]:
        """Send a frame of each template, and return what came of each. `note` sees all frames."""
        try:
            return self._exchange(templates, timeout_s, note)
        except OSError as error:
            if error.errno != errno.ENETDOWN:
                raise
            raise TpmError(f"the interface {self._interface} is down") from None

    def _exchange(
        self, templates: Sequence[Template], timeout_s: float, note: Callable[[float, bytes], None]
    ) -> list[ReturnedFrame | None]:
        waiting: dict[int, tuple[int, float]] = {}
        for index, template in enumerate(templates):
            nonce = secrets.randbits(64)
            frame, sent_s = template.frame(nonce), time.time()
            waiting[nonce] = index, sent_s
            try:
                self._socket.send(frame)
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # the first link lost it, as any other might
                    raise
            note(sent_s, frame)

        returned: list[ReturnedFrame | None] = [None] * len(templates)
        deadline = time.monotonic() + timeout_s
        while waiting and (left_s := deadline - time.monotonic()) > 0:
            self._socket.settimeout(left_s)
            try:
                frame, ((_, _, arrival),), _, _ = self._socket.recvmsg(0xFFFF, 64)
                index, sent_s = waiting.pop(read_probe(frame).nonce)
            except (TimeoutError, ValueError, KeyError):
                continue  # the agent's own signalling passes here too
            seconds, microseconds = _TIMEVAL.unpack(arrival)
            arrived_s = seconds + microseconds / 1e6
            note(arrived_s, frame)
            returned[index] = ReturnedFrame(frame, arrived_s - sent_s)
        return returned

"""Real connections between a lab's tenants, all served by one thread.

Sender and receiver share a clock, so a transfer ends when its last byte has been read. A job keeps
its connections from step to step, as libraries for collectives and storage do.
"""

import contextlib
import itertools
import random
import selectors
import socket
import struct
import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

from tpm.lab.lab import Lab
from tpm.switches.namespace import call_in
from tpm.workload import Transfer
from tpm.workload.steps import Barriers

_PORT = 5301
_SOURCE_PORTS = range(10_000, 30_000)  # below those that the kernel hands out
# This thread competes with the network for the CPU, so it is woken for no less than this.
_CHUNK_BYTES = 2**16
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


@dataclass(slots=True, eq=False)
class TcpTransfer:
    """How far a transfer has come."""

    place: int
    transfer: Transfer
    sender: socket.socket | None = None
    source_port: int = 0
    written_bytes: int = 0
    delivered_bytes: int = 0
    fct_s: float | None = None
    broken: bool = False


class _IdleConnection(NamedTuple):
    sender: socket.socket
    receiver: socket.socket
    source_port: int


class Load:
    """Time counts from the start of the block. At its end, all that is still open is reset."""

    def __init__(
        self, lab: Lab, transfers: Sequence[Transfer], seed: int, protocol: int = 0
    ) -> None:
        self.connections = [TcpTransfer(*each) for each in enumerate(transfers)]
        self.delivered_bytes = 0
        self.last_start_s = 0.0
        self._lab = lab
        self._protocol = protocol
        self._barriers = Barriers(transfer.step for transfer in transfers)
        self._waiting = deque(c for c in self.connections if not self._barriers.holds(c.place))
        self._steps_left = Counter(_hosts(transfer) for transfer in transfers if transfer.step)
        self._idle: dict[tuple[str, str], _IdleConnection] = {}
        self._unfinished = len(self.connections)
        self._dialling: dict[tuple[str, int], TcpTransfer] = {}
        self._receivers: dict[socket.socket, TcpTransfer] = {}
        self._selector = selectors.DefaultSelector()
        self._buffer = memoryview(bytearray(16 * _CHUNK_BYTES))
        # A flow's ports decide its hash, so they too come from the seed.
        ports = random.Random(f"{seed}/ports").sample(_SOURCE_PORTS, len(_SOURCE_PORTS))
        self._ports = itertools.cycle(ports)

    def __enter__(self) -> Self:
        for host in {connection.transfer.destination for connection in self.connections}:
            listener = self._socket(host, _PORT)
            listener.listen(socket.SOMAXCONN)
            self._selector.register(listener, selectors.EVENT_READ, self._accept)
        self._began_s = time.monotonic()
        return self

    def __exit__(self, *exception: object) -> None:
        busy = [key.fileobj for key in self._selector.get_map().values()]
        idle = [end for each in self._idle.values() for end in (each.sender, each.receiver)]
        for endpoint in (*busy, *idle):
            assert isinstance(endpoint, socket.socket)
            endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            endpoint.close()
        self._selector.close()

    @property
    def now_s(self) -> float:
        return time.monotonic() - self._began_s

    @property
    def done(self) -> bool:
        return not self._unfinished

    def delivered_by_source(self) -> Counter[str]:
        delivered = Counter[str]()
        for connection in self.connections:
            delivered[connection.transfer.source] += connection.delivered_bytes
        return delivered

    def run_until(self, end_s: float) -> None:
        """Or until all transfers are done. Afterwards, all that has arrived has been counted."""
        while not self.done and self.now_s < end_s:
            while self._waiting and self._waiting[0].transfer.start_s <= self.now_s:
                self._start(self._waiting.popleft())
            next_s = min(end_s, self._waiting[0].transfer.start_s) if self._waiting else end_s
            for key, _ in self._selector.select(next_s - self.now_s):
                key.data(key.fileobj)
        for receiver in list(self._receivers):
            self._read(receiver)

    def _socket(self, host: str, port: int) -> socket.socket:
        create = partial(socket.socket, socket.AF_INET, socket.SOCK_STREAM, self._protocol)
        endpoint = call_in(self._lab.tenant_namespace(host), create)
        endpoint.setblocking(False)
        endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        endpoint.bind((self._lab.tenant_address(host), port))
        return endpoint

    def _start(self, connection: TcpTransfer) -> None:
        self.last_start_s = connection.transfer.start_s
        if idle := self._idle.pop(_hosts(connection.transfer), None):
            connection.sender, receiver, connection.source_port = idle
            self._receive(connection, receiver)
        else:
            connection.sender = self._dial(connection)
        write = partial(self._write, connection)
        self._selector.register(connection.sender, selectors.EVENT_WRITE, write)

    def _dial(self, connection: TcpTransfer) -> socket.socket:
        connection.source_port = next(self._ports)
        sender = self._socket(connection.transfer.source, connection.source_port)
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._dialling[sender.getsockname()] = connection
        sender.connect_ex((self._lab.tenant_address(connection.transfer.destination), _PORT))
        return sender

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError, ConnectionError):
            receiver, peer = listener.accept()
            if peer not in self._dialling:
                receiver.close()
                return
            receiver.setblocking(False)
            self._receive(self._dialling.pop(peer), receiver)

    def _receive(self, connection: TcpTransfer, receiver: socket.socket) -> None:
        self._receivers[receiver] = connection
        self._selector.register(receiver, selectors.EVENT_READ, self._read)
        self._read(receiver)

    def _write(self, connection: TcpTransfer, sender: socket.socket) -> None:
        size_bytes = connection.transfer.size_bytes
        left_bytes = None if size_bytes is None else size_bytes - connection.written_bytes
        try:
            connection.written_bytes += sender.send(self._buffer[:left_bytes])
        except BlockingIOError:
            return
        except OSError:
            self._finish(connection, None)
        if connection.broken or connection.written_bytes == size_bytes:
            self._selector.modify(sender, selectors.EVENT_READ, self._close)

    def _read(self, receiver: socket.socket) -> None:
        connection = self._receivers[receiver]
        transfer, ended = connection.transfer, False
        try:
            count = receiver.recv_into(self._buffer)
            connection.delivered_bytes += count
            self.delivered_bytes += count
            ended = not count
        except BlockingIOError:
            pass
        except OSError:
            ended = True
        left_bytes = (transfer.size_bytes or 2**63) - connection.delivered_bytes
        if ended or not left_bytes:
            self._finish(connection, None if left_bytes else self.now_s - transfer.start_s)
            del self._receivers[receiver]
            self._close_or_keep(connection, receiver)
        else:
            with contextlib.suppress(OSError):  # Multipath TCP has it only from Linux 6.7
                wake_bytes = min(left_bytes, _CHUNK_BYTES)
                receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, wake_bytes)

    def _finish(self, connection: TcpTransfer, fct_s: float | None) -> None:
        if not connection.broken:
            connection.fct_s, connection.broken = fct_s, fct_s is None
            self._unfinished -= 1
        for place in () if connection.broken else self._barriers.finish(connection.place):
            released = self.connections[place]
            released.transfer = replace(released.transfer, start_s=self.now_s)
            self._waiting.append(released)

    def _close_or_keep(self, connection: TcpTransfer, receiver: socket.socket) -> None:
        hosts, sender = _hosts(connection.transfer), connection.sender
        self._steps_left[hosts] -= 1
        if self._steps_left[hosts] > 0 and connection.fct_s and sender and sender.fileno() >= 0:
            self._selector.unregister(sender)
            self._selector.unregister(receiver)
            self._idle[hosts] = _IdleConnection(sender, receiver, connection.source_port)
        else:
            self._close(receiver)

    def _close(self, endpoint: socket.socket) -> None:
        self._selector.unregister(endpoint)
        endpoint.close()


def _hosts(transfer: Transfer) -> tuple[str, str]:
    return transfer.source, transfer.destination

"""A steady stream of numbered datagrams through a lab, which shows any loss or duplicate."""

import contextlib
import select
import socket
import threading
import time

from tests.labs import socket_in
from tests.support import wait_until


class Stream:
    def __init__(self, lab, source, destination, gap_s=0.02):
        self._sender, self._receiver = (
            socket_in(lab.tenant_namespace(host), kind=socket.SOCK_DGRAM)
            for host in (source, destination)
        )
        self._receiver.setsockopt(socket.SOL_SOCKET, 33, 2**24)  # SO_RCVBUFFORCE
        self._receiver.bind((lab.tenant_address(destination), 0))
        self._sender.connect(self._receiver.getsockname())
        self.port = self._sender.getsockname()[1]
        self.sent = 0
        self.arrivals = []
        """The number of each datagram, and when it came."""
        self._gap_s = gap_s
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                self._counted = self.sent
                self.wait_for_more(5)
        finally:
            self._ending.set()
            self._thread.join()
            self._sender.close()
            self._receiver.close()

    @property
    def lost(self):
        """Of those sent before the block ended."""
        return len(set(range(self._counted)) - {number for number, _ in self.arrivals})

    def wait_for_more(self, count=1):
        """Return once datagrams that were sent after this call have arrived."""
        first = self.sent
        wait_until(lambda: sum(number >= first for number, _ in self.arrivals) >= count)

    def _run(self):
        while not self._ending.wait(self._gap_s):
            with contextlib.suppress(OSError):
                self._sender.send(self.sent.to_bytes(4))
            self.sent += 1
            while select.select([self._receiver], [], [], 0)[0]:
                self.arrivals.append((int.from_bytes(self._receiver.recv(4)), time.monotonic()))

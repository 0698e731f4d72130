"""TCP transfers between a routed lab's tenants, and the spines that they really cross."""

import contextlib
import socket
import threading

from tests.labs import connected
from tpm.lab import links

_SO_TXREHASH = 74
_TRIAL_BYTES = 30_000  # less than makes an elephant


class Transfer(contextlib.ExitStack):
    """A connection that is idle until `start`, and then sends as fast as it can."""

    def __init__(self, lab, source, destination):
        super().__init__()
        self._lab, self.received_bytes = lab, 0
        ends = lab.tenant_namespace(source), lab.tenant_namespace(destination)
        self._near, self._far = self.enter_context(
            connected(*ends, lab.tenant_address(destination))
        )
        with contextlib.suppress(OSError):  # a time-out would give its tunnel another port
            self._near.setsockopt(socket.SOL_SOCKET, _SO_TXREHASH, 0)
        self.port = self._near.getsockname()[1]

    def own_spine(self):
        """Which one the tunnel's own source port leads over, while nothing else is sent."""
        before = spine_bytes(self._lab)
        self._near.sendall(bytes(_TRIAL_BYTES))
        self._far.makefile("rb").read(_TRIAL_BYTES)
        after = spine_bytes(self._lab)
        return max(after, key=lambda spine: after[spine] - before[spine])

    def start(self):
        for work in (self._send, self._receive):
            (thread := threading.Thread(target=work)).start()
            self.callback(thread.join)
        self.callback(self._stop)
        return self

    def _stop(self):
        for end in (self._near, self._far):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))  # no more data
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _send(self):
        with contextlib.suppress(OSError):
            while True:
                self._near.sendall(bytes(2**16))

    def _receive(self):
        with contextlib.suppress(OSError):
            while data := self._far.recv(2**16):
                self.received_bytes += len(data)


def spine_bytes(lab):
    """What the first leaf has sent to each spine."""
    ends = ((lab.topology.peer(end).node, end, n) for end, n in links.sent_bytes(lab).items())
    return {far: count for far, end, count in ends if end.node == "l0" and far.startswith("s")}


@contextlib.contextmanager
def colliding(lab, spine="s0"):
    """Transfers from h0 to h2 and from h1 to h3, whose own ports both lead over one spine."""
    with contextlib.ExitStack() as stack:
        transfers = []
        for pair in (("h0", "h2"), ("h1", "h3")):
            tries = (stack.enter_context(Transfer(lab, *pair)) for _ in range(40))
            transfers.append(next(each for each in tries if each.own_spine() == spine))
        yield transfers

"""A namespace with a topology's cables in it, and a raw socket in place of each host."""

import os
import select
import socket
import subprocess
from collections import Counter
from contextlib import ExitStack, contextmanager
from itertools import count

from tests.support import wait_until
from tests.switches.model import Outcome, predict, unmeasured
from tpm.switches.namespace import call_in
from tpm.topology import Port
from tpm.wire import Template, read_probe
from tpm.wire.format import Locator

MTU = 9000
BURST = 24  # frames; BMv2 buffers about 30 at a port, and loses the rest

_serial = count()


def interface(port):
    return f"{port.node}-{port.number}"


@contextmanager
def cabled(topology):
    """Yield the name of a new namespace in which a veth pair stands for each link."""
    namespace = f"tpm-rig-{os.getpid()}-{next(_serial)}"
    script = "link set lo up\n"
    for a, b in (map(interface, link.ends) for link in topology.links):
        script += f"link add {a} mtu {MTU} type veth peer name {b} mtu {MTU}\n"
        # Without an IPv6 address, the kernel sends nothing of its own.
        script += "".join(f"link set {x} addrgenmode none\nlink set {x} up\n" for x in (a, b))
    subprocess.run(["ip", "netns", "add", namespace], check=True)
    try:
        subprocess.run(["ip", "-n", namespace, "-batch", "-"], input=script, text=True, check=True)
        yield namespace
    finally:
        subprocess.run(["ip", "netns", "delete", namespace], check=True)


def interfaces(topology):
    return {port: interface(port) for link in topology.links for port in link.ends}


class Rig(ExitStack):
    """`switches` is anything with `counters(switch)` and `set_rate(port, rate_bps)`."""

    def __init__(self, topology, namespace, switches):
        super().__init__()
        self.topology, self.namespace, self.switches = topology, namespace, switches
        self._nonces = count(1)
        self._sockets = {}
        for host in topology.hosts:
            raw = call_in(namespace, lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
            self._sockets[host] = self.enter_context(raw)
            raw.setsockopt(socket.SOL_SOCKET, 33, 2**23)  # SO_RCVBUFFORCE
            raw.bind((interface(Port(host, min(topology.peers(host)))), 3))  # ETH_P_ALL

    def mac(self, host):
        return Locator.of(self.topology, host).mac

    def send(self, host, frame):
        self._sockets[host].send(bytes(frame))

    def receive(self, timeout_s=0):
        """All that has arrived, as pairs of host and frame."""
        arrived = []
        select.select(self._sockets.values(), [], [], timeout_s)
        for host, raw in self._sockets.items():
            while select.select([raw], [], [], 0)[0]:
                arrived.append((host, raw.recv(2**16)))
        return arrived

    def ask(self, host, template):
        """Send signalling and return the reply, discarding all else that arrives."""
        nonce = next(self._nonces)
        self.send(host, template.frame(nonce))
        while arrived := self.receive(timeout_s=20):
            for _, frame in arrived:
                if frame[12:14] == b"\x88\xb5" and (reply := read_probe(frame)).nonce == nonce:
                    return reply
        raise AssertionError("no reply came")

    def probe(self, host, route):
        return self.ask(host, Template.probe(self.mac(host), route)).stamps

    def conforms(self, host, frames):
        """Send frames, and insist that deliveries and every counter are as the model says."""
        frames = list(map(bytes, frames))
        for start in range(0, len(frames), BURST):
            self._check_burst(host, frames[start : start + BURST])
        return predict(self.topology, host, frames)

    def _check_burst(self, host, frames):
        expected, before, delivered = predict(self.topology, host, frames), self._tally(), Counter()
        self.receive()
        for frame in frames:
            self.send(host, frame)

        def seen():
            delivered.update((host, unmeasured(frame)) for host, frame in self.receive())
            return Outcome(delivered, *(a - b for a, b in zip(self._tally(), before, strict=True)))

        try:
            wait_until(lambda: seen() == expected, timeout_s=20)
        except AssertionError:
            got = seen()
            differences = {
                name: {"missing": wanted - vars(got)[name], "extra": vars(got)[name] - wanted}
                for name, wanted in vars(expected).items()
            }
            raise AssertionError(differences) from None

    def _tally(self):
        dropped, frames, sent_bytes = Counter(), Counter(), Counter()
        for switch in self.topology.switches:
            counters = self.switches.counters(switch)
            dropped.update({(switch, reason): n for reason, n in counters.dropped.items()})
            for number, sent in counters.sent.items():
                frames[Port(switch, number)], sent_bytes[Port(switch, number)] = sent
        return dropped, frames, sent_bytes

"""A seeded search for a frame that crosses from one VLAN to another, with the flow cache on.

Tenants send untagged, priority-tagged and self-tagged frames, under their own addresses and each
other's. In between, ports change their tags, are plugged in anew, and links fail. The frames differ
in few fields, so that what OVS caches for one is likely to be tried on another.
"""

import contextlib
import itertools
import random
import re
import struct

from tests.labs import Wire
from tests.support import wait_until
from tpm.lab.hosts import Host
from tpm.lab.lab import BRIDGE
from tpm.lab.links import set_loss

VLANS = (0, 7, 100)  # a tree has the last number too
EVERYONE = b"\xff" * 6
ADDRESSES = [bytes([2, 0, 0, 0xEE, 0, number]) for number in range(3)]
C_TAG, S_TAG = 0x8100, 0x88A8
FRAMES_PER_STEP = 60


class Port:
    """A port of some host's bridge, and a wire at its far end."""

    def __init__(self, host, name, interface):
        self.host, self.name, self.interface = host, name, interface
        self.mac = None
        self.vlans = []
        """Each VLAN that it has been in, from when the change was asked for."""
        self.heard = 0

    def plug(self, vlan, anew):
        self.vlans.append(vlan)
        if anew:
            self.host.vsctl(f"--if-exists del-port {self.name}")
            self.host.vsctl(f"add-port {BRIDGE} {self.name} tag={vlan or '[]'}")
        else:
            self.host.vsctl(f"set Port {self.name} tag={vlan or '[]'}")
        number = int(self.host.vsctl(f"get Interface {self.name} ofport"))
        served = {"name": self.name, "port": number, "vlan": vlan}
        wait_until(lambda: served in self.host.tenants(), self.host.patience_s)
        self.host.revalidate()


class LabHost:
    """What the search asks of a host; the guest has its own."""

    patience_s = 30

    def __init__(self, lab, name):
        self._host = Host(lab, name)

    def vsctl(self, command):
        return self._host.ovs.vsctl([command])

    def tenants(self):
        return self._host.ask("status")["tenants"]

    def revalidate(self):
        """OVS takes a moment to bring its cached flows in line with new rules."""
        self._host.ovs.appctl("revalidator/wait")


class Search:
    def __init__(self, lab, ports, seed):
        self._lab, self._ports, self._rng = lab, ports, random.Random(seed)
        self._wires, self._sent = {}, []
        self._patience_s = max(port.host.patience_s for port in ports)
        self.carried = set()
        """The VLANs in which a frame has gone from one host to another."""

    def run(self, steps):
        """Raise `AssertionError` at the first frame that is delivered where it must not be."""
        leaf_links = [self._lab.topology.links_between("l0", s)[0].ends for s in ("s0", "s1")]
        with contextlib.ExitStack() as stack:
            for number, (port, vlan) in enumerate(zip(self._ports, itertools.cycle(VLANS))):
                port.mac = bytes([2, 0, 0, 0xEF, 0, number])
                port.plug(vlan, anew=True)
                stack.callback(port.host.vsctl, f"del-port {port.name}")
                self._wires[port] = stack.enter_context(Wire(port.interface))
            for ends in leaf_links:
                stack.callback(set_loss, self._lab, ends, 0)
            for step in range(steps):
                self._send_frames()
                self._settle()
                if step == steps // 2:  # broadcasts of all networks now share the tree that is left
                    set_loss(self._lab, leaf_links[0], 1)
                    self._settle()
                port = self._rng.choice(self._ports)
                port.plug(self._rng.choice(VLANS), anew=self._rng.random() < 0.4)

    def _send_frames(self):
        rng = self._rng
        for _ in range(FRAMES_PER_STEP):
            port, foreign = rng.choice(self._ports), rng.choice(VLANS[1:])
            tags = rng.choice(
                [
                    *([[]] * 3),
                    *([[(C_TAG, 0)]] * 2),
                    [(C_TAG, foreign)],
                    [(C_TAG, 0), (C_TAG, foreign)],
                    [(C_TAG, 0), (C_TAG, 0), (C_TAG, foreign)],
                    [(S_TAG, 0), (C_TAG, foreign)],
                    [(C_TAG, 100), (C_TAG, foreign)],
                ]
            )
            source = rng.choice([port.mac, port.mac, rng.choice(ADDRESSES)])
            other = rng.choice([rng.choice(self._ports).mac, rng.choice(ADDRESSES)])
            self._send(port, rng.choice([EVERYONE, EVERYONE, other]) + source, tags)

    def _send(self, port, addresses, tags=()):
        mark = b"<frame %d>" % len(self._sent)
        self._sent.append((port, tags, {each: len(each.vlans) - 1 for each in self._ports}))
        header = addresses + b"".join(struct.pack("!HH", *tag) for tag in tags) + b"\x88\xb6"
        self._wires[port].send(header + mark.ljust(50))
        return mark

    def _settle(self):
        """Wait until each port's broadcasts reach all of its VLAN, and judge what has arrived."""
        marks = {port: [] for port in self._ports}

        def reached(sender):
            peers = [p for p in self._ports if p is not sender and p.vlans[-1] == sender.vlans[-1]]
            return all(any(map(self._wires[peer].heard, marks[sender])) for peer in peers)

        def settled():
            self._judge()
            waiting = [port for port in self._ports if not reached(port)]
            for port in waiting:
                marks[port].append(self._send(port, EVERYONE + port.mac))
            return not waiting

        wait_until(settled, self._patience_s)

    def _judge(self):
        for receiver, wire in self._wires.items():
            frames = wire.heard(b"<frame ")
            for frame in frames[receiver.heard :]:
                sender, tags, since = self._sent[int(re.search(rb"<frame (\d+)>", frame)[1])]
                # A frame that was on its way while a port changed may go by either VLAN.
                here, there = ({*port.vlans[since[port] :]} for port in (sender, receiver))
                story = f"with the tags {tags}, from VLAN {here} to VLAN {there}"
                assert here & there, f"a frame crossed {story}"
                assert not any(vlan for _, vlan in tags), f"a tenant's own tag passed {story}"
                if sender.host is not receiver.host:
                    self.carried |= here & there
            receiver.heard = len(frames)

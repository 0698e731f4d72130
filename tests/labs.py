"""Small labs for tests, and tenants that a test adds to them and speaks through."""

import contextlib
import itertools
import os
import select
import socket

from tests.support import wait_until
from tpm.lab import building
from tpm.lab.cabling import disable_offloads, set_sysctls, veth
from tpm.lab.fabrics.base import make_plan
from tpm.lab.hosts import Host
from tpm.lab.lab import BRIDGE, LabInterface
from tpm.lab.plan import RoutedOptions
from tpm.lab.processes import batch, run
from tpm.switches.namespace import call_in
from tpm.topology import load_topology

_numbers = itertools.count(1)


def unique_name():
    return f"test{os.getpid()}-{next(_numbers)}"


def lab_of(topology, scheme, **options):
    """`with lab_of("leafspine:2,2,1", "ecmp") as lab:`

    The options are `make_plan`'s, and with `fabric="routed"` also those of `RoutedOptions`.
    """
    if routed := {key: options.pop(key) for key in vars(RoutedOptions()) if key in options}:
        options["routed"] = RoutedOptions(**routed)
    graph = load_topology(topology) if isinstance(topology, str) else topology
    return building.temporary(unique_name(), make_plan(graph, scheme, **options))


def socket_in(namespace, family=socket.AF_INET, kind=socket.SOCK_STREAM, protocol=0):
    made = call_in(namespace, lambda: socket.socket(family, kind, protocol))
    made.settimeout(30)
    return made


@contextlib.contextmanager
def connected(source_namespace, target_namespace, address):
    """Both ends of a TCP connection to `address`, which is in the target namespace."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with (
        socket_in(target_namespace, family) as listener,
        socket_in(source_namespace, family) as near,
    ):
        listener.bind((address, 0))
        listener.listen()
        near.connect(listener.getsockname()[:2])
        with listener.accept()[0] as far:
            far.settimeout(30)
            yield near, far


def ping(namespace, address, *options):
    """Return once a ping is answered."""
    run(["ping", "-c", "1", "-i", "0.2", "-w", "30", *options, address], namespace)


def ofctl(lab, host, *words):
    management = f"unix:{lab.node_directory(host)}/{BRIDGE}.mgmt"
    return run(["ovs-ofctl", "-O", "OpenFlow15", words[0], management, *words[1:]])


class Wire:
    """A packet socket on an interface. It hears what arrives, or with `outgoing` what leaves."""

    def __init__(self, interface, outgoing=False):
        self._outgoing = outgoing
        self._socket = socket_in(interface.namespace, socket.AF_PACKET, socket.SOCK_RAW)
        self._socket.setsockopt(socket.SOL_SOCKET, 33, 2**24)  # SO_RCVBUFFORCE
        self._socket.bind((interface.name, 3))  # ETH_P_ALL
        self._frames = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._socket.close()

    def send(self, packet):
        self._socket.send(bytes(packet))

    def heard(self, mark=b""):
        """All frames so far that contain `mark`."""
        while select.select([self._socket], [], [], 0)[0]:
            frame, (_, _, direction, *_) = self._socket.recvfrom(65536)
            if (direction == socket.PACKET_OUTGOING) == self._outgoing:
                self._frames.append(frame)
        return [frame for frame in self._frames if mark in frame]

    def wait_for(self, mark):
        return wait_until(lambda: self.heard(mark))


class Tenant:
    """One more port on a host's bridge, with a namespace behind it. It ends with the lab."""

    def __init__(self, lab, host, address=None, tag=None, mac=None):
        number = next(_numbers)
        self.lab, self.host, self.address, self.tag = lab, host, address, tag
        self.mac = mac or f"02:00:00:00:{number >> 8:02x}:{number & 255:02x}"
        self.port, self.namespace = f"extra{number}", lab.namespace(f"x{number}")
        self.interface = LabInterface(self.namespace, "eth0")
        lab.namespaces.append(self.namespace)
        lab.save()
        outside = LabInterface(lab.namespace_of(host), self.port)
        batch("ip", None, [f"netns add {self.namespace}"])
        set_sysctls(self.namespace, {"ipv6/conf/default/disable_ipv6": 1})
        batch("ip", None, [veth(outside, self.interface, lab.plan.tenant_mtu)])
        disable_offloads(self.interface)
        addressing = [f"address add {address}/16 dev eth0"] if address else []
        batch("ip", self.namespace, [f"link set eth0 address {self.mac} up", *addressing])
        self._plug()

    def migrate(self, host):
        """Move to another host without a word, as the tenant's own link stays up."""
        self.unplug()
        move = f"link set {self.port} netns {self.lab.namespace_of(host)}"
        batch("ip", self.lab.namespace_of(self.host), [move])
        self.host = host
        self._plug()

    def unplug(self):
        Host(self.lab, self.host).ovs.vsctl([f"del-port {self.port}"])
        wait_until(lambda: self.port not in self._served())

    def retag(self, tag):
        self.tag = tag
        Host(self.lab, self.host).ovs.vsctl([f"set Port {self.port} tag={tag}"])
        wait_until(lambda: self._served().get(self.port) == tag)

    def _plug(self):
        batch("ip", self.lab.namespace_of(self.host), [f"link set {self.port} up"])
        tag = f"tag={self.tag}" if self.tag else ""
        Host(self.lab, self.host).ovs.vsctl([f"add-port {BRIDGE} {self.port} {tag}"])
        wait_until(lambda: self.port in self._served())

    def _served(self):
        tenants = Host(self.lab, self.host).ask("status")["tenants"]
        return {tenant["name"]: tenant["vlan"] for tenant in tenants}

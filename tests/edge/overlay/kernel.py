"""The tc programs without an agent: run on one packet at a time, or on a cable of their own."""

import asyncio
import contextlib
import ctypes
import struct
from ctypes import c_int, c_size_t, c_uint32, c_void_p
from typing import NamedTuple

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether

from tests.labs import unique_name
from tpm.ebpf.libbpf import check, library
from tpm.edge.overlay import attach, layout
from tpm.edge.overlay.steering import Steering
from tpm.edge.tc.interfaces import HostInterfaces, read_interfaces
from tpm.lab.cabling import set_sysctls
from tpm.lab.processes import batch, run
from tpm.switches.namespace import call_in
from tpm.wire.tunnel_format import TunnelKind

NEXT_FILTER, STOLEN, REDIRECT = -1, 4, 7
"""tc's verdicts."""
LOCAL = {4: "10.1.0.2", 6: "fd01::2"}
PEER = {4: "10.2.0.2", 6: "fd02::2"}
TENANTS = {4: ("192.168.0.1", "192.168.0.2"), 6: ("fd99::1", "fd99::2")}
PORTS = {"vxlan": 4789, "geneve": 6081}
TUNNELS = {4789: TunnelKind.VXLAN, 6081: TunnelKind.GENEVE}
OWN_PORT, VNI = 40000, 7
ELEPHANT_BYTES = 10_000
LOCAL_MAC, PEER_MAC = "02:00:00:00:01:02", "02:00:00:00:02:02"


def ip(version, source, destination, **fields):
    return (IP if version == 4 else IPv6)(src=source, dst=destination, **fields)


def ethernet(tags=0, source=LOCAL_MAC, destination=PEER_MAC):
    frame = Ether(src=source, dst=destination)
    for tag in range(tags):
        frame /= Dot1Q(vlan=100 + tag)
    return frame


def tenant_frame(version=4, tags=0, segment=None):
    segment = TCP(sport=1000, dport=80) / bytes(range(250)) if segment is None else segment
    return ethernet(tags) / ip(version, *TENANTS[version]) / segment


def tunnel_header(kind, vni=VNI, option_words=0):
    if kind == "vxlan":
        return struct.pack("!B3xI", 0x08, vni << 8)
    option = struct.pack("!HBB", 0x102, 0x80, max(0, option_words - 1)) * option_words
    return struct.pack("!BxHI", option_words, 0x6558, vni << 8) + option


def tunnelled(payload, kind="vxlan", version=4, tags=0, port=OWN_PORT, inbound=False, **udp):
    """A frame that carries `payload`, which begins with the tunnel's header."""
    step = -1 if inbound else 1
    outer = ethernet(tags, *(LOCAL_MAC, PEER_MAC)[::step])
    outer /= ip(version, *(LOCAL[version], PEER[version])[::step])
    return bytes(outer / UDP(sport=port, dport=PORTS[kind], **udp) / bytes(payload))


class Outcome(NamedTuple):
    verdict: int
    frame: bytes


class _TestRun(ctypes.Structure):
    _fields_ = (
        ("sz", c_size_t),
        ("data_in", ctypes.c_char_p),
        ("data_out", c_void_p),
        ("data_size_in", c_uint32),
        ("data_size_out", c_uint32),
        ("contexts", c_void_p * 2),
        ("context_sizes", c_uint32 * 2),
        ("retval", c_int),
        ("repeat", c_int),
    )


class Programs(Steering):
    """Freshly loaded, with the settings that an agent would give them."""

    def __init__(self):
        self.loaded = attach.load(HostInterfaces((), frozenset(), {}))
        super().__init__(self.loaded.maps)
        self.configure(3600, ELEPHANT_BYTES, TUNNELS, routed_uplinks=False)
        self.set_addresses(LOCAL.values())

    def egress(self, frame):
        return run_program(self.loaded.programs["tpm_egress"], bytes(frame))

    def ingress(self, frame):
        return run_program(self.loaded.programs["tpm_ingress"], bytes(frame))

    def heard(self, kind):
        """The events since the last call, if they are of this kind."""
        with self.events() as ring:
            events = map(layout.unpack_event, ring.read())
        return [event for event in events if isinstance(event, kind)]

    def counted(self):
        return {name: count for name, count in self.counters().items() if count}

    def detour_all(self, *ports):
        for peer in PEER.values():
            self.set_detour(peer, [layout.Label(port) for port in ports])

    def attach_in(self, namespace):
        call_in(
            namespace, lambda: attach.attach(self.loaded, asyncio.run(read_interfaces(["uplink"])))
        )


def run_program(program, frame):
    out = ctypes.create_string_buffer(len(frame) + 256)
    options = _TestRun(ctypes.sizeof(_TestRun), frame, ctypes.addressof(out), len(frame), len(out))
    check(library().bpf_prog_test_run_opts(program.fd, ctypes.byref(options)), "running a program")
    return Outcome(options.retval, out.raw[: options.data_size_out])


@contextlib.contextmanager
def two_hosts():
    """Two namespaces, each with an `uplink` to the other."""
    names = [f"tpm-{unique_name()}-{end}" for end in ("near", "far")]
    with contextlib.ExitStack() as stack:
        for name in names:
            run(["ip", "netns", "add", name])
            stack.callback(run, ["ip", "netns", "delete", name])
            set_sysctls(name, {"ipv6/conf/default/accept_dad": 0})
        cable(*names)
        yield names


def cable(near, far):
    """It offloads nothing, so checksums are really computed and checked."""
    batch("ip", near, [f"link add uplink type veth peer uplink netns {far}"])
    for name, mac, ours, theirs in ((near, LOCAL_MAC, LOCAL, PEER), (far, PEER_MAC, PEER, LOCAL)):
        run(["ethtool", "-K", "uplink", "tx", "off", "rx", "off"], name)
        addresses = [f"address add {ours[v]} peer {theirs[v]} dev uplink" for v in (4, 6)]
        batch("ip", name, [f"link set uplink address {mac} mtu 1600 up", *addresses])


def send_unfinished(wire_socket, frame, start, offset):
    """Send a frame whose checksum at `start + offset` is left to the card."""
    wire_socket.setsockopt(263, 15, 1)  # SOL_PACKET, PACKET_VNET_HDR
    wire_socket.send(struct.pack("<B5xHH", 1, start, offset) + frame)

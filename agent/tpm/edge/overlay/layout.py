"""The structures that the tc programs share with the agent, as bpf/overlay/ declares them."""

import socket
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tpm.edge.tc.flow_key import FLOW_KEY, unpack_address
from tpm.wire.tunnel_format import TunnelKind

MAX_TUNNEL_PORTS = 4
MAX_DETOUR_LABELS = 16
COUNTERS = (
    "damaged_packets",
    "damaged_icmp",
    "unsteered_packets",
    "forged_probes",
    "echoes_sent",
    "echoes_refused",
    "events_lost",
)

_SETTINGS = struct.Struct(f"=8sQI4x{MAX_TUNNEL_PORTS}H{MAX_TUNNEL_PORTS}BI")
_LABEL = struct.Struct("=H2xI")
_FLOW = struct.Struct("=5Q")
_FLOW_SLOT = struct.Struct(f"{FLOW_KEY.size}s{_FLOW.size}s")
_PEER_EVENT = struct.Struct("!4xH2x16s16s")
_ELEPHANT_EVENT = struct.Struct(f"=4xH2x{FLOW_KEY.size}s{_FLOW.size}sI4x")
_ECHO_EVENT = struct.Struct("!4x4s16s3xB4xI2xHQIIQ")
_HOP_EVENT = struct.Struct("!4xHH16s16s")
_DEPARTURE_EVENT = struct.Struct("=4xI16sI")


def pack_settings(
    probe_key: bytes,
    elephant_s: float,
    elephant_bytes: int,
    tunnels: Mapping[int, TunnelKind],
    routed_uplinks: bool,
) -> bytes:
    unused = [0] * (MAX_TUNNEL_PORTS - len(tunnels))
    ports, kinds = [*map(socket.htons, tunnels), *unused], [*tunnels.values(), *unused]
    threshold = round(elephant_s * 1e9), min(elephant_bytes, 2**32 - 1)
    return _SETTINGS.pack(probe_key, *threshold, *ports, *kinds, routed_uplinks)


class Label(NamedTuple):
    """All that it takes to put a packet on a path."""

    port: int = 0
    """The outer UDP source port; 0 leaves the packet as it is."""
    ifindex: int = 0
    """One of several routed uplinks; 0 leaves the choice to the kernel."""

    def pack(self) -> bytes:
        return _LABEL.pack(socket.htons(self.port), self.ifindex)


def pack_elephant(label: Label, sent_bytes: int) -> bytes:
    return label.pack() + struct.pack("=Q", sent_bytes)


def unpack_elephant(value: bytes) -> tuple[Label, int]:
    port, ifindex, sent_bytes = struct.unpack("=H2xIQ", value)
    return Label(socket.ntohs(port), ifindex), sent_bytes


def pack_detour(labels: Sequence[Label]) -> bytes:
    labels = labels[:MAX_DETOUR_LABELS]
    return struct.pack("=I4x", len(labels)) + b"".join(label.pack() for label in labels)


class FlowCounts(NamedTuple):
    """Of a flow that is no elephant yet. The times are those of `time.monotonic_ns`."""

    started_ns: int
    last_ns: int
    sent_bytes: int
    window_ns: int
    window_bytes: int

    @classmethod
    def unpack(cls, packed: bytes) -> "FlowCounts":
        return cls(*_FLOW.unpack(packed))


def unpack_flow_bucket(bucket: bytes) -> list[tuple[bytes, FlowCounts]]:
    """The packed key and the counts of each slot that has been used."""
    if bucket == bytes(len(bucket)):
        return []
    slots = _FLOW_SLOT.iter_unpack(bucket)
    return [(key, FlowCounts.unpack(counts)) for key, counts in slots if any(counts)]


class PeerEvent(NamedTuple):
    """The host has sent a tunnel packet to a peer. It is reported once a second at most."""

    peer: str
    local: str
    tunnel_port: int


class ElephantEvent(NamedTuple):
    key: bytes
    counts: FlowCounts
    label: Label
    """The port and the uplink that the tunnel gave it."""


class EchoEvent(NamedTuple):
    peer: str
    nonce: int
    sequence: int
    ttl: int
    interface: int
    seen: int
    round_trip_s: float
    one_way_ns: int
    """By two hosts' clocks and modulo 2³², so only differences between probes mean anything."""


class HopEvent(NamedTuple):
    """A router has answered that a tunnel packet's TTL ran out."""

    peer: str
    port: int
    udp_bytes: int
    router: str


class DepartureEvent(NamedTuple):
    peer: str
    sequence: int
    ifindex: int


Event = PeerEvent | ElephantEvent | EchoEvent | HopEvent | DepartureEvent


def unpack_event(record: bytes) -> Event | None:
    """None for an event of another release's programs, which an upgrade may leave behind."""
    match record[0], len(record):
        case 1, _PEER_EVENT.size:
            tunnel_port, peer, local = _PEER_EVENT.unpack(record)
            return PeerEvent(unpack_address(peer), unpack_address(local), tunnel_port)
        case 2, _ELEPHANT_EVENT.size:
            port, key, counts, ifindex = _ELEPHANT_EVENT.unpack(record)
            return ElephantEvent(key, FlowCounts.unpack(counts), Label(socket.ntohs(port), ifindex))
        case 3, _ECHO_EVENT.size:
            returned, peer, ttl, sequence, interface, nonce, sent_ns, received_ns, seen = (
                _ECHO_EVENT.unpack(record)
            )
            round_trip_ns = (int.from_bytes(returned, "little") - sent_ns) % 2**32
            times = round_trip_ns / 1e9, (received_ns - sent_ns) % 2**32
            return EchoEvent(unpack_address(peer), nonce, sequence, ttl, interface, seen, *times)
        case 4, _HOP_EVENT.size:
            port, udp_bytes, peer, router = _HOP_EVENT.unpack(record)
            return HopEvent(unpack_address(peer), port, udp_bytes, unpack_address(router))
        case 5, _DEPARTURE_EVENT.size:
            ifindex, peer, sequence = _DEPARTURE_EVENT.unpack(record)
            return DepartureEvent(unpack_address(peer), socket.ntohl(sequence), ifindex)
    return None

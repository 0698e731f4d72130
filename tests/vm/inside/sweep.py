"""Runs in the guest: `sweep.py PEER FIRST_PORT FLOWS LENGTH_STEP` steers many shapes of packet.

The tenant hands its packets over as a virtual machine does, with the checksum finished or left to
the card. Nothing listens at the far end, where the kernel checks and counts each one.

One shape in 65,536 has a final checksum that equals its pseudo-header's sum. So that a short sweep
meets those too, some are made on purpose: the outer checksum covers the tenant's Ethernet address,
which is free to choose.
"""

import itertools
import json
import random
import socket
import struct
import sys
import time
from collections import Counter

import programs

from tpm.edge.overlay.layout import Label
from tpm.switches.namespace import call_in

STEERED_PORT = 50000
MAX_PAYLOAD_BYTES = 1440
ADDRESSES = {
    4: socket.inet_aton("192.168.0.1") + socket.inet_aton("192.168.0.2"),
    6: b"".join(socket.inet_pton(socket.AF_INET6, f"fd99::{n}") for n in (1, 2)),
}
KINDS = list(itertools.product((4, 6), (socket.IPPROTO_UDP, socket.IPPROTO_TCP), (False, True)))

_SOL_PACKET, _PACKET_VNET_HDR, _VNET_BYTES = 263, 15, 10
_FREE_WORD = _VNET_BYTES + 10
_PAYLOAD = random.Random(1).randbytes(MAX_PAYLOAD_BYTES)
_WORD = struct.Struct("!H")


def total(data):
    """The one's complement sum."""
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF or 0xFFFF


class Shape:
    def __init__(self, version, protocol, is_finished, payload_bytes):
        if protocol == socket.IPPROTO_UDP:
            segment, check = struct.pack("!4H", 0, 9, 8 + payload_bytes, 0), 6
        else:  # a reset, which is not answered
            segment, check = struct.pack("!HH8xBB6x", 0, 9, 0x50, 0x04), 16
        segment += _PAYLOAD[:payload_bytes]
        if version == 4:
            ip = struct.pack("!BxH4xBB", 0x45, 20 + len(segment), 64, protocol)
            ip = b"\x08\x00" + ip + _WORD.pack(0xFFFF - total(ip + ADDRESSES[4]))
        else:
            ip = b"\x86\xdd" + struct.pack("!B3xHBB", 0x60, len(segment), protocol, 64)
        headers = bytes.fromhex("020000000002 020000000000") + ip + ADDRESSES[version]
        offload = struct.pack("<B5xHH", not is_finished, len(headers), check)
        self.frame = bytearray(offload + headers + segment)
        self.is_finished = is_finished
        self.pseudo = total(ADDRESSES[version] + struct.pack("!HH", protocol, len(segment)))
        self.rest = self.pseudo + total(segment)
        self._port_at = _VNET_BYTES + len(headers)
        self._check_at = self._port_at + check

    def of_flow(self, port):
        check = 0xFFFF - (self.rest + port) % 0xFFFF if self.is_finished else self.pseudo
        _WORD.pack_into(self.frame, self._port_at, port)
        _WORD.pack_into(self.frame, self._check_at, check)
        return self.frame


def packet_socket(namespace, interface, protocol=0):
    made = call_in(namespace, lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    made.bind((interface, protocol))
    made.settimeout(60)
    return made


def outer_header(tenant, frame):
    """The source port, checksum and pseudo-header's sum with which a frame reaches the peer."""
    with packet_socket("far", "uplink", 3) as wire:
        tenant.send(frame)
        while not (heard := wire.recv(2000)).endswith(frame[-32:]):
            pass
    addresses, udp = (heard[26:34], 34) if heard[14] >> 4 == 4 else (heard[22:54], 54)
    port, _, length, check = struct.unpack_from("!4H", heard, udp)
    return port, check, total(addresses + struct.pack("!HH", socket.IPPROTO_UDP, length))


def coincidences(tenant):
    """Frames whose checksums mislead, and how many of them must keep their ports."""
    frames, ambiguous = [], 0
    for kind, payload_bytes in itertools.product(KINDS, (32, 333, MAX_PAYLOAD_BYTES)):
        shape = Shape(*kind, payload_bytes)
        if shape.is_finished:  # the inner checksum only looks unfinished
            frames.append(bytes(shape.of_flow(-(shape.rest + shape.pseudo) % 0xFFFF)))
        frame = shape.of_flow(1000)
        port, check, pseudo = outer_header(tenant, frame)
        for wanted in (pseudo - 1, pseudo, pseudo + 1, 0, STEERED_PORT - port):
            _WORD.pack_into(frame, _FREE_WORD, (check - wanted) % 0xFFFF)
            frames.append(bytes(frame))
        ambiguous += 1
    return frames, ambiguous


def far_counts():
    lines = programs.shell("ip netns exec far nstat -asz").splitlines()[1:]
    named = {name: int(value) for name, value, *_ in map(str.split, lines)}
    errors = sum(named[f"{protocol}InCsumErrors"] for protocol in ("Udp", "Udp6", "Tcp"))
    sound = named["UdpNoPorts"] + named["Udp6NoPorts"] + named["TcpInSegs"]
    return Counter(checksum_errors=errors, arrived=sound - named["TcpInCsumErrors"])


def main(peer, first_port, flows, length_step):
    steering = programs.Programs("near")
    steering.set_detour(peer, [])
    tenant = packet_socket("tenant", "eth0")
    tenant.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    for kind in KINDS:  # the first of a kind goes through ovs-vswitchd, which finishes it
        outer_header(tenant, Shape(*kind, 32).of_flow(1000))
    frames, ambiguous = coincidences(tenant)

    steering.set_detour(peer, [Label(STEERED_PORT)])
    before, unsteered = far_counts(), steering.counters()["unsteered_packets"]
    ports = {outer_header(tenant, Shape(*kind, 32).of_flow(1000))[0] for kind in KINDS}
    for frame in frames:
        tenant.send(frame)
    kept = steering.counters()["unsteered_packets"] - unsteered
    sent = len(KINDS) + len(frames)
    tenant.settimeout(None)
    for payload_bytes in range(0, MAX_PAYLOAD_BYTES + 1, int(length_step)):
        for kind in KINDS:
            shape = Shape(*kind, payload_bytes)
            for port in range(int(first_port), int(first_port) + int(flows)):
                tenant.send(shape.of_flow(port))
            sent += int(flows)
    deadline_s = time.monotonic() + 5
    while (counts := far_counts() - before).total() < sent and time.monotonic() < deadline_s:
        pass
    steering.set_detour(peer, [])
    return {
        "sent": sent,
        "arrived": counts["arrived"],
        "checksum_errors": counts["checksum_errors"],
        "steered": ports == {STEERED_PORT},
        "ambiguous": ambiguous,
        "ambiguous_unsteered": kept,
        "unsteered": steering.counters()["unsteered_packets"] - unsteered,
    }


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))

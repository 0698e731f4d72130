"""Steered packets on a cable, where the kernel finishes the checksums and the peer checks them."""

import itertools
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import checksum

from tests.edge.overlay.kernel import (
    LOCAL,
    OWN_PORT,
    PEER,
    PORTS,
    TENANTS,
    TUNNELS,
    Programs,
    send_unfinished,
    tenant_frame,
    tunnel_header,
    tunnelled,
    two_hosts,
)
from tests.labs import Wire, connected, ping, socket_in
from tests.support import needs_root, wait_until
from tpm.edge.tc.flow_key import pack_address
from tpm.lab.lab import LabInterface
from tpm.lab.processes import batch, run
from tpm.wire.tunnel_format import ProbeFlag, pack_request

pytestmark = needs_root

PORT = 50000
MARK = b"a tenant's bytes"


@pytest.fixture
def hosts():
    with two_hosts() as names:
        yield names


@pytest.fixture
def programs(hosts):
    programs = Programs()
    programs.attach_in(hosts[0])
    programs.detour_all(PORT)
    return programs


def pseudo_header_sum(addresses, protocol, length):
    words = b"".join(map(pack_address, addresses)) + protocol.to_bytes(2) + length.to_bytes(2)
    return 0xFFFF - checksum(words)


def with_word(frame, at, word):
    return frame[:at] + word.to_bytes(2) + frame[at + 2 :]


def arrivals(hosts, unfinished):
    """What the peer hears of frames that are each sent with one checksum left to the card."""
    with (
        Wire(LabInterface(hosts[1], "uplink")) as wire,
        socket_in(hosts[0], socket.AF_PACKET, socket.SOCK_RAW) as sender,
    ):
        sender.bind(("uplink", 0))
        for arguments in unfinished:
            send_unfinished(sender, *arguments)
        wait_until(lambda: len(wire.heard(MARK)) >= len(unfinished))
        return [frame for frame in wire.heard(MARK) if Ether(frame)[UDP].dport in TUNNELS]


@pytest.mark.parametrize("outer", [4, 6])
@pytest.mark.parametrize("kind", PORTS)
def test_either_checksum_may_be_left_to_the_card(hosts, programs, kind, outer):
    """One packet in each three has an outer checksum that is final and does not look it."""
    unfinished, expected = [], []
    for inner, (protocol, number, check_at) in itertools.product(
        (4, 6), [(TCP, 6, 16), (UDP, 17, 6)]
    ):
        segment = protocol(sport=1000, dport=80) / MARK
        payload = tunnel_header(kind, option_words=2) + bytes(tenant_frame(inner, 0, segment))
        frame = tunnelled(payload, kind, outer)
        udp, start = len(frame) - len(payload) - 8, len(frame) - len(segment)
        outer_sum = pseudo_header_sum((LOCAL[outer], PEER[outer]), 17, 8 + len(payload))
        inner_sum = pseudo_header_sum(TENANTS[inner], number, len(segment))

        unfinished.append((with_word(frame, udp + 6, outer_sum), udp, 6))
        unfinished.append((with_word(frame, start + check_at, inner_sum), start, check_at))
        expected += [tunnelled(payload, kind, outer, port=PORT)] * 2

        mac_at = len(tunnel_header(kind, option_words=2)) + 4
        excess = int.from_bytes(frame[udp + 6 : udp + 8]) - outer_sum
        word = (int.from_bytes(payload[mac_at : mac_at + 2]) + excess) % 0xFFFF
        frame = tunnelled(with_word(payload, mac_at, word), kind, outer, port=OWN_PORT)
        unfinished.append((with_word(frame, start + check_at, inner_sum), start, check_at))
        expected.append(frame)
    assert sorted(arrivals(hosts, unfinished)) == sorted(expected)
    assert programs.counted() == {"unsteered_packets": 4}


def checksum_errors(namespace):
    lines = run(["nstat", "-as"], namespace).splitlines()
    return sum(int(line.split()[1]) for line in lines if "CsumErrors" in line)


def add_vxlan(hosts, version, options, vni=7):
    for end, (name, remote) in enumerate(zip(hosts, (PEER, LOCAL), strict=True)):
        tunnel = f"vxlan id {vni} dstport 4789 remote {remote[version]} {options}"
        addresses = [f"address add {TENANTS[v][end]}/24 dev tunnel" for v in (4, 6)]
        batch("ip", name, [f"link add tunnel mtu 1500 up type {tunnel}", *addresses])
    ping(hosts[0], TENANTS[4][1])


@pytest.mark.parametrize(
    ("version", "options"),
    [(4, "udpcsum"), (4, "noudpcsum"), (6, ""), (6, "udp6zerocsumtx udp6zerocsumrx")],
)
def test_tcp_that_is_segmented_after_steering_arrives_whole(hosts, programs, version, options):
    add_vxlan(hosts, version, options)
    data, errors = MARK * 30_000, checksum_errors(hosts[1])
    with Wire(LabInterface(hosts[1], "uplink")) as wire, ThreadPoolExecutor(1) as thread:
        for _, address in TENANTS.values():
            with connected(*hosts, address) as (near, far), far.makefile("rb") as stream:
                thread.submit(near.sendall, data)
                assert stream.read(len(data)) == data
        frames = wire.heard(MARK)
    udp = 34 if version == 4 else 54
    assert {frame[udp : udp + 2] for frame in frames} == {PORT.to_bytes(2)}
    handed_over = int(run(["cat", "/sys/class/net/tunnel/statistics/tx_packets"], hosts[0]))
    assert handed_over < len(frames), "nothing was left to be segmented"
    assert checksum_errors(hosts[1]) == errors
    counted = sum(counts.sent_bytes for _, counts in programs.flows())
    assert counted == pytest.approx(sum(map(len, frames)), rel=0.02)


@pytest.mark.parametrize("has_agent", [True, False])
def test_probes_never_reach_a_tenant(hosts, programs, has_agent):
    """A host with no agent drops VNI 0. One with an agent may even have such a network."""
    add_vxlan(hosts, 4, "udpcsum", vni=0 if has_agent else 7)
    far = Programs()
    far.set_addresses(PEER.values())
    if has_agent:
        far.attach_in(hosts[1])
    with (
        Wire(LabInterface(hosts[1], "tunnel")) as tenant,
        socket_in(hosts[0], kind=socket.SOCK_DGRAM) as sender,
    ):
        for flags in (0, ProbeFlag.WANTS_ECHO):
            probe = pack_request(TUNNELS[4789], flags, PORT, PORT, 1, 1, programs.probe_key)
            sender.sendto(probe + MARK, (PEER[4], 4789))
        sender.sendto(MARK, (TENANTS[4][1], 9))
        assert len(tenant.wait_for(MARK)) == 1 and UDP in Ether(tenant.heard(MARK)[0])
    assert far.counters()["echoes_sent"] == has_agent
    assert not checksum_errors(hosts[1])

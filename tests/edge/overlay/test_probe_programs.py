"""What the tc programs do with probes."""

import socket
import time

import pytest
from scapy.layers.inet import UDP, in4_chksum
from scapy.layers.inet6 import in6_chksum
from scapy.layers.l2 import Ether
from scapy.utils import checksum

from tests.edge.overlay.kernel import (
    LOCAL,
    LOCAL_MAC,
    NEXT_FILTER,
    OWN_PORT,
    PEER,
    PORTS,
    REDIRECT,
    STOLEN,
    TUNNELS,
    VNI,
    Programs,
    tunnel_header,
    tunnelled,
)
from tests.support import needs_root
from tpm.edge.overlay.layout import EchoEvent
from tpm.wire.tunnel_format import ProbeFlag, pack_request

pytestmark = needs_root

PORT, ECHO_PORT, NONCE = 50000, 50001, 1234
ECHOES_PER_S, ECHO_BURST = 2000, 256
"""To one prober."""


@pytest.fixture
def near():
    return Programs()


@pytest.fixture
def far():
    programs = Programs()
    programs.set_addresses(PEER.values())
    return programs


def request(key, kind="vxlan", sequence=1, flags=ProbeFlag.WANTS_ECHO):
    return pack_request(TUNNELS[PORTS[kind]], flags, PORT, ECHO_PORT, sequence, NONCE, key)


def has_sound_checksums(frame):
    packet = Ether(frame)[UDP].underlayer
    header, datagram = packet.original[: -packet[UDP].len], packet.original[-packet[UDP].len :]
    if packet.version == 6:
        return in6_chksum(socket.IPPROTO_UDP, packet, datagram) == 0
    return checksum(header) == in4_chksum(socket.IPPROTO_UDP, packet, datagram) == 0


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("kind", PORTS)
@pytest.mark.parametrize(("tags", "padding"), [(0, 0), (1, 1001)])
def test_a_probe_goes_out_by_its_port_and_comes_back_no_larger(
    near, far, kind, version, tags, padding
):
    asked = tunnelled(request(near.probe_key, kind) + bytes(padding), kind, version, tags)
    verdict, sent = near.egress(asked)
    assert (verdict, Ether(sent)[UDP].sport) == (NEXT_FILTER, PORT)
    assert near.probe_key not in sent

    verdict, echo = far.ingress(sent)
    assert (verdict, len(echo)) == (REDIRECT, len(asked))
    assert (Ether(echo).dst, Ether(echo)[UDP].underlayer.dst) == (LOCAL_MAC, LOCAL[version])
    assert Ether(echo)[UDP].sport == ECHO_PORT
    assert has_sound_checksums(sent) and has_sound_checksums(echo)
    assert far.egress(echo) == (NEXT_FILTER, echo)

    assert near.ingress(echo).verdict == STOLEN
    (event,) = near.heard(EchoEvent)
    assert (event.peer, event.nonce, event.sequence, event.ttl) == (PEER[version], NONCE, 1, 64)
    assert not [*near.flows(), *far.flows()]


def test_an_echo_lists_the_requests_that_arrived_before_it(near, far):
    def send(sequence, flags):
        frame = tunnelled(request(near.probe_key, sequence=sequence, flags=flags))
        return far.ingress(near.egress(frame).frame)

    for sequence in (10, 11, 13):
        assert send(sequence, 0).verdict == STOLEN
    near.ingress(send(15, ProbeFlag.WANTS_ECHO).frame)
    (event,) = near.heard(EchoEvent)
    assert f"{event.seen:064b}" == "1" * 58 + "110101"


def test_echoes_are_limited_and_one_prober_cannot_use_up_anothers(near, far):
    sent = {v: near.egress(tunnelled(request(near.probe_key), version=v)).frame for v in (4, 6)}
    began_s = time.monotonic()
    verdicts = [far.ingress(sent[4]).verdict for _ in range(10_000)]
    allowed = ECHO_BURST + 1 + ECHOES_PER_S * (time.monotonic() - began_s)
    assert ECHO_BURST <= verdicts.count(REDIRECT) <= allowed
    assert far.counters()["echoes_sent"] == verdicts.count(REDIRECT)
    assert far.counters()["echoes_refused"] == verdicts.count(STOLEN) > 0
    assert far.ingress(sent[6]).verdict == REDIRECT


def test_a_request_without_the_key_is_spoilt_and_gets_no_echo(near, far):
    verdict, sent = near.egress(tunnelled(request(b"a guess!")))
    assert (verdict, Ether(sent)[UDP].sport) == (NEXT_FILTER, OWN_PORT)
    assert has_sound_checksums(sent)
    assert near.counted() == {"forged_probes": 1}
    assert far.ingress(sent) == (NEXT_FILTER, sent)


def test_a_tenants_frame_that_looks_like_a_probe_is_only_traffic(near, far):
    frame = tunnelled(tunnel_header("vxlan", VNI) + request(near.probe_key)[8:])
    assert near.egress(frame) == far.ingress(frame) == (NEXT_FILTER, frame)
    assert not near.counted() and not far.counted()


def test_a_probe_for_another_host_is_left_to_be_routed(near):
    sent = near.egress(tunnelled(request(near.probe_key))).frame
    assert near.ingress(sent) == (NEXT_FILTER, sent)

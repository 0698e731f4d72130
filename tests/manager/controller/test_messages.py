"""Whatever a switch or a host sends, reading it ends, and at worst disconnects that switch."""

import asyncio
import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from scapy.layers.l2 import ARP, Dot1Q, Ether

from tpm.manager.controller import messages, pipeline
from tpm.ovs import codec
from tpm.ovs.codec import ofp
from tpm.ovs.openflow import Disconnected
from tpm.schemes.controller.routing.route import FlowKey, Hop, Pair, Toward
from tpm.wire.headers import read_headers

MACS = "02:00:00:00:00:01", "02:00:00:00:00:02"
ETHERNET = Ether(src=MACS[0], dst=MACS[1])
V4, V6 = IP(src="10.0.0.1", dst="10.0.0.2"), IPv6(src="fd00::1", dst="fd00::2")
TCP_FLOW = FlowKey(*MACS, "10.0.0.1", "10.0.0.2", 6, 1, 2)
UDP_FLOW = FlowKey(*MACS, "fd00::1", "fd00::2", 17, 1, 2)
FRAMES = {
    bytes(ETHERNET / Dot1Q() / V4 / TCP(sport=1, dport=2)): TCP_FLOW,
    bytes(ETHERNET / V6 / IPv6ExtHdrDestOpt() / UDP(sport=1, dport=2)): UDP_FLOW,
    bytes(ETHERNET / V4 / ICMP(type=3) / V4 / UDP()): None,
    bytes(ETHERNET / IP(src="10.0.0.1", dst="10.0.0.2", flags="MF") / UDP()): None,
    bytes(ETHERNET / ARP(hwsrc=MACS[0], psrc="10.0.0.1")): None,
}

MATCH = codec.match(in_port=3, eth_src=MACS[0], metadata=(1, 1))
PACKET_IN = codec.message(ofp.OFPT_PACKET_IN, bytes(7) + b"\3" + bytes(8) + MATCH + b"\0\0frame")
PORT = struct.pack("!IH2x6s18xIIHH20xI4x", 3, 72, bytes(6), 0, 0, 0, 32, 5000)
GROUP = pipeline.route_group(7, (Hop(0, "B", 0.75), Hop(1, "C", 0.25)), 1).add()
GROUP_DESCRIPTION = (len(GROUP) - 8).to_bytes(2) + GROUP[10:]


class Replying:
    def __init__(self, body):
        self._body = body

    async def multipart(self, kind, body=b""):
        return self._body


def asking(question):
    return lambda body: asyncio.run(question(Replying(body)))


@st.composite
def damaged(draw, whole):
    data = bytearray(whole)
    for place in draw(st.lists(st.integers(0, len(data) - 1), max_size=4)):
        data[place] = draw(st.sampled_from([0, 1, 0x80, 0xFF]) | st.integers(0, 255))
    return bytes(data[: draw(st.just(len(data)) | st.integers(0, len(data)))])


def test_sound_messages_are_read():
    assert messages.packet_in(PACKET_IN) == (3, 3, b"frame")
    port = 3, "00:00:00:00:00:00", True, 5_000_000
    assert asking(messages.describe_ports)(PORT * 2) == [port, port]
    buckets = asking(messages.describe_groups)(GROUP_DESCRIPTION)[7]
    assert [(output.port, weight) for output, weight in buckets] == [(1, 47), (2, 16), (1, 1)]


@pytest.mark.parametrize(
    ("read", "whole"),
    [
        (messages.packet_in, PACKET_IN),
        (messages.match_fields, MATCH),
        (messages.port_status, bytes(16) + PORT),
        (messages.expired_cookie, bytes(32)),
        (messages.first_output, pipeline.LLDP_RULE.add()[-24:]),
        (asking(messages.describe_ports), PORT * 2),
        (asking(messages.describe_groups), GROUP_DESCRIPTION),
        (asking(messages.count_ports), b"\0\x50" + bytes(78)),
        (asking(messages.count_tables), bytes(48)),
    ],
    ids=range(9),
)
@given(data=st.data())
def test_a_damaged_message_is_read_or_disconnects(read, whole, data):
    with suppress(Disconnected):
        read(data.draw(damaged(whole)))


def test_a_flow_is_named_only_by_a_whole_packets_own_headers():
    assert {frame: read_headers(frame).flow for frame in FRAMES} == FRAMES


@settings(max_examples=300)
@given(st.sampled_from(list(FRAMES)).flatmap(damaged))
def test_a_damaged_frame_names_no_flow_that_could_not_be_a_rule(frame):
    if (headers := read_headers(frame)) and headers.flow:
        rule = pipeline.route_rule(headers.flow, (), {}, None, 0)
        assert len(messages.match_fields(rule.match)) == 8


@pytest.mark.parametrize("traffic", [Toward("A"), Pair("A", "B"), TCP_FLOW, UDP_FLOW], ids=str)
def test_a_routes_rule_is_read_back_as_its_traffic(traffic):
    rule = pipeline.route_rule(traffic, (), {"A": 1, "B": 2**31 - 1}, None, 0)
    fields = messages.match_fields(rule.match)
    assert pipeline.traffic_of(rule.table, fields, {1: "A", 2**31 - 1: "B"}) == traffic

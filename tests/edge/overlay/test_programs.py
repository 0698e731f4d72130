"""What the tc programs do to one packet at a time."""

import itertools
import struct
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import ICMPv6EchoRequest, ICMPv6TimeExceeded
from scapy.layers.l2 import ARP

from tests.edge.overlay.kernel import (
    ELEPHANT_BYTES,
    LOCAL,
    NEXT_FILTER,
    OWN_PORT,
    PEER,
    PORTS,
    TENANTS,
    VNI,
    Programs,
    ethernet,
    ip,
    tenant_frame,
    tunnel_header,
    tunnelled,
)
from tests.support import needs_root
from tpm.edge.overlay.elephants import Elephants
from tpm.edge.overlay.layout import ElephantEvent, HopEvent, Label, PeerEvent
from tpm.edge.tc.flow_key import InnerFlowKey

pytestmark = needs_root

PORT = 50000
HEADERS = [("vxlan", 0), ("geneve", 0), ("geneve", 2), ("geneve", 63)]
PLAIN = tunnel_header("vxlan") + bytes(tenant_frame())


@pytest.fixture
def programs():
    return Programs()


def make_elephant(programs, frame):
    """Send a flow until it is reported."""
    for _ in range(ELEPHANT_BYTES // len(frame) + 1):
        assert programs.egress(frame) == (NEXT_FILTER, frame)
    (event,) = programs.heard(ElephantEvent)
    return event


def of_flow(frame, number):
    """`frame` is plain VXLAN with no checksum. The number becomes the inner ports."""
    return frame[:84] + struct.pack("!I", number) + frame[88:]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize(("kind", "option_words"), HEADERS)
def test_an_elephant_is_reported_and_then_only_its_port_and_checksum_change(
    programs, kind, option_words, version
):
    cases = itertools.product((4, 6), (0, 1, 2), (0, 2), (TCP, UDP), (None, 0))
    for vni, (inner, outer_tags, inner_tags, protocol, checksum) in enumerate(cases, 1):
        segment = protocol(sport=1000, dport=80) / bytes(range(250))
        payload = tunnel_header(kind, vni, option_words)
        payload += bytes(tenant_frame(inner, inner_tags, segment))
        frame, steered = (
            tunnelled(payload, kind, version, outer_tags, port, chksum=checksum)
            for port in (OWN_PORT, PORT)
        )
        event = make_elephant(programs, frame)
        number = 6 if protocol is TCP else 17
        assert InnerFlowKey.unpack(event.key) == (
            PEER[version],
            *TENANTS[inner],
            vni,
            1000,
            80,
            number,
        )
        assert event.label.port == OWN_PORT

        programs.add_elephant(event.key, 0)
        assert programs.egress(frame) == (NEXT_FILTER, frame)
        programs.label_elephant(event.key, Label(PORT))
        assert programs.egress(frame) == (NEXT_FILTER, steered)
        assert programs.elephants()[event.key] == (Label(PORT), 2 * len(frame))
    assert not programs.counted()


def test_a_finished_checksum_is_mended_whatever_its_value(programs):
    """A word of the payload takes the checksum through 0xFFFF and the pseudo-header's sum."""
    programs.detour_all(PORT)
    addresses = IP(src=LOCAL[4], dst=PEER[4])

    def frame(word, port):
        return tunnelled(PLAIN + word.to_bytes(2), port=port)

    check = int.from_bytes(frame(0, OWN_PORT)[40:42])
    pseudo = int.from_bytes(bytes(addresses)[12:]) + 17 + 8 + len(PLAIN) + 2
    for wanted in (0, 1, -1, pseudo, PORT - OWN_PORT):
        word = (check - wanted) % 0xFFFF
        assert programs.egress(frame(word, OWN_PORT)).frame == frame(word, PORT)


def test_a_detour_spreads_small_flows_and_leaves_an_elephant_its_own_label(programs):
    key = make_elephant(programs, elephant := tunnelled(PLAIN)).key
    programs.add_elephant(key, 0)
    programs.label_elephant(key, Label(PORT))
    programs.detour_all(50001, 50002)
    assert programs.egress(elephant).frame == tunnelled(PLAIN, port=PORT)
    for inner in (ethernet() / ARP(), tenant_frame(segment=ICMP())):
        payload = tunnel_header("vxlan") + bytes(inner)
        sent = {programs.egress(tunnelled(payload, port=port)).frame for port in range(1, 9)}
        assert sent == {tunnelled(payload, port=port) for port in (50001, 50002)}


def test_options_of_ipv4_are_stepped_over_and_fragments_are_one_flow(programs):
    options = [IPOption_NOP()] * 8
    outer = ethernet() / ip(4, LOCAL[4], PEER[4], options=options) / UDP(dport=PORTS["vxlan"])
    for fields in ({"options": options}, {"flags": "MF"}, {"frag": 100}):
        inner = ethernet() / ip(4, *TENANTS[4], **fields) / UDP(sport=1000, dport=80)
        programs.egress(outer / (tunnel_header("vxlan") + bytes(inner)))
    ports = [InnerFlowKey.unpack(key)[4:6] for key, _ in programs.flows()]
    assert sorted(ports) == [(0, 0), (1000, 80)]


def test_acknowledgements_never_make_an_elephant(programs):
    frame = tunnelled(tunnel_header("vxlan") + bytes(tenant_frame(segment=TCP())))
    for _ in range(ELEPHANT_BYTES // 50):
        programs.egress(frame)
    assert not programs.heard(ElephantEvent)


def test_a_peer_is_reported_once_and_not_for_each_packet(programs):
    for version in (4, 6, 4, 6):
        programs.egress(tunnelled(PLAIN, version=version))
    assert programs.heard(PeerEvent)[:2] == [(PEER[v], LOCAL[v], 4789) for v in (4, 6)]
    assert not programs.heard(PeerEvent)


def test_other_packets_pass_untouched_and_uncounted(programs):
    programs.detour_all(PORT)
    v4, v6 = (ethernet() / ip(v, LOCAL[v], PEER[v]) for v in (4, 6))
    vxlan = UDP(dport=4789) / PLAIN
    for frame in map(
        bytes,
        [
            ethernet() / ARP(),
            v4 / TCP(dport=4789) / PLAIN,
            v6 / UDP(dport=4790) / PLAIN,
            v4 / UDP(dport=0) / PLAIN,
            v4 / ICMP(),
            v6 / ICMPv6EchoRequest(),
            ethernet() / ip(4, LOCAL[4], PEER[4], flags="MF") / vxlan,
            ethernet() / ip(4, "10.9.9.9", PEER[4]) / vxlan,  # a tunnel that is only routed here
        ],
    ):
        assert programs.egress(frame) == programs.ingress(frame) == (NEXT_FILTER, frame)
    inbound = tunnelled(PLAIN, inbound=True)
    assert programs.ingress(inbound) == (NEXT_FILTER, inbound)
    assert not [*programs.flows(), *programs.counted(), *programs.heard(tuple)]


def time_exceeded(version):
    quoted = ip(version, LOCAL[version], PEER[version]) / UDP(sport=PORT, dport=4789, len=77)
    message = ICMP(type=11) if version == 4 else ICMPv6TimeExceeded()
    router = {4: "10.0.0.1", 6: "fd00::1"}[version]
    return router, bytes(ethernet() / ip(version, router, LOCAL[version]) / message / quoted)


@pytest.mark.parametrize(("version", "icmp_at"), [(4, 34), (6, 54)])
def test_a_routers_answer_is_reported_and_one_that_is_cut_short_is_counted(
    programs, version, icmp_at
):
    router, frame = time_exceeded(version)
    lengths = range(icmp_at + 1, len(frame))
    for length in (*lengths, len(frame)):
        assert programs.ingress(frame[:length]) == (NEXT_FILTER, frame[:length])
    assert programs.heard(HopEvent) == [(PEER[version], PORT, 77, router)]
    assert programs.counted() == {"damaged_icmp": len(lengths)}


@pytest.fixture(scope="module")
def shared():
    programs = Programs()
    programs.detour_all(PORT)
    return programs


@settings(max_examples=100)
@given(st.sampled_from([4, 6]), st.sampled_from([4, 6]), st.integers(0, 2), st.data())
def test_a_damaged_tunnel_packet_is_counted_and_passes_unchanged(shared, outer, inner, tags, data):
    header, frame = tunnel_header("vxlan"), bytes(tenant_frame(inner, tags))
    ip_at = 14 + 4 * tags
    ports_end = len(header) + ip_at + (20 if inner == 4 else 40) + 4
    bad_version = st.integers(0, 255).filter(lambda n: n >> 4 != inner or n in range(0x40, 0x45))
    payload = data.draw(
        st.integers(0, ports_end - 1).map(lambda length: (header + frame)[:length])
        | bad_version.map(lambda n: header + frame[:ip_at] + bytes([n]) + frame[ip_at + 1 :])
        | st.integers(0, 255).map(lambda flags: bytes([flags & ~0x08]) + header[1:] + frame)
    )
    damaged, before = tunnelled(payload, version=outer), shared.counters()["damaged_packets"]
    assert shared.egress(damaged) == (NEXT_FILTER, damaged)
    assert shared.counters()["damaged_packets"] == before + 1


@pytest.mark.parametrize("first_byte", [0x40, 0xC0, 0x3F])
def test_geneve_of_another_version_or_with_options_past_its_end_is_damaged(programs, first_byte):
    programs.detour_all(PORT)
    payload = bytes([first_byte]) + tunnel_header("geneve")[1:] + bytes(ethernet() / ARP())
    frame = tunnelled(payload, "geneve")
    assert programs.egress(frame) == (NEXT_FILTER, frame)
    assert programs.counted() == {"damaged_packets": 1}


SOUND = [
    *(time_exceeded(version)[1] for version in (4, 6)),
    *(
        tunnelled(tunnel_header(kind, VNI, 2) + bytes(tenant_frame(v, 1)), kind, v, inbound=inbound)
        for kind, v, inbound in itertools.product(PORTS, (4, 6), (False, True))
    ),
]


@settings(max_examples=300)
@given(
    st.sampled_from(SOUND),
    st.dictionaries(st.integers(12, 140), st.integers(0, 255), max_size=4),
    st.integers(54, 200),
)
def test_no_mutation_gets_a_packet_dropped_or_more_than_its_port_changed(
    shared, sound, changes, length
):
    frame = bytes(changes.get(at, byte) for at, byte in enumerate(sound[:length]))
    assert shared.ingress(frame) == (NEXT_FILTER, frame)
    verdict, sent = shared.egress(frame)
    assert (verdict, len(sent)) == (NEXT_FILTER, len(frame))
    if sent != frame:
        udp = next(at for at in range(0, len(frame), 2) if sent[at : at + 2] != frame[at : at + 2])
        assert sent[udp : udp + 6] == PORT.to_bytes(2) + frame[udp + 2 : udp + 6]
        assert sent[udp + 8 :] == frame[udp + 8 :]


def test_a_flood_of_new_flows_evicts_no_elephant_and_hides_no_new_one(programs):
    frame = tunnelled(PLAIN, chksum=0)
    key = make_elephant(programs, frame).key
    programs.add_elephant(key, 0)
    programs.label_elephant(key, Label(PORT))
    growing, slots = (
        of_flow(frame + bytes(2000), 0),
        2 * programs.loaded.maps["tpm_flow_slots"].size,
    )
    for number in range(1, 2 * slots + 1):
        programs.egress(of_flow(frame, number))
        if number % (slots // 4) == 0:
            programs.egress(growing)
    assert 0.8 * slots < sum(1 for _ in programs.flows()) <= slots
    assert programs.egress(frame).frame == tunnelled(PLAIN, port=PORT, chksum=0)
    assert [InnerFlowKey.unpack(event.key)[4:6] for event in programs.heard(ElephantEvent)] == [
        (0, 0)
    ]


def test_one_tenants_elephants_leave_room_for_anothers(programs):
    counters = Counter()
    elephants = Elephants(programs, "h0", 10**6, counters)

    def grow(vni, count):
        payload = tunnel_header("vxlan", vni) + bytes(tenant_frame()) + bytes(3000)
        frame = tunnelled(payload, chksum=0)
        for number in range(count):
            elephants.add(0.0, make_elephant(programs, of_flow(frame, number)), Label())

    grow(1, 1)
    grow(2, programs.max_elephants)
    grow(3, 1)
    held = Counter(InnerFlowKey.unpack(key).vni for key in programs.elephants())
    assert held == {1: 1, 2: programs.max_elephants // 8, 3: 1}
    assert counters["elephants_refused"] == programs.max_elephants - held[2]

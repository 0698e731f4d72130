import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import ICMPv6TimeExceeded, IPv6
from scapy.layers.l2 import Dot1Q, Ether

from tests.support import CHECKOUT
from tpm.wire import Signal, probe, tunnel_format
from tpm.wire.explain import explain
from tpm.wire.format import SIGNAL_ETHERTYPE
from tpm.wire.tunnel import TunnelProbe, tunnel_probe
from tpm.wire.tunnel_format import UDP_BYTES, ProbeFlag, ProbeKind, TunnelKind, pack_request

HEADER = (CHECKOUT / "bpf/overlay/probes.h").read_text()
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
IPV4, IPV6 = ("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2")


def request(ends=IPV4, tunnel=TunnelKind.VXLAN, **fields):
    return tunnel_probe(*ends, 50000, tunnel, **{"sequence": 9, "nonce": 1} | fields)


def expired(packet, quoted_bytes=None):
    """What the router 192.0.2.9, or 2001:db8::9, answers."""
    if IPv6 in packet:
        answer = IPv6(src="2001:db8::9", dst=packet.src) / ICMPv6TimeExceeded()
    else:
        answer = IP(src="192.0.2.9", dst=packet.src) / ICMP(type="time-exceeded")
    return bytes(ETHER / answer / bytes(packet)[:quoted_bytes])


def bits(count):
    return st.integers(0, 2**count - 1)


@given(st.sampled_from(TunnelKind), bits(3), bits(16), bits(16), bits(32), bits(64), bits(64))
def test_the_agent_packs_what_scapy_builds(tunnel, flags, port, echo_port, sequence, nonce, key):
    fields = {"flags": flags, "echo_port": echo_port, "sequence": sequence, "nonce": nonce}
    fields["sent_ns"], fields["received_ns"] = divmod(key, 2**32)
    built = bytes(tunnel_probe(*IPV4, port, tunnel, **fields)[UDP])
    packed = pack_request(tunnel, flags, port, echo_port, sequence, nonce, key.to_bytes(8))
    assert (built[8:], len(built)) == (packed, UDP_BYTES)


def test_the_tc_programs_declare_the_same_fields_and_numbers():
    body = re.search(r"^struct probe {(.*?)^};", HEADER, re.M | re.S)[1]
    declared = re.findall(r"__(?:u|be)(\d+) (?!key)(\w+);", body)  # the times take the key's place
    assert [(name, int(size)) for size, name in declared] == [
        (field.name.removeprefix("arrival_"), 8 * field.sz) for field in TunnelProbe.fields_desc
    ]
    for member in (*ProbeKind, *ProbeFlag):
        assert re.search(rf"\b{member.name} = {member.value}\b", HEADER)
    assert f"PROBE_VERSION {tunnel_format.VERSION}\n" in HEADER
    assert f"PROBE_ETHERTYPE 0x{SIGNAL_ETHERTYPE:X}\n" in HEADER


@pytest.mark.parametrize("tunnel", TunnelKind)
def test_scapy_tells_a_probe_from_signalling_with_the_same_ether_type(tunnel):
    assert Ether(bytes(ETHER / request(tunnel=tunnel)))[TunnelProbe].sequence == 9
    assert Signal in Ether(bytes(probe("0a:74:70:00:00:00", [1])))


@pytest.mark.parametrize("outer", [ETHER, ETHER / Dot1Q(vlan=7)], ids=["plain", "tagged"])
@pytest.mark.parametrize("ends", [IPV4, IPV6])
@pytest.mark.parametrize("tunnel_port", [None, 5555])
@pytest.mark.parametrize("tunnel", TunnelKind)
def test_a_request_is_explained_on_any_tunnel(outer, ends, tunnel_port, tunnel):
    said = explain(bytes(outer / request(ends, tunnel, tunnel_port=tunnel_port, echo_port=60000)))
    assert (said.kind, said.summary) == (
        "tunnel-request",
        f"{ends[0]} > {ends[1]}, port 50000, sequence 9, TTL 64: asks for an echo from port 60000",
    )


def test_an_echo_says_how_many_requests_are_missing():
    echo = request(kind="echo", arrival_ttl=61, interface=2, seen=2**64 - 1 - 0b1010)
    said = explain(bytes(ETHER / echo))
    assert said.kind == "tunnel-echo"
    assert said.summary.endswith("TTL 61 on interface 2; 2 of the last 64 did not arrive")


@pytest.mark.parametrize(("ends", "quoted_bytes"), [(IPV4, None), (IPV4, 28), (IPV6, None)])
def test_a_routers_answer_names_the_hop_however_little_it_quotes(ends, quoted_bytes):
    said = explain(expired(request(ends, ttl=1) / bytes(3), quoted_bytes))
    assert said.kind == "time-exceeded"
    assert said.summary.endswith(f"9 is hop 3 of {ends[0]} > {ends[1]}, port 50000")


def test_tenants_packets_and_other_traceroutes_are_foreign():
    tenants = request() / bytes(3)
    tenants[UDP].payload.vni = 100
    traceroute = IP(src=IPV4[0], dst=IPV4[1]) / UDP(dport=33434) / bytes(UDP_BYTES - 5)
    frames = bytes(ETHER / tenants), expired(tenants), expired(traceroute), expired(traceroute, 28)
    assert {explain(frame).kind for frame in frames} == {"foreign"}


def test_a_probe_that_is_cut_short_or_spoilt_is_shown_as_such():
    assert explain(bytes(ETHER / request())[:-1]).kind == "truncated"
    assert "agent did not send" in explain(bytes(ETHER / request(version=0))).summary


FRAMES = [
    bytes(ETHER / request()),
    bytes(ETHER / request(IPV6, TunnelKind.GENEVE, kind="echo")),
    expired(request() / bytes(2)),
    expired(request(IPV6) / bytes(2)),
]


@settings(max_examples=300)
@given(
    st.sampled_from(FRAMES),
    st.dictionaries(st.integers(12, 150), bits(8), max_size=4),
    st.integers(14, 200),
)
def test_a_damaged_probe_is_explained_in_one_printable_line(frame, changes, length):
    said = explain(bytes(changes.get(at, byte) for at, byte in enumerate(frame))[:length])
    assert said.summary and said.summary.isprintable()

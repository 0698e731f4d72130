import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.l2 import ARP, Ether

from tpm.wire import Data, Signal, Stamp, Template, encapsulate, probe, query, read_probe
from tpm.wire.format import (
    ELEPHANT_MARK,
    FLOW_ID_SHIFT,
    MAX_RECORDS,
    OVERHEAD_BYTES,
    Kind,
    Locator,
    pack_addresses,
    pack_route,
    service_path,
)

HERE, THERE = Locator(0, 1).mac, Locator(3, 0).mac
TENANT = bytes(
    Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    / ARP(hwsrc="02:00:00:00:00:01", psrc="10.0.0.1", pdst="10.0.0.2")
)


def bits(count):
    return st.integers(0, 2**count - 1)


@given(st.lists(bits(8), max_size=12), bits(12), bits(16), st.booleans())
def test_a_data_frame_is_nsh_with_the_numbers_that_rules_use(route, vlan, flow_id, elephant):
    frame = bytes(
        encapsulate(TENANT, HERE, THERE, route, vlan=vlan, flow_id=flow_id, elephant=elephant)
    )
    assert frame[:18].hex() == "0a7470000300" + "0a7470000001" + "894f" + "0fc60103"
    assert int.from_bytes(frame[18:22]) == service_path(Kind.UNICAST) << 8 | len(route)
    assert int.from_bytes(frame[22:34]) == pack_route(route)
    word = elephant * ELEPHANT_MARK | flow_id << FLOW_ID_SHIFT | vlan
    assert int.from_bytes(frame[34:38]) == word
    assert frame[OVERHEAD_BYTES:] == TENANT
    assert Ether(frame)[Data].ports == route
    assert Ether(frame)[ARP].pdst == "10.0.0.2"


@given(bits(48), bits(48))
def test_two_addresses_take_the_place_of_the_route(source, destination):
    fields = {"kind": Kind.ADDRESSED, "src_address": source, "dst_address": destination}
    frame = bytes(encapsulate(TENANT, HERE, THERE, **fields))
    assert int.from_bytes(frame[18:22]) == service_path(Kind.ADDRESSED) << 8
    assert int.from_bytes(frame[22:34]) == pack_addresses(source, destination)
    assert Ether(frame).dst_address == destination


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="12 ports"):
        bytes(encapsulate(TENANT, HERE, THERE, [1] * 13))
    with pytest.raises(ValueError, match="do not fit"):
        probe(HERE, [1] * (MAX_RECORDS + 1))
    assert len(probe(HERE, [1] * MAX_RECORDS)[Signal]) <= 1500


@given(st.lists(bits(8), max_size=24), bits(16), bits(64))
def test_a_template_gives_the_bytes_that_scapy_does(route, index, nonce):
    built = probe(HERE, route, path_index=index, nonce=nonce)
    assert Template.probe(HERE, route, index).frame(nonce) == bytes(built)
    built = query(HERE, route, [0, 1], route, nonce=nonce)
    assert Template.query(HERE, route, [0, 1], route).frame(nonce) == bytes(built)


@given(bits(16), st.integers(0, 100), bits(16), bits(32), bits(32), st.binary(max_size=9))
def test_the_reader_sees_what_scapy_wrote(switch, percent, elephants, queue, kbps, payload):
    packet = query(HERE, [2], [7], [1], nonce=5, path_index=9, cursor=3)
    for record in packet.records:
        record.switch, record.percent, record.elephants = switch, percent, elephants
        record.queue_bytes, record.rate_kbps = queue, kbps
    out, asked, back = (
        Stamp(switch, port, kbps * 1000, percent / 100, queue, elephants) for port in (2, 7, 1)
    )
    assert read_probe(bytes(packet) + payload) == (HERE, 2, 9, 5, (out, back), (asked,), payload)


def test_the_reader_refuses_every_truncation_and_an_unfinished_probe():
    whole = bytes(probe(HERE, [2, 1], cursor=2))
    others = [probe(HERE, [2, 1], cursor=1), probe(HERE, [1], cursor=1, version=2), TENANT]
    for frame in [whole[:length] for length in range(len(whole))] + others:
        with pytest.raises(ValueError, match="frame"):
            read_probe(bytes(frame))


def test_only_the_finished_probe_with_the_same_nonce_answers_a_request():
    request = probe(HERE, [2, 1], nonce=7)
    reply = Ether(bytes(probe(HERE, [2, 1], nonce=7, cursor=2)))
    assert reply.answers(request)
    assert reply.hashret() == request.hashret()
    assert not request.answers(request)
    assert not probe(HERE, [2, 1], nonce=8, cursor=2).answers(request)


def test_summaries_name_the_kind_and_the_route():
    data = Ether(bytes(encapsulate(TENANT, HERE, THERE, [2, 0], vlan=5)))
    assert "unicast route 2,0 vlan 5 / Ether / ARP who has 10.0.0.2" in data.summary()
    assert "probe 0x7 route 2,1 0/2 stamped" in probe(HERE, [2, 1], nonce=7).summary()


def test_the_numbers_import_without_scapy():
    code = "import sys, tpm.wire.format; sys.exit('scapy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

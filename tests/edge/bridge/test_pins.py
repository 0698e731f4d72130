"""The tc program that pins flows, run on one frame at a time."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Dot1Q, Ether

from tests.edge.overlay.kernel import NEXT_FILTER, run_program
from tests.support import needs_root, wait_until
from tpm.edge.bridge.encapsulations.port_address import PORTS_LEFT, ROUTE
from tpm.edge.bridge.pin_program import filters_of
from tpm.edge.bridge.pins import Pins, PinSettings, receiver_of, unpack_event
from tpm.edge.bridge.pipeline import ELEPHANT, FLOW_ID
from tpm.edge.tc.interfaces import HostInterfaces
from tpm.wire import encapsulate
from tpm.wire.format import BROADCAST_MAC, Kind, Locator, pack_route

pytestmark = needs_root

HERE, THERE, ELSEWHERE = (Locator(tor, 0).mac for tor in range(3))
NEAR, FAR = "02:00:00:00:00:01", "02:00:00:00:00:02"
SETTINGS = PinSettings(10_000, 3600, 3600, False, trees=((100, 101), (100, 101)))


class Program(Pins):
    def __init__(self, **changes):
        self.loaded = filters_of("test").load(HostInterfaces((), frozenset(), {}))
        super().__init__(self.loaded.maps)
        self.configure(SETTINGS._replace(**changes))

    def send(self, frame):
        verdict, sent = run_program(self.loaded.programs["tpm_pin"], bytes(frame))
        assert verdict == NEXT_FILTER
        return sent

    def heard(self):
        with self.events() as ring:
            return list(map(unpack_event, ring.read()))

    def follow_all(self):
        return [event.key for event in self.heard() if self.follow(event.key)]


def packet(port=1000, size=100, flags="A"):
    return IP(src="10.0.0.1", dst="10.0.0.2") / TCP(sport=port, flags=flags) / bytes(size)


def routed(spine, to=THERE, payload=None, **fields):
    inner = Ether(src=NEAR, dst=FAR) / (payload or packet())
    return bytes(encapsulate(inner, HERE, to, [spine, 1, 0], **fields))


def on_tree(tree, vlan=0):
    frame = Ether(src=NEAR, dst=FAR) / Dot1Q(vlan=tree)
    return bytes((frame / Dot1Q(vlan=vlan) if vlan else frame) / packet())


def test_a_flow_keeps_the_label_of_its_first_frame_and_other_flows_their_own():
    program = Program()
    assert program.send(routed(1)) == program.send(routed(2)) == routed(1)
    assert program.send(on_tree(100, 7)) == program.send(on_tree(101, 7)) == on_tree(100, 7)
    others = routed(2, payload=packet(1001)), routed(2, vlan=7), routed(2, ELSEWHERE), on_tree(101)
    assert [program.send(frame) for frame in others] == list(others)
    assert receiver_of(program.heard()[1].key) == (bytes.fromhex(FAR.replace(":", "")), 7)


def test_broadcasts_bounces_and_the_sites_vlans_are_not_pinned():
    program = Program()
    frames = routed(1, BROADCAST_MAC, kind=Kind.BROADCAST), routed(1, kind=Kind.BOUNCE), on_tree(7)
    assert [program.send(frame) for frame in frames] == list(frames)
    assert not program.heard() and not program.flows_seen()


def test_a_moved_elephant_is_marked_and_keeps_its_vlan():
    program = Program()
    program.send(routed(1, vlan=7))
    (key,) = program.follow_all()
    route = ROUTE.put(pack_route([2, 1, 0])) | PORTS_LEFT.put(3)
    program.relabel(key, route | ELEPHANT.put(1) | FLOW_ID.put(9))
    assert program.send(routed(1, vlan=7)) == routed(2, vlan=7, elephant=1, flow_id=9)


@pytest.mark.parametrize("followed", [False, True])
def test_no_pin_puts_a_tagged_tenant_on_a_tree_that_has_been_closed(followed):
    program = Program()
    program.send(on_tree(100, 7))
    program.send(on_tree(100))
    if followed:
        assert len(program.follow_all()) == 2
    program.configure(SETTINGS._replace(trees=((100, 101), (101,))))
    assert program.send(on_tree(101, 7)) == on_tree(101, 7)
    assert program.send(on_tree(101)) == on_tree(100)


def test_only_flows_that_are_not_followed_are_released():
    program, other = Program(), packet(1001)
    program.send(routed(1))
    program.follow_all()
    program.send(routed(1, payload=other))
    program.release_others()
    assert program.send(routed(2)) == routed(1)
    assert program.send(routed(2, payload=other)) == routed(2, payload=other)


@pytest.mark.parametrize(
    ("followed", "flowlets", "spine"), [(False, False, 2), (True, False, 1), (True, True, 2)]
)
def test_a_small_flow_changes_its_path_in_a_pause(followed, flowlets, spine):
    program = Program(pause_s=0.001, flowlets=flowlets)
    program.send(routed(1))
    paused_s = time.monotonic() + 0.001
    if followed:
        program.follow_all()
    wait_until(lambda: time.monotonic() > paused_s)
    assert program.send(routed(2)) == routed(spine)


def test_a_new_connection_does_not_inherit_the_pin_of_a_closed_one():
    program, opening = Program(), packet(flags="S")
    program.send(routed(1, payload=packet(flags="FA")))
    program.follow_all()
    assert program.send(routed(2)) == routed(1)
    assert program.send(routed(2, payload=opening)) == routed(2, payload=opening)


def test_an_elephant_is_reported_by_the_frame_that_crosses_the_threshold_and_acks_never():
    program, large = Program(), routed(1, payload=packet(size=1000))
    for _ in range(500):
        program.send(routed(1, payload=packet(1001, size=12)))
    for _ in range(SETTINGS.elephant_bytes // len(large)):
        program.send(large)
    assert not any(event.is_elephant for event in program.heard())
    program.send(large)
    assert [event.is_elephant for event in program.heard()] == [True]


def test_elephants_that_the_agent_never_marks_are_reported_at_a_bounded_rate():
    program, large, frames = Program(elephant_bytes=1), routed(1, payload=packet(size=1000)), 1500
    began_s = time.monotonic()
    for _ in range(frames):
        program.send(large)
    allowed = 256 + 1000 * (time.monotonic() - began_s) + 1
    assert 256 <= sum(event.is_elephant for event in program.heard()) <= allowed


@pytest.fixture(scope="module")
def shared_program():
    return Program()


@given(st.booleans(), st.integers(60, 110), st.integers(0, 109), st.integers(0, 255))
def test_a_damaged_frame_is_passed_on_whole(shared_program, is_routed, length, place, value):
    frame = bytearray(routed(1) if is_routed else on_tree(100, 7))
    frame[place] = value
    sent = shared_program.send(frame[:length])
    label_end = 38 if is_routed else 16
    assert (sent[:14], sent[label_end:]) == (frame[:14], frame[label_end:length])

from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.l2 import Dot1Q, Ether

from tpm.wire import Signal, trees
from tpm.wire.format import SIGNAL_ETHERTYPE, Locator
from tpm.wire.trees import TreeKind, read_tree_signal

HERE, THERE = Locator(0x102, 3), Locator(4, 5)


def test_frames_are_what_the_layers_define():
    outer, inner = Dot1Q(prio=6, vlan=101), Dot1Q(prio=6, vlan=7, type=SIGNAL_ETHERTYPE)
    ether = Ether(dst="0b:74:70:01:02:03", src="02:00:00:00:00:09", type=0x8100)
    outer.type = 0x8100
    expected = ether / outer / inner / Signal(kind=TreeKind.ANNOUNCEMENT.value)
    frame = trees.announcement(HERE, 101, b"\2\0\0\0\0\x09", 7)
    assert frame == bytes(expected).ljust(60, b"\0")

    ether = Ether(dst=THERE.mac, src="0e:74:70:01:02:03")
    expected = ether / Signal(kind=TreeKind.ECHO.value, nonce=99)
    assert trees.echo(HERE, 0, THERE, 99) == bytes(expected).ljust(60, b"\0")


@given(st.integers(0, 4094), st.integers(0, 2**64 - 1), st.integers(0, 60))
def test_an_echo_is_read_back_unless_it_is_cut_short(tree, nonce, length):
    whole = length >= (34 if tree else 30)
    signal = read_tree_signal(trees.echo(HERE, tree, THERE, nonce)[:length])
    assert signal == ((TreeKind.ECHO, tree, nonce, 0, HERE) if whole else None)


@given(st.binary(max_size=80))
def test_other_frames_are_no_signals(frame):
    assert read_tree_signal(frame) is None or b"\x88\xb5\1" in frame

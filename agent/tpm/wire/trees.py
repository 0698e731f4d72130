"""What agents say to each other over VLAN trees: `Ether / Dot1Q / Signal`, with no records.

OVS cannot look into a `Signal`, so whatever it needs is in the Ethernet addresses. Each is one of
four prefixes and a host's locator.

    kind           from                to                   OVS at the receiver
    announcement   a tenant's address  ANNOUNCEMENT+host    learns that the tenant is on that host
    roll call      ASKER+host          ROLL_CALL            hands it to the agent
    echo           ASKER+host          HOST+another         swaps the addresses and sends it back
    tag check      the same, with a second tag inside the tree's
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from tpm.wire.format import LOCATOR_PREFIX, SIGNAL_ETHERTYPE, VERSION, Locator

TAG_ETHERTYPE = 0x8100
TAG_BYTES = 4
SIGNAL_PRIORITY = 6  # IEEE 802.1Q's class for internetwork control

_TAG = struct.Struct("!HH")
_SIGNAL = struct.Struct("!HBB6xQ")  # from the ethertype on
_ADDRESSES_BYTES = 12
_MIN_FRAME_BYTES = 60


class Prefix(IntEnum):
    HOST = LOCATOR_PREFIX
    ANNOUNCEMENT = LOCATOR_PREFIX | 0x01_00_00  # a group address, so switches flood it
    ASKER = LOCATOR_PREFIX | 0x04_00_00
    ROLL_CALL = LOCATOR_PREFIX | 0x05_00_00

    def address(self, locator: Locator | None = None) -> bytes:
        return (self << 24 | (locator.bits if locator else 0)).to_bytes(6)


class TreeKind(IntEnum):
    ANNOUNCEMENT = 16
    ROLL_CALL = 17
    ECHO = 18
    TAG_CHECK = 19


class TreeSignal(NamedTuple):
    kind: int
    tree: int
    """Its VLAN, or 0 for the untagged tree."""
    nonce: int
    inner_vlan: int
    """The VLAN of a second tag, or 0."""
    sender: Locator


def announcement(host: Locator, tree: int, tenant: bytes, tenant_vlan: int) -> bytes:
    addresses = Prefix.ANNOUNCEMENT.address(host) + tenant
    return _frame(addresses, (tree, tenant_vlan), TreeKind.ANNOUNCEMENT)


def roll_call(host: Locator, tree: int) -> bytes:
    addresses = Prefix.ROLL_CALL.address() + Prefix.ASKER.address(host)
    return _frame(addresses, (tree,), TreeKind.ROLL_CALL)


def echo(host: Locator, tree: int, target: Locator, nonce: int) -> bytes:
    addresses = Prefix.HOST.address(target) + Prefix.ASKER.address(host)
    return _frame(addresses, (tree,), TreeKind.ECHO, nonce)


def tag_check(host: Locator, tree: int, inner_vlan: int, target: Locator, nonce: int) -> bytes:
    addresses = Prefix.HOST.address(target) + Prefix.ASKER.address(host)
    return _frame(addresses, (tree, inner_vlan), TreeKind.TAG_CHECK, nonce)


def echo_to_self(host: Locator, tree: int) -> bytes:
    """Teaches the ToR the port of the address that echoes are sent to. The ToR then drops it."""
    addresses = Prefix.ASKER.address(host) + Prefix.HOST.address(host)
    return _frame(addresses, (tree,), TreeKind.ECHO)


def read_tree_signal(frame: bytes) -> TreeSignal | None:
    """Read an echo, a tag check or a roll call; None for a frame that is not whole signalling."""
    vlans, offset = [0, 0], _ADDRESSES_BYTES
    try:
        for depth in range(len(vlans)):
            ethertype, control = _TAG.unpack_from(frame, offset)
            if ethertype == TAG_ETHERTYPE:
                vlans[depth], offset = control & 0xFFF, offset + TAG_BYTES
        ethertype, version, kind, nonce = _SIGNAL.unpack_from(frame, offset)
    except struct.error:
        return None
    if ethertype != SIGNAL_ETHERTYPE or version != VERSION:
        return None
    sender = Locator.unpack(int.from_bytes(frame[9:_ADDRESSES_BYTES]))
    return TreeSignal(kind, vlans[0], nonce, vlans[1], sender)


def _frame(addresses: bytes, vlans: tuple[int, ...], kind: TreeKind, nonce: int = 0) -> bytes:
    tags = b"".join(_TAG.pack(TAG_ETHERTYPE, SIGNAL_PRIORITY << 13 | v) for v in vlans if v)
    signal = _SIGNAL.pack(SIGNAL_ETHERTYPE, VERSION, kind, nonce)
    return (addresses + tags + signal).ljust(_MIN_FRAME_BYTES, b"\0")

"""os-ken, used as an OpenFlow 1.5 codec and nothing more."""

import struct
from functools import cache
from typing import Any

from os_ken.ofproto import ofproto_v1_5, ofproto_v1_5_parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

ofp = ofproto_v1_5
parser = ofproto_v1_5_parser

DATAPATH = ProtocolDesc(ofp.OFP_VERSION)
"""The first argument of os-ken's message classes."""

HEADER = struct.Struct("!BBHI")
"""Version, type, length and transaction id."""

_PACKET_REGISTERS = 0x8001


def encode(os_ken_message: Any) -> bytes:
    os_ken_message.set_xid(0)
    os_ken_message.serialize()
    return bytes(os_ken_message.buf)


def message(kind: int, body: bytes = b"") -> bytes:
    """A message around a body that is packed already. The connection fills in its id."""
    return HEADER.pack(ofp.OFP_VERSION, kind, HEADER.size + len(body), 0) + body


def match(**fields: Any) -> bytes:
    """A match, by os-ken's field names; a `(value, mask)` pair matches some bits only."""
    # A prerequisite must precede the fields that need it, which os-ken's order does not ensure.
    first = ("eth_type", "ip_proto")
    ordered = sorted(fields.items(), key=lambda field: (*first, field[0]).index(field[0]))
    buffer = bytearray()
    parser.OFPMatch(_ordered_fields=ordered).serialize(buffer, 0)
    return bytes(buffer)


def read_match(packed: bytes) -> dict[str, Any]:
    return dict(parser.OFPMatch.parser(packed, 0).items())


def find_register(packed: bytes, register: str) -> int | None:
    """A register's value in a packed match from OVS, which gives registers in 64-bit pairs."""
    pair, low = divmod(int(register.removeprefix("reg")), 2)
    value = _find(packed, _PACKET_REGISTERS << 7 | pair)
    return None if value is None else value >> (0 if low else 32) & 0xFFFF_FFFF


def find_set_register(instructions: bytes, register: str) -> int:
    """What packed instructions load into part of a register, as a learnt rule does; else 0."""
    masked = field_header(register)[:2] + bytes([field_header(register)[2] | 1, 8])
    return int.from_bytes(instructions.partition(masked)[2][:4])


def _find(packed: bytes, wanted: int) -> int | None:
    """One field's value, at a small part of the cost of `read_match`."""
    offset, end = 4, int.from_bytes(packed[2:4])
    while offset + 4 <= end:
        header = int.from_bytes(packed[offset : offset + 4])
        offset += 4
        if header >> 9 == wanted:
            masked = header >> 8 & 1
            return int.from_bytes(packed[offset : offset + ((header & 0xFF) >> masked)])
        offset += header & 0xFF
    return None


@cache
def field_header(field: str) -> bytes:
    """The OXM header that names a field."""
    buffer = bytearray()
    ofp.oxm_serialize_header(ofp.oxm_from_user_header(field), buffer, 0)
    return bytes(buffer)


def padded(length: int) -> int:
    """OpenFlow aligns most structures to eight bytes."""
    return (length + 7) & ~7

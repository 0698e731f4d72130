"""OpenFlow actions as bytes, so that a list of them is a concatenation and a rule is a value.

They are named as `ovs-actions(7)` names them. What os-ken lacks or gets wrong is packed by hand.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from tpm.ovs.codec import field_header, ofp, padded, parser

_NICIRA = 0x00002320
_BUNDLE, _BUNDLE_LOAD, _CLONE, _LEARN2, _ENCAP, _DECAP = 12, 13, 42, 45, 46, 47
_FIRST_LIVE, _HIGHEST_RANDOM_WEIGHT, _FIVE_TUPLE, _PORT_NUMBERS = 0, 1, 3, 2

ETHERNET = 0x0_0000
NSH = 0x1_894F
_NEXT_PROTOCOL = 0x0_FFFE

_DELETE_LEARNED, _WRITE_RESULT = 1 << 1, 1 << 2


class Bits(NamedTuple):
    """Some bits of a field, counted from its lowest."""

    field: str
    start: int
    width: int

    @property
    def mask(self) -> int:
        return (1 << self.width) - 1 << self.start

    def holding(self, value: int) -> dict[str, tuple[int, int]]:
        """The match for these bits having `value`."""
        return {self.field: (self.put(value), self.mask)}

    def bit(self, number: int) -> "Bits":
        return Bits(self.field, self.start + number, 1)

    def put(self, value: int) -> int:
        return value << self.start

    def get(self, whole_field: int) -> int:
        return (whole_field & self.mask) >> self.start


def output(port: int) -> bytes:
    return _pack(parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER))


def to_controller(max_bytes: int = ofp.OFPCML_NO_BUFFER) -> bytes:
    return _pack(parser.OFPActionOutput(ofp.OFPP_CONTROLLER, max_bytes))


def group(group_id: int) -> bytes:
    return _pack(parser.OFPActionGroup(group_id))


def meter(meter_id: int) -> bytes:
    return struct.pack("!HHI", ofp.OFPAT_METER, 8, meter_id)


def bundle(ports: Sequence[int], *, hashed: bool = False, into: Bits | None = None) -> bytes:
    """Output to the first of the ports that is live, or to a live one by the flow's hash.

    With `into`, load that port's number instead.
    """
    algorithm = _HIGHEST_RANDOM_WEIGHT if hashed else _FIRST_LIVE
    body = struct.pack("!HHHIH", algorithm, _FIVE_TUPLE, 0, _PORT_NUMBERS, len(ports))
    if into:
        body += (into.start << 6 | into.width - 1).to_bytes(2) + field_header(into.field)
    body = body.ljust(22, b"\0") + struct.pack(f"!{len(ports)}H", *ports)
    return _nicira(_BUNDLE_LOAD if into else _BUNDLE, body)


def resubmit(table: int) -> bytes:
    """Run a table as a subroutine; a miss there does nothing."""
    return _pack(parser.NXActionResubmitTable(table_id=table))


def set_field(**fields: Any) -> bytes:
    return b"".join(_pack(parser.OFPActionSetField(**{k: v})) for k, v in fields.items())


def load(target: Bits, value: int) -> bytes:
    """Set some bits of a field that can be masked."""
    return set_field(**target.holding(value))


def move(source: Bits, target: Bits) -> bytes:
    assert source.width == target.width
    body = struct.pack("!HHH2x", source.width, source.start, target.start)
    body += field_header(source.field) + field_header(target.field)
    length = padded(4 + len(body))
    return (struct.pack("!HH", ofp.OFPAT_COPY_FIELD, length) + body).ljust(length, b"\0")


def push_vlan(ethertype: int = 0x8100) -> bytes:
    return _pack(parser.OFPActionPushVlan(ethertype))


def pop_vlan() -> bytes:
    return _pack(parser.OFPActionPopVlan())


def encap(packet_type: int) -> bytes:
    return _nicira(_ENCAP, struct.pack("!HI", 0, packet_type))


def decap() -> bytes:
    return _nicira(_DECAP, struct.pack("!2xI", _NEXT_PROTOCOL))


def recirculate() -> bytes:
    """Have the datapath parse the frame again, and look the rest of its way up as another flow.

    OVS has no action for this alone, but does it whenever it takes an NSH header off. This is for
    the userspace datapath: the kernel's pops only a header that the frame arrived with.
    """
    return encap(NSH) + decap()


def clone(actions: bytes) -> bytes:
    """Run `actions` on a copy of the packet."""
    return _nicira(_CLONE, bytes(6) + actions)


def learn(
    table: int,
    *,
    matching: Mapping[Bits, Bits | int],
    loading: Mapping[Bits, Bits | int],
    cookie: int,
    priority: int = 1,
    hard_s: int = 0,
    limit: int = 0,
    result: Bits | None = None,
) -> bytes:
    """Add a rule whose match and loads take constants, or bits of the packet in hand.

    At most `limit` rules have this cookie, and the bit `result` tells whether there was room. OVS
    deletes them when no action that learns with this cookie is left.
    """
    flags = _DELETE_LEARNED | (_WRITE_RESULT if result else 0)
    head = struct.pack("!HHHQHBxHH", 0, hard_s, priority, cookie, flags, table, 0, 0)
    head += struct.pack("!IH2x", limit, result.start if result else 0)
    if result:
        head += field_header(result.field)
    specs = [*_specs(parser.NXFlowSpecMatch, matching), *_specs(parser.NXFlowSpecLoad, loading)]
    return _nicira(_LEARN2, head + b"".join(specs))


def _specs(kind: Any, sources: Mapping[Bits, Bits | int]) -> Iterable[bytes]:
    for target, source in sources.items():
        origin = source if isinstance(source, int) else (source.field, source.start)
        yield bytes(kind(origin, (target.field, target.start), target.width).serialize())


def _nicira(subtype: int, body: bytes) -> bytes:
    length = padded(10 + len(body))
    head = struct.pack("!HHIH", ofp.OFPAT_EXPERIMENTER, length, _NICIRA, subtype)
    return (head + body).ljust(length, b"\0")


def _pack(action: Any) -> bytes:
    buffer = bytearray()
    action.serialize(buffer, 0)
    return bytes(buffer)

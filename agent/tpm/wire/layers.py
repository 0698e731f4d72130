"""The Scapy layers that define the wire format. docs/wire-format.md draws them.

    Ether / Data / Ether    a tenant's frame on its way between hosts
    Ether / Signal          a probe, a query or a failure notification, with `Record`s

A route here is what the switches read: a port address without the host's own leading port.
"""

import secrets
from collections.abc import Sequence
from typing import Any, ClassVar

from scapy.fields import (
    AnyField,
    BitField,
    ByteEnumField,
    ByteField,
    ConditionalField,
    Field,
    FieldLenField,
    IntField,
    PacketListField,
    ShortField,
    XLongField,
    XNBytesField,
)
from scapy.layers.l2 import Ether
from scapy.packet import Packet, bind_layers

from tpm.wire.format import (
    ADDRESS_BITS,
    DATA_ETHERTYPE,
    HOP_LIMIT,
    MAX_RECORDS,
    ROUTE_PORTS,
    SIGNAL_ETHERTYPE,
    VERSION,
    Kind,
    SignalKind,
)


class _RouteField(Field[list[int], bytes]):
    """Twelve bytes, shown as the list of ports without the zeros that fill it up."""

    islist = 1

    def __init__(self, name: str) -> None:
        super().__init__(name, [], f"{ROUTE_PORTS}s")

    def i2m(self, pkt: Packet | None, x: list[int] | None) -> bytes:
        if len(x or ()) > ROUTE_PORTS:
            raise ValueError(f"a route holds {ROUTE_PORTS} ports at most")
        return bytes(x or ())

    def m2i(self, pkt: Packet | None, x: bytes) -> list[int]:
        return list(x[: max(pkt.ports_left if pkt else 0, len(x.rstrip(b"\0")))])


def _is_addressed(header: Packet) -> bool:
    return bool(header.kind == Kind.ADDRESSED)


class Data(Packet):
    """An NSH header of metadata type 1 (RFC 8300), with its fields named for what they carry."""

    name = "TPM data"
    fields_desc: ClassVar[list[AnyField]] = [
        BitField("nsh_version", 0, 2),
        BitField("nsh_flags", 0, 2),
        BitField("hop_limit", HOP_LIMIT, 6),
        BitField("nsh_words", 6, 6),
        ByteField("metadata_type", 1),
        ByteField("next_protocol", 3),  # Ethernet
        # The service path identifier and the service index.
        ByteField("version", VERSION),
        ByteEnumField("kind", Kind.UNICAST.value, {k.value: k.name.lower() for k in Kind}),
        ByteField("spare", 0),
        ByteField("ports_left", None),
        # The first three context words.
        ConditionalField(_RouteField("ports"), lambda header: not _is_addressed(header)),
        ConditionalField(XNBytesField("src_address", 0, ADDRESS_BITS // 8), _is_addressed),
        ConditionalField(XNBytesField("dst_address", 0, ADDRESS_BITS // 8), _is_addressed),
        # The fourth.
        BitField("elephant", 0, 1),
        BitField("spare_bits", 0, 3),
        BitField("flow_id", 0, 16),
        BitField("vlan", 0, 12),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.ports_left is None:
            pkt = pkt[:7] + bytes([len(self.ports or ())]) + pkt[8:]
        return pkt + pay

    def mysummary(self) -> str:
        if _is_addressed(self):
            way = f"{self.src_address:012x} > {self.dst_address:012x}"
        else:
            way = f"route {_listed(self.ports)}"
        mark = f" elephant {self.flow_id}" if self.elephant else ""
        return f"{self.sprintf('%Data.kind%')} {way} vlan {self.vlan}{mark}"

    def _do_summary(self) -> tuple[int, str, list[Any]]:
        # Scapy would summarise only the innermost layer, the tenant's, and so hide the route.
        _, inner, needed = self.payload._do_summary()
        return 1, " / ".join(filter(None, [self.mysummary(), inner])), needed


class Record(Packet):
    """The sender names a port, and the switch that reads the record stamps that port's state.

    The switch then sends the frame out by that port, unless `stay` tells it to read on.
    """

    name = "TPM record"
    fields_desc: ClassVar[list[AnyField]] = [
        ByteField("port", 0),
        BitField("spare_bits", 0, 7),
        BitField("stay", 0, 1),
        ShortField("switch", 0),
        ByteField("percent", 0),
        ByteField("spare", 0),
        ShortField("elephants", 0),
        IntField("queue_bytes", 0),
        IntField("rate_kbps", 0),
    ]

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class Signal(Packet):
    """A source-routed frame that collects stamps. `cursor` is the first record without one."""

    name = "TPM signal"
    fields_desc: ClassVar[list[AnyField]] = [
        ByteField("version", VERSION),
        ByteEnumField(
            "kind", SignalKind.PROBE.value, {k.value: k.name.lower() for k in SignalKind}
        ),
        FieldLenField("count", None, count_of="records", fmt="B"),
        ByteField("cursor", 0),
        ShortField("path_index", 0),
        ShortField("spare", 0),
        XLongField("nonce", 0),
        PacketListField("records", [], Record, count_from=lambda pkt: pkt.count, max_count=255),
    ]

    def hashret(self) -> bytes:
        return int(self.nonce).to_bytes(8)

    def answers(self, other: Packet) -> int:
        """A reply is its own request, returned to the sender with every record stamped."""
        return (
            isinstance(other, Signal)
            and (self.kind, self.nonce) == (other.kind, other.nonce)
            and self.cursor == len(other.records) > other.cursor
        )

    def mysummary(self) -> str:
        route = _listed([record.port for record in self.records if not record.stay])
        stamped = f"{self.cursor}/{len(self.records)} stamped"
        return f"{self.sprintf('%Signal.kind%')} {self.nonce:#x} route {route} {stamped}"


bind_layers(Ether, Data, type=DATA_ETHERTYPE)
bind_layers(Data, Ether, next_protocol=3)
bind_layers(Ether, Signal, type=SIGNAL_ETHERTYPE)


def encapsulate(
    frame: bytes | Packet, source: str, destination: str, route: Sequence[int] = (), **fields: Any
) -> Packet:
    """Wrap a tenant's untagged frame as the host at the outer address `source` does.

    `fields` are those of `Data`: `kind`, `vlan`, `flow_id`, `elephant`, and so on.
    """
    return Ether(src=source, dst=destination) / Data(ports=list(route), **fields) / frame


def probe(source: str, route: Sequence[int], **fields: Any) -> Packet:
    """A probe from the host at the outer address `source`. Its nonce is random unless given."""
    return _signal(source, [Record(port=port) for port in route], fields)


def query(
    source: str, there: Sequence[int], ports: Sequence[int], back: Sequence[int], **fields: Any
) -> Packet:
    """A query for the state of `ports`, at the switch to which the route `there` leads."""
    records = [
        *(Record(port=port) for port in there),
        *(Record(port=port, stay=1) for port in ports),
        *(Record(port=port) for port in back),
    ]
    return _signal(source, records, {"kind": SignalKind.QUERY} | fields)


def _signal(source: str, records: list[Record], fields: dict[str, Any]) -> Packet:
    if len(records) > MAX_RECORDS:
        raise ValueError(f"{len(records)} records do not fit a frame, which holds {MAX_RECORDS}")
    fields = {"nonce": secrets.randbits(64)} | fields
    return Ether(src=source, dst=source) / Signal(records=records, **fields)


def _listed(ports: Sequence[int]) -> str:
    return ",".join(map(str, ports)) or "-"

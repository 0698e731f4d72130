"""What a frame is and says, with the names of a topology if there is one. Any bytes will do."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import scapy.layers.inet
import scapy.layers.inet6  # noqa: F401  (with these, Scapy sees into tenants' frames)
from scapy.layers.l2 import Ether

from tpm.errors import InputError
from tpm.topology import Port, Topology
from tpm.topology.addressing import AddressPair, addressing_of, format_address
from tpm.wire.explain_tunnel import explain_tunnel
from tpm.wire.explanation import ExplainedHop, Explanation
from tpm.wire.format import (
    BROADCAST_MAC,
    DATA_ETHERTYPE,
    FLOOD_PORT,
    LOCATOR_PREFIX,
    MAX_RECORDS,
    OVERHEAD_BYTES,
    RATE_UNIT_BPS,
    ROUTE_PORTS,
    SIGNAL_ETHERTYPE,
    VERSION,
    Kind,
    Locator,
    SignalKind,
)
from tpm.wire.layers import Data, Record, Signal
from tpm.wire.notifications import read_notification
from tpm.wire.trees import Prefix, TreeKind, TreeSignal, read_tree_signal

_ETHERNET_BYTES = 14
_SIGNAL_BYTES = len(Signal())
_RECORD_BYTES = len(Record())
_NSH_FORMAT = ("nsh_version", "nsh_words", "metadata_type", "next_protocol", "version")


def explain(frame: bytes, topology: Topology | None = None) -> Explanation:
    if len(frame) < _ETHERNET_BYTES:
        return _truncated(frame, _ETHERNET_BYTES, "an Ethernet header")
    ethertype = int.from_bytes(frame[12:_ETHERNET_BYTES])
    if ethertype == DATA_ETHERTYPE:
        return _data(frame, topology)
    if (signal := read_tree_signal(frame)) and signal.kind in list(TreeKind):
        return _tree_signal(frame, signal, topology)
    if ethertype == SIGNAL_ETHERTYPE:
        return _signal(frame, topology)
    return explain_tunnel(frame) or Explanation("foreign", _summary(frame))


def _truncated(frame: bytes, needed: int, what: str) -> Explanation:
    return Explanation("truncated", f"{len(frame)} bytes, where {what} takes {needed}")


def _summary(frame: bytes) -> str:
    if len(frame) < _ETHERNET_BYTES:
        return f"{len(frame)} bytes"
    try:
        text = Ether(frame).summary()
    except Exception:  # Scapy's layers fail in ways of their own on bytes that are not theirs
        return f"Ether type 0x{frame[12:_ETHERNET_BYTES].hex()}, which Scapy cannot read"
    return "".join(char if char.isprintable() else "?" for char in text)


def _data(frame: bytes, topology: Topology | None) -> Explanation:
    if len(frame) < OVERHEAD_BYTES:
        return _truncated(frame, OVERHEAD_BYTES, "a data header")
    header, ours = Data(frame[_ETHERNET_BYTES:OVERHEAD_BYTES]), Data()
    for name in _NSH_FORMAT:
        if getattr(header, name) != getattr(ours, name):
            return Explanation("foreign", f"NSH whose {name} is {getattr(header, name)}")
    if header.ports_left > ROUTE_PORTS:
        return Explanation("malformed", f"{header.ports_left} ports left, of {ROUTE_PORTS} at most")
    source, destination = _host(frame[6:12], topology), _host(frame[:6], topology)
    fields = {"source": source, "destination": destination}
    fields |= {name: getattr(header, name) for name in ("hop_limit", "vlan", "flow_id")}
    if header.kind == Kind.ADDRESSED:
        pair = AddressPair(header.src_address, header.dst_address)
        way = "addresses " + " > ".join(map(format_address, pair)) + _path_of(pair, topology)
        extra: dict[str, Any] = {"addresses": list(map(format_address, pair))}
    else:
        route = header.ports[: header.ports_left]
        way = "route " + (",".join("down" if n == FLOOD_PORT else str(n) for n in route) or "spent")
        extra = {"route": route}
    tenant = _summary(frame[OVERHEAD_BYTES:])
    mark = f", elephant {header.flow_id}" if header.elephant else ""
    return Explanation(
        header.sprintf("%Data.kind%"),
        f"{source} > {destination}, {way}, hop limit {header.hop_limit}, "
        f"VLAN {header.vlan}{mark}: {tenant}",
        fields | extra | {"elephant": bool(header.elephant), "tenant": tenant},
    )


def _path_of(pair: AddressPair, topology: Topology | None) -> str:
    try:
        path = topology and addressing_of(topology).path(pair)
    except InputError:
        return ""
    return f" ({path})" if path else ""


def _signal(frame: bytes, topology: Topology | None) -> Explanation:
    start = _ETHERNET_BYTES + _SIGNAL_BYTES
    if len(frame) < start:
        return _truncated(frame, start, "a signalling header")
    version, _, count, cursor = frame[_ETHERNET_BYTES : _ETHERNET_BYTES + 4]
    if version != VERSION:
        return Explanation("foreign", f"signalling of version {version}, or another experiment's")
    if not cursor <= count <= MAX_RECORDS:
        return Explanation("malformed", f"signalling at record {cursor} of {count}")
    end = start + count * _RECORD_BYTES
    if len(frame) < end:
        return _truncated(frame, end, f"signalling with {count} records")
    header = Signal(frame[_ETHERNET_BYTES:end])
    source, payload = _host(frame[6:12], topology), frame[end:]
    first = topology.tor_of(source) if topology and source in topology else None
    summary = f"from {source}, nonce {header.nonce:016x}, {cursor} of {count} records stamped"
    return Explanation(
        header.sprintf("%Signal.kind%"),
        summary + _payload(header.kind, payload, topology),
        {
            "source": source,
            "nonce": f"{header.nonce:016x}",
            "path_index": header.path_index,
            "payload": payload.hex(),
        },
        tuple(_hops(header, first, topology)),
    )


def _payload(kind: int, payload: bytes, topology: Topology | None) -> str:
    if topology and kind == SignalKind.NEWS:
        with suppress(ValueError):
            notification = read_notification(topology, payload)
            link = f"{notification.port.node} - {topology.peer(notification.port).node}"
            return f": {notification.finder} found {link} to lose {notification.loss:.0%}"
    return f", then {len(payload)} bytes" if any(payload) else ""


def _tree_signal(frame: bytes, signal: TreeSignal, topology: Topology | None) -> Explanation:
    def host(address: bytes) -> str:
        """Each of the trees' prefixes is followed by a locator."""
        return _host(Prefix.HOST.to_bytes(3) + address[3:], topology)

    destination, source = frame[:6], frame[6:12]
    summary = {
        TreeKind.ANNOUNCEMENT: f"{source.hex(':')} is on {host(destination)}",
        TreeKind.ROLL_CALL: f"from {host(source)}",
        TreeKind.ECHO: f"{host(source)} > {host(destination)}, nonce {signal.nonce:016x}",
    }
    kind = TreeKind(signal.kind)
    return Explanation(
        kind.name.lower(), f"{summary[kind]}, tree {signal.tree}", {"tree": signal.tree}
    )


def _hops(header: Signal, switch: str | None, topology: Topology | None) -> Iterable[ExplainedHop]:
    """A stamp says which switch it was. Beyond the stamps, the topology says which it will be."""
    for index, record in enumerate(header.records):
        state: tuple[Any, ...] = ()
        if index < header.cursor:
            names = topology.switches if topology else ()
            switch = names[record.switch] if record.switch < len(names) else f"#{record.switch}"
            metered = (record.rate_kbps * RATE_UNIT_BPS, record.percent / 100, record.queue_bytes)
            state = (*(metered if record.rate_kbps else (None,) * 3), record.elephants)
        to = None
        if topology and switch and switch in topology and record.port in topology.peers(switch):
            to = topology.peer(Port(switch, record.port)).node
        yield ExplainedHop(switch, record.port, to, bool(record.stay), *state)
        if not record.stay:
            switch = to


def _host(address: bytes, topology: Topology | None) -> str:
    mac = address.hex(":")
    if int.from_bytes(address[:3]) != LOCATOR_PREFIX:
        return {BROADCAST_MAC: "all", "00:00:00:00:00:00": "?"}.get(mac, mac)
    locator = Locator.unpack(int.from_bytes(address))
    return (topology and locator.host(topology)) or f"#{locator.tor}:{locator.port}"

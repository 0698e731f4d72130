"""Reading what switches tell a controller.

os-ken's parsers are not used for lists: they loop for ever on an entry whose length is 0, and one
broken switch must not stop the others. Whatever is malformed raises `Disconnected`.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tpm.manager.controller.monitor import Counter, TableCounters
from tpm.ovs import codec
from tpm.ovs.codec import HEADER, ofp
from tpm.ovs.dumps import entries
from tpm.ovs.openflow import Disconnected, OpenFlowConnection, packet_in_frame

# The port, its age in whole seconds, and the bytes it has sent.
_PORT_STATISTICS = struct.Struct("!4xII28xQ")
_UNKNOWN_COUNT = 2**64 - 1
_UNKNOWN_AGE = 2**32 - 1


class PortDescription(NamedTuple):
    number: int
    """OpenFlow's, which counts from 1."""
    mac: str
    up: bool
    rate_bps: int | None


class PacketIn(NamedTuple):
    table: int
    in_port: int
    frame: bytes


class Output(NamedTuple):
    """The first action of a rule or bucket, if it is an output or a group."""

    port: int | None = None
    group: int | None = None


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except (struct.error, LookupError, ValueError, AssertionError):
        raise Disconnected(f"the switch sent a malformed {what}") from None


async def datapath_id(connection: OpenFlowConnection) -> int:
    reply = (await connection.request(codec.message(ofp.OFPT_FEATURES_REQUEST)))[-1]
    with _reading("description of itself"):
        kind, identity, auxiliary = struct.unpack_from("!xB6xQ5xB", reply)
    if kind != ofp.OFPT_FEATURES_REPLY or auxiliary:
        raise Disconnected("the switch did not open a main connection")
    return int(identity)


async def describe_ports(connection: OpenFlowConnection) -> list[PortDescription]:
    body = await connection.multipart(ofp.OFPMP_PORT_DESC, struct.pack("!I4x", ofp.OFPP_ANY))
    ports = []
    while body:
        port, length = _port(body)
        ports.append(port)
        body = body[length:]
    return ports


def port_status(message: bytes) -> PortDescription:
    port, _ = _port(message[HEADER.size + 8 :])
    return port._replace(up=False) if message[HEADER.size] == ofp.OFPPR_DELETE else port


def _port(data: bytes) -> tuple[PortDescription, int]:
    with _reading("port description"):
        number, length, mac, config, state = struct.unpack_from("!IH2x6s18xII", data)
        if length < 40:
            raise ValueError(length)
        ethernet = _properties(data[40:length]).get(ofp.OFPPDPT_ETHERNET, bytes(28))
        (kbps,) = struct.unpack_from("!24xI", ethernet)
    up = not (config & ofp.OFPPC_PORT_DOWN or state & ofp.OFPPS_LINK_DOWN)
    return PortDescription(number, mac.hex(":"), up, kbps * 1000 or None), length


def _properties(data: bytes) -> dict[int, bytes]:
    found = {}
    while data:
        kind, length = struct.unpack_from("!HH", data)
        if length < 4:
            raise ValueError(length)
        found[kind], data = data[:length], data[codec.padded(length) :]
    return found


def packet_in(message: bytes) -> PacketIn:
    with _reading("packet-in"):
        in_port = match_fields(message[24:])["in_port"]
        if not isinstance(in_port, int):
            raise ValueError(in_port)
        return PacketIn(message[15], in_port, packet_in_frame(message))


def expired_cookie(message: bytes) -> int | None:
    """Of the rule in a flow-removed message, unless it is the controller that removed it."""
    with _reading("flow-removed message"):
        reason, cookie = struct.unpack_from("!xB6xQ", message, HEADER.size)
    return None if reason in (ofp.OFPRR_DELETE, ofp.OFPRR_GROUP_DELETE) else int(cookie)


async def count_ports(connection: OpenFlowConnection) -> dict[int, Counter]:
    """What each port has sent, by OpenFlow's numbers."""
    body = await connection.multipart(ofp.OFPMP_PORT_STATS, struct.pack("!I4x", ofp.OFPP_ANY))
    with _reading("list of port statistics"):
        rows = [_PORT_STATISTICS.unpack_from(body[start:end]) for start, end in entries(body)]
    return {
        number: Counter(sent, None if age_s == _UNKNOWN_AGE else age_s + 1)
        for number, age_s, sent in rows
        if sent != _UNKNOWN_COUNT
    }


async def count_tables(connection: OpenFlowConnection) -> dict[int, TableCounters]:
    """Of the tables that hold rules."""
    body = await connection.multipart(ofp.OFPMP_TABLE_STATS)
    with _reading("list of table statistics"):
        rows = struct.iter_unpack("!B3xIQQ", body)
        return {table: TableCounters(*counts) for table, *counts in rows if counts[0]}


async def describe_groups(connection: OpenFlowConnection) -> dict[int, list[tuple[Output, int]]]:
    """Each group's buckets, with their weights."""
    body = await connection.multipart(ofp.OFPMP_GROUP_DESC, struct.pack("!I4x", ofp.OFPG_ALL))
    groups = {}
    with _reading("list of groups"):
        for start, end in entries(body):
            group = body[start:end]
            buckets = group[16 : 16 + int.from_bytes(group[8:10])]
            groups[int.from_bytes(group[4:8])] = [
                _bucket(buckets[first:last]) for first, last in entries(buckets)
            ]
    return groups


def _bucket(bucket: bytes) -> tuple[Output, int]:
    actions_end = 8 + int.from_bytes(bucket[2:4])
    weight = _properties(bucket[actions_end:]).get(ofp.OFPGBPT_WEIGHT, b"")[4:6]
    return _output(bucket[8:actions_end]), int.from_bytes(weight)


def first_output(instructions: bytes) -> Output:
    with _reading("rule"):
        return _output(_properties(instructions).get(ofp.OFPIT_APPLY_ACTIONS, b"")[8:])


def _output(actions: bytes) -> Output:
    kind, target = struct.unpack_from("!H2xI", actions) if actions else (None, None)
    if kind == ofp.OFPAT_OUTPUT:
        return Output(port=target)
    return Output(group=target) if kind == ofp.OFPAT_GROUP else Output()


def match_fields(packed: bytes) -> dict[str, Any]:
    try:
        return codec.read_match(packed)
    except Exception:  # os-ken raises that very class
        raise Disconnected("the switch sent a malformed match") from None

"""Reading a switch's rules and their counters.

This is the agent's hot loop. os-ken takes a hundred times as long over it as `struct` does, so the
match and the instructions stay packed.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from tpm.ovs import codec
from tpm.ovs.codec import ofp, padded
from tpm.ovs.openflow import Disconnected, OpenFlowConnection

# ofp_flow_desc as far as the length of its match.
_DESCRIPTION = struct.Struct("!H2xBxH8xQ2xH")
_MATCH_OFFSET = 24
# Its statistics as OVS writes them: duration, idle time, packets, bytes.
_STATISTICS = struct.Struct("!2xH4xII4x8x4xQIQ")
_BYTE_COUNT_HEADER = 0x8002_0A08


class Installed(NamedTuple):
    table: int
    priority: int
    cookie: int
    match: bytes
    instructions: bytes
    age_s: float
    packet_count: int
    byte_count: int


async def dump_rules(
    connection: OpenFlowConnection,
    table: int = ofp.OFPTT_ALL,
    cookie: int = 0,
    cookie_mask: int = 0,
) -> list[Installed]:
    query = struct.pack("!B3xII4xQQ", table, ofp.OFPP_ANY, ofp.OFPG_ANY, cookie, cookie_mask)
    return read_rules(await connection.multipart(ofp.OFPMP_FLOW_DESC, query + _ANY))


async def dump_group_ids(connection: OpenFlowConnection) -> set[int]:
    body = await connection.multipart(ofp.OFPMP_GROUP_DESC, struct.pack("!I4x", ofp.OFPG_ALL))
    return {int.from_bytes(body[start + 4 : start + 8]) for start, _ in entries(body)}


def read_rules(body: bytes) -> list[Installed]:
    rules = []
    try:
        for start, end in entries(body):
            _, table, priority, cookie, match_length = _DESCRIPTION.unpack_from(body, start)
            middle = start + _MATCH_OFFSET + padded(match_length)
            length, seconds, nanoseconds, packets, header, octets = _STATISTICS.unpack_from(
                body, middle
            )
            if header != _BYTE_COUNT_HEADER:
                raise Disconnected("the switch's flow statistics are not laid out as OVS's are")
            match, instructions = (
                body[start + _MATCH_OFFSET : middle],
                body[middle + padded(length) : end],
            )
            age_s = seconds + nanoseconds / 1e9
            rules.append(
                Installed(table, priority, cookie, match, instructions, age_s, packets, octets)
            )
    except struct.error:
        raise Disconnected("the switch sent truncated flow statistics") from None
    return rules


def entries(body: bytes) -> Iterator[tuple[int, int]]:
    """The bounds of consecutive entries that each begin with their length."""
    start = 0
    while start < len(body):
        end = start + int.from_bytes(body[start : start + 2])
        if not start + 8 <= end <= len(body):
            raise Disconnected("the switch sent an entry of an impossible length")
        yield start, end
        start = end


_ANY = codec.match()

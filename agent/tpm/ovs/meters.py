"""OpenFlow meters as values, and reading them back from a switch."""

import struct
from dataclasses import dataclass

from tpm.ovs import codec
from tpm.ovs.codec import ofp
from tpm.ovs.dumps import entries
from tpm.ovs.openflow import OpenFlowConnection

_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
_MAX_KILOBITS = 0xFFFF_FFFF
_ALL_METERS = struct.pack("!I4x", ofp.OFPM_ALL)
# ofp_meter_stats with one band: the meter's id, and the packets that the band dropped.
_STATISTICS = struct.Struct("!I36xQ8x")


@dataclass(frozen=True)
class Meter:
    """A token bucket that drops what exceeds its rate."""

    id: int
    rate_bps: int
    burst_bits: int

    @property
    def description(self) -> bytes:
        """Its flags, id and band, as they are both sent to a switch and dumped by it."""
        kilobits = (min(max(n // 1000, 1), _MAX_KILOBITS) for n in (self.rate_bps, self.burst_bits))
        return struct.pack("!HIHHII4x", _FLAGS, self.id, ofp.OFPMBT_DROP, 16, *kilobits)

    def add(self) -> bytes:
        return _meter_mod(ofp.OFPMC_ADD, self.description)

    def modify(self) -> bytes:
        return _meter_mod(ofp.OFPMC_MODIFY, self.description)


def delete_meter(meter_id: int) -> bytes:
    """The switch also deletes the rules that use the meter."""
    return _meter_mod(ofp.OFPMC_DELETE, struct.pack("!2xI", meter_id))


async def dump_meters(connection: OpenFlowConnection) -> dict[int, bytes]:
    """The `description` of each meter, by its id."""
    body = await connection.multipart(ofp.OFPMP_METER_DESC, _ALL_METERS)
    return {int.from_bytes(body[a + 4 : a + 8]): body[a + 2 : b] for a, b in entries(body)}


async def dump_drops(connection: OpenFlowConnection) -> dict[int, int]:
    """How many packets each meter with one band has dropped, by its id."""
    body = await connection.multipart(ofp.OFPMP_METER_STATS, _ALL_METERS)
    drops, start = {}, 0
    while start + _STATISTICS.size <= len(body):
        meter_id, dropped = _STATISTICS.unpack_from(body, start)
        drops[meter_id] = dropped
        start += max(int.from_bytes(body[start + 4 : start + 6]), 8)
    return drops


async def change_meters(connection: OpenFlowConnection, messages: list[bytes]) -> None:
    """A bundle cannot hold meters, so they are changed one by one."""
    if messages:
        await connection.request(*messages, codec.message(ofp.OFPT_BARRIER_REQUEST))


def _meter_mod(command: int, description: bytes) -> bytes:
    return codec.message(ofp.OFPT_METER_MOD, command.to_bytes(2) + description)

"""The numbers of the wire format, for code that writes OVS rules or switch entries.

docs/wire-format.md draws the frames, and the Scapy layers of this package define them.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Self

from tpm.errors import InputError
from tpm.topology import Port, Topology

VERSION = 1

DATA_ETHERTYPE = 0x894F  # NSH
SIGNAL_ETHERTYPE = 0x88B5  # IEEE 802's first local experimental type
OVERHEAD_BYTES = 38  # an Ethernet header, and NSH with metadata type 1

ROUTE_PORTS = 12
FLOOD_PORT = 255  # every downward port
HOP_LIMIT = 63  # what OVS puts into a new NSH header

BROADCAST_MAC = "ff:ff:ff:ff:ff:ff"
LOCATOR_PREFIX = 0x0A_74_70  # locally administered, unicast

# NSH's fourth context word, from its lowest bit: VLAN (12), flow id (16), spare (3), elephant (1).
FLOW_ID_SHIFT = 12
ELEPHANT_MARK = 1 << 31

ADDRESS_BITS = 48  # of each of the two hierarchical addresses that can take the route's place

MAX_RECORDS = 90  # in a signalling frame, which then still fits an MTU of 1500
RATE_UNIT_BPS = 1000  # a record gives its port's rate in these


class Kind(IntEnum):
    """What a data frame is."""

    UNICAST = 1
    BROADCAST = 2
    BOUNCE = 3  # a unicast frame sent back, because its tenant is not known where it arrived
    ADDRESSED = 4  # a unicast frame that a pair of hierarchical addresses steers, not a route


class SignalKind(IntEnum):
    """What a signalling frame is to hosts. Switches treat all kinds alike."""

    PROBE = 1
    QUERY = 2
    NEWS = 3


def service_path(kind: int) -> int:
    """NSH's service path identifier: the format's version, the kind, and a spare byte."""
    return VERSION << 16 | kind << 8


def pack_route(ports: Sequence[int]) -> int:
    """The route as a 96-bit number whose highest byte is the first switch's port."""
    return int.from_bytes(bytes(ports).ljust(ROUTE_PORTS, b"\0"))


def pack_addresses(source: int, destination: int) -> int:
    """The 96-bit number that stands in the route's place in an `ADDRESSED` frame."""
    return source << ADDRESS_BITS | destination


class Locator(NamedTuple):
    """Where a host is cabled, as its outer Ethernet address tells: a ToR's id and a port."""

    tor: int
    port: int

    @classmethod
    def of(cls, topology: Topology, host: str, uplink: int = 0) -> Self:
        tor, port = topology.peer(Port(host, uplink)) if uplink else topology.attachment(host)
        return cls(topology.switch_index[tor], port)

    @classmethod
    def unpack(cls, bits: int) -> Self:
        return cls(bits >> 8 & 0xFFFF, bits & 0xFF)

    def host(self, topology: Topology) -> str | None:
        """The host that is cabled there, if one is."""
        try:
            node = topology.peer(Port(topology.switches[self.tor], self.port)).node
        except LookupError:
            return None
        return node if topology.is_host(node) else None

    @property
    def bits(self) -> int:
        return self.tor << 8 | self.port

    @property
    def mac(self) -> str:
        return (LOCATOR_PREFIX << 24 | self.bits).to_bytes(6).hex(":")


def require_addressable(topology: Topology) -> None:
    """Refuse a graph whose ports, switches or distances do not fit the header."""
    topology.require_connected()
    if len(topology.switches) > 0xFFFF:
        raise InputError("a locator can name 65,535 switches at most", topology.name)
    for switch in topology.switches:
        if (port := max(topology.peers(switch))) >= FLOOD_PORT:
            cause = f"{switch} has a port {port}; port addresses reach {FLOOD_PORT - 1} at most"
            raise InputError(cause, topology.name)
    for tor in topology.tors:
        distances = topology.distances([tor])
        farthest = max(topology.tors, key=distances.__getitem__)
        if distances[farthest] >= ROUTE_PORTS:
            cause = f"{tor} to {farthest} takes {distances[farthest] + 1} switches"
            raise InputError(f"{cause}; a route holds {ROUTE_PORTS}", topology.name)
        if 2 * distances[farthest] < ROUTE_PORTS:
            break  # every other pair is close enough by way of this ToR

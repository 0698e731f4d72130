"""The probes of the overlay datapath, as the agent packs them.

`tpm.wire.tunnel` defines them in Scapy, and a test holds the two equal.
"""

import struct
from enum import IntEnum, IntFlag

from tpm.wire.format import SIGNAL_ETHERTYPE

VERSION = 1
VXLAN_PORTS = (4789, 8472)
"""The standard's, and the one that Linux takes by default."""
GENEVE_PORTS = (6081,)
SEEN_PROBES = 64
"""An echo tells which of this many latest requests have arrived."""
MAX_HOPS = 16
"""A trace is padded by as many bytes as its TTL, which is this at most."""
INNER_DESTINATION = "01:80:c2:00:00:0e"
"""No bridge forwards it, should a probe ever get past a host that has a network with VNI 0."""
INNER_SOURCE = "02:00:00:00:00:00"


class TunnelKind(IntEnum):
    VXLAN = 1
    GENEVE = 2


class ProbeKind(IntEnum):
    REQUEST = 16
    ECHO = 17


class ProbeFlag(IntFlag):
    WANTS_ECHO = 1
    URGENT = 2
    REPORT_DEPARTURE = 4


_INNER_ETHERNET = bytes.fromhex(
    f"{INNER_DESTINATION}{INNER_SOURCE}{SIGNAL_ETHERTYPE:04x}".replace(":", "")
)
_HEADERS = {
    TunnelKind.VXLAN: bytes.fromhex("0800000000000000") + _INNER_ETHERNET,
    TunnelKind.GENEVE: bytes.fromhex("0000655800000000") + _INNER_ETHERNET,
}
_REQUEST = struct.Struct("!BBBxHHI4xQ8s8x")

UDP_BYTES = 8 + len(_HEADERS[TunnelKind.VXLAN]) + _REQUEST.size
"""The UDP length of a probe with no padding."""


def pack_request(
    kind: TunnelKind, flags: int, port: int, echo_port: int, sequence: int, nonce: int, key: bytes
) -> bytes:
    """The UDP payload. The host's tc program checks `key`, and puts the time in its place."""
    fields = VERSION, ProbeKind.REQUEST, flags, port, echo_port, sequence, nonce, key
    return _HEADERS[kind] + _REQUEST.pack(*fields)

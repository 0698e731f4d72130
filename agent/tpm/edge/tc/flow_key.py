"""How the tc programs name a flow, as bpf/packet.h declares it."""

import socket
import struct
from functools import lru_cache
from typing import Any, NamedTuple, Self

FLOW_KEY = struct.Struct("!16s16s16sIHHB7x")

_MAPPED = bytes(10) + b"\xff\xff"
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmpv6"}


def pack_address(text: str) -> bytes:
    if ":" in text:
        return socket.inet_pton(socket.AF_INET6, text)
    return _MAPPED + socket.inet_aton(text)


@lru_cache(4096)
def unpack_address(packed: bytes) -> str:
    if packed.startswith(_MAPPED):
        return socket.inet_ntoa(packed[12:])
    return socket.inet_ntop(socket.AF_INET6, packed)


class InnerFlowKey(NamedTuple):
    """A tenant's flow, by its own headers and the outer address that it is sent to."""

    peer: str
    source: str
    destination: str
    vni: int
    """On a bridge, the tenant's VLAN."""
    source_port: int
    destination_port: int
    protocol: int

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        peer, source, destination, vni, *rest = FLOW_KEY.unpack(packed)
        addresses = unpack_address(peer), unpack_address(source), unpack_address(destination)
        return cls(*addresses, vni >> 8, *rest)

    def five_tuple(self) -> dict[str, Any]:
        """As `tpmctl flows` gives it."""
        has_ports = bool(self.source_port or self.destination_port)
        return {
            "protocol": _PROTOCOLS.get(self.protocol, str(self.protocol or "other")),
            "src": self.source,
            "src_port": self.source_port if has_ports else None,
            "dst": self.destination,
            "dst_port": self.destination_port if has_ports else None,
        }

"""What the controller needs to know of a host's frame."""

from typing import Any, NamedTuple

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import ARP, Ether

from tpm.schemes.controller.routing.route import FlowKey

_ETHERNET_HEADER_BYTES = 14
_PROTOCOLS = {TCP: 6, UDP: 17}


class Headers(NamedTuple):
    source_mac: str
    source_ip: str | None
    """Of an IP or ARP packet whose sender has an address yet."""
    flow: FlowKey | None
    """Of a TCP or UDP packet that is not a fragment."""


def read_headers(frame: bytes) -> Headers | None:
    """None if no station can have sent the frame: it is too short, or from a group address."""
    if len(frame) < _ETHERNET_HEADER_BYTES or frame[6] & 1 or not any(frame[6:12]):
        return None
    packet: Any = Ether(frame)
    source_mac, destination_mac = frame[6:12].hex(":"), frame[:6].hex(":")
    # Walked by hand, as a search would also find the headers inside a tunnel or an ICMP error.
    network = next((x for x in packet.iterpayloads() if type(x) in (ARP, IP, IPv6)), None)
    if network is None:
        return Headers(source_mac, None, None)
    if isinstance(network, ARP):
        return Headers(source_mac, _assigned(network.psrc), None)
    flow = None
    if (transport := _transport(network)) is not None:
        ports = _PROTOCOLS[type(transport)], transport.sport, transport.dport
        flow = FlowKey(source_mac, destination_mac, network.src, network.dst, *ports)
    return Headers(source_mac, _assigned(network.src), flow)


def _transport(network: Any) -> Any:
    if isinstance(network, IP) and (network.frag or network.flags.MF):
        return None
    layer = network.payload
    while type(layer).__name__.startswith("IPv6ExtHdr") and type(layer) is not IPv6ExtHdrFragment:
        layer = layer.payload
    return layer if type(layer) in _PROTOCOLS else None


def _assigned(address: object) -> str | None:
    return address if isinstance(address, str) and address not in ("0.0.0.0", "::") else None

"""Explaining the overlay's probes, their echoes, and the ICMP messages that routers answer with."""

from typing import Any

from scapy.layers.inet import ICMP, IP, UDP, IPerror, UDPerror
from scapy.layers.inet6 import ICMPv6TimeExceeded, IPerror6, IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Packet

from tpm.wire.explanation import Explanation
from tpm.wire.format import SIGNAL_ETHERTYPE
from tpm.wire.tunnel import TunnelProbe
from tpm.wire.tunnel_format import (
    GENEVE_PORTS,
    MAX_HOPS,
    SEEN_PROBES,
    UDP_BYTES,
    VERSION,
    VXLAN_PORTS,
    ProbeKind,
)

_TIME_EXCEEDED = 11
_UDP_HEADER_BYTES = 8
# Offsets from the UDP header. VXLAN's header and Geneve's are alike in size and in the VNI's place.
_VNI, _INNER_TYPE, _PROBE = slice(12, 15), slice(28, 30), slice(30, UDP_BYTES)


def explain_tunnel(frame: bytes) -> Explanation | None:
    """None unless the frame is a probe, on whichever UDP port, or an ICMP message about one."""
    try:
        network = Ether(frame).payload
    except Exception:  # Scapy's layers fail in ways of their own on bytes that are not theirs
        return None
    while isinstance(network, Dot1Q):
        network = network.payload
    if not isinstance(network, IP | IPv6):
        return None
    above = network.payload
    if isinstance(above, UDP):
        return _probe(network, above) if _holds_probe(above) else None
    if isinstance(above, ICMPv6TimeExceeded) or (
        isinstance(above, ICMP) and above.type == _TIME_EXCEEDED
    ):
        return _time_exceeded(network.src, above.payload)
    return None


def _holds_probe(udp: Packet) -> bool:
    data = udp.original
    return bool(data[_VNI] == bytes(3) and data[_INNER_TYPE] == SIGNAL_ETHERTYPE.to_bytes(2))


def _probe(network: Packet, udp: Packet) -> Explanation:
    way = f"{network.src} > {network.dst}, port {udp.sport}"
    if len(udp.original) < UDP_BYTES:
        return Explanation(
            "truncated", f"{way}: {len(udp.original)} of a probe's {UDP_BYTES} bytes"
        )
    probe = TunnelProbe(udp.original[_PROBE])
    if probe.version == 0:
        return Explanation("malformed", f"{way}: a probe that its host's agent did not send")
    if probe.version != VERSION or probe.kind not in list(ProbeKind):
        return Explanation("foreign", f"{way}: version {probe.version}, kind {probe.kind}")
    fields = _way(network, udp) | {"sequence": probe.sequence, "nonce": f"{probe.nonce:016x}"}
    summary = f"{way}, sequence {probe.sequence}"
    if probe.kind == ProbeKind.REQUEST:
        ttl = network.hlim if isinstance(network, IPv6) else network.ttl
        echo_port = probe.echo_port if probe.flags.wants_echo else None
        wish = "no echo" if echo_port is None else f"an echo from port {echo_port}"
        fields |= {"ttl": ttl, "echo_port": echo_port}
        return Explanation("tunnel-request", f"{summary}, TTL {ttl}: asks for {wish}", fields)
    missing = SEEN_PROBES - probe.seen.bit_count()
    return Explanation(
        "tunnel-echo",
        f"{summary}: the request from port {probe.port} arrived with TTL {probe.arrival_ttl} on "
        f"interface {probe.interface}; {missing} of the last {SEEN_PROBES} did not arrive",
        fields
        | {"request_port": probe.port, "arrival_ttl": probe.arrival_ttl}
        | {"interface": probe.interface, "missing": missing},
    )


def _time_exceeded(router: str, quoted: Packet) -> Explanation | None:
    """A router need quote no more than the UDP header. The agent's traces show in its length."""
    udp = quoted.payload
    if not (isinstance(quoted, IPerror | IPerror6) and isinstance(udp, UDPerror)):
        return None
    if len(udp.original) < _UDP_HEADER_BYTES:
        return None
    hop = udp.len - UDP_BYTES if 0 < udp.len - UDP_BYTES <= MAX_HOPS else None
    if len(udp.original) >= _INNER_TYPE.stop:
        is_probe = _holds_probe(udp)
    else:
        is_probe = bool(hop) and udp.dport in (*VXLAN_PORTS, *GENEVE_PORTS)
    if not is_probe:
        return None
    return Explanation(
        "time-exceeded",
        f"{router} is {f'hop {hop}' if hop else 'a hop'} of "
        f"{quoted.src} > {quoted.dst}, port {udp.sport}",
        _way(quoted, udp) | {"router": router, "hop": hop},
    )


def _way(network: Packet, udp: Packet) -> dict[str, Any]:
    ends = {"source": network.src, "destination": network.dst}
    return ends | {"port": udp.sport, "tunnel_port": udp.dport}

"""The Scapy layer that defines the overlay's probes. docs/wire-format.md draws it.

    IP or IPv6 / UDP / VXLAN or GENEVE / Ether / TunnelProbe

To routers a probe is a tunnel packet like any other, so it takes the path of its source port.
"""

import secrets
from typing import Any, ClassVar

from scapy.contrib.geneve import GENEVE
from scapy.fields import (
    AnyField,
    ByteEnumField,
    ByteField,
    FlagsField,
    IntField,
    ShortField,
    XLongField,
    XShortField,
)
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.layers.vxlan import VXLAN
from scapy.packet import Packet, bind_top_down

from tpm.wire.format import SIGNAL_ETHERTYPE
from tpm.wire.tunnel_format import (
    GENEVE_PORTS,
    INNER_DESTINATION,
    INNER_SOURCE,
    VERSION,
    VXLAN_PORTS,
    ProbeFlag,
    ProbeKind,
    TunnelKind,
)

_ETHERNET_BRIDGING = 0x6558


class TunnelProbe(Packet):
    """A request, or the echo that the far host's tc program makes of it."""

    name = "TPM tunnel probe"
    fields_desc: ClassVar[list[AnyField]] = [
        ByteField("version", VERSION),
        ByteEnumField(
            "kind", ProbeKind.REQUEST.value, {k.value: k.name.lower() for k in ProbeKind}
        ),
        FlagsField(
            "flags", ProbeFlag.WANTS_ECHO.value, 8, [str(flag.name).lower() for flag in ProbeFlag]
        ),
        ByteField("arrival_ttl", 0),
        ShortField("port", 0),
        ShortField("echo_port", 0),
        IntField("sequence", 0),
        XShortField("balance", 0),
        ShortField("interface", 0),
        XLongField("nonce", 0),
        IntField("sent_ns", 0),
        IntField("received_ns", 0),
        XLongField("seen", 0),
    ]

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s

    def mysummary(self) -> str:
        return f"{self.sprintf('%TunnelProbe.kind%')} {self.sequence} port {self.port}"


# Signalling has the same Ether type. The destination tells the two apart, so it is tried first.
Ether.payload_guess = [
    ({"type": SIGNAL_ETHERTYPE, "dst": INNER_DESTINATION}, TunnelProbe),
    *Ether.payload_guess,
]
bind_top_down(Ether, TunnelProbe, type=SIGNAL_ETHERTYPE)


def tunnel_probe(
    source: str,
    destination: str,
    port: int,
    tunnel: TunnelKind = TunnelKind.VXLAN,
    *,
    tunnel_port: int | None = None,
    ttl: int = 64,
    **fields: Any,
) -> Packet:
    """A request between two tunnel endpoints, from its IP header on. `port` chooses its path.

    `fields` are those of `TunnelProbe`. Unless they are given, the nonce is random and the echo
    comes from `port` too.
    """
    network: Packet
    header: Packet
    if ":" in destination:
        network = IPv6(src=source, dst=destination, hlim=ttl)
    else:
        network = IP(src=source, dst=destination, ttl=ttl, flags="DF")
    if tunnel is TunnelKind.VXLAN:
        header, usual_port = VXLAN(flags="Instance", vni=0), VXLAN_PORTS[0]
    else:
        header, usual_port = GENEVE(proto=_ETHERNET_BRIDGING, vni=0), GENEVE_PORTS[0]
    fields = {"port": port, "echo_port": port, "nonce": secrets.randbits(64)} | fields
    inner = Ether(dst=INNER_DESTINATION, src=INNER_SOURCE) / TunnelProbe(**fields)
    return network / UDP(sport=port, dport=tunnel_port or usual_port) / header / inner

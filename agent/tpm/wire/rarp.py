"""The frame by which hypervisors say where a guest is, as they do after moving one."""

from scapy.layers.l2 import ARP, Ether

from tpm.wire.format import BROADCAST_MAC

_RARP_ETHERTYPE = 0x8035
_REVERSE_REQUEST = 3
_NO_ADDRESS = "0.0.0.0"


def announcement(mac: str) -> bytes:
    """A reverse ARP request: switches learn from it, and no host answers it."""
    request = ARP(op=_REVERSE_REQUEST, hwsrc=mac, hwdst=mac, psrc=_NO_ADDRESS, pdst=_NO_ADDRESS)
    return bytes(Ether(src=mac, dst=BROADCAST_MAC, type=_RARP_ETHERTYPE) / request)

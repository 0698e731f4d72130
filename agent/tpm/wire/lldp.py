"""The LLDP frames by which the controller finds links.

The system description holds `tpm/1` and a nonce. Only the nonce is believed when a frame returns:
the controller knows which port it sent that one from, and a host cannot guess another port's.
"""

import re
from functools import lru_cache

from scapy.contrib import lldp
from scapy.layers.l2 import Ether

ETHERTYPE = 0x88CC
NONCE_BYTES = 16

# Bridges do not forward frames to this address.
_NEAREST_BRIDGE = "01:80:c2:00:00:0e"
_LOCALLY_ASSIGNED = 7
_TIME_TO_LIVE_S = 120
_MARK = b"tpm/1 "
_BLANK = _MARK + b"-" * 2 * NONCE_BYTES
_MARKED = re.compile(re.escape(_MARK) + rb"([0-9a-f]{%d})" % (2 * NONCE_BYTES))


def probe(source_mac: str, datapath_id: int, port: int, nonce: bytes) -> bytes:
    return _template(source_mac, datapath_id, port).replace(_BLANK, _MARK + nonce.hex().encode())


def is_lldp(frame: bytes) -> bool:
    return frame[12:14] == ETHERTYPE.to_bytes(2)


def read_nonce(frame: bytes) -> bytes | None:
    match = _MARKED.search(frame)
    return bytes.fromhex(match[1].decode()) if match else None


@lru_cache(maxsize=65536)
def _template(source_mac: str, datapath_id: int, port: int) -> bytes:
    return bytes(
        Ether(dst=_NEAREST_BRIDGE, src=source_mac, type=ETHERTYPE)
        / lldp.LLDPDUChassisID(subtype=_LOCALLY_ASSIGNED, id=b"dpid:%016x" % datapath_id)
        / lldp.LLDPDUPortID(subtype=_LOCALLY_ASSIGNED, id=b"%d" % port)
        / lldp.LLDPDUTimeToLive(ttl=_TIME_TO_LIVE_S)
        / lldp.LLDPDUSystemDescription(description=_BLANK)
        / lldp.LLDPDUEndOfLLDPDU()
    )

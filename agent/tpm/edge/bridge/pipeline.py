"""The bridge's tables and registers, declared in one place.

From a tenant:   CLASSIFY > ADMIT (LOCATIONS) > OUTBOUND > DELIVER, to a tenant on this host
                                                         > FLOOD and BROADCAST > COPY
                                                         > (PINS) NEW_FLOWS > PIN > SEND
From the uplink: CLASSIFY > ARRIVE (LOCATIONS) > INBOUND > DELIVER or FLOOD
                          > FORGET, for a frame that was bounced
                          > (TREES) UNTAG > ARRIVE, for a frame on a VLAN tree

OVS itself fills the tables in brackets, so no packet waits for the agent or needs it alive.
`tenants` and `pins` declare the rules that all schemes share, and an encapsulation the rest.
"""

from dataclasses import dataclass
from enum import IntEnum

from tpm.ovs.actions import Bits


class Stage(IntEnum):
    """The OpenFlow table that does each step of a frame's way through the bridge."""

    CLASSIFY = 0
    ADMIT = 5
    TREES = 7
    UNTAG = 8
    ARRIVE = 10
    FORGET = 11
    LOCATIONS = 15
    OUTBOUND = 20
    INBOUND = 25
    DELIVER = 30
    FLOOD = 35
    PINS = 40
    NEW_FLOWS = 45
    PIN = 50
    SEND = 55
    BROADCAST = 60
    COPY = 65


VLAN = Bits("reg0", 0, 12)
"""The tenant's network: its port's tag, or 0."""
ADMITTED = Bits("reg0", 12, 1)
"""The source address is within its port's limit."""
ADDRESSED = Bits("reg0", 13, 1)
"""The frame came in for this host alone, not as a broadcast."""

PLACE = Bits("reg1", 0, 26)
"""Where the destination is: 0 if unknown, else `SIDE` and a port or a locator."""
SIDE = Bits("reg1", 24, 2)
LOCAL, REMOTE = 1, 2
LOCATOR = Bits("reg1", 0, 24)
HOST_PORT = Bits("reg1", 0, 8)

SENDER = Bits("reg2", 0, 24)
"""The locator of the host that a frame came from."""

LABEL = Bits("xxreg1", 0, 128)
"""All that a flow is pinned to. The bits from 18 up are the encapsulation's, to name the path."""
FLOW_ID = Bits("xxreg1", 0, 16)
ELEPHANT = Bits("xxreg1", 16, 1)
LABELLED = Bits("xxreg1", 17, 1)

ETH_SRC = Bits("eth_src", 0, 48)
ETH_DST = Bits("eth_dst", 0, 48)


@dataclass(frozen=True, slots=True)
class Tenant:
    """A port of the bridge that is not the uplink."""

    name: str
    port: int
    """Its number in OVSDB's `ofport`."""
    vlan: int

    @property
    def openflow_port(self) -> int:
        """OVSDB gives the bridge's own port its 16-bit number, and OpenFlow its 32-bit one."""
        return self.port if self.port < 0xFF00 else self.port | 0xFFFF_0000

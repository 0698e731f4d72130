"""The bridge's tables and registers, declared in one place.

From a tenant:   CLASSIFY (ADDRESSES) > ADMIT (LOCATIONS) > OUTBOUND
                 OUTBOUND > DELIVER, to a tenant on this host
                          > FLOOD and BROADCAST > COPY
                          > NEW_FLOWS > SEND, and on the uplink the flow's pin
From the uplink: CLASSIFY > ARRIVE (LOCATIONS) > INBOUND > DELIVER or FLOOD
                          > BOND > CLASSIFY, for a frame from a member of an OVS bond
                          > FORGET, for a frame that was bounced
                          > (TREES) UNTAG > ARRIVE, for a frame on a VLAN tree
ADMIT and ARRIVE first learn: (SOURCES) COMPARE > LEARN_FROM_COPY > LEARN > LEARN_SOURCE

OVS itself fills the tables in brackets, so no packet waits for the agent or needs it alive.
`tenants`, `learning`, `new_flows` and `uplinks` declare the rules that all schemes share, and an
encapsulation the rest.
"""

from dataclasses import dataclass
from enum import IntEnum

from tpm.ovs.actions import Bits, pop_vlan, recirculate
from tpm.ovs.rules import LEARNT


class Stage(IntEnum):
    """The OpenFlow table that does each step of a frame's way through the bridge."""

    CLASSIFY = 0
    BOND = 1
    ADDRESSES = 4
    ADMIT = 5
    TREES = 7
    UNTAG = 8
    ARRIVE = 10
    FORGET = 11
    SOURCES = 12
    COMPARE = 13
    LEARN_FROM_COPY = 14
    LOCATIONS = 15
    LEARN = 16
    LEARN_SOURCE = 17
    OUTBOUND = 20
    INBOUND = 25
    DELIVER = 30
    FLOOD = 35
    NEW_FLOWS = 45
    SEND = 55
    BROADCAST = 60
    COPY = 65


VLAN = Bits("reg0", 0, 12)
"""The tenant's network: its port's tag, or 0."""
ADMITTED = Bits("reg0", 12, 1)
"""The source address is within its port's limit."""
ADDRESSED = Bits("reg0", 13, 1)
"""The frame came in for this host alone, not as a broadcast."""
ON_TREE = Bits("reg0", 14, 1)
"""The frame's outer tag is a tree's, and not one of the site's other VLANs."""
MEMBER_CHECKED = Bits("reg0", 15, 1)
"""The frame came by a member of a bond that is in use."""
LIVE_MEMBER = Bits("reg0", 16, 16)

PLACE = Bits("reg1", 0, 26)
"""Where the destination is: 0 if unknown, else `SIDE` and a port or a locator."""
SIDE = Bits("reg1", 24, 2)
LOCAL, REMOTE = 1, 2
LOCATOR = Bits("reg1", 0, 24)
HOST_PORT = Bits("reg1", 0, 8)

ORIGIN = Bits("reg2", 0, 26)
"""Where the frame came from, written as `PLACE` is."""
ORIGIN_SIDE = Bits("reg2", 24, 2)
SENDER = Bits("reg2", 0, 24)
"""The locator of the host that a frame came from."""
KNOWN_ORIGIN = Bits("reg3", 0, 26)
"""Where the frame's source address was last learnt to be, or 0."""

LABEL = Bits("xxreg1", 0, 128)
"""All that a flow is pinned to. The bits from 18 up are the encapsulation's, to name the path.
The two fields below are set only in pins."""
FLOW_ID = Bits("xxreg1", 0, 16)
ELEPHANT = Bits("xxreg1", 16, 1)

ETH_SRC = Bits("eth_src", 0, 48)
ETH_DST = Bits("eth_dst", 0, 48)

TAG_ETHERTYPES = (0x8100, 0x88A8)
"""A frame has one of these as its type if it has more tags than OVS reads."""
LINK_LOCAL = ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0")
"""The destinations of STP, LACP and LLDP, which are never bridged."""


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

    @property
    def place(self) -> int:
        """The value of `PLACE` for an address on this port."""
        return SIDE.put(LOCAL) | self.port

    @property
    def cookie(self) -> int:
        """Marks what is learnt from the port, which OVS drops when the port or its tag goes."""
        return LEARNT | self.vlan << 16 | self.port


def pop_outer_tag(userspace: bool) -> bytes:
    """Pop a tag, in such a way that later rules may ask whether another lies under it.

    A flow that the userspace datapath caches for a frame with one tag also matches frames with two,
    whatever the rules asked. Once the frame is parsed again, a second tag is its first, which is
    always matched. The kernel datapath matches both tags anyway.
    """
    return pop_vlan() + recirculate() if userspace else pop_vlan()

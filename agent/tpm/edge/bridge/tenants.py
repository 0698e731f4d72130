"""The rules that make the bridge a learning switch with access ports.

A tenant's VLAN comes from its port alone, and is part of every look-up. Whatever else a tenant
sends is only ever payload.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from tpm.edge.bridge.pipeline import (
    ADMITTED,
    ETH_DST,
    ETH_SRC,
    LOCAL,
    LOCATOR,
    PLACE,
    REMOTE,
    SENDER,
    SIDE,
    VLAN,
    Stage,
    Tenant,
)
from tpm.edge.daemon.config import TenantsSection
from tpm.ovs.actions import learn, load, output, pop_vlan, resubmit
from tpm.ovs.rules import LEARNT, Rule, rule
from tpm.wire.format import DATA_ETHERTYPE, SIGNAL_ETHERTYPE

UPLINK_PRIORITY = 100
"""CLASSIFY drops the uplink's frames at this priority. An encapsulation's rules are above it."""

_TAGGED = 0x1000  # OpenFlow's "a tag is present"
_GROUP_BIT = "01:00:00:00:00:00"
_LINK_LOCAL = ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0")  # STP, LACP, LLDP: never bridged


def tenant_rules(
    tenants: Sequence[Tenant], uplinks: Sequence[int], limits: TenantsSection
) -> Iterator[Rule]:
    yield from (rule(Stage.CLASSIFY, UPLINK_PRIORITY, in_port=uplink) for uplink in uplinks)
    yield from _screening()
    for tenant in tenants:
        yield from _port_rules(tenant, limits)
    yield rule(
        Stage.ADMIT, 1, resubmit(Stage.LOCATIONS), resubmit(Stage.OUTBOUND), **ADMITTED.holding(1)
    )

    yield rule(Stage.OUTBOUND, 1, resubmit(Stage.DELIVER), **SIDE.holding(LOCAL))
    yield rule(
        Stage.OUTBOUND, 1, resubmit(Stage.PINS), resubmit(Stage.NEW_FLOWS), **SIDE.holding(REMOTE)
    )
    yield rule(Stage.OUTBOUND, 0, resubmit(Stage.FLOOD), resubmit(Stage.BROADCAST))

    yield rule(Stage.INBOUND, 2, resubmit(Stage.DELIVER), **SIDE.holding(LOCAL))
    yield rule(Stage.INBOUND, 0, resubmit(Stage.FLOOD))

    members = defaultdict(list)
    for tenant in tenants:
        members[tenant.vlan].append(output(tenant.openflow_port))
    for vlan, outputs in members.items():
        yield rule(Stage.FLOOD, 1, *outputs, **VLAN.holding(vlan))


def learn_remote(limits: TenantsSection) -> bytes:
    """Note that the frame's source is on the host in `SENDER`."""
    return learn(
        Stage.LOCATIONS,
        matching={VLAN: VLAN, ETH_DST: ETH_SRC},
        loading={SIDE: REMOTE, LOCATOR: SENDER},
        cookie=LEARNT,
        hard_s=limits.address_timeout_s,
        limit=limits.max_remote_addresses,
    )


def forget_destination(limits: TenantsSection) -> bytes:
    """Overwrite where the frame's destination was thought to be, so that it is flooded for."""
    return learn(
        Stage.LOCATIONS,
        matching={VLAN: VLAN, ETH_DST: ETH_DST},
        loading={PLACE: 0},
        cookie=LEARNT,
        hard_s=1,
        limit=limits.max_remote_addresses,
    )


def cookie_of(tenant: Tenant) -> int:
    """Marks what is learnt from a port, which OVS drops when the port or its tag goes."""
    return LEARNT | tenant.vlan << 16 | tenant.port


def _screening() -> Iterator[Rule]:
    # A tag that only carries a priority is taken off, and what lies under it is screened again.
    yield rule(Stage.CLASSIFY, 30, pop_vlan(), resubmit(Stage.CLASSIFY), vlan_vid=_TAGGED)
    yield rule(Stage.CLASSIFY, 20, vlan_vid=(_TAGGED, _TAGGED))
    for ethertype in (0x8100, 0x88A8, DATA_ETHERTYPE, SIGNAL_ETHERTYPE):
        yield rule(Stage.CLASSIFY, 20, eth_type=ethertype)
    yield rule(Stage.CLASSIFY, 20, eth_src=(_GROUP_BIT, _GROUP_BIT))
    yield rule(Stage.CLASSIFY, 20, eth_dst=_LINK_LOCAL)


def _port_rules(tenant: Tenant, limits: TenantsSection) -> Iterator[Rule]:
    place = SIDE.put(LOCAL) | tenant.port
    learn_local = learn(
        Stage.LOCATIONS,
        matching={VLAN: tenant.vlan, ETH_DST: ETH_SRC},
        loading={PLACE: place},
        cookie=cookie_of(tenant),
        hard_s=limits.address_timeout_s,
        limit=limits.max_addresses,
        result=ADMITTED,
    )
    admit = load(VLAN, tenant.vlan), learn_local, resubmit(Stage.ADMIT)
    yield rule(Stage.CLASSIFY, 10, *admit, in_port=tenant.openflow_port)
    here = PLACE.holding(place) | VLAN.holding(tenant.vlan)
    yield rule(Stage.DELIVER, 1, output(tenant.openflow_port), **here)

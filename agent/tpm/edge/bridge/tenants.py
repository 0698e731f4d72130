"""The rules that make the bridge a learning switch with access ports.

A tenant's VLAN comes from its port alone, and is part of every look-up. Whatever else a tenant
sends is only ever payload.
"""

from collections import defaultdict
from collections.abc import Iterator

from tpm.edge.bridge.learning import admit, learn_origin
from tpm.edge.bridge.pipeline import (
    ADMITTED,
    LINK_LOCAL,
    LOCAL,
    PLACE,
    REMOTE,
    SIDE,
    TAG_ETHERTYPES,
    VLAN,
    Stage,
    Tenant,
    pop_outer_tag,
)
from tpm.edge.bridge.ports import Ports
from tpm.edge.daemon.config import TenantsSection
from tpm.ovs.actions import load, meter, output, resubmit
from tpm.ovs.rules import Rule, rule
from tpm.wire.format import DATA_ETHERTYPE, SIGNAL_ETHERTYPE

_TAGGED = 0x1000  # OpenFlow's "a tag is present"
_GROUP_BIT = "01:00:00:00:00:00"


def tenant_rules(ports: Ports, limits: TenantsSection) -> Iterator[Rule]:
    yield from _screening(ports.userspace)
    for tenant in ports.tenants:
        yield from _port_rules(tenant, limits)
    look_up = resubmit(Stage.LOCATIONS), resubmit(Stage.OUTBOUND)
    yield rule(Stage.ADMIT, 1, learn_origin(), *look_up, **ADMITTED.holding(1))

    yield rule(Stage.OUTBOUND, 1, resubmit(Stage.DELIVER), **SIDE.holding(LOCAL))
    yield rule(Stage.OUTBOUND, 1, resubmit(Stage.NEW_FLOWS), **SIDE.holding(REMOTE))

    yield rule(Stage.INBOUND, 2, resubmit(Stage.DELIVER), **SIDE.holding(LOCAL))
    yield rule(Stage.INBOUND, 0, resubmit(Stage.FLOOD))

    members = defaultdict(list)
    for tenant in ports.tenants:
        members[tenant.vlan].append(output(tenant.openflow_port))
    for vlan, outputs in members.items():
        yield rule(Stage.FLOOD, 1, *outputs, **VLAN.holding(vlan))


def _screening(userspace: bool) -> Iterator[Rule]:
    # A tag that only carries a priority is taken off, and what lies under it is screened again.
    untag = pop_outer_tag(userspace)
    yield rule(Stage.CLASSIFY, 30, untag, resubmit(Stage.CLASSIFY), vlan_vid=_TAGGED)
    yield rule(Stage.CLASSIFY, 20, vlan_vid=(_TAGGED, _TAGGED))
    for ethertype in (*TAG_ETHERTYPES, DATA_ETHERTYPE, SIGNAL_ETHERTYPE):
        yield rule(Stage.CLASSIFY, 20, eth_type=ethertype)
    yield rule(Stage.CLASSIFY, 20, eth_src=(_GROUP_BIT, _GROUP_BIT))
    yield rule(Stage.CLASSIFY, 20, eth_dst=LINK_LOCAL)


def _port_rules(tenant: Tenant, limits: TenantsSection) -> Iterator[Rule]:
    enter = load(VLAN, tenant.vlan), admit(tenant, limits), resubmit(Stage.ADMIT)
    yield rule(Stage.CLASSIFY, 10, *enter, in_port=tenant.openflow_port)
    flood = meter(tenant.port), resubmit(Stage.FLOOD), resubmit(Stage.BROADCAST)
    yield rule(Stage.OUTBOUND, 0, *flood, in_port=tenant.openflow_port)
    here = PLACE.holding(tenant.place) | VLAN.holding(tenant.vlan)
    yield rule(Stage.DELIVER, 1, output(tenant.openflow_port), **here)

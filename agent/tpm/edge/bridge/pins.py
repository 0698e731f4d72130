"""Keeping each flow on one path.

A flow's first packet is hashed to one of the paths for new flows, and takes that path's label. OVS
learns a rule that gives every later packet the same label: the flow's pin. The pin counts the
flow's bytes and expires with it. To move a flow is to rewrite its pin, so what is known of a flow
lives in OVS and outlives the agent.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from tpm.edge.bridge.pipeline import (
    LABEL,
    LABELLED,
    LOCATOR,
    PLACE,
    REMOTE,
    SIDE,
    VLAN,
    Stage,
    Tenant,
)
from tpm.edge.daemon.config import TenantsSection
from tpm.ovs import actions, codec
from tpm.ovs.actions import Bits, fin_timeout, learn, resubmit, set_field
from tpm.ovs.rules import Bucket, Group, Rule, rule
from tpm.topology import Topology
from tpm.wire.format import Locator

FIN_TIMEOUT_S = 1

_PRIORITY = 1
_TCP, _UDP = 6, 17
_ADDRESSES = {
    0x0800: (Bits("ipv4_src", 0, 32), Bits("ipv4_dst", 0, 32)),
    0x86DD: (Bits("ipv6_src", 0, 128), Bits("ipv6_dst", 0, 128)),
}
_PORTS = {
    _TCP: (Bits("tcp_src", 0, 16), Bits("tcp_dst", 0, 16)),
    _UDP: (Bits("udp_src", 0, 16), Bits("udp_dst", 0, 16)),
}
_ETH_TYPE, _IP_PROTO = Bits("eth_type", 0, 16), Bits("ip_proto", 0, 8)
_FRAGMENT = Bits("ip_frag", 0, 1)
_SETS_LABEL = codec.field_header(LABEL.field)


def pin_rules(tenants: Sequence[Tenant], limits: TenantsSection) -> Iterator[Rule]:
    yield rule(Stage.NEW_FLOWS, 3, resubmit(Stage.SEND), **LABELLED.holding(1))
    for tenant in tenants:
        for ethertype in _ADDRESSES:
            yield from (_pinning(tenant, limits, ethertype, proto) for proto in (*_PORTS, None))
    yield rule(Stage.PIN, 0, resubmit(Stage.SEND))


def new_flow_rules(
    topology: Topology, destination: str, choices: Sequence[bytes], hash_basis: int
) -> list[Rule | Group]:
    """Hash new flows to a ToR, or to one of its hosts, over actions that each load a label."""
    if not choices:
        return []
    if topology.is_host(destination):
        priority, group_id = 2, 1 << 16 | topology.host_index[destination]
        place, mask = Locator.of(topology, destination).bits, PLACE.mask
    else:
        priority, group_id = 1, topology.switch_index[destination]
        place, mask = Locator(group_id, 0).bits, PLACE.mask & ~0xFF
    there = {PLACE.field: (SIDE.put(REMOTE) | place, mask)}
    buckets = tuple(Bucket(choice + resubmit(Stage.PIN)) for choice in choices)
    if len(buckets) == 1:
        return [rule(Stage.NEW_FLOWS, priority, buckets[0].actions, **there)]
    return [
        Group(group_id, buckets, hash_basis),
        rule(Stage.NEW_FLOWS, priority, actions.group(group_id), **there),
    ]


def set_label(label: int) -> bytes:
    return set_field(**{LABEL.field: label | LABELLED.put(1)})


def repin(match: bytes, label: int) -> bytes:
    """The message that gives a pinned flow another label."""
    is_tcp = "tcp_src" in codec.read_match(match)
    keep_timeout = fin_timeout(FIN_TIMEOUT_S) if is_tcp else b""
    return Rule(Stage.PINS, _PRIORITY, match, keep_timeout + set_label(label)).modify()


def label_of(instructions: bytes) -> int | None:
    """The label that a pin's packed instructions load."""
    _, found, value = instructions.partition(_SETS_LABEL)
    return int.from_bytes(value[: LABEL.width // 8]) if found else None


def locator_of(match: bytes) -> Locator | None:
    """The host that a pin's packed match leads to."""
    place = codec.find_register(match, PLACE.field)
    return None if place is None else Locator.unpack(LOCATOR.get(place))


def _pinning(tenant: Tenant, limits: TenantsSection, ethertype: int, proto: int | None) -> Rule:
    """Pin whole TCP and UDP packets by five-tuple, and all other IP by addresses and protocol.

    The destination's place is part of the key, so a flow is pinned anew when its tenant moves.
    """
    copied = [PLACE, *_ADDRESSES[ethertype], _IP_PROTO, _FRAGMENT]
    matching: dict[Bits, Bits | int] = {VLAN: tenant.vlan, _ETH_TYPE: ethertype}
    matching |= {bits: bits for bits in copied}
    fields: dict[str, Any] = {"in_port": tenant.openflow_port, "eth_type": ethertype}
    if proto is not None:
        matching |= {_IP_PROTO: proto} | {bits: bits for bits in _PORTS[proto]}
        fields |= {"ip_proto": proto, **_FRAGMENT.holding(0)}
    pin = learn(
        Stage.PINS,
        matching=matching,
        loading={LABEL: LABEL},
        cookie=tenant.cookie,
        priority=_PRIORITY,
        idle_s=limits.flow_timeout_s,
        fin_idle_s=FIN_TIMEOUT_S if proto == _TCP else 0,
        limit=limits.max_flows,
    )
    return rule(Stage.PIN, 1 if proto is None else 2, pin, resubmit(Stage.SEND), **fields)

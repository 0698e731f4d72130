"""The tables of a controlled switch.

No known host's packet waits for the controller or needs it. A site is a switch with hosts; two
tables turn a frame's addresses into sites, so that one rule can stand for a whole pair.
"""

import zlib
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from typing import Any

from tpm.manager.controller.discovery import PortRole
from tpm.ovs import actions, codec
from tpm.ovs.actions import Bits
from tpm.ovs.rules import Bucket, Group, Rule, goto_table, rule, write_metadata
from tpm.schemes.controller.routing.route import FlowKey, Hop, Pair, Toward, Traffic
from tpm.topology import Port
from tpm.wire import lldp

VERSION = 1
"""Rules of another version are replaced, not recovered."""


class TableId(IntEnum):
    ADMIT = 0  # from a trunk, or from a known host on its own port
    SOURCE = 1  # the sender's site
    DESTINATION = 2  # the receiver's site, or else flood
    ROUTE = 3  # the scheme's routes for flows or pairs
    DEFAULT = 4  # a shortest path to each site
    DELIVER = 5  # to a host of this switch
    FLOOD = 6  # along a spanning tree, and to every edge port


class Priority(IntEnum):
    MISS = 0
    EDGE = 10
    TRUNK = 20
    HOST = 30
    REPORT = 40
    ROUTE = 100
    LLDP = 1000 + VERSION


FROM_HOST = Bits("metadata", 63, 1)
SOURCE_SITE = Bits("metadata", 32, 31)
DESTINATION_SITE = Bits("metadata", 0, 31)

SLOTS = 64
"""Shares are rounded to this many parts."""
HEADER_BYTES = 128

_ARP, _IPV4, _IPV6 = 0x0806, 0x0800, 0x86DD
_FAMILIES = {_IPV4: "ipv4", _IPV6: "ipv6"}
_TRANSPORTS = {6: "tcp", 17: "udp"}
_BRIDGE_PROTOCOLS = ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0")

LLDP_RULE = rule(TableId.ADMIT, Priority.LLDP, actions.to_controller(), eth_type=lldp.ETHERTYPE)


def site_id(datapath_id: int) -> int:
    """The same in every run, and never 0, which is the site of an unknown sender."""
    return (datapath_id - 1) % DESTINATION_SITE.mask + 1


def openflow_port(number: int) -> int:
    """A topology counts ports from 0, and OpenFlow from 1."""
    return number + 1


def topology_port(number: int) -> int:
    return number - 1


@dataclass(frozen=True)
class Layout:
    """Everything that the rules depend on, apart from routes."""

    site_ids: Mapping[str, int] = field(default_factory=dict)
    roles: Mapping[Port, PortRole] = field(default_factory=dict)
    hosts: Mapping[str, Port] = field(default_factory=dict)
    tree: Set[Port] = frozenset()
    report_flows: bool = False


def layout_rules(switch: str, layout: Layout) -> list[Rule]:
    roles = {port.number: role for port, role in layout.roles.items() if port.node == switch}
    edges = [number for number in sorted(roles) if roles[number] is PortRole.EDGE]
    tree = sorted(port.number for port in layout.tree if port.node == switch)
    return [
        *_admission(roles),
        *_host_rules(switch, layout),
        *_passage(layout.report_flows),
        *_flooding(tree, edges),
    ]


def _admission(roles: Mapping[int, PortRole]) -> Iterator[Rule]:
    yield LLDP_RULE
    yield rule(TableId.ADMIT, Priority.MISS)
    for number, role in roles.items():
        in_port = openflow_port(number)
        if role is PortRole.TRUNK:
            yield _onward(TableId.ADMIT, Priority.TRUNK, TableId.SOURCE, in_port=in_port)
        elif role is PortRole.EDGE:
            yield rule(TableId.ADMIT, Priority.EDGE, actions.to_controller(), in_port=in_port)


def _host_rules(switch: str, layout: Layout) -> Iterator[Rule]:
    for mac, port in layout.hosts.items():
        site = layout.site_ids[port.node]
        yield _marking(TableId.SOURCE, SOURCE_SITE, site, eth_src=mac)
        yield _marking(TableId.DESTINATION, DESTINATION_SITE, site, eth_dst=mac)
        if port.node == switch:
            number = openflow_port(port.number)
            yield _marking(TableId.ADMIT, FROM_HOST, 1, in_port=number, eth_src=mac)
            yield rule(TableId.DELIVER, Priority.HOST, actions.output(number), eth_dst=mac)


def _passage(report_flows: bool) -> Iterator[Rule]:
    """Where the rest goes, and which of it the controller gets a copy of."""
    copy, local = actions.to_controller(HEADER_BYTES), FROM_HOST.holding(1)
    yield _onward(
        TableId.SOURCE,
        Priority.REPORT,
        TableId.DESTINATION,
        copy,
        eth_type=_ARP,
        **local,
    )
    yield _onward(TableId.SOURCE, Priority.MISS, TableId.DESTINATION)
    yield rule(TableId.DESTINATION, Priority.REPORT, eth_dst=_BRIDGE_PROTOCOLS)
    yield _onward(TableId.DESTINATION, Priority.MISS, TableId.FLOOD)
    for eth_type in _FAMILIES if report_flows else ():
        for protocol in _TRANSPORTS:
            fields = {"eth_type": eth_type, "ip_proto": protocol, **local}
            yield _onward(TableId.ROUTE, Priority.REPORT, TableId.DEFAULT, copy, **fields)
    yield _onward(TableId.ROUTE, Priority.MISS, TableId.DEFAULT)


def _flooding(tree: list[int], edges: list[int]) -> Iterator[Rule]:
    """A switch sends nothing back out of the port it came in by, so one list serves all."""
    outputs = [actions.output(openflow_port(number)) for number in (*tree, *edges)]
    yield rule(TableId.FLOOD, Priority.EDGE, *outputs, **FROM_HOST.holding(1))
    for number in tree:
        yield rule(TableId.FLOOD, Priority.TRUNK, *outputs, in_port=openflow_port(number))


def _onward(table: TableId, priority: int, to: TableId, *first: bytes, **fields: Any) -> Rule:
    return replace(rule(table, priority, *first, **fields), then=goto_table(to))


@lru_cache(maxsize=2**16)  # every switch has the same two rules for each host
def _marking(table: TableId, bits: Bits, value: int, **fields: Any) -> Rule:
    then = write_metadata(bits.put(value), bits.mask) + goto_table(table + 1)
    return Rule(table, Priority.HOST, codec.match(**fields), b"", then=then)


def route_rule(
    traffic: Traffic,
    hops: tuple[Hop, ...],
    site_ids: Mapping[str, int],
    group_id: int | None,
    idle_s: int,
) -> Rule:
    table = TableId.DEFAULT if isinstance(traffic, Toward) else TableId.ROUTE
    match = codec.match(**_match(traffic, site_ids))
    if not hops:
        action, then = b"", goto_table(TableId.DELIVER)
    elif group_id is None:
        action, then = actions.output(openflow_port(hops[0].port)), b""
    else:
        action, then = actions.group(group_id), b""
    return Rule(table, Priority.ROUTE, match, action, idle_s, then=then, report_expiry=idle_s > 0)


def route_group(group_id: int, hops: tuple[Hop, ...], datapath_id: int) -> Group:
    """With one hash basis for all, a second split would see only the flows that the first sent."""
    slots = dict(zip(hops, _slots([hop.share for hop in hops]), strict=True))
    # OVS sizes its hash table by the lightest bucket, so one of weight 1 makes the shares exact.
    widest = max(hops, key=slots.__getitem__)
    weights = [(hop, slots[hop] - (hop is widest)) for hop in hops] + [(widest, 1)]
    buckets = (Bucket(actions.output(openflow_port(hop.port)), n) for hop, n in weights if n)
    return Group(group_id, tuple(buckets), zlib.crc32(datapath_id.to_bytes(8)))


def _slots(shares: list[float]) -> list[int]:
    """Whole numbers in proportion, none 0, that come to `SLOTS`."""
    slots = [1] * len(shares)
    for _ in range(SLOTS - len(shares)):
        slots[max(range(len(shares)), key=lambda i: shares[i] * SLOTS - slots[i])] += 1
    return slots


def _match(traffic: Traffic, site_ids: Mapping[str, int]) -> dict[str, Any]:
    if isinstance(traffic, Toward):
        return DESTINATION_SITE.holding(site_ids[traffic.destination])
    if isinstance(traffic, Pair):
        source, destination = site_ids[traffic.source], site_ids[traffic.destination]
        sites = SOURCE_SITE.put(source) | DESTINATION_SITE.put(destination)
        return {"metadata": (sites, SOURCE_SITE.mask | DESTINATION_SITE.mask)}
    eth_type = _IPV6 if ":" in traffic.source_ip else _IPV4
    names = _flow_fields(eth_type, traffic.protocol)
    return {"eth_type": eth_type, **dict(zip(names, traffic, strict=True))}


def traffic_of(table: int, fields: Mapping[str, Any], sites: Mapping[int, str]) -> Traffic:
    """What a route's rule matches. Raises `KeyError` for another rule, or an unknown site."""
    if "metadata" not in fields:
        return FlowKey(*(fields[n] for n in _flow_fields(fields["eth_type"], fields["ip_proto"])))
    bits = fields["metadata"][0] if isinstance(fields["metadata"], tuple) else 0
    destination = sites[DESTINATION_SITE.get(bits)]
    if table == TableId.DEFAULT:
        return Toward(destination)
    return Pair(sites[SOURCE_SITE.get(bits)], destination)


def _flow_fields(eth_type: int, protocol: int) -> tuple[str, ...]:
    """In the order of `FlowKey`."""
    ip, ports = _FAMILIES[eth_type], _TRANSPORTS[protocol]
    return (
        "eth_src",
        "eth_dst",
        f"{ip}_src",
        f"{ip}_dst",
        "ip_proto",
        f"{ports}_src",
        f"{ports}_dst",
    )

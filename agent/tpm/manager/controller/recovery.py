"""What an earlier run left in a switch, read back so that a restart changes nothing."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from graphlib import CycleError
from typing import Any, NamedTuple

from tpm.manager.controller import messages
from tpm.manager.controller.discovery import PortRole
from tpm.manager.controller.pipeline import (
    LLDP_RULE,
    Priority,
    TableId,
    topology_port,
    traffic_of,
)
from tpm.ovs.dumps import dump_rules
from tpm.ovs.openflow import OpenFlowConnection
from tpm.schemes.controller.routing.route import Hop, Route, Traffic, ordered
from tpm.topology import Port, Topology


class _RouteRule(NamedTuple):
    table: int
    fields: Mapping[str, Any]
    weights: Mapping[int, int]
    """By port."""
    group_id: int | None


@dataclass
class RecoveredState:
    """What one switch's rules say about its ports, hosts, broadcast tree and routes."""

    roles: dict[int, PortRole] = field(default_factory=dict)
    hosts: dict[str, int] = field(default_factory=dict)
    tree: set[int] = field(default_factory=set)
    rules: list[_RouteRule] = field(default_factory=list)


async def read_recovered_state(connection: OpenFlowConnection) -> RecoveredState | None:
    """None if the switch does not hold this version of the pipeline."""
    installed = await dump_rules(connection)
    if not any(rule.cookie == LLDP_RULE.cookie for rule in installed):
        return None
    groups = await messages.describe_groups(connection)
    found = RecoveredState()
    for rule in installed:
        fields = messages.match_fields(rule.match)
        if rule.priority == Priority.ROUTE and rule.table in (
            TableId.ROUTE,
            TableId.DEFAULT,
        ):
            output = messages.first_output(rule.instructions)
            buckets = [(output, 1)] if output.group is None else groups.get(output.group, [])
            weights: Counter[int] = Counter()
            for (port, _), weight in buckets:
                if port and weight:
                    weights[topology_port(port)] += weight
            found.rules.append(_RouteRule(rule.table, fields, weights, output.group))
        elif isinstance(fields.get("in_port"), int):
            number = topology_port(fields["in_port"])
            match rule.table, rule.priority:
                case TableId.ADMIT, Priority.TRUNK:
                    found.roles[number] = PortRole.TRUNK
                case TableId.ADMIT, Priority.EDGE:
                    found.roles[number] = PortRole.EDGE
                case TableId.ADMIT, Priority.HOST if isinstance(fields.get("eth_src"), str):
                    found.hosts[fields["eth_src"]] = number
                case TableId.FLOOD, Priority.TRUNK:
                    found.tree.add(number)
    return found


def recovered_routes(
    states: Mapping[str, RecoveredState], topology: Topology, site_ids: Mapping[str, int]
) -> tuple[dict[Traffic, Route], dict[tuple[str, Traffic], int]]:
    """The routes that the switches' rules add up to, and the ids of their groups.

    Rules that make no whole route over working links are left out.
    """
    sites = {number: name for name, number in site_ids.items()}
    pieces: defaultdict[Traffic, dict[str, tuple[Hop, ...]]] = defaultdict(dict)
    group_ids = {}
    for switch, recovered in states.items():
        for table, fields, weights, group_id in recovered.rules:
            with suppress(KeyError):
                traffic = traffic_of(table, fields, sites)
                pieces[traffic][switch] = tuple(
                    Hop(port, topology.peer(Port(switch, port)).node, n / sum(weights.values()))
                    for port, n in weights.items()
                )
                if group_id is not None:
                    group_ids[switch, traffic] = group_id
    routes = {}
    for traffic, hops in pieces.items():
        with suppress(CycleError):
            route = ordered(hops)
            if route.keys() == hops.keys() and sum(not onward for onward in hops.values()) == 1:
                routes[traffic] = route
    return routes, group_ids

"""The paths that a plan's trees give."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from tpm.schemes.trees.plan import Plan
from tpm.topology import Path, Port, Topology


@dataclass(frozen=True, slots=True)
class TreePath(Path):
    """Trees can share a path, so a flow's place is a path and the VLAN that carries it."""

    vlan: int


class Routes:
    """From one host over each tree, worked out for a destination when it is first asked for."""

    def __init__(self, topology: Topology, plan: Plan, host: str) -> None:
        self._host = host
        self._tor = topology.tor_of(host)
        self._uplink = topology.peer(topology.attachment(host)).number
        self._entries = _entries(plan, self._tor)
        self._paths: dict[tuple[str, int], TreePath] = {}

    def to(self, tor: str, vlan: int) -> TreePath:
        if (tor, vlan) not in self._paths:
            nodes, ports = [tor], []
            while nodes[-1] != self._tor:
                node, port = self._entries[vlan][nodes[-1]]
                nodes.append(node)
                ports.append(port)
            path = TreePath((self._host, *nodes[::-1]), (self._uplink, *ports[::-1]), vlan)
            self._paths[tor, vlan] = path
        return self._paths[tor, vlan]


@lru_cache(maxsize=4)
def _entries(plan: Plan, root: str) -> dict[int, dict[str, Port]]:
    """For each VLAN and switch, the port from which frames of the ToR `root` reach that switch."""
    entries: dict[int, dict[str, Port]] = {}
    for vlan, exits in _exits(plan).items():
        entries[vlan], frontier = {}, [root]
        for switch in frontier:
            for port, far in exits.get(switch, ()):
                if far != root and far not in entries[vlan]:
                    entries[vlan][far] = port
                    frontier.append(far)
    return entries


@lru_cache(maxsize=2)
def _exits(plan: Plan) -> dict[int, dict[str, list[tuple[Port, str]]]]:
    exits: dict[int, dict[str, list[tuple[Port, str]]]] = {}
    for vlan, links in plan.links_by_vlan().items():
        exits[vlan] = defaultdict(list)
        for link in links:
            for near, far in (link.ends, link.ends[::-1]):
                exits[vlan][near.node].append((near, far.node))
    return exits

"""What the controller knows of the network: switches, ports, links and hosts. No I/O."""

from collections.abc import Iterator
from dataclasses import replace

import networkx as nx

from tpm.manager.controller.discovery import LinkDiscovery, PortRole
from tpm.manager.controller.hosts import Hosts
from tpm.manager.controller.messages import PortDescription
from tpm.manager.controller.pipeline import site_id, topology_port
from tpm.manager.controller.settings import ControllerSettings
from tpm.ovs.codec import ofp
from tpm.ovs.openflow import Disconnected
from tpm.topology import Control, Link, Port, Topology

FALLBACK_RATE_BPS = 10**9


def datapath_ids(topology: Topology) -> dict[str, int]:
    """As a file gives them, or else each switch's place in it, counted from 1."""
    given = {name: control.datapath_id for name, control in topology.control.items()}
    return {
        switch: index if (number := given.get(switch)) is None else number
        for index, switch in enumerate(topology.switches, 1)
    }


class NetworkView:
    """The controller's picture of the network, from which it builds a `Topology`."""

    def __init__(self, settings: ControllerSettings, expected: Topology | None) -> None:
        self._settings = settings
        self.discovery = LinkDiscovery(settings.lldp_misses, expected)
        self.hosts = Hosts(settings.max_hosts_per_port)
        self.datapath_ids: dict[str, int] = {}
        self.ports: dict[Port, PortDescription] = {}
        """Those that are up."""

    @property
    def site_ids(self) -> dict[str, int]:
        return {name: site_id(number) for name, number in self.datapath_ids.items()}

    def name_for(self, datapath_id: int) -> str:
        """Raises `Disconnected` for a switch that cannot be part of the network."""
        if expected := self.discovery.expected:
            names = {number: name for name, number in datapath_ids(expected).items()}
            if datapath_id not in names:
                raise Disconnected(
                    f"{expected.name} has no switch with datapath_id {datapath_id:#x}"
                )
        for name, other in self.datapath_ids.items():
            if other != datapath_id and site_id(other) == site_id(datapath_id):
                raise Disconnected(f"its datapath id clashes with that of {name}; give it another")
        return names[datapath_id] if expected else f"s{datapath_id:x}"

    def update_port(
        self, switch: str, port: PortDescription, role: PortRole = PortRole.UNKNOWN
    ) -> None:
        key = Port(switch, topology_port(port.number))
        if port.up and 0 < port.number <= ofp.OFPP_MAX:
            self.ports[key] = port
            self.discovery.port_up(key, role)
        else:
            self.remove_port(key)

    def remove_port(self, port: Port) -> None:
        self.ports.pop(port, None)
        self.discovery.port_down(port)
        self.hosts.keep_only(self.is_edge)

    def remove_switch(self, switch: str) -> None:
        del self.datapath_ids[switch]
        for port in self.ports_of(switch):
            self.remove_port(port)

    def ports_of(self, switch: str) -> list[Port]:
        return [port for port in self.ports if port.node == switch]

    def is_edge(self, port: Port) -> bool:
        return self.discovery.role(port) is PortRole.EDGE

    def fabric(self) -> Topology:
        """The switches, and the links between them that work."""
        links = tuple(self._link(a, b) for a, b in self.discovery.links())
        control = {name: Control(datapath_id=number) for name, number in self.datapath_ids.items()}
        return Topology("the network", (), tuple(sorted(self.datapath_ids)), links, control)

    def whole(self) -> Topology:
        """The fabric, with a host on each port that has any: an address there may be a tenant's."""
        fabric = self.fabric()
        access = list(self._access_links())
        hosts = tuple(link.a for link in access)
        return replace(fabric, hosts=hosts, links=(*access, *fabric.links))

    def _access_links(self) -> Iterator[Link]:
        for port in sorted(self.hosts.occupied):
            far = self.discovery.expected_peer(port)
            name = far.node if far and far.number == 0 else f"{port.node}-h{port.number}"
            yield Link(name, 0, *port, self._rate_bps(port))

    def _link(self, a: Port, b: Port) -> Link:
        expected = self.discovery.expected
        delay_s = expected.link_at(a).delay_s if expected else 0.0
        return Link(*a, *b, min(self._rate_bps(a), self._rate_bps(b)), delay_s)

    def _rate_bps(self, port: Port) -> int:
        """A configured rate overrides the port's own speed, which ignores any shaper."""
        expected = self.discovery.expected
        listed = expected and self.discovery.expected_peer(port) and expected.link_at(port).rate_bps
        return listed or self._settings.rate_bps or self.ports[port].rate_bps or FALLBACK_RATE_BPS


def spanning_tree(fabric: Topology, previous: frozenset[Port]) -> frozenset[Port]:
    """The ports of a tree over each part of the fabric, with as much of `previous` as works."""
    parts: nx.utils.UnionFind[str] = nx.utils.UnionFind()
    tree: set[Port] = set()
    for link in sorted(fabric.links, key=lambda link: not previous.issuperset(link.ends)):
        if parts[link.a] != parts[link.b]:
            parts.union(link.a, link.b)
            tree.update(link.ends)
    return frozenset(tree)

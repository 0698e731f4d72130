"""The underlay's addresses, which follow from a node's or a link's place in the topology."""

from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from tpm.lab.plan import LabPlan
from tpm.topology import Port


class _Pools(NamedTuple):
    links: IPv4Network | IPv6Network
    hosts: IPv4Network | IPv6Network
    routers: IPv4Network | IPv6Network


_IPV4 = _Pools(*map(IPv4Network, ("172.16.0.0/13", "172.30.0.0/16", "172.31.0.0/16")))
_IPV6 = _Pools(*(IPv6Network(f"fd00:7470:{number}::/64") for number in (16, 30, 31)))


class Addresses:
    """Each numbered link is a subnet of two addresses: a /31, or with IPv6 a /127."""

    def __init__(self, plan: LabPlan) -> None:
        assert plan.routed
        self.ipv6 = plan.routed.underlay == "ipv6"
        self.link_prefix = 127 if self.ipv6 else 31
        self._topology = plan.topology
        self._unnumbered = plan.routed.routing == "bgp"
        self._pools = _IPV6 if self.ipv6 else _IPV4
        ports = (port for link in plan.topology.links for port in link.ends)
        self._places = {port: place for place, port in enumerate(ports)}

    def of_port(self, port: Port) -> str | None:
        """None on an unnumbered link. A host's links are always numbered."""
        ends = port, self._topology.peer(port)
        if self._unnumbered and not any(self._topology.is_host(end.node) for end in ends):
            return None
        return str(self._pools.links[self._places[port]])

    def loopback(self, node: str) -> str | None:
        """Routers have one, and so do hosts with two uplinks."""
        topology = self._topology
        if not topology.is_host(node):
            return str(self._pools.routers[topology.switch_index[node] + 1])
        if len(topology.peers(node)) > 1:
            return str(self._pools.hosts[topology.host_index[node] + 1])
        return None

    def endpoint(self, host: str) -> str:
        """Where a host's tunnels begin and end: its loopback, or else its only uplink."""
        uplink = self._topology.peer(self._topology.attachment(host))
        return self.loopback(host) or str(self._pools.links[self._places[uplink]])

    def router_id(self, switch: str) -> str:
        """BGP's name for a router, which is an IPv4 address on any underlay."""
        return str(_IPV4.routers[self._topology.switch_index[switch] + 1])

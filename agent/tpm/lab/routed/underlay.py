"""The underlay's interfaces, and static routes that do what a routing protocol would."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

from tpm.lab.cabling import disable_offloads, set_sysctls
from tpm.lab.lab import Lab
from tpm.lab.processes import batch
from tpm.lab.routed.addresses import Addresses
from tpm.lab.routed.forwarding import accept_any_source, hash_settings, start_forwarding
from tpm.topology import Port, Topology


class Underlay:
    """It routes over the links that are up when it is first used, so make one for each change."""

    def __init__(self, lab: Lab) -> None:
        assert lab.plan.routed
        self._static = lab.plan.routed.routing == "static"
        self._lab = lab
        self._addresses = Addresses(lab.plan)

    def start_router(self, switch: str) -> None:
        lab = self._lab
        start_forwarding(lab, switch)
        ports = self._ports(switch)
        self._number(switch, {port: lab.interface(port).name for port in ports})
        self.route_router(switch)
        # A veth passes a checksum on unfinished, and the receiver then checks nothing. The last
        # hop finishes it, as the sender's card would have, so hosts keep their offloads.
        for port in ports:
            if lab.topology.is_host(lab.topology.peer(port).node):
                disable_offloads(lab.interface(port))

    def start_host(self, host: str, devices: dict[Port, str]) -> None:
        """`devices` hold the addresses of the host's ports."""
        lab = self._lab
        set_sysctls(lab.namespace_of(host), accept_any_source(lab, host) | hash_settings(lab, host))
        self._number(host, devices)
        self.route_host(host, devices)

    def route_host(self, host: str, devices: dict[Port, str]) -> None:
        """Give a host a default route over those of its uplinks that are up."""
        if hops := [(devices[Port(host, n)], far) for n, far in self._live.peers(host).items()]:
            source = f"src {self._addresses.endpoint(host)}"
            route = f"route replace {self._default} {source} {self._next_hops(hops)}"
            batch("ip", self._lab.namespace_of(host), [route])

    def route_router(self, switch: str) -> None:
        """Route to each host. Under BGP, only to those that are cabled to this router."""
        lab, commands = self._lab, []
        for host, ports in self.exits(switch).items():
            endpoint = self._addresses.endpoint(host)
            hops = [(lab.interface(port).name, lab.topology.peer(port)) for port in ports]
            cabled = any(far.node == host for _, far in hops)
            if cabled and not self._addresses.loopback(host):
                continue  # the link's own subnet holds the endpoint
            if cabled or (hops and self._static):
                commands.append(f"route replace {endpoint} {self._next_hops(hops)}")
            elif self._static and not lab.topology.links_between(switch, host):
                commands.append(f"route replace unreachable {endpoint}")
        batch("ip", lab.namespace_of(switch), commands)

    def exits(self, switch: str) -> dict[str, list[Port]]:
        """For each host, the ports that begin a shortest path to it over links that are up."""
        live = self._live
        return {
            host: [
                Port(switch, number)
                for number, far in live.peers(switch).items()
                if switch in distances
                and distances.get(far.node) == distances[switch] - 1
                and (far.node == host or not live.is_host(far.node))
            ]
            for host, distances in self._distances.items()
        }

    @property
    def _default(self) -> str:
        return "::/0" if self._addresses.ipv6 else "0.0.0.0/0"

    def _next_hops(self, hops: Iterable[tuple[str, Port]]) -> str:
        """Each hop is a device, and the port at its far end."""
        return " ".join(
            f"nexthop via {self._addresses.of_port(far)} dev {device}" for device, far in hops
        )

    def _number(self, node: str, devices: dict[Port, str]) -> None:
        addresses, namespace = self._addresses, self._lab.namespace_of(node)
        of_ports = {device: addresses.of_port(port) for port, device in devices.items()}
        # An unnumbered link has only its IPv6 link-local address, even under IPv4.
        with_ipv6 = [device for device, own in of_ports.items() if addresses.ipv6 or not own]
        settings = {"accept_dad": 0, "keep_addr_on_down": 1, "accept_ra": 0, "disable_ipv6": 0}
        set_sysctls(
            namespace,
            {
                f"ipv6/conf/{device}/{key}": value
                for device in (["lo", *with_ipv6] if with_ipv6 else [])
                for key, value in settings.items()
            },
        )
        commands = [
            f"address add {own}/{addresses.link_prefix} dev {device}"
            for device, own in of_ports.items()
            if own
        ]
        if loopback := addresses.loopback(node):
            commands.append(f"address add {loopback} dev lo")
        batch("ip", namespace, commands)

    def _ports(self, node: str) -> list[Port]:
        return [Port(node, number) for number in self._lab.topology.peers(node)]

    @cached_property
    def _live(self) -> Topology:
        topology, down = self._lab.topology, set(self._lab.down_links)
        links = (link for place, link in enumerate(topology.links) if place not in down)
        return replace(topology, links=tuple(links))

    @cached_property
    def _distances(self) -> dict[str, dict[str, int]]:
        return {host: self._live.distances([host]) for host in self._live.hosts}

"""The underlay's interfaces, and static routes that do what a routing protocol would."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from tpm.lab.cabling import disable_offloads, set_sysctls
from tpm.lab.lab import Lab
from tpm.lab.processes import batch, in_parallel
from tpm.lab.routed.addresses import Addresses
from tpm.lab.routed.forwarding import accept_any_source, hash_settings, start_forwarding
from tpm.topology import Port, Topology


class Underlay:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._addresses = Addresses(lab.plan)

    def start_router(self, switch: str) -> None:
        lab = self._lab
        start_forwarding(lab, switch)
        ports = self._ports(switch)
        self._number(switch, {port: lab.interface(port).name for port in ports})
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
        live = self._live()
        if hops := [(devices[Port(host, n)], far) for n, far in live.peers(host).items()]:
            source = f"src {self._addresses.endpoint(host)}"
            route = f"route replace {self._default} {source} {self._next_hops(hops)}"
            batch("ip", self._lab.namespace_of(host), [route])

    def route_routers(self) -> None:
        """Route to each host over all shortest paths whose links are up."""
        live = self._live()
        distances = {host: live.distances([host]) for host in live.hosts}

        def routes(switch: str) -> Iterator[str]:
            for host, away in distances.items():
                endpoint = self._addresses.endpoint(host)
                if switch not in away:
                    yield f"route replace unreachable {endpoint}"
                    continue
                hops = [
                    (self._lab.interface(Port(switch, number)).name, far)
                    for number, far in live.peers(switch).items()
                    if away.get(far.node) == away[switch] - 1
                    and (far.node == host or not live.is_host(far.node))
                ]
                if self._addresses.of_port(hops[0][1]) == endpoint:
                    yield f"route replace {endpoint} dev {hops[0][0]}"
                else:
                    yield f"route replace {endpoint} {self._next_hops(hops)}"

        in_parallel(lambda s: batch("ip", self._lab.namespace_of(s), routes(s)), live.switches)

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

    def _live(self) -> Topology:
        topology, down = self._lab.topology, set(self._lab.down_links)
        links = (link for place, link in enumerate(topology.links) if place not in down)
        return replace(topology, links=tuple(links))

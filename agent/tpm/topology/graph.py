"""The one model of a network.

Links are full duplex and join numbered ports. Hosts attach to switches, and never forward
traffic. A switch with hosts is a ToR, and "down" is towards the nearest host.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

from tpm.errors import CONTROL_CHARACTER, InputError, unknown

MAX_LINKS = 250_000


class Port(NamedTuple):
    """One end of a link. It also stands for the direction of the link that leaves from it."""

    node: str
    number: int


@dataclass(frozen=True, slots=True)
class Link:
    a: str
    a_port: int
    b: str
    b_port: int
    rate_bps: int | None = None
    delay_s: float = 0.0

    @property
    def ends(self) -> tuple[Port, Port]:
        return Port(self.a, self.a_port), Port(self.b, self.b_port)


@dataclass(frozen=True, slots=True)
class Control:
    """How to manage a switch: its P4Runtime address and device id, OVSDB, or OpenFlow id."""

    grpc: str | None = None
    device_id: int | None = None
    ovsdb: str | None = None
    datapath_id: int | None = None


class GraphError(InputError):
    """A node or link breaks the model's rules. File readers turn `culprit` into a line."""

    def __init__(self, cause: str, culprit: str | Link) -> None:
        super().__init__(cause)
        self.culprit = culprit


@dataclass(frozen=True, eq=False)
class Topology:
    """The hosts, switches and links of one network, checked when it is made and never changed.

    It is compared and hashed by identity, which makes it a cheap key for caches.
    """

    name: str
    hosts: tuple[str, ...]
    switches: tuple[str, ...]
    links: tuple[Link, ...]
    control: Mapping[str, Control] = field(default_factory=dict, repr=False)
    interfaces: Mapping[Port, str] = field(default_factory=dict, repr=False)
    """The ports' names, such as `swp1`, where a file gives them."""
    _peers: dict[str, dict[int, Port]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for node, count in Counter(self.hosts + self.switches).items():
            if count > 1:
                raise GraphError(f"the name {node!r} is used twice", node)
            if not node or (not node.isprintable() and CONTROL_CHARACTER.search(node)):
                raise GraphError(f"the name {node!r} is empty, or has a control character", node)
        peers: dict[str, dict[int, Port]] = {node: {} for node in self.hosts + self.switches}
        for link in self.links:
            for near, far in (link.ends, link.ends[::-1]):
                if near.node not in peers:
                    raise GraphError(unknown("node", near.node, peers), link)
                if near.number in peers[near.node]:
                    raise GraphError(
                        f"port {self.port_name(near)} of {near.node} has two links", link
                    )
                if (name := self.interfaces.get(near)) and CONTROL_CHARACTER.search(name):
                    raise GraphError(f"the interface {name!r} has a control character", link)
                peers[near.node][near.number] = far
            if link.a == link.b:
                raise GraphError(f"a link joins {link.a} to itself", link)
            if self.is_host(link.a) and self.is_host(link.b):
                raise GraphError(f"a link joins the hosts {link.a} and {link.b}", link)
        ordered = {node: dict(sorted(ports.items())) for node, ports in peers.items()}
        object.__setattr__(self, "_peers", ordered)

    def __repr__(self) -> str:
        return f"<Topology {self.name}: {len(self.hosts)} hosts, {len(self.switches)} switches>"

    def __contains__(self, node: str) -> bool:
        return node in self._peers

    def is_host(self, node: str) -> bool:
        return node in self.host_index

    def peers(self, node: str) -> Mapping[int, Port]:
        """What each of a node's ports is cabled to, in port order."""
        return self._peers[node]

    def peer(self, port: Port) -> Port:
        return self._peers[port.node][port.number]

    def port_name(self, port: Port) -> str:
        """What people call a port: its interface's name, or else its number."""
        return self.interfaces.get(port, str(port.number))

    def link_at(self, port: Port) -> Link:
        return self._links_by_port[port]

    def links_between(self, a: str, b: str) -> list[Link]:
        return [self.link_at(far) for far in self.peers(a).values() if far.node == b]

    def attachment(self, host: str) -> Port:
        """The ToR and port that a host's first uplink is cabled to."""
        return next(iter(self._peers[host].values()))

    def tor_of(self, node: str) -> str:
        """The switch at which paths to `node` end: a host's ToR, or the switch itself."""
        return self.attachment(node).node if self.is_host(node) else node

    def down_ports(self, switch: str) -> list[int]:
        """The ports that lead one level closer to the hosts."""
        levels = self.levels
        return [n for n, far in self.peers(switch).items() if levels[far.node] < levels[switch]]

    @cached_property
    def host_index(self) -> Mapping[str, int]:
        return {host: index for index, host in enumerate(self.hosts)}

    @cached_property
    def switch_index(self) -> Mapping[str, int]:
        """Each switch's place in the list, which is its id on the wire."""
        return {switch: index for index, switch in enumerate(self.switches)}

    @cached_property
    def levels(self) -> Mapping[str, int]:
        """Each node's distance from the nearest host, where it has one: ToRs are at level 1."""
        return self.distances(self.hosts)

    @cached_property
    def tors(self) -> tuple[str, ...]:
        return tuple(switch for switch in self.switches if self.levels.get(switch) == 1)

    @cached_property
    def pods(self) -> tuple[tuple[str, ...], ...]:
        """The groups of hosts that reach each other without the top level of switches."""
        top = max(2, *self.levels.values())
        cores = {node for node, level in self.levels.items() if level == top}
        pods: list[tuple[str, ...]] = []
        placed: set[str] = set()
        for host in self.hosts:
            if host not in placed:
                reached = self.distances([host], without=cores)
                pods.append(tuple(other for other in self.hosts if other in reached))
                placed.update(reached)
        return tuple(pods)

    @cached_property
    def _links_by_port(self) -> Mapping[Port, Link]:
        return {port: link for link in self.links for port in link.ends}

    def distances(self, sources: Iterable[str], without: Iterable[str] = ()) -> dict[str, int]:
        """Count links from the nearest source to each node that can be reached."""
        barred = set(without)
        distances = dict.fromkeys(sources, 0)
        frontier = list(distances)
        for node in frontier:
            for far, _ in self._peers[node].values():
                if far not in distances and far not in barred:
                    distances[far] = distances[node] + 1
                    if not self.is_host(far):
                        frontier.append(far)
        return distances

    def require_connected(self) -> None:
        """Refuse a graph that cannot carry traffic between all of its hosts."""
        if not self.hosts:
            raise InputError("the topology has no hosts", self.name)
        reached = self.distances(self.hosts[:1])
        for node in self.hosts + self.switches:
            if node not in reached:
                raise InputError(f"no path leads from {self.hosts[0]} to {node}", self.name)
        if not self.links:
            raise InputError(f"{self.hosts[0]} has no link to a switch", self.name)

    def with_default_rate(self, rate_bps: int) -> Self:
        """Give `rate_bps` to the links that have no rate."""
        links = (link if link.rate_bps else replace(link, rate_bps=rate_bps) for link in self.links)
        return replace(self, links=tuple(links))


def cable(pairs: Iterable[tuple[str, str]]) -> tuple[Link, ...]:
    """Link each pair by the next free port at both ends, counting from 0."""
    used: Counter[str] = Counter()
    links = []
    for a, b in pairs:
        links.append(Link(a, used[a], b, used[b]))
        used.update((a, b))
    return tuple(links)

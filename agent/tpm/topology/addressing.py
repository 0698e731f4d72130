"""Hierarchical addresses: a pair of them names one path through a multi-rooted tree.

Each core owns a prefix under 10/8 and every switch hands a longer one down each downward port, so
an address reads (core, port, ..., port) and spells one way down from a core to a host. A switch
looks the destination up in its downhill table, and failing that the source in its uphill table.
A packet so climbs the way its source address came down, until it meets its destination's way.

Addresses have 48 bits. A field has the paper's six bits, or more if the topology needs them, so
in a small tree the first four bytes are the paper's IPv4 address and the last two are zero.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from tpm.errors import InputError
from tpm.topology import Path, Port, Topology

ADDRESS_BITS = 48
_NETWORK = 10
_NETWORK_BITS = 8
_PAPER_FIELD_BITS = 6


def format_address(address: int) -> str:
    """Dotted bytes: four of them, or all six if the last two are in use."""
    octets = address.to_bytes(ADDRESS_BITS // 8)
    return ".".join(map(str, octets if any(octets[4:]) else octets[:4]))


class Entry(NamedTuple):
    """Addresses whose highest `length` bits are those of `prefix` leave by `port`."""

    prefix: int
    length: int
    port: int

    def matches(self, address: int) -> bool:
        return (address ^ self.prefix) >> (ADDRESS_BITS - self.length) == 0

    def __str__(self) -> str:
        return f"{format_address(self.prefix)}/{self.length} to port {self.port}"


class AddressPair(NamedTuple):
    source: int
    destination: int


class Addressing:
    """The addresses and tables of one topology. Raises `InputError` if it can have none."""

    def __init__(self, topology: Topology) -> None:
        topology.require_connected()
        self.topology = topology
        self._levels = topology.levels
        self._height = max(self._levels.values())
        self._cores = [s for s in topology.switches if self._levels[s] == self._height]
        self._require_tree()
        self._widths = self._size_fields()
        self._lengths = list(accumulate(self._widths, initial=_NETWORK_BITS))

    @property
    def host_field(self) -> tuple[int, int]:
        """Where an address holds the ToR's port to the host: the lowest bit, and how many."""
        return ADDRESS_BITS - self._lengths[-1], self._widths[-1]

    def addresses(self, node: str) -> list[int]:
        """A host's addresses or a switch's prefixes: one for each way down to it from a core."""
        return [self.pack(fields) for fields in self._descents(node)]

    def downhill(self, switch: str) -> list[Entry]:
        """The prefixes that a switch has handed down, to be matched against the destination."""
        ports = self.topology.down_ports(switch)
        return [self._entry((*own, port), port) for own in self._descents(switch) for port in ports]

    def uphill(self, switch: str) -> list[Entry]:
        """The prefixes of the switches above, to be matched against the source."""
        entries = []
        for port, parent in self._parents(switch):
            # The parent's prefix cannot tell parallel links apart; the ones it handed down can.
            parallel = len(self.topology.links_between(switch, parent.node)) > 1
            for fields in self._descents(parent.node):
                entries.append(self._entry((*fields, parent.number) if parallel else fields, port))
        return entries

    def pair(self, path: Path) -> AddressPair | None:
        """The addresses that take a packet along a path from a host, or None if none do.

        None do if the path climbs again after it has descended. If it ends at a ToR, the
        destination's `host_field` is left zero.
        """
        levels = [self._levels[node] for node in path.nodes]
        turn = max(levels)
        tent = [*range(turn), *range(turn, -1, -1)]
        if levels not in (tent, tent[:-1]) or len(set(path.nodes)) < len(path.nodes):
            return None
        above = self._first_descent(path.nodes[turn])
        climbed = [self.topology.peer(port).number for port in path.exits[:turn]]
        return AddressPair(
            self.pack((*above, *reversed(climbed))), self.pack((*above, *path.ports[turn:]))
        )

    def path(self, pair: AddressPair) -> Path | None:
        """The path from host to host that the tables give a pair, or None if they give none."""
        up, down = self._way_down(pair.source), self._way_down(pair.destination)
        if up is None or down is None or up.nodes[0] != down.nodes[0]:
            return None
        up = up.reversed(self.topology)
        turn = next(step for step, node in enumerate(up.nodes) if step and node in down.nodes)
        ports = up.ports[:turn] + down.ports[self._height - turn :]
        return Path.follow(self.topology, up.nodes[0], ports)

    def pack(self, fields: Sequence[int]) -> int:
        """The address or prefix (core, port, ...). Cores count from 1."""
        address = _NETWORK << (ADDRESS_BITS - _NETWORK_BITS)
        for field, length in zip(fields, self._lengths[1:], strict=False):
            address |= field << (ADDRESS_BITS - length)
        return address

    def unpack(self, address: int) -> tuple[int, ...]:
        return tuple(
            address >> (ADDRESS_BITS - length) & ((1 << width) - 1)
            for width, length in zip(self._widths, self._lengths[1:], strict=True)
        )

    def _entry(self, fields: Sequence[int], port: int) -> Entry:
        return Entry(self.pack(fields), self._lengths[len(fields)], port)

    def _parents(self, node: str) -> list[tuple[int, Port]]:
        peers = self.topology.peers(node).items()
        return [(port, far) for port, far in peers if self._levels[far.node] > self._levels[node]]

    def _descents(self, node: str) -> list[tuple[int, ...]]:
        if self._levels[node] == self._height:
            return [self._first_descent(node)]
        parents = [parent for _, parent in self._parents(node)]
        return [(*above, port) for parent, port in parents for above in self._descents(parent)]

    def _first_descent(self, node: str) -> tuple[int, ...]:
        if self._levels[node] == self._height:
            return (self._cores.index(node) + 1,)
        _, (parent, port) = self._parents(node)[0]
        return (*self._first_descent(parent), port)

    def _way_down(self, address: int) -> Path | None:
        core, *ports = fields = self.unpack(address)
        if self.pack(fields) != address or not 1 <= core <= len(self._cores):
            return None
        try:
            path = Path.follow(self.topology, self._cores[core - 1], ports)
        except KeyError:
            return None
        return path if self.topology.is_host(path.end) else None

    def _require_tree(self) -> None:
        topology = self.topology
        for link in topology.links:
            if self._levels[link.a] == self._levels[link.b]:
                raise self._refusal(f"{link.a} and {link.b} are linked, but on the same level")
        below = {tor: {tor} for tor in topology.tors}
        for switch in sorted(topology.switches, key=self._levels.__getitem__):
            if self._levels[switch] < self._height and not self._parents(switch):
                raise self._refusal(f"{switch} has no link up towards the cores")
            if switch not in below:
                children = (topology.peers(switch)[n].node for n in topology.down_ports(switch))
                below[switch] = set().union(*(below[child] for child in children))
        for core in self._cores:
            for tor in topology.tors:
                if tor not in below[core]:
                    raise self._refusal(f"no path leads down from the core {core} to {tor}")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"dard needs a multi-rooted tree, and {cause}", self.topology.name)

    def _size_fields(self) -> list[int]:
        largest = [len(self._cores)] + [0] * self._height
        for switch in self.topology.switches:
            field = self._height - self._levels[switch] + 1
            largest[field] = max(largest[field], *self.topology.down_ports(switch))
        for least in (_PAPER_FIELD_BITS, 1):
            widths = [max(least, number.bit_length()) for number in largest]
            if _NETWORK_BITS + sum(widths) <= ADDRESS_BITS:
                return widths
        cause = f"dard's addresses would need {_NETWORK_BITS + sum(widths)} bits"
        raise InputError(f"{cause}, and have {ADDRESS_BITS}", self.topology.name)


@lru_cache(maxsize=8)
def addressing_of(topology: Topology) -> Addressing:
    """The topology's addressing, worked out once for all who ask."""
    return Addressing(topology)

"""From the cables that a file lists to a topology, in which every port has a number.

A port that the file numbers keeps its number. A switch's named ports take the numbers that their
names end with, so `swp7` and `Ethernet1/7` are port 7, and a new cable renumbers nothing. If those
numbers clash, and on hosts, named ports are numbered in the order of their names. Any other port
takes the lowest number that is free.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tpm.notes import some_of
from tpm.topology.formats.source import Source
from tpm.topology.graph import Control, GraphError, Link, Port, Topology

_MAX_PORT = 254  # that a port address can hold
_LAST_NUMBER = re.compile(r"(?<![0-9])[0-9]{1,3}$")


class End(NamedTuple):
    node: str
    number: int | None = None
    interface: str | None = None


class Cable(NamedTuple):
    a: End
    b: End
    line: int
    rate_bps: int | None = None
    delay_s: float = 0.0


class Node(NamedTuple):
    name: str
    is_host: bool
    line: int


def assemble(
    source: Source,
    nodes: Sequence[Node],
    cables: Sequence[Cable],
    control: Mapping[str, Control] | None = None,
) -> Topology:
    """Number the ports and build the graph. A fault is reported at its node's or cable's line."""
    source.check_count(len(nodes), "nodes")
    source.check_count(len(cables), "links")
    hosts = tuple(node.name for node in nodes if node.is_host)
    switches = tuple(node.name for node in nodes if not node.is_host)
    ends = [end for cable in cables for end in (cable.a, cable.b)]
    ports = _number_ports(source, ends, set(hosts))
    links = tuple(
        Link(*a, *b, cable.rate_bps, cable.delay_s)
        for cable, a, b in zip(cables, ports[::2], ports[1::2], strict=True)
    )
    names = {port: end.interface for port, end in zip(ports, ends, strict=True) if end.interface}
    try:
        return Topology(str(source.file), hosts, switches, links, control or {}, names)
    except GraphError as error:
        lines: dict[object, int] = {node.name: node.line for node in nodes}
        lines.update(zip(links, (cable.line for cable in cables), strict=True))
        raise source.error(error.cause, lines[error.culprit]) from None


def natural(name: str) -> list[str | int]:
    """A key that sorts s2 before s10."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _number_ports(source: Source, ends: Sequence[End], hosts: set[str]) -> list[Port]:
    taken: defaultdict[str, set[int]] = defaultdict(set)
    named: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for end in ends:
        if end.number is not None:
            taken[end.node].add(end.number)
        elif end.interface:
            named[end.node][end.interface] = 0
    counters: defaultdict[str, Iterable[int]] = defaultdict(itertools.count)

    def next_free(node: str) -> int:
        return next(number for number in counters[node] if number not in taken[node])

    renumbered = []
    for node, numbers in named.items():
        own = {name: int(match[0]) for name in numbers if (match := _LAST_NUMBER.search(name))}
        usable = {number for number in own.values() if number <= _MAX_PORT} - taken[node]
        if node not in hosts and len(usable) == len(numbers):
            numbers.update(own)
            taken[node] |= usable
        else:
            numbers.update({name: next_free(node) for name in sorted(numbers, key=natural)})
            renumbered += [] if node in hosts else [node]
    if renumbered:
        source.note(f"the ports of {some_of(renumbered)} are numbered in the order of their names")

    def number_of(end: End) -> int:
        if end.number is not None:
            return end.number
        return named[end.node][end.interface] if end.interface else next_free(end.node)

    return [Port(end.node, number_of(end)) for end in ends]

"""Builds the probes for the paths to a host, and the queries for a switch's ports."""

from collections.abc import Iterator
from typing import NamedTuple

from tpm.errors import InputError, unknown
from tpm.topology import Path, Topology, shortest_paths
from tpm.wire.format import MAX_RECORDS, Locator, SignalKind
from tpm.wire.layers import query
from tpm.wire.signalling import Template

MAX_PATHS = 64


class ProbeRequest(NamedTuple):
    """One frame to send, and the way that it should take."""

    number: int
    """The path's place among the shortest paths."""
    path: Path
    template: Template
    switches: tuple[str, ...]
    """The switches that should stamp it, one for each record."""


def build_requests(
    topology: Topology, sender: str, target: str, choice: str | None
) -> list[ProbeRequest]:
    """`choice` is a path's number or "all". The default is all to a host, and 0 to a switch."""
    paths = _paths(topology, sender, target, choice)
    return [request for index, path in paths for request in _requests(topology, index, path)]


def _paths(
    topology: Topology, sender: str, target: str, choice: str | None
) -> list[tuple[int, Path]]:
    if target not in topology:
        raise InputError(unknown("host or switch", target, topology.hosts + topology.switches))
    if target == sender:
        tor = topology.tor_of(target)
        raise InputError(f"{target} is the sender; name another host, or query its ToR {tor}")
    shortest = shortest_paths(topology, sender)
    count = shortest.count(target)
    choice = choice or ("all" if topology.is_host(target) else "0")
    if choice == "all":  # of very many, an even spread
        taken = min(count, MAX_PATHS)
        indices = [step * count // taken for step in range(taken)]
    elif choice.isdecimal() and int(choice) < count:
        indices = [int(choice)]
    else:
        raise InputError(f"--path is 'all' or from 0 to {count - 1} for {target}, not {choice!r}")
    return [(index, shortest.nth(target, index)) for index in indices]


def _requests(topology: Topology, index: int, path: Path) -> Iterator[ProbeRequest]:
    """Go to the last switch, ask it for the host's port or for all of its ports, and go back."""
    if topology.is_host(path.end):
        kind, ports, there = (
            SignalKind.PROBE,
            path.ports[-1:],
            Path(path.nodes[:-1], path.ports[:-1]),
        )
    else:
        kind, ports, there = SignalKind.QUERY, tuple(topology.peers(path.end)), path
    back = there.reversed(topology)
    room = MAX_RECORDS - len(there.ports[1:]) - len(back.ports)
    if room < 1:
        raise InputError(f"{path.end} is too far away for a probe's {MAX_RECORDS} records")
    mac = Locator.of(topology, path.nodes[0]).mac
    for start in range(0, len(ports), room):
        asked = ports[start : start + room]
        packet = query(
            mac, there.ports[1:], asked, back.ports, kind=kind, path_index=index & 0xFFFF
        )
        switches = (*there.nodes[1:-1], *[there.end] * len(asked), *back.nodes[:-1])
        yield ProbeRequest(index, path, Template(packet), switches)

"""Links that fail, return or change their rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tpm.errors import InputError, unknown
from tpm.topology import Link, Topology
from tpm.units import parse_duration, parse_rate

FORM = "A,B=down|up|RATE[@SECONDS]"


@dataclass(frozen=True, slots=True)
class LinkChange:
    """It comes unannounced: hosts learn of it only from their probes."""

    link: Link
    at_s: float
    alive: bool = True
    rate_bps: int | None = None


def read_changes(topology: Topology, texts: Sequence[str]) -> tuple[Topology, list[LinkChange]]:
    """A rate that holds from the start goes into the topology, and the rest into the list."""
    changes = [change for text in texts for change in _parse(topology, text)]
    rates = {change.link: change.rate_bps for change in changes if _is_initial_rate(change)}
    if rates:
        links = (replace(link, rate_bps=rates.get(link, link.rate_bps)) for link in topology.links)
        topology = replace(topology, links=tuple(links))
    return topology, [change for change in changes if not _is_initial_rate(change)]


def _is_initial_rate(change: LinkChange) -> bool:
    return change.rate_bps is not None and change.at_s == 0


def _parse(topology: Topology, text: str) -> list[LinkChange]:
    ends, _, change = text.rpartition("=")
    state, _, time = (part.strip() for part in change.partition("@"))
    try:
        a, b = (node.strip() for node in ends.split(","))
        at_s = parse_duration(time or "0")
    except ValueError:
        at_s = math.nan
    if not 0 <= at_s < math.inf:
        raise InputError(f"write it as {FORM}", text)
    for node in (a, b):
        if node not in topology:
            raise InputError(unknown("node", node, topology.hosts + topology.switches), text)
    links = topology.links_between(a, b)
    if not links:
        raise InputError(f"no link joins {a} and {b}", text)
    rate_bps = None if state in ("down", "up") else parse_rate(state)
    return [LinkChange(link, at_s, state != "down", rate_bps) for link in links]

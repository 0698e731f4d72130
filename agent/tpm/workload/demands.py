"""What sites send each other, and the latency they ask for."""

import math
import random
import re
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations
from pathlib import Path
from unicodedata import normalize

from tpm.errors import InputError, unknown
from tpm.topology import Link, Topology
from tpm.units import parse_rate
from tpm.workload.table import Row, read_table

_SECONDS = {"": 1, "s": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_DURATION = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\D*)", re.ASCII)
_ZERO = re.compile(r"0+\.?0*\s*[a-z/]*", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Demand:
    source: str
    destination: str
    rate_bps: float = 0.0
    min_latency_s: float = 0.0
    """Below this the pair has more than it needs."""
    max_latency_s: float = 0.0
    """Above this it has too little; 0 asks for the best that can be had."""


def sites_of(topology: Topology) -> tuple[str, ...]:
    """The switches with hosts, or every switch of a graph that has none."""
    return topology.tors if topology.hosts else topology.switches


def with_sites(topology: Topology) -> Topology:
    """Give each switch of a graph without hosts one: h0, h1, ... in the order of the switches."""
    if topology.hosts:
        return topology
    prefix = "h"
    while any(f"{prefix}{index}" in topology for index in range(len(topology.switches))):
        prefix += "h"
    access = tuple(
        Link(f"{prefix}{index}", 0, switch, max(topology.peers(switch), default=-1) + 1)
        for index, switch in enumerate(topology.switches)
    )
    return replace(topology, hosts=tuple(link.a for link in access), links=topology.links + access)


def read_demands(file: Path, topology: Topology) -> list[Demand]:
    """A host stands for its switch, and rows that come to the same two switches add up."""
    reachable = cache(lambda site: topology.distances([site]))
    demands: dict[tuple[str, str], Demand] = {}
    for row in read_table(file, ["src", "dst"], ["rate"], ["min_latency", "max_latency"]):
        pair = source, destination = _site(row, "src", topology), _site(row, "dst", topology)
        if source == destination:
            raise row.error(f"src and dst are both at {source}; a demand joins two sites")
        if destination not in reachable(source):
            raise row.error(f"no path leads from {source} to {destination}")
        demand = Demand(source, destination, _rate_bps(row), *_bounds_s(row))
        if earlier := demands.get(pair):
            if replace(earlier, rate_bps=demand.rate_bps) != demand:
                raise row.error(f"{source} to {destination} has other latency bounds further up")
            demand = replace(demand, rate_bps=earlier.rate_bps + demand.rate_bps)
        demands[pair] = demand
    return list(demands.values())


def random_demands(topology: Topology, rng: random.Random) -> list[Demand]:
    """Between all sites that reach each other, in proportions from 1 to 3 yet to be scaled."""
    reachable = {site: topology.distances([site]) for site in sites_of(topology)}
    pairs = [(a, b) for a, b in permutations(reachable, 2) if b in reachable[a]]
    if not pairs:
        raise InputError("no two sites reach each other", topology.name)
    return [Demand(*pair, rng.uniform(1, 3)) for pair in pairs]


def _site(row: Row, column: str, topology: Topology) -> str:
    name = row[column]
    if name not in topology:
        # An accent may be part of its letter in one file, and follow it in the other.
        nodes = {normalize("NFC", node): node for node in topology.switches + topology.hosts}
        name = normalize("NFC", name)
        if namesakes := [node for node in nodes if node.startswith(f"{name}#")]:
            raise row.error(f"several sites are called {name!r}: {', '.join(namesakes)}")
        if name not in nodes:
            raise row.error(unknown("site", name, nodes))
        name = nodes[name]
    if topology.is_host(name) and not topology.peers(name):
        raise row.error(f"{name} has no link to a switch")
    return topology.tor_of(name)


def _rate_bps(row: Row) -> int:
    text = row["rate"]
    try:
        return 0 if _ZERO.fullmatch(text) else parse_rate(text)
    except InputError as error:
        raise row.error(error.cause) from None


def _bounds_s(row: Row) -> tuple[float, float]:
    lower_s, upper_s = _seconds(row, "min_latency"), _seconds(row, "max_latency")
    if lower_s > upper_s:
        raise row.error("min_latency needs a max_latency that is no smaller")
    return lower_s, upper_s


def _seconds(row: Row, column: str) -> float:
    if column not in row:
        return 0.0
    match = _DURATION.fullmatch(row[column])
    if not match or match[2] not in _SECONDS or math.isinf(float(match[1])):
        raise row.error(f"{column} must be like 0.02, 20ms or 150us, not {row[column]!r}")
    return float(match[1]) * _SECONDS[match[2]]

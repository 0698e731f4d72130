"""What sites send each other, and the latency they ask for."""

import random
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations
from pathlib import Path
from unicodedata import normalize

from tpm.errors import InputError, unknown
from tpm.notes import count_of, note
from tpm.table import Row
from tpm.topology import Link, Topology
from tpm.units import doubt_about_rate, is_bare, parse_duration, parse_traffic_rate
from tpm.workload.formats.demands_file import read_demand_rows


@dataclass(frozen=True, slots=True)
class Demand:
    source: str
    destination: str
    rate_bps: float = 0.0
    min_latency_s: float = 0.0
    """The pair gains nothing from a latency below this."""
    max_latency_s: float = 0.0
    """The highest latency that the pair accepts. 0 asks for the lowest possible."""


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


def read_demands(file: Path, topology: Topology, unit: str | None = None) -> list[Demand]:
    """A host stands for its switch, and rows that come to the same two switches add up.

    `unit` is for the rates that the file gives without one.
    """
    rows = read_demand_rows(file, [sites_of(topology), topology.hosts, topology.switches], unit)
    reachable = cache(lambda site: topology.distances([site]))
    demands: dict[tuple[str, str], Demand] = {}
    local = []
    for row in rows:
        pair = source, destination = _site(row, "src", topology), _site(row, "dst", topology)
        if source == destination:
            local.append(row)
            continue
        if destination not in reachable(source):
            raise row.error(f"no path leads from {source} to {destination}")
        rate_bps = row.quantity("rate", parse_traffic_rate, unit)
        demand = Demand(source, destination, rate_bps, *_bounds_s(row))
        if earlier := demands.get(pair):
            if replace(earlier, rate_bps=demand.rate_bps) != demand:
                raise row.error(f"{source} to {destination} has other latency bounds further up")
            demand = replace(demand, rate_bps=earlier.rate_bps + demand.rate_bps)
        demands[pair] = demand
    if not demands:
        raise InputError("has no demand that joins two sites", file)
    if local:
        note(
            f"ignored: {count_of(len(local), 'demand')} from a site to itself", file, local[0].line
        )
    if unit is None:
        _warn_of_bare_rates(rows)
    return list(demands.values())


def _warn_of_bare_rates(rows: list[Row]) -> None:
    bare = [row for row in rows if not row.units.get("rate") and is_bare(row["rate"])]
    largest = max(bare, key=lambda row: float(row["rate"]), default=None)
    if largest and (doubt := doubt_about_rate(largest["rate"])):
        note(f"{doubt}, or given as --demand-unit M", largest.file, largest.line)


def random_demands(topology: Topology, rng: random.Random) -> list[Demand]:
    """A demand for each pair of connected sites. Rates are from 1 to 3, for the caller to scale."""
    reachable = {site: topology.distances([site]) for site in sites_of(topology)}
    pairs = [(a, b) for a, b in permutations(reachable, 2) if b in reachable[a]]
    if not pairs:
        raise InputError("no two sites reach each other", topology.name)
    return [Demand(*pair, rng.uniform(1, 3)) for pair in pairs]


def _site(row: Row, column: str, topology: Topology) -> str:
    name = row[column]
    if name not in topology:
        # Unicode has two ways to write an accented letter, and the two files may differ.
        nodes = {normalize("NFC", node): node for node in topology.switches + topology.hosts}
        name = normalize("NFC", name)
        if namesakes := [node for node in nodes if node.startswith(f"{name}#")]:
            raise row.error(f"several sites are called {name!r}: {', '.join(namesakes)}")
        alike = [node for node in nodes if node.casefold() == name.casefold()]
        if name not in nodes and len(alike) != 1:
            raise row.error(unknown("site", name, nodes))
        name = nodes.get(name) or nodes[alike[0]]
    if topology.is_host(name) and not topology.peers(name):
        raise row.error(f"{name} has no link to a switch")
    return topology.tor_of(name)


def _bounds_s(row: Row) -> tuple[float, float]:
    lower_s, upper_s = _seconds(row, "min_latency"), _seconds(row, "max_latency")
    if lower_s > upper_s:
        raise row.error("min_latency needs a max_latency that is no smaller")
    return lower_s, upper_s


def _seconds(row: Row, column: str) -> float:
    return row.quantity(column, parse_duration) if column in row else 0.0

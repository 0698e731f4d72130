"""tpmctl topo: look at a topology."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

from tpm.cli.options import (
    CapacityUnitOption,
    JsonOption,
    RateOption,
    TopologyArgument,
    optional_rate,
)
from tpm.cli.output import print_json, print_table, stdout
from tpm.errors import InputError, escaped, unknown
from tpm.topology import Link, Path, Topology, dump_topology, load_topology, shortest_paths
from tpm.units import format_duration, format_rate

app = typer.Typer(help="Look at a topology.", no_args_is_help=True)


@app.command()
def show(
    source: TopologyArgument,
    rate: RateOption = None,
    capacity_unit: CapacityUnitOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the hosts, switches and links."""
    topology = load_topology(source, optional_rate(rate), capacity_unit)
    hosts, switches, links = topology.hosts, topology.switches, topology.links
    if as_json:
        described = [_link_json(link, topology) for link in links]
        print_json({"hosts": hosts, "switches": switches, "links": described, "notes": []})
        return
    counts = f"{len(hosts)} hosts, {len(switches)} switches, {len(links)} links"
    stdout.print(f"{escaped(topology.name)}: {counts}")
    headings = ["node", "port", "node", "port", "rate"]
    if any(link.delay_s for link in links):
        headings.append("delay")
    print_table(headings, (_link_row(link, topology)[: len(headings)] for link in links))


@app.command()
def export(
    source: TopologyArgument, rate: RateOption = None, capacity_unit: CapacityUnitOption = None
) -> None:
    """Print the topology as a YAML file to edit."""
    print(dump_topology(load_topology(source, optional_rate(rate), capacity_unit)), end="")


@app.command()
def paths(
    source: TopologyArgument,
    start: Annotated[str, typer.Argument(metavar="FROM")],
    end: Annotated[str, typer.Argument(metavar="TO")],
    limit: Annotated[int, typer.Option(min=1, help="List no more than this many.")] = 64,
    as_json: JsonOption = False,
) -> None:
    """List the shortest paths between two nodes, with their port addresses."""
    topology = load_topology(source)
    for node in (start, end):
        if node not in topology:
            raise InputError(unknown("node", node, topology.hosts + topology.switches))
    shortest = shortest_paths(topology, start)
    count = shortest.count(end)
    listed = [shortest.nth(end, index) for index in range(min(count, limit))]
    if as_json:
        print_json({"count": count, "paths": list(map(asdict, listed)), "notes": []})
        return
    stdout.print(f"shortest paths from {start} to {end}: {count}")
    rows = ([",".join(map(str, path.ports)), _path_text(path, topology)] for path in listed)
    print_table(["port address", "path"], rows)


def _link_json(link: Link, topology: Topology) -> dict[str, Any]:
    fields: dict[str, Any] = {name: getattr(link, name) for name in Link.__match_args__}
    for end, port in zip("ab", link.ends, strict=True):
        if port in topology.interfaces:
            fields[f"{end}_interface"] = topology.interfaces[port]
    return fields


def _link_row(link: Link, topology: Topology) -> list[object]:
    a_port, b_port = map(topology.port_name, link.ends)
    rate = format_rate(link.rate_bps) if link.rate_bps else None
    delay = format_duration(link.delay_s) if link.delay_s else None
    return [link.a, a_port, link.b, b_port, rate, delay]


def _path_text(path: Path, topology: Topology) -> str:
    """Name each node with the interface that it sends by, where that has a name."""
    hops = (
        f"{port.node}:{topology.port_name(port)}" if port in topology.interfaces else port.node
        for port in path.exits
    )
    return " > ".join([*hops, path.end])

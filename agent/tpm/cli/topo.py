"""tpmctl topo: look at a topology."""

from dataclasses import asdict
from typing import Annotated

import typer

from tpm.cli.options import JsonOption, RateOption, TopologyArgument, optional_rate
from tpm.cli.output import print_json, print_table, stdout
from tpm.errors import InputError, unknown
from tpm.topology import Link, dump_topology, load_topology, shortest_paths
from tpm.units import format_rate

app = typer.Typer(help="Look at a topology.", no_args_is_help=True)


@app.command()
def show(source: TopologyArgument, rate: RateOption = None, as_json: JsonOption = False) -> None:
    """List the hosts, switches and links."""
    topology = load_topology(source, optional_rate(rate))
    hosts, switches, links = topology.hosts, topology.switches, topology.links
    if as_json:
        print_json({"hosts": hosts, "switches": switches, "links": list(map(asdict, links))})
        return
    stdout.print(
        f"{topology.name}: {len(hosts)} hosts, {len(switches)} switches, {len(links)} links"
    )
    print_table(["node", "port", "node", "port", "rate"], map(_link_row, links))


@app.command()
def export(source: TopologyArgument, rate: RateOption = None) -> None:
    """Print the topology as a YAML file to edit."""
    print(dump_topology(load_topology(source, optional_rate(rate))), end="")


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
        print_json({"count": count, "paths": list(map(asdict, listed))})
        return
    stdout.print(f"shortest paths from {start} to {end}: {count}")
    print_table(["port address", "path"], ([",".join(map(str, p.ports)), p] for p in listed))


def _link_row(link: Link) -> list[object]:
    return [link.a, link.a_port, link.b, link.b_port, link.rate_bps and format_rate(link.rate_bps)]

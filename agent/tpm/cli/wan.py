"""tpmctl wan: plan DFSM for steady demands, and set it beside the alternatives."""

import random
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tpm.cli.options import (
    CapacityUnitOption,
    DemandUnitOption,
    JsonOption,
    RateOption,
    SeedOption,
    TopologyArgument,
    optional_rate,
)
from tpm.cli.output import print_json, print_table, stderr, stdout
from tpm.cli.progress import show_progress
from tpm.cli.results import ReportOption, prepare_report
from tpm.errors import InputError
from tpm.garbage import seldom_collecting
from tpm.notes import note
from tpm.progress import tracked
from tpm.topology import load_topology
from tpm.workload.demands import random_demands, read_demands

if TYPE_CHECKING:
    from tpm.schemes.controller.wan.evaluation import Evaluation

DEFAULT_LOAD = 0.9
_MAX_INDENTED = 2500  # pairs; Python writes indented JSON several times as slowly


def wan(
    source: TopologyArgument,
    demands_file: Annotated[
        Path | None,
        typer.Option(
            "--demands",
            metavar="FILE",
            help="CSV of src,dst,rate[,min_latency,max_latency], a square matrix or an SNDlib "
            "network. Without it, all pairs at random rates.",
        ),
    ] = None,
    demand_unit: DemandUnitOption = None,
    rate: RateOption = None,
    capacity_unit: CapacityUnitOption = None,
    load: Annotated[
        float | None,
        typer.Option(
            help="Scale the demands until ECMP fills this share of its busiest link."
            f"  [default: {DEFAULT_LOAD} for random demands]"
        ),
    ] = None,
    paths: Annotated[
        int, typer.Option(min=1, max=64, help="How many paths each pair may choose from.")
    ] = 5,
    propagation: Annotated[
        bool, typer.Option("--propagation", help="Add the links' propagation delays.")
    ] = False,
    folder: ReportOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Plan DFSM between sites, beside ECMP, tunnels, per-flow paths and even splits."""
    # NumPy is slow to import, and the other commands need not wait for it.
    from tpm.report import wan as report
    from tpm.schemes.controller.wan.comparison import check_all_pairs, compare
    from tpm.schemes.controller.wan.ecmp import scaled_to

    if load is not None and not 0 < load <= 100:
        raise InputError(f"--load is a share of a link, like 0.9, not {load:g}")
    topology = load_topology(source, optional_rate(rate), capacity_unit)
    if demands_file:
        demands = read_demands(demands_file, topology, demand_unit)
    else:
        check_all_pairs(topology, paths)
        demands, load = random_demands(topology, random.Random(seed)), load or DEFAULT_LOAD
        note("the demands are random, between all pairs of sites; --demands gives real ones")
    if propagation and not any(link.delay_s for link in topology.links):
        note("no link has a delay, so --propagation adds nothing", source)
    if load:
        demands = scaled_to(topology, demands, load)
    prepare_report(folder)
    about = report.describe(topology, demands, are_random=not demands_file)
    with seldom_collecting(), show_progress() as progress:
        evaluations = compare(topology, demands, paths, propagation, progress)
        if folder:
            from tpm.report.wan_page import write_report  # matplotlib is optional, and slow to load

            stderr.print(f"wrote {write_report(folder, about, topology, evaluations, progress)}")
        results = (
            list(map(_result, tracked(evaluations, "listing hops", progress))) if as_json else []
        )
    if as_json:
        document = {"topology": topology.name, "pairs": len(demands), "results": results}
        print_json(document | {"notes": []}, indent=2 if len(demands) <= _MAX_INDENTED else None)
        return
    stdout.print(about)
    print_table(report.HEADINGS, map(report.row, evaluations))
    for line in report.overloads(evaluations):
        stdout.print(line)


def _result(evaluation: "Evaluation") -> dict[str, Any]:
    figures = {key: value for key, value in vars(evaluation).items() if key != "forwardings"}
    return figures | {
        "max_utilisation": evaluation.links[0].utilisation,
        "overloaded": [link._asdict() for link in evaluation.overloaded],
        "links": [link._asdict() for link in evaluation.links],
        "hops": [hop._asdict() for hop in evaluation.hops()],
    }

"""`tpmctl bench`: schemes compared under real TCP."""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Annotated

import typer
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from tpm.cli import lab, results
from tpm.cli.options import (
    CapacityUnitOption,
    JsonOption,
    RateOption,
    SeedOption,
    SizeUnitOption,
    TopologyArgument,
    optional_rate,
)
from tpm.cli.output import print_table, stderr, stdout
from tpm.schemes.registry import DEFAULT_SCHEME
from tpm.topology import load_topology
from tpm.units import format_rate
from tpm.workload import Run, load_workload, summarise


def bench(
    topology: TopologyArgument,
    schemes: results.SchemesOption = f"ecmp,{DEFAULT_SCHEME}",
    traffic: results.TrafficOption = "bijection",
    sizes: results.SizesOption = None,
    size_unit: SizeUnitOption = None,
    load: results.LoadOption = None,
    arrivals: results.ArrivalsOption = "poisson",
    duration: results.DurationOption = 10.0,
    fabric: lab.FabricOption = "kernel",
    rate: RateOption = None,
    capacity_unit: CapacityUnitOption = None,
    mtu: lab.MtuOption = None,
    demands: lab.DemandsOption = None,
    overlay: lab.OverlayOption = "vxlan",
    underlay: lab.UnderlayOption = "ipv4",
    routing: lab.RoutingOption = "static",
    checksums: lab.ChecksumsOption = True,
    broker: lab.BrokerOption = True,
    agents: lab.AgentsOption = "all",
    seed: SeedOption = 0,
    seeds: results.SeedsOption = 1,
    report: results.ReportOption = None,
    name: Annotated[str | None, typer.Option("--name", help="Of the lab that it builds.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Send real TCP through a lab under each scheme, and through one non-blocking switch.

    Besides our own schemes there are linux-ecmp and mptcp, on Linux routers. Needs root.
    """
    from tpm.lab.bench import bench
    from tpm.lab.fabrics.base import make_plan
    from tpm.lab.status import scaled_settings

    graph, rate_bps = load_topology(topology, None, capacity_unit), optional_rate(rate)
    routed = lab.routed_options(overlay, underlay, routing, checksums, broker, agents)
    plans = [
        make_plan(graph, scheme, fabric, rate_bps, mtu, seed, demands, routed)
        for scheme in results.split_schemes(schemes)
    ]
    workload = load_workload(plans[0].topology, traffic, duration, sizes, load, arrivals, size_unit)
    results.prepare_report(report)
    with _progress() as progress:
        name = name or f"bench{os.getpid()}"
        runs = bench(name, plans, workload, range(seed, seed + seeds), progress)
    scaled = {str(plan.scheme): scaled_settings(plan) for plan in plans}
    about = {"topology": topology, "fabric": fabric, "traffic": traffic, "duration_s": duration}
    options = plans[0].routed and vars(plans[0].routed)
    results.print_results(runs, as_json, **about, routed=options, scaled_settings=scaled)
    if routed and agents != "all" and not as_json:
        _print_hosts(runs, routed.agent_hosts(graph))
    for scheme, settings in scaled.items() if not as_json else ():
        lab.print_scaled(scheme, settings)
    results.save_report(report, "Benchmark", plans[0].topology, runs, about)


def _print_hosts(runs: Sequence[Run], agent_hosts: Collection[str]) -> None:
    """What each host sent, to show how those without an agent fare."""
    schemes = {summary.scheme: summary.host_throughput_bps for summary in summarise(runs)}
    stdout.print()
    print_table(
        ["host", "agent", *schemes],
        (
            [host, "yes" if host in agent_hosts else "no"]
            + [format_rate(rates[host]) for rates in schemes.values()]
            for host in next(iter(schemes.values()))
        ),
    )


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal, and elsewhere a line for each step."""
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    off = not stderr.is_terminal
    with Progress(*columns, console=stderr, transient=True, auto_refresh=False, disable=off) as bar:
        task = bar.add_task("", total=1)

        def show(step: str, share: float) -> None:
            if off and step != bar.tasks[0].description:
                stderr.print(f"[{share:4.0%}] {step}")
            bar.update(task, description=step, completed=share, refresh=True)

        yield show

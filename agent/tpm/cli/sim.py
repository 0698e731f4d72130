"""`tpmctl sim`."""

from enum import StrEnum
from typing import Annotated

import typer

from tpm.cli.options import (
    CapacityUnitOption,
    JsonOption,
    SeedOption,
    SizeUnitOption,
    TopologyArgument,
    optional_rate,
    seconds,
)
from tpm.cli.progress import show_progress
from tpm.cli.results import (
    ArrivalsOption,
    LoadOption,
    ReportOption,
    SchemesOption,
    SeedsOption,
    SizesOption,
    TrafficOption,
    prepare_report,
    print_results,
    save_report,
    split_schemes,
)
from tpm.errors import InputError
from tpm.schemes.registry import DEFAULT_SCHEME
from tpm.topology import load_topology
from tpm.workload import NON_BLOCKING, load_workload

LAB_RATES_BPS = 100_000_000
"""Hosts' links up to this rate are a lab's."""

JobsOption = Annotated[
    int | None, typer.Option("--jobs", min=1, help="Runs at a time.  [default: one a core]")
]


class TimerPreset(StrEnum):
    AUTO = "auto"
    LAB = "lab"
    DEFAULTS = "defaults"


def sim(
    source: TopologyArgument,
    schemes: SchemesOption = f"ecmp,{DEFAULT_SCHEME}",
    traffic: TrafficOption = "bijection",
    sizes: SizesOption = None,
    size_unit: SizeUnitOption = None,
    load: LoadOption = None,
    arrivals: ArrivalsOption = "poisson",
    duration_s: Annotated[
        float | None,
        typer.Option(
            "--duration",
            metavar="TIME",
            parser=seconds,
            help="Of the traffic, like 10s or 500ms.  [default: 60s, or 10s with --sizes]",
        ),
    ] = None,
    rate: Annotated[str, typer.Option(help="For links that have no rate.")] = "1G",
    capacity_unit: CapacityUnitOption = None,
    links: Annotated[
        list[str] | None,
        typer.Option(
            "--link",
            metavar="A,B=down|up|RATE[@SECONDS]",
            help="Change a link, from the start or at a time. May be repeated.",
        ),
    ] = None,
    timers: Annotated[
        TimerPreset,
        typer.Option(
            help="The schemes' default timers, or those scaled for a lab. "
            "auto takes the lab's on links up to 100M."
        ),
    ] = TimerPreset.AUTO,
    seed: SeedOption = 0,
    seeds: SeedsOption = 1,
    jobs: JobsOption = None,
    report: ReportOption = None,
    fabric: Annotated[
        str | None,
        typer.Option(help="routed simulates stock routers. Any other means switches that stamp."),
    ] = None,
    broker: Annotated[
        bool, typer.Option(help="Whether the hosts of a routed fabric have an MQTT broker.")
    ] = True,
    tcp_lag: Annotated[
        bool,
        typer.Option("--tcp-lag", help="A flow that has moved regains its rate as slowly as TCP."),
    ] = False,
    mtu: Annotated[
        int | None, typer.Option(help="Ignored, so that bench's arguments also work here.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Compare schemes in a flow-level simulator, beside a non-blocking switch. Needs no root."""
    # Numba takes a second to import, which other commands are spared.
    from tpm.sim.changes import read_changes
    from tpm.sim.clock import Delays
    from tpm.sim.experiment import Contender, Experiment
    from tpm.sim.jobs import run_all
    from tpm.sim.routed import Routed

    routed = Routed(broker) if fabric == "routed" else None
    if not (broker or routed):
        raise InputError("--no-broker needs --fabric routed")
    topology = load_topology(source, optional_rate(rate), capacity_unit)
    topology, changes = read_changes(topology, links or [])
    if duration_s is None:
        duration_s = 60.0 if sizes is None else 10.0
    workload = load_workload(topology, traffic, duration_s, sizes, load, arrivals, size_unit)
    host_bps = max(topology.link_at(topology.attachment(h)).rate_bps or 0 for h in topology.hosts)
    if timers is TimerPreset.AUTO:
        timers = TimerPreset.LAB if host_bps <= LAB_RATES_BPS else TimerPreset.DEFAULTS
    links_fail = any(not change.alive for change in changes)
    contenders = [
        Contender.parse(
            text,
            host_bps if timers is TimerPreset.LAB else None,
            links_fail,
            host_bps if routed else None,
        )
        for text in split_schemes(f"{','.join(split_schemes(schemes))},{NON_BLOCKING}")
    ]
    experiment = Experiment(workload, changes, Delays(tcp_lag=tcp_lag), routed)
    for contender in contenders:
        experiment.check(contender)
    prepare_report(report)

    each = [(experiment, c, n) for c in contenders for n in range(seed, seed + seeds)]
    with show_progress() as progress:
        runs = list(run_all(each, jobs, progress))
    about = {
        "topology": topology.name,
        "traffic": traffic,
        "sizes": sizes,
        "load": workload.load if sizes else None,
        "duration_s": duration_s,
        "rate_bps": host_bps,
        "link_changes": links or [],
        "timers": timers.value,
    } | ({"fabric": fabric, "broker": broker} if routed else {})
    settings = {c.label: c.settings.model_dump(mode="json") for c in contenders if c.is_agents}
    print_results(runs, as_json, **about, settings=settings)
    save_report(report, "Simulation", topology, runs, about)

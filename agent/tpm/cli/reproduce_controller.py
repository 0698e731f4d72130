"""tpmctl reproduce dfsm|reroute: our figures beside those of the controller's two papers."""

import os
import random
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from tpm.cli.options import JsonOption, SeedOption
from tpm.cli.output import print_json, print_table, stderr, stdout
from tpm.cli.results import SeedsOption
from tpm.schemes.controller.reroute.testbed import CAPACITY_LINKS, papers_topology, papers_traffic
from tpm.topology import Topology, load_topology
from tpm.units import format_rate, parse_rate
from tpm.workload import Workload, summarise
from tpm.workload.demands import random_demands

if TYPE_CHECKING:
    from tpm.schemes.controller.dfsm.comparison import Evaluation

Plans = Mapping[str, "Evaluation"]

LIKE_B4 = "jellyfish:12,4,12"
"""As many sites as B4, and 18 links to its 19."""
DFSM_RATE_BPS = 10**10
DFSM_LOADS = (0.5, 0.9, 0.99)
DFSM_PLANNING_S = 12

REROUTE_CLAIMS = {"reroute": 0.80, "ecmp": 0.72, "single": 0.70}


class _Claim(NamedTuple):
    figure: str
    claimed: float
    measure: Callable[[Plans], float | None]


def _ratio(figure: str, scheme: str, other: str) -> Callable[[Plans], float | None]:
    def measure(plans: Plans) -> float | None:
        ours, theirs = (getattr(plans[name], figure) for name in (scheme, other))
        return ours / theirs if ours and theirs else None

    return measure


_DFSM_CLAIMS = (
    _Claim("latency over ECMP's", 0.73, _ratio("mean_path_latency_s", "dfsm", "ecmp")),
    _Claim("latency over tunnels'", 0.88, _ratio("mean_path_latency_s", "dfsm", "tunnels")),
    _Claim("per-flow latency over DFSM's", 0.9, _ratio("mean_path_latency_s", "per-flow", "dfsm")),
    _Claim("flow entries over ECMP's", 1.06, _ratio("flow_entries", "dfsm", "ecmp")),
    _Claim("flow entries over tunnels'", 0.8, _ratio("flow_entries", "dfsm", "tunnels")),
    _Claim("per-flow entries over DFSM's", 16, _ratio("flow_entries", "per-flow", "dfsm")),
    _Claim("spread of path latencies", 0.07, lambda plans: plans["dfsm"].latency_spread),
    _Claim("spread with tunnels", 0.1, lambda plans: plans["tunnels"].latency_spread),
    _Claim("spread with even splits", 0.14, lambda plans: plans["even"].latency_spread),
)


def dfsm(
    source: Annotated[
        str, typer.Argument(metavar="[TOPOLOGY]", help="The paper's is B4, which is not shipped.")
    ] = LIKE_B4,
    seed: SeedOption = 0,
    seeds: SeedsOption = 5,
    as_json: JsonOption = False,
) -> None:
    """DFSM's latency and entries against ECMP's, for all pairs at random rates."""
    topology, lots = load_topology(source, DFSM_RATE_BPS), range(seed, seed + seeds)
    trials = [[_trial(topology, load, each) for each in lots] for load in DFSM_LOADS]
    figures = [
        (claim.figure, claim.claimed, [_mean([claim.measure(p) for p, _ in at]) for at in trials])
        for claim in _DFSM_CLAIMS
    ]
    figures.append(("seconds to plan", DFSM_PLANNING_S, [fmean(s for _, s in at) for at in trials]))
    if as_json:
        claims = [dict(zip(("figure", "claimed", "ours"), row, strict=True)) for row in figures]
        print_json({"topology": topology.name, "loads": DFSM_LOADS, "claims": claims})
        return
    print_table(
        ["DFSM's", "claimed", *(f"ours at {load:.0%}" for load in DFSM_LOADS)],
        ([name, claimed, *(x and f"{x:.3g}" for x in ours)] for name, claimed, ours in figures),
    )
    stdout.print(f"Means of {seeds} seeds on {topology.name}, by the load of ECMP's busiest link.")
    if source == LIKE_B4:
        stdout.print("The claims are for B4, and this graph only has its size; give B4's file.")


def reroute(
    rate: Annotated[str, typer.Option(help="Of the links between switches.")] = "5M",
    duration: Annotated[float, typer.Option(min=1, max=3600, help="Seconds of each run.")] = 8.0,
    seed: SeedOption = 0,
    seeds: SeedsOption = 5,
    as_json: JsonOption = False,
) -> None:
    """Real TCP across the re-routing paper's test bed, beside ECMP and one path. Needs root."""
    from tpm.lab.bench import bench
    from tpm.lab.fabrics.base import make_plan

    rate_bps = parse_rate(rate)
    topology, capacity_bps = papers_topology(rate_bps), CAPACITY_LINKS * rate_bps
    plans = [make_plan(topology, scheme, "ovs", seed=seed) for scheme in REROUTE_CLAIMS]
    workload = Workload(topology, papers_traffic(duration), duration)
    stderr.print(f"sending for {(len(plans) + 1) * seeds * duration:.0f} s in all")
    runs = bench(f"reproduce{os.getpid()}", plans, workload, range(seed, seed + seeds))
    summaries = summarise(runs)
    if as_json:
        results = [
            asdict(each)
            | {
                "claimed": REROUTE_CLAIMS.get(each.scheme),
                "ours": each.throughput_bps / capacity_bps,
            }
            for each in summaries
        ]
        print_json({"capacity_bps": capacity_bps, "results": results})
        return
    print_table(
        ["scheme", "claimed", "ours", "goodput", "least", "most", "path moves"],
        (
            [
                each.scheme,
                REROUTE_CLAIMS.get(each.scheme),
                f"{each.throughput_bps / capacity_bps:.3f}",
                format_rate(each.throughput_bps),
                *(format_rate(pick(s.throughput_bps for s in each.seeds)) for pick in (min, max)),
                f"{each.path_moves:.1f}",
            ]
            for each in summaries
        ),
    )
    stdout.print(f"Goodput over the fabric's {format_rate(capacity_bps)}; means of {seeds} seeds.")
    for each in summaries:
        for note in each.notes:
            stdout.print(f"{each.scheme}: {note}")


def _trial(topology: Topology, load: float, seed: int) -> tuple[Plans, float]:
    """Every scheme's plan, and the seconds that DFSM's took."""
    from tpm.schemes.controller.dfsm.comparison import compare, scaled_to
    from tpm.schemes.controller.dfsm.planner import DfsmSettings, Planner

    demands = scaled_to(topology, random_demands(topology, random.Random(seed)), load)
    start_s = time.perf_counter()
    Planner(topology, demands, DfsmSettings()).plan()
    planning_s = time.perf_counter() - start_s
    return {plan.scheme: plan for plan in compare(topology, demands, DfsmSettings())}, planning_s


def _mean(values: list[float | None]) -> float | None:
    """None if any seed has no figure, as the others' mean would flatter."""
    return None if None in values else fmean(value or 0.0 for value in values)

"""tpmctl reproduce dfsm|reroute: our figures beside those of the controller's two papers."""

from dataclasses import asdict
from typing import Annotated

import typer

from tpm.cli.options import JsonOption, SeedOption
from tpm.cli.output import print_json, print_table, stderr, stdout
from tpm.cli.progress import show_progress
from tpm.cli.results import SeedsOption
from tpm.reproduce.stand_ins import LIKE_B4
from tpm.topology import load_topology
from tpm.units import format_rate, parse_rate


def dfsm(
    source: Annotated[
        str, typer.Argument(metavar="[TOPOLOGY]", help="The paper's is B4, which is not shipped.")
    ] = LIKE_B4,
    seed: SeedOption = 0,
    seeds: SeedsOption = 5,
    as_json: JsonOption = False,
) -> None:
    """Compare DFSM's latency and entries with ECMP's, for all pairs at random rates."""
    from tpm.reproduce import dfsm as paper

    topology = load_topology(source, paper.RATE_BPS)
    with show_progress() as progress:
        figures = paper.claims(topology, range(seed, seed + seeds), progress)
    if as_json:
        claims = [figure._asdict() for figure in figures]
        print_json({"topology": topology.name, "loads": paper.LOADS, "claims": claims})
        return
    print_table(
        ["DFSM's", "claimed", *(f"ours at {load:.0%}" for load in paper.LOADS)],
        ([name, claimed, *(x and f"{x:.3g}" for x in ours)] for name, claimed, ours in figures),
    )
    stdout.print(f"Means of {seeds} seeds on {topology.name}, by the load of ECMP's busiest link.")
    if source == LIKE_B4:
        stdout.print("The claims are for B4, and this graph only has its size; give B4's file.")


def reroute(
    rate: Annotated[str, typer.Option(help="The rate of the links between switches.")] = "5M",
    duration: Annotated[float, typer.Option(min=1, max=3600, help="Seconds of each run.")] = 8.0,
    seed: SeedOption = 0,
    seeds: SeedsOption = 5,
    as_json: JsonOption = False,
) -> None:
    """Send real TCP across the re-routing paper's test bed, under three schemes. Needs root."""
    from tpm.reproduce import reroute as paper

    rate_bps = parse_rate(rate)
    capacity_bps = paper.CAPACITY_LINKS * rate_bps
    stderr.print(f"sending for {(len(paper.CLAIMED_SHARES) + 1) * seeds * duration:.0f} s in all")
    summaries = paper.measure(rate_bps, duration, range(seed, seed + seeds))
    if as_json:
        results = [
            asdict(each)
            | {
                "claimed": paper.CLAIMED_SHARES.get(each.scheme),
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
                paper.CLAIMED_SHARES.get(each.scheme),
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

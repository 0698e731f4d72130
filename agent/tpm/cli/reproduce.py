"""`tpmctl reproduce`: a paper's experiments, with our figures beside the claimed ones."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from tpm.cli import reproduce_controller
from tpm.cli.options import JsonOption, SeedOption, seconds
from tpm.cli.output import print_json, print_table, stdout
from tpm.cli.progress import show_progress
from tpm.cli.results import SeedsOption
from tpm.cli.sim import JobsOption
from tpm.reproduce.stand_ins import DATA_MINING_SIZES, ENTERPRISE_SIZES
from tpm.workload.sizes import load_sizes

if TYPE_CHECKING:
    from tpm.reproduce.study import Claim, Study

app = typer.Typer(help="Run a paper's experiments, and compare.", no_args_is_help=True)

DurationOption = Annotated[
    float,
    typer.Option(
        "--duration", metavar="TIME", parser=seconds, help="In which transfers arrive, like 10s."
    ),
]


@app.command()
def tpm(
    duration_s: DurationOption = 10.0,
    seed: SeedOption = 0,
    seeds: SeedsOption = 3,
    jobs: JobsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate TPM's heuristics, databases, tracking policies and topologies."""
    from tpm.reproduce import tpm as paper

    with _study(seed, seeds, duration_s, jobs) as study:
        claims = list(paper.claims(study))
    _print(study, claims, paper.NOTES, as_json)


@app.command()
def dard(
    largest: Annotated[
        int,
        typer.Option(
            min=4, max=32, help="Leave out what is larger than this fat-tree. 32 takes many hours."
        ),
    ] = 8,
    duration_s: DurationOption = 4.0,
    seed: SeedOption = 0,
    seeds: SeedsOption = 1,
    jobs: JobsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate DARD's Tables 4 to 7, its oversubscribed topology, and its control traffic."""
    from tpm.reproduce import dard as paper

    with _study(seed, seeds, duration_s, jobs) as study:
        claims = list(paper.claims(study, largest))
    _print(study, claims, paper.NOTES, as_json)


@app.command()
def pflbs(
    enterprise: Annotated[
        str, typer.Option(metavar="CDF", help="Flow sizes; web search is a fair stand-in.")
    ] = ENTERPRISE_SIZES,
    data_mining: Annotated[
        str, typer.Option(metavar="CDF", help="Flow sizes; the paper's are VL2's.")
    ] = DATA_MINING_SIZES,
    arity: Annotated[int, typer.Option(min=4, max=32, help="The fat-tree's k.")] = 16,
    duration_s: DurationOption = 1.0,
    seed: SeedOption = 0,
    seeds: SeedsOption = 1,
    jobs: JobsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate PFLBS's three patterns and its empirical workloads."""
    from tpm.reproduce import pflbs as paper

    with _study(seed, seeds, duration_s, jobs) as study:
        claims = list(paper.claims(study, arity, load_sizes(enterprise), load_sizes(data_mining)))
    sizes = f"On fattree:{arity}. Enterprise sizes: {enterprise}. Data mining: {data_mining}."
    if enterprise == ENTERPRISE_SIZES or data_mining == DATA_MINING_SIZES:
        sizes += " Measured sizes are not shipped; give their files in place of the lognormals."
    _print(study, claims, [sizes, *paper.NOTES], as_json)


app.command()(reproduce_controller.dfsm)
app.command()(reproduce_controller.reroute)


@contextmanager
def _study(seed: int, seeds: int, duration_s: float, jobs: int | None) -> Iterator["Study"]:
    from tpm.reproduce.study import Study

    with show_progress() as progress:
        yield Study(range(seed, seed + seeds), duration_s, jobs, progress)


def _print(study: "Study", claims: Iterable["Claim"], notes: Sequence[str], as_json: bool) -> None:
    if as_json:
        about = {"seeds": list(study.seeds), "duration_s": study.duration_s}
        print_json({**about, "claims": list(map(asdict, claims)), "notes": notes})
        return
    print_table(["experiment", "figure", "claimed", "ours", "verdict"], map(_row, claims))
    if len(study.seeds) > 1:
        stdout.print(f"\nMeans of {len(study.seeds)} seeds, ± their 95% confidence intervals.")
    for note in notes:
        stdout.print(f"\n{note}")


def _row(claim: "Claim") -> list[str | None]:
    write = ("{:.1%}" if claim.unit == "share" else "{:.3g}").format
    claimed = claim.claimed
    return [
        claim.experiment,
        claim.figure,
        claimed if claimed is None or isinstance(claimed, str) else write(claimed),
        write(claim.ours) + (f" ± {write(claim.ci95)}" if claim.ci95 else ""),
        claim.verdict,
    ]

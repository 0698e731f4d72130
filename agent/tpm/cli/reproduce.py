"""`tpmctl reproduce`: a paper's experiments, with our figures beside the claimed ones."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from tpm.cli import reproduce_controller
from tpm.cli.options import JsonOption, SeedOption
from tpm.cli.output import print_json, print_table, stderr, stdout
from tpm.cli.results import SeedsOption
from tpm.cli.sim import JobsOption
from tpm.errors import InputError
from tpm.workload.sizes import load_sizes

if TYPE_CHECKING:
    from tpm.reproduce.study import Finding, Study

app = typer.Typer(help="Run a paper's experiments, and compare.", no_args_is_help=True)

MAX_DURATION_S = 600

# Lognormal sizes with about the mean and the share of small flows of the measured ones.
ENTERPRISE_STAND_IN = "lognormal:11.5,2.4"
DATA_MINING_STAND_IN = "lognormal:7.5,3.8"

DurationOption = Annotated[
    float, typer.Option("--duration", help="Seconds during which transfers arrive.")
]


@app.command()
def tpm(
    duration_s: DurationOption = 10.0,
    seed: SeedOption = 0,
    seeds: SeedsOption = 3,
    jobs: JobsOption = None,
    as_json: JsonOption = False,
) -> None:
    """TPM's heuristics, databases, tracking policies and topologies."""
    from tpm.reproduce import tpm as paper

    study = _study(seed, seeds, duration_s, jobs)
    _print(study, paper.findings(study), paper.NOTES, as_json)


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
    """DARD's Tables 4 to 7, its oversubscribed topology, and its control traffic."""
    from tpm.reproduce import dard as paper

    study = _study(seed, seeds, duration_s, jobs)
    _print(study, paper.findings(study, largest), paper.NOTES, as_json)


@app.command()
def pflbs(
    enterprise: Annotated[
        str, typer.Option(metavar="CDF", help="Flow sizes; web search is a fair stand-in.")
    ] = ENTERPRISE_STAND_IN,
    data_mining: Annotated[
        str, typer.Option(metavar="CDF", help="Flow sizes; the paper's are VL2's.")
    ] = DATA_MINING_STAND_IN,
    arity: Annotated[int, typer.Option(min=4, max=32, help="Of the fat-tree.")] = 16,
    duration_s: DurationOption = 1.0,
    seed: SeedOption = 0,
    seeds: SeedsOption = 1,
    jobs: JobsOption = None,
    as_json: JsonOption = False,
) -> None:
    """PFLBS's three patterns and its empirical workloads."""
    from tpm.reproduce import pflbs as paper

    study = _study(seed, seeds, duration_s, jobs)
    findings = paper.findings(study, arity, load_sizes(enterprise), load_sizes(data_mining))
    sizes = f"On fattree:{arity}. Enterprise sizes: {enterprise}. Data mining: {data_mining}."
    if enterprise == ENTERPRISE_STAND_IN or data_mining == DATA_MINING_STAND_IN:
        sizes += " Measured sizes are not shipped; give their files in place of the lognormals."
    _print(study, findings, [sizes, *paper.NOTES], as_json)


app.command()(reproduce_controller.dfsm)
app.command()(reproduce_controller.reroute)


def _study(seed: int, seeds: int, duration_s: float, jobs: int | None) -> "Study":
    from tpm.reproduce.study import Study

    if not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"--duration must be above 0 and at most {MAX_DURATION_S} seconds")
    return Study(
        range(seed, seed + seeds), duration_s, jobs, lambda name: stderr.print(f"simulating {name}")
    )


def _print(
    study: "Study", findings: Iterable["Finding"], notes: Sequence[str], as_json: bool
) -> None:
    if as_json:
        about = {"seeds": list(study.seeds), "duration_s": study.duration_s}
        print_json({**about, "claims": list(map(asdict, findings)), "notes": notes})
        return
    print_table(["experiment", "figure", "claimed", "ours", "verdict"], map(_row, findings))
    if len(study.seeds) > 1:
        stdout.print(f"\nMeans of {len(study.seeds)} seeds, ± their 95% confidence intervals.")
    for note in notes:
        stdout.print(f"\n{note}")


def _row(finding: "Finding") -> list[str | None]:
    write = ("{:.1%}" if finding.unit == "share" else "{:.3g}").format
    claimed = finding.claimed
    return [
        finding.experiment,
        finding.figure,
        claimed if claimed is None or isinstance(claimed, str) else write(claimed),
        write(finding.ours) + (f" ± {write(finding.ci95)}" if finding.ci95 else ""),
        finding.verdict,
    ]

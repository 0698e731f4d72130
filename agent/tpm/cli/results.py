"""What `bench` and `sim` have in common: their options, and how they print their results."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, Any

import typer

from tpm.cli.options import seconds
from tpm.cli.output import print_json, print_table, stderr, stdout
from tpm.errors import InputError, SetupError
from tpm.report.tables import comparison_table, footnotes, size_table
from tpm.topology import Topology
from tpm.workload import Run, summarise
from tpm.workload.jobs import JOBS
from tpm.workload.patterns import PATTERNS

MAX_SEEDS = 1000

SchemesOption = Annotated[
    str,
    typer.Option(
        "--schemes", metavar="A,B", help="Each may carry settings: ecmp,pflbs:period_s=0.1."
    ),
]
TrafficOption = Annotated[
    str,
    typer.Option(
        "--traffic",
        metavar="TRAFFIC",
        help=f"{', '.join((PATTERNS | JOBS).values())}, or a file: "
        "CSV of src,dst[,bytes,start], HPCC's flows or htsim's connections.",
    ),
]
SizesOption = Annotated[
    str | None,
    typer.Option(
        "--sizes",
        metavar="CDF",
        help="A CDF file, lognormal:MU,SIGMA or fixed:1MB. Without it, flows never end.",
    ),
]
LoadOption = Annotated[
    float | None,
    typer.Option("--load", help="With --sizes, the share of each host's link.  [default: 0.5]"),
]
ArrivalsOption = Annotated[
    str, typer.Option("--arrivals", help="With --sizes: poisson, or lognormal:SIGMA.")
]
DurationOption = Annotated[
    float,
    typer.Option(
        "--duration", metavar="TIME", parser=seconds, help="Of a run's traffic, like 10s."
    ),
]
SeedsOption = Annotated[
    int,
    typer.Option("--seeds", min=1, max=MAX_SEEDS, help="Run this many seeds, from --seed up."),
]
ReportOption = Annotated[
    Path | None,
    typer.Option("--report", metavar="DIR", help="Write CSV files and report.html there."),
]


def split_schemes(text: str) -> list[str]:
    """The items of `--schemes`, each once. A scheme's name may be written in capitals."""
    parts = (item.strip().partition(":") for item in text.split(",") if item.strip())
    items = list(dict.fromkeys(name.lower() + colon + rest for name, colon, rest in parts))
    if not items:
        raise InputError("--schemes names no scheme")
    return items


def print_results(runs: Sequence[Run], as_json: bool, **about: Any) -> None:
    """Print a row a scheme. `about` describes the experiment, as further keys of the JSON."""
    summaries = summarise(runs)
    if as_json:
        print_json({**about, "results": list(map(asdict, summaries)), "notes": []})
        return
    print_table(*comparison_table(summaries))
    if sizes := size_table(summaries):
        stdout.print()
        print_table(*sizes)
    for note in footnotes(summaries):
        stdout.print(note)


def prepare_report(folder: Path | None) -> None:
    """Make the folder of `--report` before the runs, so that none is wasted on a bad one."""
    if folder is None:
        return
    if not find_spec("matplotlib"):
        raise SetupError("--report needs matplotlib; in a checkout, pip install '.[plots]'")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot hold the report: {cause}", folder) from None


def save_report(
    folder: Path | None,
    title: str,
    topology: Topology,
    runs: Sequence[Run],
    about: Mapping[str, object],
) -> None:
    if folder is not None:
        from tpm.report.comparison import write_report  # matplotlib is optional, and slow to import

        stderr.print(f"wrote {write_report(folder, title, topology, runs, about)}")

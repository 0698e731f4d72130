"""What `bench` and `sim` have in common: their options, and how they print their results."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Annotated, Any

import typer

from tpm.cli.output import print_json, print_table, stdout
from tpm.errors import InputError
from tpm.units import format_rate
from tpm.workload import Run, Summary, summarise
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
        help=f"{', '.join(PATTERNS.values())}, or a CSV file of src,dst[,bytes,start].",
    ),
]
SizesOption = Annotated[
    str | None,
    typer.Option(
        "--sizes",
        metavar="CDF",
        help="A CDF file, lognormal:MU,SIGMA or fixed:BYTES. Without it, flows never end.",
    ),
]
LoadOption = Annotated[
    float | None,
    typer.Option("--load", help="With --sizes, the share of each host's link.  [default: 0.5]"),
]
ArrivalsOption = Annotated[
    str, typer.Option("--arrivals", help="With --sizes: poisson, or lognormal:SIGMA.")
]
DurationOption = Annotated[float, typer.Option("--duration", help="Seconds of traffic in a run.")]
SeedsOption = Annotated[
    int,
    typer.Option("--seeds", min=1, max=MAX_SEEDS, help="Run this many seeds, from --seed up."),
]


def split_schemes(text: str) -> list[str]:
    """The items of `--schemes`, each once."""
    items = list(dict.fromkeys(item.strip() for item in text.split(",") if item.strip()))
    if not items:
        raise InputError("--schemes names no scheme")
    return items


def print_results(runs: Sequence[Run], as_json: bool, **about: Any) -> None:
    """Print a row a scheme. `about` describes the experiment, as further keys of the JSON."""
    summaries = summarise(runs)
    if as_json:
        print_json({**about, "results": list(map(asdict, summaries))})
        return
    cells = [_cells(summary) for summary in summaries]
    headings = [heading for heading in cells[0] if any(row[heading] for row in cells)]
    print_table(headings, ([row[heading] for heading in headings] for row in cells))
    if any(len(summary.by_size) > 1 for summary in summaries):
        stdout.print()
        _print_sizes(summaries)
    if (seeds := len(summaries[0].seeds)) > 1:
        stdout.print(f"Means of {seeds} seeds, ± their 95% confidence intervals.")
    for summary in summaries:
        for note in summary.notes:
            stdout.print(f"{summary.scheme}: {note}")


def _cells(summary: Summary) -> dict[str, str | None]:
    def figure(name: str, write: Callable[[float], str]) -> str | None:
        value, margin = getattr(summary, name), summary.ci95.get(name)
        return None if value is None else write(value) + (f" ± {write(margin)}" if margin else "")

    return {
        "scheme": summary.scheme,
        "throughput": format_rate(summary.throughput_bps),
        "of non-blocking": figure("share_of_non_blocking", "{:.3f}".format),
        "mean FCT": figure("mean_fct_s", _duration),
        "unfinished": str(summary.unfinished) if summary.unfinished else None,
        "path moves": f"{summary.path_moves:.0f}",
        "control per host": format_rate(summary.control_bps) if summary.control_bps else None,
    }


def _print_sizes(summaries: Sequence[Summary]) -> None:
    print_table(
        ["scheme", "size", "transfers", "mean FCT", "99th percentile", "mean slowdown"],
        (
            [
                summary.scheme,
                size.size_class,
                size.transfers,
                _duration(size.mean_fct_s),
                _duration(size.p99_fct_s),
                size.mean_slowdown and f"{size.mean_slowdown:.2f}",
            ]
            for summary in summaries
            for size in summary.by_size
        ),
    )


def _duration(seconds: float) -> str:
    return f"{seconds:.4g} s" if seconds >= 1 else f"{seconds * 1000:.4g} ms"

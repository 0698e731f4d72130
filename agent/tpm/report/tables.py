"""The tables of a comparison, as the terminal and the page both show them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from tpm.units import format_rate
from tpm.workload import Summary


class ResultTable(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]


def comparison_table(summaries: Sequence[Summary]) -> ResultTable:
    """A row a scheme, and the columns in which any scheme has a figure."""
    cells = [_cells(summary) for summary in summaries]
    headings = [heading for heading in cells[0] if any(row[heading] for row in cells)]
    return ResultTable(headings, [[row[heading] for heading in headings] for row in cells])


def size_table(summaries: Sequence[Summary]) -> ResultTable | None:
    """Completion times by class of size, if there is more than one class."""
    if all(len(summary.by_size) <= 1 for summary in summaries):
        return None
    return ResultTable(
        ["scheme", "size", "transfers", "mean FCT", "99th percentile", "mean slowdown"],
        [
            [
                summary.scheme,
                size.size_class,
                size.transfers,
                format_duration(size.mean_fct_s),
                format_duration(size.p99_fct_s),
                size.mean_slowdown and f"{size.mean_slowdown:.2f}",
            ]
            for summary in summaries
            for size in summary.by_size
        ],
    )


def footnotes(summaries: Sequence[Summary]) -> list[str]:
    seeds = len(summaries[0].seeds)
    means = [f"Means of {seeds} seeds, ± their 95% confidence intervals."] if seeds > 1 else []
    return means + [f"{summary.scheme}: {note}" for summary in summaries for note in summary.notes]


def _cells(summary: Summary) -> dict[str, str | None]:
    def figure(name: str, write: Callable[[float], str]) -> str | None:
        value, margin = getattr(summary, name), summary.ci95.get(name)
        if value is None:
            return None
        return write(value) + (f" ± {write(margin)}" if margin and margin > value / 1e6 else "")

    return {
        "scheme": summary.scheme,
        "throughput": format_rate(summary.throughput_bps),
        "of non-blocking": figure("share_of_non_blocking", "{:.3f}".format),
        "mean step": figure("mean_step_s", format_duration),
        "mean FCT": figure("mean_fct_s", format_duration),
        "unfinished": str(summary.unfinished) if summary.unfinished else None,
        "path moves": f"{summary.path_moves:.0f}",
        "control per host": format_rate(summary.control_bps) if summary.control_bps else None,
    }


def format_duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{seconds * scale:.4g} {unit}"

"""What `--report DIR` writes for `bench` and `sim`."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path

from tpm.report import maps, plots
from tpm.report.layout import MAX_NAMED_SWITCHES, place_switches
from tpm.report.page import Page, write_csv
from tpm.report.tables import comparison_table, footnotes, format_duration, size_table
from tpm.topology import Topology
from tpm.units import format_rate
from tpm.workload import Run, Summary, summarise

_SUMMARY_COLUMNS = (
    "scheme",
    "throughput_bps",
    "share_of_non_blocking",
    "mean_fct_s",
    "mean_slowdown",
    "path_moves",
    "control_bps",
    "peak_link_load",
    "unfinished",
    "mean_step_s",
)
_SEED_COLUMNS = ("seed", "throughput_bps", "share_of_non_blocking", "mean_fct_s", "path_moves")
_TRANSFER_COLUMNS = {
    "src": "transfer.source",
    "dst": "transfer.destination",
    "bytes": "transfer.size_bytes",
    "start": "transfer.start_s",
    "delivered_bytes": "delivered_bytes",
    "fct_s": "fct_s",
    "slowdown": "slowdown",
    "moves": "moves",
}
# The figure that the bars show is the first of these which the runs have.
_BARS: dict[str, tuple[str, Callable[[float], str]]] = {
    "mean_step_s": ("mean time of a step", format_duration),
    "mean_fct_s": ("mean flow completion time (FCT)", format_duration),
    "share_of_non_blocking": ("throughput, as a share of a non-blocking switch's", "{:.3f}".format),
    "throughput_bps": ("throughput", format_rate),
}


def write_report(
    folder: Path, title: str, topology: Topology, runs: Sequence[Run], about: Mapping[str, object]
) -> Path:
    """Returns the page. `about` describes the experiment."""
    summaries = summarise(runs)
    _write_tables(folder, topology, runs, summaries)
    page = Page(f"{title} of {topology.name}")
    given = {key: value for key, value in about.items() if value not in (None, [], {})}
    page.paragraph("; ".join(_describe(key, value) for key, value in given.items()))
    _compare(page, summaries)
    _plot(page, topology, runs)
    page.save(folder / "report.html")
    return folder / "report.html"


def _describe(key: str, value: object) -> str:
    if key.endswith("_bps") and isinstance(value, int):
        key, value = key.removesuffix("_bps"), format_rate(value)
    elif key.endswith("_s"):
        key, value = key.removesuffix("_s"), f"{value:g} s"
    elif isinstance(value, list):
        value = " ".join(value)
    return f"{key.replace('_', ' ')}: {value}"


def _compare(page: Page, summaries: Sequence[Summary]) -> None:
    page.heading("Comparison")
    page.table(*comparison_table(summaries))
    for note in footnotes(summaries):
        page.paragraph(note)
    figure = next(f for f in _BARS if any(getattr(s, f) is not None for s in summaries))
    label, write = _BARS[figure]
    values = {summary.scheme: getattr(summary, figure) for summary in summaries}
    margins = {summary.scheme: summary.ci95[figure] for summary in summaries}
    bars = partial(plots.draw_bars, values=values, label=label, write=write, margins=margins)
    page.figure(bars, 0.8 + 0.35 * len(summaries))
    if sizes := size_table(summaries):
        page.heading("By size")
        page.paragraph("Small transfers have up to 100 kB, and large ones more than 1 MB.")
        page.table(*sizes)


def _plot(page: Page, topology: Topology, runs: Sequence[Run]) -> None:
    by_scheme: dict[str, list[Run]] = {}
    for run in runs:
        by_scheme.setdefault(run.scheme, []).append(run)
    page.heading("Completion times")
    if any(outcome.fct_s for run in runs for outcome in run.outcomes):
        page.figure(partial(plots.draw_completion_times, runs=by_scheme))
    else:
        page.paragraph("No transfer ended. Give --sizes for transfers that do.")
    if any(run.timeline for run in runs):
        page.heading("Throughput over time")
        page.figure(partial(plots.draw_timelines, runs=by_scheme))
    firsts = (seeds[0] for seeds in by_scheme.values() if seeds[0].scheme != seeds[0].baseline)
    if mapped := [run for run in firsts if run.link_loads]:
        _map_links(page, topology, mapped)


def _map_links(page: Page, topology: Topology, runs: Sequence[Run]) -> None:
    page.heading("Load on the links")
    red = (
        "Red marks a contended link: flows queue for it, so it holds them back. A link that is "
        "dark blue without red is well used."
        if any(run.link_queues for run in runs)
        else "Queues were not measured in this run."
    )
    page.paragraph(
        f"With the seed {runs[0].seed}. Each half of a link shows the traffic that leaves the "
        f"switch which it touches. {red}"
    )
    draw = partial(
        maps.draw_maps,
        topology=topology,
        places=place_switches(topology),
        maps=[maps.LinkMap(run.scheme, run.link_loads, run.link_queues) for run in runs],
        scale=maps.Scale("time with a queue"),
        named=len(topology.switches) <= MAX_NAMED_SWITCHES,
    )
    page.figure(draw, 2.8 * math.ceil(len(runs) / maps.COLUMNS))


def _write_tables(
    folder: Path, topology: Topology, runs: Sequence[Run], summaries: Sequence[Summary]
) -> None:
    seed_cells = attrgetter(*_SEED_COLUMNS)
    transfer_cells = attrgetter(*_TRANSFER_COLUMNS.values())
    write_csv(
        folder / "results.csv", _SUMMARY_COLUMNS, map(attrgetter(*_SUMMARY_COLUMNS), summaries)
    )
    write_csv(
        folder / "seeds.csv",
        ["scheme", *_SEED_COLUMNS],
        ((s.scheme, *seed_cells(seed)) for s in summaries for seed in s.seeds),
    )
    write_csv(
        folder / "transfers.csv",
        ["scheme", "seed", *_TRANSFER_COLUMNS],
        ((r.scheme, r.seed, *transfer_cells(outcome)) for r in runs for outcome in r.outcomes),
    )
    write_csv(
        folder / "timeline.csv",
        ["scheme", "seed", "time_s", "throughput_bps"],
        ((run.scheme, run.seed, *point) for run in runs for point in run.timeline),
    )
    write_csv(
        folder / "links.csv",
        ["scheme", "seed", "from", "port", "to", "load", "queued"],
        (
            (run.scheme, run.seed, *port, topology.peer(port).node, load, run.link_queues.get(port))
            for run in runs
            if run.scheme != run.baseline
            for port, load in run.link_loads.items()
        ),
    )

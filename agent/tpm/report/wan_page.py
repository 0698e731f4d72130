"""The report of `tpmctl wan`: a page, and every link and hop as CSV."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tpm.report import wan
from tpm.report.page import Page, write_csv
from tpm.report.plots import draw_bars
from tpm.schemes.controller.wan.evaluation import Evaluation, LinkLoad, PairHop

_FIGURES = (
    *("scheme", "mean_latency_s", "mean_path_latency_s", "latency_spread"),
    *("flow_entries", "group_entries"),
)
_BARS_HEIGHT_IN = 2.2


def write_report(folder: Path, about: str, evaluations: Sequence[Evaluation]) -> Path:
    figures = ([getattr(each, name) for name in _FIGURES] for each in evaluations)
    write_csv(folder / "results.csv", _FIGURES, figures)
    links = ([each.scheme, *link] for each in evaluations for link in each.links)
    write_csv(folder / "links.csv", ["scheme", *LinkLoad._fields], links)
    hops = ([each.scheme, *hop] for each in evaluations for hop in each.hops())
    write_csv(folder / "hops.csv", ["scheme", *PairHop._fields], hops)

    page = Page("Wide-area plans")
    page.paragraph(about)
    page.table(wan.HEADINGS, map(wan.row, evaluations))
    for line in wan.overloads(evaluations):
        page.paragraph(line)
    if latencies_ms := {e.scheme: e.mean_latency_s * 1e3 for e in evaluations if e.mean_latency_s}:
        page.heading("Latency")
        values = {each.scheme: latencies_ms.get(each.scheme) for each in evaluations}
        label = "mean latency of a 1,500-byte packet, ms"
        page.figure(partial(draw_bars, values=values, label=label), _BARS_HEIGHT_IN)
    page.heading("Flow entries")
    entries = {each.scheme: each.flow_entries / evaluations[0].flow_entries for each in evaluations}
    label = f"flow entries, as a multiple of those of {evaluations[0].scheme}"
    page.figure(partial(draw_bars, values=entries, label=label), _BARS_HEIGHT_IN)
    page.heading("Links")
    page.figure(partial(_draw_loads, evaluations=evaluations))
    page.save(file := folder / "report.html")
    return file


def _draw_loads(figure: Figure, evaluations: Sequence[Evaluation]) -> None:
    axes = figure.add_subplot()
    for each in evaluations:
        loads = [link.utilisation for link in each.links]
        axes.step(range(1, len(loads) + 1), loads, where="mid", label=each.scheme)
    axes.set(xlabel="directions of links, the busiest first", ylabel="load", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()

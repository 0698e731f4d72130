"""The report of `tpmctl wan`: a page, and every link and hop as CSV."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from tpm.progress import Progress, tracked
from tpm.report import wan
from tpm.report.layout import place_sites
from tpm.report.maps import LinkMap, Scale, draw_maps
from tpm.report.page import Page, write_csv
from tpm.report.plots import draw_bars
from tpm.report.styles import line_styles
from tpm.report.tables import format_duration
from tpm.schemes.controller.wan.evaluation import Evaluation, LinkLoad, PairHop
from tpm.schemes.controller.wan.relief import SAFE_LOAD
from tpm.topology import Port, Topology

_FIGURES = (
    *("scheme", "mean_latency_s", "mean_path_latency_s", "latency_spread"),
    *("flow_entries", "group_entries"),
)
_BARS_HEIGHT_IN = 2.2
_MAX_NAMED_SITES = 60


def write_report(
    folder: Path,
    about: str,
    topology: Topology,
    evaluations: Sequence[Evaluation],
    progress: Progress,
) -> Path:
    figures = ([getattr(each, name) for name in _FIGURES] for each in evaluations)
    write_csv(folder / "results.csv", _FIGURES, figures)
    links = ([each.scheme, *link] for each in evaluations for link in each.links)
    write_csv(folder / "links.csv", ["scheme", *LinkLoad._fields], links)
    listed = tracked(evaluations, "writing the report", progress)
    hops = ([each.scheme, *hop] for each in listed for hop in each.hops())
    write_csv(folder / "hops.csv", ["scheme", *PairHop._fields], hops)

    page = Page("Wide-area plans")
    page.paragraph(about)
    page.table(wan.HEADINGS, map(wan.row, evaluations))
    for line in wan.overloads(evaluations):
        page.paragraph(line)
    latencies_s = {each.scheme: each.mean_latency_s for each in evaluations}
    if any(latencies_s.values()):
        page.heading("Latency")
        if None in latencies_s.values():
            page.paragraph("A scheme that overloads a link has no latency, and so no bar.")
        label = "mean latency of a 1,500-byte packet"
        bars = partial(draw_bars, values=latencies_s, label=label, write=format_duration)
        page.figure(bars, _BARS_HEIGHT_IN)
    page.heading("Flow entries")
    entries = {each.scheme: each.flow_entries for each in evaluations}
    bars = partial(draw_bars, values=entries, label="in all switches", write="{:.0f}".format)
    page.figure(bars, _BARS_HEIGHT_IN)
    page.heading("Load on the links")
    page.figure(partial(_draw_loads, evaluations=evaluations))
    _map_links(page, topology, evaluations)
    page.save(file := folder / "report.html")
    return file


def _map_links(page: Page, topology: Topology, evaluations: Sequence[Evaluation]) -> None:
    """A large map with the sites' names for the first scheme, and small ones for the others."""
    page.heading("Map")
    page.paragraph(
        "Each half of a link shows the traffic that leaves the site which it touches. Red marks a "
        f"link that is over {SAFE_LOAD:.0%} full, where queues grow quickly. Sites are placed by "
        "the links between them, so north may be anywhere."
    )
    maps = []
    for each in evaluations:
        loads = {Port(link.at, link.port): link.utilisation for link in each.links}
        maps.append(LinkMap(each.scheme, loads, loads))
    scale = Scale("nearly full, or overloaded", SAFE_LOAD)
    draw = partial(draw_maps, topology=topology, places=place_sites(topology), scale=scale)
    page.figure(partial(draw, maps=maps[:1], named=len(topology.switches) <= _MAX_NAMED_SITES), 6)
    page.figure(partial(draw, maps=maps[1:], named=False), 6)


def _draw_loads(figure: Figure, evaluations: Sequence[Evaluation]) -> None:
    axes = figure.add_subplot()
    styles = line_styles(each.scheme for each in evaluations)
    for each in reversed(evaluations):  # the first is drawn on top
        loads = [link.utilisation for link in each.links]
        axes.step(
            range(1, len(loads) + 1), loads, where="mid", label=each.scheme, **styles[each.scheme]
        )
    axes.set(xlabel="directions of links, the busiest first", ylabel="load", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(reverse=True)

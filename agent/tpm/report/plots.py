"""The plots of a comparison. Each draws on a figure that `Page.figure` hands it."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from tpm.report.layout import place_switches
from tpm.topology import Topology
from tpm.workload import Run
from tpm.workload.results import SIZE_CLASSES

Runs = Mapping[str, Sequence[Run]]
"""By scheme, in the order that gives each its colour."""

MAP_COLUMNS = 2
_MAX_NAMED_SWITCHES = 24
_MAX_NAME = 8
_MAX_VECTOR_LINKS = 600
_CDF_POINTS = 200
_LOAD_COLOURS = LinearSegmentedColormap.from_list("load", ["#dfe3ea", "#f0b429", "#b3122b"])


def draw_bars(
    figure: Figure,
    values: Mapping[str, float | None],
    label: str,
    margins: Mapping[str, float | None] | None = None,
) -> None:
    """A bar for each name that has a value, with any margin of error."""
    axes = figure.add_subplot()
    bars = [(n, name, value) for n, (name, value) in enumerate(values.items()) if value is not None]
    for row, (number, name, value) in enumerate(bars):
        margin = (margins or {}).get(name)
        bar = axes.barh(row, value, xerr=margin or None, color=_colour(number), height=0.65)
        axes.bar_label(bar, [f"{value:.3g}"], padding=4)
    axes.set_yticks(range(len(bars)), [name for _, name, _ in bars])
    axes.invert_yaxis()
    axes.margins(x=0.08)
    axes.set(xlabel=label, xlim=(0, None))


def draw_timelines(figure: Figure, runs: Runs) -> None:
    """The mean over seeds. A run that has ended carries nothing."""
    axes = figure.add_subplot()
    for number, (scheme, seeds) in enumerate(runs.items()):
        timelines = [np.array(run.timeline) for run in seeds if run.timeline]
        if timelines:
            times_s = max(timelines, key=lambda timeline: timeline[-1, 0])[:, 0]
            rates = [np.interp(times_s, t[:, 0], t[:, 1], right=np.nan) for t in timelines]
            # Runs of one length end a moment apart, which is no reason for a dip.
            ended = [times_s > 1.02 * timeline[-1, 0] for timeline in timelines]
            filled = np.where(ended, 0.0, rates)
            axes.plot(times_s, np.nanmean(filled, axis=0), label=scheme, color=_colour(number))
    axes.set(xlabel="seconds", ylabel="throughput of all flows", xlim=(0, None), ylim=(0, None))
    axes.yaxis.set_major_formatter(EngFormatter("bit/s"))
    _legend(figure, [axes])


def draw_completion_times(figure: Figure, runs: Runs) -> None:
    """A CDF for each class of size, over all seeds."""
    times_s: dict[str, dict[str, list[float]]] = {name: {} for name in SIZE_CLASSES}
    for scheme, seeds in runs.items():
        for outcome in (outcome for run in seeds for outcome in run.outcomes):
            if outcome.fct_s:
                times_s[outcome.size_class].setdefault(scheme, []).append(outcome.fct_s)
    classes = [name for name in times_s if times_s[name]]
    panels = list(figure.subplots(1, len(classes), sharey=True, squeeze=False).flat)
    shares = np.linspace(0, 1, _CDF_POINTS + 1)
    for axes, name in zip(panels, classes, strict=True):
        for number, scheme in enumerate(runs):
            if times := times_s[name].get(scheme):
                steps = np.quantile(times, shares, method="inverted_cdf")
                axes.step(steps, shares, where="post", label=scheme, color=_colour(number))
        axes.set(title=f"{name} transfers", xscale="log", xlabel="completion time")
        axes.xaxis.set_major_formatter(EngFormatter("s"))
        narrow = math.log10(axes.get_xlim()[1] / axes.get_xlim()[0]) < 1
        axes.xaxis.set_minor_formatter(EngFormatter("s") if narrow else "")
        axes.tick_params("x", which="both", labelrotation=45)
    panels[0].set_ylabel("share of transfers")
    _legend(figure, panels)


def draw_loads(figure: Figure, topology: Topology, runs: Sequence[Run]) -> None:
    """A map a run. Each half of a link shows what leaves the switch that it touches."""
    places = place_switches(topology)
    ports = [
        p for link in topology.links if link.a in places and link.b in places for p in link.ends
    ]
    halves = []
    for port in ports:
        near, far = places[port.node], places[topology.peer(port).node]
        halves.append([near, tuple(map(fmean, zip(near, far, strict=True)))])
    large = len(ports) > 2 * _MAX_VECTOR_LINKS
    named = len(places) <= _MAX_NAMED_SWITCHES
    for number, run in enumerate(runs, start=1):
        axes = figure.add_subplot(math.ceil(len(runs) / MAP_COLUMNS), MAP_COLUMNS, number)
        lines = LineCollection(halves, cmap=_LOAD_COLOURS, norm=Normalize(0, 1), rasterized=large)
        lines.set(array=[run.link_loads.get(p, 0.0) for p in ports], linewidth=0.3 if large else 2)
        axes.add_collection(lines)
        xs, ys = zip(*places.values(), strict=True)
        axes.scatter(xs, ys, 300 if named else 4, "white", edgecolors="0.35", zorder=3)
        for switch, place in places.items() if named else ():
            name = switch if len(switch) <= _MAX_NAME else switch[: _MAX_NAME - 1] + "…"
            axes.text(*place, name, ha="center", va="center", size=7, zorder=4)
        axes.set_title(run.scheme)
        axes.margins(0.07)
        axes.set_axis_off()
    figure.colorbar(lines, ax=figure.axes, format=PercentFormatter(1), shrink=0.6, label="load")


def _colour(number: int) -> str:
    return f"C{number % 10}"


def _legend(figure: Figure, panels: Sequence[Axes]) -> None:
    lines = {str(line.get_label()): line for axes in panels for line in axes.get_lines()}
    figure.legend(lines.values(), lines.keys(), loc="outside right upper")

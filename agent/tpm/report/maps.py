"""Maps of a network's links. Blue says how much a link carries, and red that it is contended.

The two are drawn apart because a full link is no fault: a good scheme fills more links than a bad
one, which leaves some idle while flows queue for others.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tpm.report.layout import Places, short_labels
from tpm.topology import Port, Topology

COLUMNS = 2

_MAX_VECTOR_LINKS = 600
_BLUE = LinearSegmentedColormap.from_list("", ["#e4e8ee", "#14508c"])
_RED = LinearSegmentedColormap.from_list("", ["#ee3b2e00", "#ee3b2e"])


class LinkMap(NamedTuple):
    """One scheme's figures, by the port that sends."""

    title: str
    loads: Mapping[Port, float]
    contention: Mapping[Port, float]


class Scale(NamedTuple):
    """What red means: it begins at `least`, and is fullest at 100%."""

    label: str
    least: float = 0.0


def draw_maps(
    figure: Figure,
    topology: Topology,
    places: Places,
    maps: Sequence[LinkMap],
    scale: Scale,
    named: bool,
) -> None:
    """Each half of a link shows what leaves the switch that it touches."""
    ports = [p for link in topology.links if {link.a, link.b} <= places.keys() for p in link.ends]
    halves = []
    for port in ports:
        near, far = places[port.node], places[topology.peer(port).node]
        halves.append([near, tuple(map(fmean, zip(near, far, strict=True)))])
    large = len(ports) > 2 * _MAX_VECTOR_LINKS
    width = 0.3 if large else 1.0 if len(ports) > 200 else 1.8
    blue = ScalarMappable(Normalize(0, 1), _BLUE)
    red = ScalarMappable(Normalize(scale.least, 1), _RED)
    columns = min(COLUMNS, len(maps))
    for number, (title, loads, contention) in enumerate(maps, start=1):
        axes = figure.add_subplot(math.ceil(len(maps) / columns), columns, number, title=title)
        for values, colours, times in ((contention, red, 3.6), (loads, blue, 1)):
            lines = LineCollection(halves, cmap=colours.cmap, norm=colours.norm, rasterized=large)
            lines.set(array=[values.get(port, 0.0) for port in ports], linewidth=times * width)
            axes.add_collection(lines)
        draw_switches(axes, places, named)
    panels, percent = figure.axes, PercentFormatter(1, decimals=0)
    bar: dict[str, Any] = {
        "ax": panels,
        "format": percent,
        "fraction": 0.015,
        "aspect": 20,
        "pad": 0.015,
    }
    if any(each.contention for each in maps):
        figure.colorbar(red, label=scale.label, **bar)
    figure.colorbar(blue, label="load", **bar)


def draw_switches(axes: Axes, places: Places, named: bool, shaded: Sequence[str] = ()) -> None:
    """As boxes with their names, or as dots."""
    fills = {switch: "0.85" if switch in shaded else "white" for switch in places}
    xs, ys = zip(*places.values(), strict=True)
    axes.scatter(xs, ys, 6, list(fills.values()), edgecolors="0.35", linewidths=0.6, zorder=3)
    for switch, label in short_labels(places).items() if named else ():
        box = {"boxstyle": "round,pad=0.25", "fc": fills[switch], "ec": "0.45", "lw": 0.6}
        x, y = places[switch]
        axes.text(
            x, y, label, ha="center", va="center", size=7, bbox=box, parse_math=False, zorder=4
        )
    axes.margins(0.1 if named else 0.04, 0.07)
    axes.set_axis_off()

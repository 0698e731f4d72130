"""A picture of a plan's trees, and of the search that found them."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from tpm.report.layout import MAX_NAMED_SWITCHES, Places, place_switches
from tpm.report.maps import draw_switches
from tpm.schemes.trees.evolution import Generation
from tpm.schemes.trees.genome import switch_links
from tpm.schemes.trees.plan import Plan, Tree
from tpm.topology import Topology

MAX_TREES = 16
_COLUMNS = 4


def draw_plan(topology: Topology, plan: Plan, history: Sequence[Generation], file: Path) -> None:
    shown = plan.trees[:MAX_TREES]
    rows = math.ceil(len(shown) / _COLUMNS)
    figure = Figure(figsize=(14, 3 * rows + 3.5), layout="constrained")
    part = f" (the first {len(shown)} are drawn)" if len(shown) < len(plan.trees) else ""
    figure.suptitle(f"{topology.name}: {history[-1].best}{part}", parse_math=False)
    upper, lower = figure.subfigures(2, 1, height_ratios=[3 * rows, 3], squeeze=False).flat
    places = place_switches(topology)
    for index, tree in enumerate(shown):
        axes = upper.add_subplot(rows, min(_COLUMNS, len(shown)), index + 1)
        _draw_tree(axes, topology, places, tree, f"C{index}")
    _draw_search(lower, history)
    figure.savefig(file)


def _draw_tree(axes: Axes, topology: Topology, places: Places, tree: Tree, colour: str) -> None:
    fabric = [(places[link.a], places[link.b]) for link in switch_links(topology)]
    branches = [(places[link.a], places[link.b]) for link in tree.links]
    axes.add_collection(LineCollection(fabric, colors="0.88", linewidths=0.6))
    axes.add_collection(LineCollection(branches, colors=colour, linewidths=1.6))
    draw_switches(axes, places, len(places) <= MAX_NAMED_SWITCHES, shaded=topology.tors)
    axes.set_title(f"VLAN {tree.vlan}")


def _draw_search(figure: SubFigure, history: Sequence[Generation]) -> None:
    panels: dict[str, dict[str, Sequence[float]]] = {
        "coverage": {
            "best set": [generation.best.coverage for generation in history],
            "population": [generation.coverage for generation in history],
        },
        "stretch": {"best set": [generation.best.stretch for generation in history]},
        "trees": {
            "best set": [len(generation.best.trees) for generation in history],
            "population": [len(generation.population) for generation in history],
        },
    }
    for index, (title, lines) in enumerate(panels.items()):
        axes = figure.add_subplot(1, len(panels), index + 1, title=title, xlabel="generation")
        for label, values in lines.items():
            axes.plot(values, label=label, linestyle="-" if label == "best set" else ":")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(frameon=False)

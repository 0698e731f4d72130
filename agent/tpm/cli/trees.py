"""tpmctl trees: find the VLAN trees of a topology."""

from collections.abc import Sequence
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from tpm.cli.options import JsonOption, SeedOption, TopologyArgument
from tpm.cli.output import print_json, print_table, stderr, stdout
from tpm.cli.progress import show_progress
from tpm.errors import InputError, SetupError
from tpm.schemes.trees.evolution import EvolutionSettings, Generation
from tpm.schemes.trees.plan import Branch, format_vlans, parse_vlans, read_plan, write_plan
from tpm.schemes.trees.planning import DEFAULT_VLANS, make_plan
from tpm.topology import load_topology

MAX_POPULATION = 1000
"""Ranking a population takes time that grows with the square of its size."""
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def trees(
    source: TopologyArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the plan to this file.")
    ] = None,
    draw: Annotated[
        Path | None, typer.Option(help="Draw the trees and the search as PNG, SVG or PDF.")
    ] = None,
    vlans: Annotated[str, typer.Option(help="The VLANs that trees may take.")] = format_vlans(
        DEFAULT_VLANS
    ),
    min_coverage: Annotated[
        float | None,
        typer.Option(min=0, max=1, help="Accept this share of the links if VLANs are short."),
    ] = None,
    replaces: Annotated[
        Path | None, typer.Option(help="The installed plan, whose VLANs new trees must avoid.")
    ] = None,
    plain_start: Annotated[
        bool, typer.Option("--plain-start", help="Start from random trees, as the paper does.")
    ] = False,
    generations: Annotated[
        int, typer.Option(min=0, help="Stop after this many generations.")
    ] = EvolutionSettings.generations,
    patience: Annotated[
        int, typer.Option(min=1, help="Stop after this many generations without gain.")
    ] = EvolutionSettings.patience,
    population: Annotated[
        int, typer.Option(min=2, max=MAX_POPULATION, help="The number of trees to start from.")
    ] = EvolutionSettings.population,
    mutation: Annotated[
        float, typer.Option(min=0, max=1, help="The chance that a child mutates.")
    ] = EvolutionSettings.mutation_chance,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Find VLAN trees that cover the fabric, for the scheme tpm."""
    topology = load_topology(source)
    allowed, old = parse_vlans(vlans), read_plan(replaces) if replaces else None
    _check_outputs(output, draw)
    search = EvolutionSettings(seed, plain_start, generations, patience, population, mutation)
    history: list[Generation] = []
    with show_progress() as progress:
        progress("growing the first trees", 0)

        def watch(generation: Generation) -> None:
            line = f"generation {generation.number}: {generation.best}"
            # The search ends at whichever of its two limits it reaches first.
            stale = sum(each.best is generation.best for each in history[-patience:])
            progress(line, max(stale / patience, generation.number / (generations or 1)))
            if not history or generation.best is not history[-1].best:
                stderr.print(line)
            history.append(generation)

        plan, cover = make_plan(
            topology, allowed, search, min_coverage=min_coverage, replaces=old, watch=watch
        )
    if output:
        write_plan(plan, output)
    if draw:
        from tpm.report.trees import draw_plan  # matplotlib is optional, and slow to import

        draw_plan(topology, plan, history, draw)
    if as_json:
        print_json(
            {
                "coverage": cover.coverage,
                "stretch": cover.stretch,
                "generations": history[-1].number,
                "trees": [{"vlan": tree.vlan, "links": _pairs(tree.links)} for tree in plan.trees],
                "untagged": _pairs(plan.untagged),
            }
        )
        return
    stdout.print(f"{topology.name}: {cover}, after {history[-1].number} generations")
    joint = _joint(topology.switches)
    rows = plan.links_by_vlan().items()
    print_table(
        ["VLAN", "size", "links"],
        ([vlan or "untagged", len(links), _summary(links, joint)] for vlan, links in rows),
    )


def _check_outputs(output: Path | None, draw: Path | None) -> None:
    for file in filter(None, (output, draw)):
        if file.is_dir() or not file.parent.is_dir():
            raise InputError("give a file's name, in a folder that exists", file)
    if draw and draw.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"a picture's name must end in {', '.join(PICTURE_SUFFIXES)}", draw)
    if draw and not find_spec("matplotlib"):
        raise SetupError("--draw needs matplotlib; in a checkout, pip install '.[plots]'")


def _pairs(links: frozenset[Branch]) -> list[tuple[str, str]]:
    return [(link.a, link.b) for link in sorted(links)]


def _joint(names: Sequence[str]) -> str:
    """What stands between the two ends of a link: an arrow that is part of no name."""
    arrows = (f"<{'-' * length}>" for length in count(1))
    return next(arrow for arrow in arrows if not any(arrow in name for name in names))


def _summary(links: frozenset[Branch], joint: str, most: int = 12) -> str:
    names = [joint.join(pair) for pair in _pairs(links)]
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")

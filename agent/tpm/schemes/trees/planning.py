"""From a topology to a plan: search for trees, then give them VLANs."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from tpm.errors import InputError
from tpm.schemes.trees.cover import Cover, best_cover, spread_out
from tpm.schemes.trees.evolution import EvolutionSettings, Generation, evolve
from tpm.schemes.trees.genome import Genome, switch_links
from tpm.schemes.trees.plan import MAX_VLAN, Branch, Plan, Tree, fingerprint, format_vlans
from tpm.schemes.trees.structure import structural_trees
from tpm.topology import Topology

DEFAULT_VLANS = range(100, MAX_VLAN + 1)
MAX_LINKS = 20_000
MAX_LINKS_WITHOUT_PLAN = 5000
"""Between switches. The work grows faster than their square, and an agent must start in seconds."""


def make_plan(
    topology: Topology,
    vlans: range = DEFAULT_VLANS,
    search: EvolutionSettings | None = None,
    *,
    min_coverage: float | None = None,
    replaces: Plan | None = None,
    watch: Callable[[Generation], None] = lambda _: None,
) -> tuple[Plan, Cover]:
    """Run the genetic algorithm, showing `watch` each generation.

    A range of VLANs that costs coverage is refused, unless `min_coverage` says how little will do.
    A tree that is also in the plan it `replaces` keeps its VLAN, and no other tree takes one of
    that plan's, so that both plans can be installed at once.
    """
    genome = _genome(topology, MAX_LINKS, "trees are searched for", "use port addresses instead")
    for last in evolve(genome, len(vlans), search or EvolutionSettings()):
        watch(last)
    best, unlimited = last.best, last.unlimited
    if min_coverage is None and best.coverage < unlimited.coverage:
        raise InputError(
            f"the VLAN range {format_vlans(vlans)} is too small: its trees cover "
            f"{best.coverage:.1%} of the links, and {len(unlimited.trees)} trees cover "
            f"{unlimited.coverage:.1%}. Widen it, or accept less with --min-coverage"
        )
    if min_coverage is not None and best.coverage < min_coverage:
        raise InputError(
            f"the best trees found for the VLAN range {format_vlans(vlans)} cover "
            f"{best.coverage:.1%} of the links, less than the {min_coverage:.1%} asked for"
        )
    return _assign(topology, genome, best, vlans, replaces), best


@lru_cache(maxsize=4)
def structural_plan(topology: Topology) -> Plan:
    """The plan in force where none is given: the search's start, which is the same everywhere."""
    remedy = "make one with `tpmctl trees`"
    genome = _genome(topology, MAX_LINKS_WITHOUT_PLAN, "a plan may be left out", remedy)
    cover = best_cover(genome, structural_trees(genome), len(DEFAULT_VLANS))
    return _assign(topology, genome, cover, DEFAULT_VLANS, None)


def _genome(topology: Topology, max_links: int, limited: str, remedy: str) -> Genome:
    if (links := len(switch_links(topology))) > max_links:
        cause = f"{links:,} links join its switches, and {limited} up to {max_links:,}; {remedy}"
        raise InputError(cause, topology.name)
    topology.require_connected()
    return Genome(topology)


def _assign(
    topology: Topology, genome: Genome, cover: Cover, vlans: range, old: Plan | None
) -> Plan:
    branches = [Branch.of(link) for link in genome.links]
    shapes = [frozenset(branches[n] for n in tree.links) for tree in spread_out(cover.trees)]
    kept = {tree.links: tree.vlan for tree in old.trees if tree.vlan in vlans} if old else {}
    free = sorted(set(vlans).difference(old.vlans if old else ()))
    if (wanted := sum(shape not in kept for shape in shapes)) > len(free):
        raise InputError(
            f"the VLAN range {format_vlans(vlans)} is too small: {wanted} new trees need VLANs "
            f"of their own beside the old plan's, and {len(free)} are free"
        )
    trees = tuple(Tree(kept.get(shape) or free.pop(0), shape) for shape in shapes)
    untagged = shapes[0]
    if old:
        # Untagged frames have no second VLAN to move to, so their tree changes as little as it can.
        numbers = {branch: number for number, branch in enumerate(branches)}
        preferred = [*sorted(old.untagged & numbers.keys()), *sorted(untagged)]
        links, _ = genome.prune(_forest(genome, [numbers[branch] for branch in preferred]))
        untagged = frozenset(branches[link] for link in links)
    return Plan(topology.name, fingerprint(topology), untagged, trees)


def _forest(genome: Genome, links: Sequence[int]) -> list[int]:
    """Take links in order, leaving out each that would close a loop."""
    parts = list(genome.switches)
    taken = []
    for link in links:
        a, b = (parts[end] for end in genome.ends[link])
        if a != b:
            parts = [a if part == b else part for part in parts]
            taken.append(link)
    return taken

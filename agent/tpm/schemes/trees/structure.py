"""The trees that a topology's own structure suggests, as a start for the search.

Switches in breadth-first order are the genotype of a shortest-path tree. From a fat-tree's cores
or a leaf-spine's spines those are the best trees there are. Nothing is random here, so every host
works out the same trees.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from tpm.schemes.trees.genome import Genome, Individual


def structural_trees(genome: Genome) -> list[Individual]:
    """Grow trees from the most central switches first, for as long as they reach new links."""
    trees: list[Individual] = []
    uses: Counter[int] = Counter()

    def add(order: Sequence[int], lane: int) -> bool:
        tree = genome.grow(order, lane)
        if trees and all(uses[link] for link in tree.links):
            return False
        trees.append(tree)
        uses.update(tree.links)
        return True

    for root in sorted(genome.switches, key=genome.remoteness.__getitem__):
        for lane in range(genome.lanes):
            while not trees or len(uses) < len(genome.links):
                if not add(_breadth_first(genome, [root], uses), lane):
                    break
    # A link that is on no shortest path has to be a tree's trunk to be used at all.
    for link, (a, b) in enumerate(genome.ends):
        for order in _orders_across(genome, a, b, uses):
            if uses[link]:
                break
            add(order, genome.neighbours[a][b].index(link))
    return trees


def _orders_across(genome: Genome, a: int, b: int, uses: Counter[int]) -> Iterator[list[int]]:
    """Orders that begin with the link from a to b and try to put a ToR on either side of it."""
    yield _breadth_first(genome, [a, b], uses)
    for near, far in ((a, b), (b, a)):
        arm = _way_to_tor(genome, near, barred=far)
        yield _breadth_first(genome, [far], uses, taken=arm)


def _breadth_first(
    genome: Genome, roots: list[int], uses: Counter[int], taken: Sequence[int] = ()
) -> list[int]:
    """Neighbours behind the least used links come first, and so get the children."""
    order, seen = list(roots), {*roots, *taken}
    for switch in order:
        near = genome.neighbours[switch]
        fresh = sorted((sum(uses[n] for n in near[far]), far) for far in near.keys() - seen)
        order += [far for _, far in fresh]
        seen.update(near)
    rest = _breadth_first(genome, roots, uses) if taken else []
    return [*order[:1], *taken, *order[1:], *rest]


def _way_to_tor(genome: Genome, start: int, barred: int) -> list[int]:
    ways, seen = [[start]], {start, barred}
    for way in ways:
        if way[-1] in genome.tors:
            return way
        fresh = sorted(genome.neighbours[way[-1]].keys() - seen)
        ways += [[*way, far] for far in fresh]
        seen.update(fresh)
    return [start]

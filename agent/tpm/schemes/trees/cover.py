"""Picking, from many trees, the few that are handed out."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tpm.schemes.trees.genome import Genome, Individual


@dataclass(frozen=True)
class Cover:
    """A set of trees, each of which has a link that the others lack."""

    trees: tuple[Individual, ...]
    coverage: float
    """The share of switch-to-switch links that are in some tree: G(P) / |E|."""
    stretch: float
    """The trees' mean path length between ToRs, over that of shortest paths."""

    @property
    def merit(self) -> tuple[float, float, int]:
        return self.coverage, -self.stretch, -len(self.trees)

    def __str__(self) -> str:
        trees = f"{len(self.trees)} tree{'s' * (len(self.trees) != 1)}"
        return f"{trees}, coverage {self.coverage:.3f}, stretch {self.stretch:.3f}"


def best_cover(genome: Genome, trees: Iterable[Individual], limit: int) -> Cover:
    """The better of two greedy choices of `limit` trees at most."""
    pool = sorted({tree.mask: tree for tree in trees}.values(), key=lambda t: (t.hops, t.mask))
    choices = [_without_spares(pool), _without_spares(_widest_first(pool, limit))]
    covers = (_measure(genome, choice) for choice in choices if len(choice) <= limit)
    return max(covers, key=lambda cover: cover.merit)


def coverage(genome: Genome, trees: Iterable[Individual]) -> float:
    union = 0
    for tree in trees:
        union |= tree.mask
    return union.bit_count() / len(genome.links) if genome.links else 1.0


def spread_out(trees: Iterable[Individual]) -> list[Individual]:
    """Order trees so that neighbours in the list share few links, the shortest tree first.

    Hosts begin their choice at consecutive places in this list, so a rack's hosts leave it by
    different uplinks.
    """
    waiting = sorted(trees, key=lambda tree: (tree.hops, tree.links))
    uses: Counter[int] = Counter()
    ordered = []
    while waiting:
        ordered.append(min(waiting, key=lambda tree: sum(map(uses.__getitem__, tree.links))))
        waiting.remove(ordered[-1])
        uses.update(ordered[-1].links)
    return ordered


def _widest_first(pool: Sequence[Individual], limit: int) -> list[Individual]:
    chosen: list[Individual] = []
    missing = -1
    while len(chosen) < limit:
        tree = max(pool, key=lambda tree: (tree.mask & missing).bit_count())
        if chosen and not tree.mask & missing:
            break
        chosen.append(tree)
        missing &= ~tree.mask
    return chosen


def _without_spares(trees: Sequence[Individual]) -> list[Individual]:
    """Drop the trees that add no link, those with the longest paths first."""
    uses = Counter(link for tree in trees for link in tree.links)
    kept = []
    for tree in sorted(trees, key=lambda tree: (tree.hops, tree.mask), reverse=True):
        if tree.links and all(uses[link] > 1 for link in tree.links):
            uses.subtract(tree.links)
        else:
            kept.append(tree)
    return kept


def _measure(genome: Genome, trees: Sequence[Individual]) -> Cover:
    shortest = genome.shortest_hops * len(trees)
    stretch = sum(tree.hops for tree in trees) / shortest if shortest else 1.0
    return Cover(tuple(trees), coverage(genome, trees), stretch)

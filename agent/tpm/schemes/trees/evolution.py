"""The genetic algorithm's generations (section 3 of the TPM paper, steps iii to vii).

The population is a set of trees. A tree is fit if it is small and its links are rare in the
population, so the population spreads over the fabric. The best cover seen so far is kept aside.
"""

import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tpm.schemes.trees.cover import Cover, best_cover, coverage
from tpm.schemes.trees.genome import Genome, Individual
from tpm.schemes.trees.structure import structural_trees

_EPSILON = 0.01  # leaves the worst individual a chance to be a parent


@dataclass(frozen=True)
class EvolutionSettings:
    """The search's settings."""

    seed: int = 0
    plain_start: bool = False
    """Start from random trees alone, as the paper does."""
    generations: int = 3000
    patience: int = 100
    """Stop after this many generations without a better cover."""
    population: int = 16
    """At the start; structural trees may make it larger."""
    mutation_chance: float = 0.1
    """p_m."""
    size_deviation: float = 2.0
    """σ at the start."""
    step: float = 0.85
    """c, by which the one-fifth rule scales σ."""
    window: int = 10
    """The generations between two uses of that rule."""


class Phenotype(NamedTuple):
    smallness: int
    """f1: minus the number of links."""
    rarity: float
    """f2: each link counts as one over the number of trees that have it."""

    def dominates(self, other: "Phenotype") -> bool:
        return self != other and self.smallness >= other.smallness and self.rarity >= other.rarity


@dataclass(frozen=True)
class Generation:
    number: int
    population: tuple[Individual, ...]
    coverage: float
    size_deviation: float
    best: Cover
    """Of all generations so far, within the limit on trees."""
    unlimited: Cover
    """The cover that would be handed out if there were VLANs enough."""


def evolve(genome: Genome, limit: int, search: EvolutionSettings) -> Iterator[Generation]:
    """Yield the first population and each one after it. `limit` bounds the trees in a cover."""
    rng = random.Random(search.seed)
    population = [] if search.plain_start else structural_trees(genome)
    population += [genome.create(rng) for _ in range(search.population - len(population))]
    pool = population = _distinct(population)
    # The size is a random walk. Left alone, it often sinks to where nothing new is bred.
    smallest, largest = max(2, search.population // 2), 4 * max(len(pool), search.population)
    best, unlimited = (best_cover(genome, pool, most) for most in (limit, len(pool)))
    deviation, successes, improved = search.size_deviation, 0, 0
    for number in range(search.generations + 1):
        covered = coverage(genome, population)
        yield Generation(number, tuple(population), covered, deviation, best, unlimited)
        if number == search.generations or number - improved >= search.patience:
            return
        pool = _distinct([*population, *offspring(genome, population, search, rng)])
        size = round(rng.gauss(len(population), deviation))
        population = ranked(pool)[: max(smallest, min(size, largest))]
        successes += coverage(genome, population) > covered
        if (number + 1) % search.window == 0:
            deviation = one_fifth_rule(deviation, successes, search.window, search.step)
            successes = 0
        unlimited = _improve(genome, unlimited, pool, len(genome.links) + 1)
        fits = len(unlimited.trees) <= limit and unlimited.merit >= best.merit
        found = unlimited if fits else _improve(genome, best, pool, limit)
        if found.merit > best.merit:
            best, improved = found, number + 1


def offspring(
    genome: Genome, population: Sequence[Individual], search: EvolutionSettings, rng: random.Random
) -> list[Individual]:
    """Two children from each of |P|/2 pairs of parents, and the mutants of some children."""
    weights = parent_weights(phenotypes(population))
    children: list[Individual] = []
    for _ in range(max(1, len(population) // 2)):
        a, b = rng.choices(population, weights, k=2)
        children += genome.recombine(a, b, rng)
    mutating = [child for child in children if rng.random() < search.mutation_chance]
    return children + [genome.mutate(child, rng) for child in mutating]


def phenotypes(population: Sequence[Individual]) -> list[Phenotype]:
    uses = Counter(link for tree in population for link in tree.links)
    shares = {link: 1 / count for link, count in uses.items()}
    return [
        Phenotype(-len(tree.links), math.fsum(map(shares.__getitem__, tree.links)))
        for tree in population
    ]


def parent_weights(scores: Sequence[Phenotype]) -> list[float]:
    """Equation 4 before it is normalised: the nearer to the best individual, the likelier."""
    best = scores[_pareto_order(scores)[0]]
    distances = [math.dist(score, best) for score in scores]
    worst = max(distances) or 1.0
    return [(1 + _EPSILON) * worst - distance for distance in distances]


def ranked(population: Sequence[Individual]) -> list[Individual]:
    """The fittest first."""
    return [population[index] for index in _pareto_order(phenotypes(population))]


def one_fifth_rule(deviation: float, successes: int, generations: int, step: float) -> float:
    """Equation 6: widen the search while over a fifth of the generations succeed."""
    if 5 * successes == generations:
        return deviation
    return deviation / step if 5 * successes > generations else deviation * step


def _pareto_order(scores: Sequence[Phenotype]) -> list[int]:
    """Dominance is only a partial order: rank by how many dominate, then by rarity per link."""
    counts = Counter(scores)
    keys = {
        score: (
            sum(count for other, count in counts.items() if other.dominates(score)),
            score.rarity / min(score.smallness, -1),
        )
        for score in counts
    }
    return sorted(range(len(scores)), key=lambda index: keys[scores[index]])


def _improve(genome: Genome, cover: Cover, pool: Sequence[Individual], limit: int) -> Cover:
    found = best_cover(genome, [*cover.trees, *pool], limit)
    return found if found.merit > cover.merit else cover


def _distinct(trees: Sequence[Individual]) -> list[Individual]:
    return list({tree.mask: tree for tree in trees}.values())

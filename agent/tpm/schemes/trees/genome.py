"""Trees as the genetic algorithm sees them (section 3 of the TPM paper).

A genotype is an order of switches. They are added one at a time, and each links to every subtree
that it touches, at that subtree's earliest switch. That cannot close a cycle, and it stops once
the ToRs are joined. So any order gives a tree, and the operators need only shuffle lists.
"""

import itertools
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from tpm.topology import Link, Topology


@dataclass(frozen=True, slots=True)
class Individual:
    genotype: tuple[int, ...]
    lane: int
    """Which of several parallel links is taken, as an order of switches cannot say."""
    links: tuple[int, ...]
    """Without the branches that reach no ToR."""
    mask: int
    """The same links as bits, which makes unions cheap. Equal masks are equal trees."""
    hops: int
    """The length of the tree's paths, summed over all pairs of ToRs."""


class Genome:
    """A connected topology's switches and the links between them, both by number."""

    def __init__(self, topology: Topology) -> None:
        index = topology.switch_index
        self.links = switch_links(topology)
        self.ends = [(index[link.a], index[link.b]) for link in self.links]
        self.switches = range(len(index))
        self.tors = frozenset(index[tor] for tor in topology.tors)
        self.neighbours: list[dict[int, list[int]]] = [{} for _ in self.switches]
        for number, (a, b) in enumerate(self.ends):
            self.neighbours[a].setdefault(b, []).append(number)
            self.neighbours[b].setdefault(a, []).append(number)
        self.lanes = max((len(n) for near in self.neighbours for n in near.values()), default=1)
        self.remoteness = [self._hops_to_tors(switch) for switch in self.switches]
        self.shortest_hops = sum(self.remoteness[tor] for tor in self.tors) // 2

    def create(self, rng: random.Random) -> Individual:
        return self.grow(_shuffled(self.switches, rng), rng.randrange(self.lanes))

    def recombine(
        self, a: Individual, b: Individual, rng: random.Random
    ) -> tuple[Individual, Individual]:
        """Cut both parents at one place and exchange their suffixes."""
        cut = rng.randint(1, min(len(a.genotype), len(b.genotype)))
        return (
            self._complete(a.genotype[:cut] + b.genotype[cut:], a.lane, rng),
            self._complete(b.genotype[:cut] + a.genotype[cut:], b.lane, rng),
        )

    def mutate(self, individual: Individual, rng: random.Random) -> Individual:
        """Take one switch out. It comes back later if the tree cannot do without it."""
        genes = list(individual.genotype)
        del genes[rng.randrange(len(genes))]
        return self._complete(genes, rng.randrange(self.lanes), rng)

    def grow(self, order: Iterable[int], lane: int = 0) -> Individual:
        """Add switches in this order, ignoring repeats, until one subtree holds all ToRs."""
        places: dict[int, int] = {}
        leaders: dict[int, int] = {}
        tors: dict[int, int] = {}
        links = []
        for switch in order:
            if switch in places:
                continue
            near = self.neighbours[switch]
            leaders[switch], tors[switch] = switch, switch in self.tors
            for other in sorted(near.keys() & places.keys(), key=places.__getitem__):
                leader = other
                while leaders[leader] != leader:
                    leaders[leader] = leaders[leaders[leader]]
                    leader = leaders[leader]
                if leader != switch:
                    leaders[leader] = switch
                    tors[switch] += tors[leader]
                    links.append(near[other][lane % len(near[other])])
            places[switch] = len(places)
            if tors[switch] == len(self.tors):
                break
        kept, hops = self.prune(links)
        return Individual(tuple(places), lane, kept, sum(1 << link for link in kept), hops)

    def prune(self, links: Iterable[int]) -> tuple[tuple[int, ...], int]:
        """The links of a forest that lie between ToRs, and how often pairs of ToRs cross them."""
        branches: list[list[tuple[int, int]]] = [[] for _ in self.switches]
        for link in links:
            a, b = self.ends[link]
            branches[a].append((b, link))
            branches[b].append((a, link))
        walk = [(min(self.tors), -1, -1)]
        for switch, parent, _ in walk:
            walk += [(child, switch, link) for child, link in branches[switch] if child != parent]
        below = [int(switch in self.tors) for switch in self.switches]
        kept, hops = [], 0
        for switch, parent, link in reversed(walk[1:]):
            if below[switch]:
                below[parent] += below[switch]
                kept.append(link)
                hops += below[switch] * (len(self.tors) - below[switch])
        return tuple(sorted(kept)), hops

    def _complete(self, genes: Iterable[int], lane: int, rng: random.Random) -> Individual:
        """Missing ToRs follow in random order, and then other switches if those do not suffice."""

        def rest() -> Iterator[int]:
            yield from _shuffled(sorted(self.tors), rng)
            yield from _shuffled(self.switches, rng)

        return self.grow(itertools.chain(genes, rest()), lane)

    def _hops_to_tors(self, source: int) -> int:
        seen, ring, depth, hops = {source}, {source}, 0, 0
        while ring:
            hops += depth * len(ring & self.tors)
            ring = set().union(*(self.neighbours[switch] for switch in ring)) - seen
            seen |= ring
            depth += 1
        return hops


def switch_links(topology: Topology) -> list[Link]:
    """The links that trees are made of: a host's link belongs to all of them."""
    switches = topology.switch_index
    return [link for link in topology.links if link.a in switches and link.b in switches]


def _shuffled(switches: Iterable[int], rng: random.Random) -> list[int]:
    order = list(switches)
    rng.shuffle(order)
    return order

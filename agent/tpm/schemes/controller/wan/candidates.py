"""The paths from which a pair's are chosen: its k paths of fewest hops.

This is Yen's algorithm, made lazy. Each path that is found splits the remaining ones into sets, by
the switch at which they first leave it. A set waits in a heap under a lower bound of its length,
and is searched only when it reaches the top. Most sets never do, which makes this many times as
fast as NetworkX's version, and all pairs of a large network a matter of seconds.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from heapq import heappop, heappush
from itertools import islice, pairwise

from tpm.schemes.controller.routing.route import Pair
from tpm.topology import Topology

SwitchPath = tuple[str, ...]
"""Parallel links make no difference here: a path uses all of them."""


class Candidates:
    """Finds a pair's candidate paths when they are first asked for, and keeps them."""

    def __init__(self, topology: Topology, k: int) -> None:
        self._k = k
        # Sorted, so that ties fall alike however a file or discovery ordered the network.
        self._neighbours = {
            switch: sorted(
                {
                    far.node
                    for far in topology.peers(switch).values()
                    if not topology.is_host(far.node)
                }
            )
            for switch in topology.switches
        }
        self._hops = {(near, far) for near, each in self._neighbours.items() for far in each}
        self._distances = cache(lambda switch: topology.distances([switch]))
        self._found: dict[Pair, tuple[SwitchPath, ...]] = {}

    def reuse(self, earlier: "Candidates") -> None:
        """Take over what was found before some links failed."""
        if self._hops <= earlier._hops:
            self._found.update(
                (pair, paths)
                for pair, paths in earlier._found.items()
                if paths and all(self._hops.issuperset(pairwise(path)) for path in paths)
            )

    def __getitem__(self, pair: Pair) -> tuple[SwitchPath, ...]:
        """The k paths of fewest hops, without those that close a cycle with shorter ones.

        Any of those that remain can therefore be merged into one route.
        """
        if pair not in self._found:
            kept: list[SwitchPath] = []
            for path in islice(self.shortest_first(*sorted(pair)), self._k):
                if not kept or len(path) == len(kept[0]) or _is_acyclic([*kept, path]):
                    kept.append(path)
            self._found[Pair(*sorted(pair))] = tuple(kept)
            self._found[Pair(*sorted(pair, reverse=True))] = tuple(path[::-1] for path in kept)
        return self._found[pair]

    def shortest_first(self, source: str, destination: str) -> Iterator[SwitchPath]:
        """Every path that visits no switch twice."""
        if destination not in self._neighbours or source not in self._distances(destination):
            return
        distances = self._distances(destination)
        # A set of paths is their common start, and the switches that they do not go to next. With
        # it are its least length in switches and, once it has been searched, its shortest path.
        heap: list[tuple[int, bool, SwitchPath, SwitchPath, SwitchPath]]
        heap = [(0, True, (source,), (), ())]
        while heap:
            _, unsearched, start, excluded, path = heappop(heap)
            if unsearched:
                if path := self._complete(start, excluded, distances):
                    heappush(heap, (len(path), False, start, excluded, path))
                continue
            yield path
            behind = set(start)
            for length in range(len(start), len(path)):
                excluded = (*excluded, path[length])
                behind.add(path[length])
                neighbours = self._neighbours[path[length - 1]]
                if onward := [
                    distances[s] for s in neighbours if s not in behind and s not in excluded
                ]:
                    heappush(heap, (length + 1 + min(onward), True, path[:length], excluded, ()))
                excluded = ()

    def _complete(
        self, start: SwitchPath, excluded: SwitchPath, distances: Mapping[str, int]
    ) -> SwitchPath:
        """The shortest path of a set, by A*, or () if the set is empty."""
        visited = set(start)
        first = (s for s in self._neighbours[start[-1]] if s not in visited and s not in excluded)
        heap = sorted((distances[s] + len(start), distances[s], s, start) for s in first)
        while heap:
            _, distance, switch, before = heappop(heap)
            if switch not in visited:
                visited.add(switch)
                path = (*before, switch)
                if distance == 0:
                    return path
                for far in self._neighbours[switch]:
                    if far not in visited:
                        heappush(heap, (distances[far] + len(path), distances[far], far, path))
        return ()


def _is_acyclic(paths: Iterable[SwitchPath]) -> bool:
    """Whether removing switches that nothing leads to, again and again, removes every hop."""
    onward = defaultdict(list)
    arriving: Counter[str] = Counter()
    for near, far in {hop for path in paths for hop in pairwise(path)}:
        onward[near].append(far)
        arriving[far] += 1
    removable = [switch for switch in onward if switch not in arriving]
    for switch in removable:
        for far in onward.pop(switch, ()):
            arriving[far] -= 1
            if not arriving[far]:
                removable.append(far)
    return not onward

"""Paths as links: a split of a pair's traffic over them, and the paths of many pairs as arrays."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain, pairwise

import numpy as np

from tpm.progress import Progress, silent, tracked
from tpm.schemes.controller.routing.route import Hop, Pair, Route, crossings, ordered
from tpm.schemes.controller.wan.candidates import Candidates, SwitchPath
from tpm.schemes.controller.wan.latency import Indices, Queues, Vector
from tpm.topology import Port

LinkPath = tuple[Port, ...]
"""The port by which a path leaves each of its switches but the last."""

Split = Mapping[LinkPath, float]
"""The share of a pair's traffic on each path. The shares sum to 1."""

NEGLIGIBLE_SHARE = 1e-9


def link_shares(split: Split) -> dict[Port, float]:
    """The share of a pair's traffic that crosses each link."""
    shares: dict[Port, float] = {}
    for path, share in split.items():
        for port in path:
            shares[port] = shares.get(port, 0.0) + share
    return shares


def as_split(route: Route) -> dict[LinkPath, float]:
    """Few paths that together load each link as a route with one source does."""
    left = crossings(route)
    split: dict[LinkPath, float] = {}
    source = next(reversed(list(route)))
    while True:
        switch, path = source, []
        while hops := route[switch]:
            hop = max(hops, key=lambda hop: left[Port(switch, hop.port)])
            path.append(Port(switch, hop.port))
            switch = hop.to
        if (share := min(left[port] for port in path)) < NEGLIGIBLE_SHARE:
            return split
        split[tuple(path)] = share
        for port in path:
            left[port] -= share


def as_route(queues: Queues, split: Split) -> Route:
    """The route that loads each link as the split does. Its paths must form no cycle."""
    leaving: defaultdict[str, dict[Port, float]] = defaultdict(dict)
    for port, share in sorted(link_shares(split).items()):
        leaving[port.node][port] = share
    return ordered(
        {
            switch: tuple(
                Hop(port.number, queues.far_end[port], share / sum(shares.values()))
                for port, share in shares.items()
            )
            for switch, shares in leaving.items()
        }
    )


def link_paths(queues: Queues, paths: Iterable[SwitchPath]) -> list[LinkPath]:
    """Where links are parallel, a path of switches is several paths of links.

    Only enough combinations are listed to fill parallel links in proportion to their rates.
    """
    found: list[LinkPath] = []
    for path in paths:
        bundles = [queues.between[hop] for hop in pairwise(path)]
        if len(ports := tuple(chain.from_iterable(bundles))) == len(bundles):
            found.append(ports)
            continue
        route: dict[str, tuple[Hop, ...]] = {path[-1]: ()}
        for (near, far), bundle in reversed(list(zip(pairwise(path), bundles, strict=True))):
            rates_bps = queues.rates_bps[[queues.index[port] for port in bundle]]
            shares = (rates_bps / rates_bps.sum()).tolist()
            route[near] = tuple(Hop(p.number, far, s) for p, s in zip(bundle, shares, strict=True))
        found += as_split(route)
    return found


def switch_path(queues: Queues, path: LinkPath) -> SwitchPath:
    return *(port.node for port in path), queues.far_end[path[-1]]


class PathTable:
    """The paths of many pairs, laid end to end so that NumPy can work on all of them at once.

    Pairs and paths are numbered, and the paths of one pair have consecutive numbers.
    """

    def __init__(self, queues: Queues, paths: Mapping[Pair, Sequence[LinkPath]]) -> None:
        self.queues = queues
        self.pairs = list(paths)
        self.paths = [path for each in paths.values() for path in each]
        self._first_path = _starts(map(len, paths.values()))
        self._first_link = _starts(map(len, self.paths))
        self._links = np.fromiter(map(queues.index.__getitem__, chain(*self.paths)), np.intp)
        self._lengths = np.diff(self._first_link)
        self.owners = np.repeat(np.arange(len(self.pairs)), np.diff(self._first_path))
        """The number of each path's pair."""

    @classmethod
    def of_candidates(
        cls,
        queues: Queues,
        candidates: Candidates,
        pairs: Sequence[Pair],
        progress: Progress = silent,
    ) -> "PathTable":
        """Pairs that no path joins are left out."""
        found = ((pair, candidates[pair]) for pair in tracked(pairs, "finding paths", progress))
        return cls(queues, {pair: link_paths(queues, paths) for pair, paths in found if paths})

    def numbers(self, pair: int) -> slice:
        """Of one pair's paths."""
        return slice(self._first_path[pair], self._first_path[pair + 1])

    def paths_of(self, pair: int) -> list[LinkPath]:
        return self.paths[self.numbers(pair)]

    def path_sums(self, by_link: Vector) -> Vector:
        """For each path, the sum of a figure over its links."""
        return np.add.reduceat(by_link[self._links], self._first_link[:-1])

    def pair_sums(self, by_path: Vector) -> Vector:
        return np.add.reduceat(by_path, self._first_path[:-1])

    def pair_minima(self, by_path: Vector) -> Vector:
        return np.minimum.reduceat(by_path, self._first_path[:-1])

    def best_paths(self, by_path: Vector) -> Indices:
        """For each pair, the number of its first path with the least figure."""
        return np.lexsort((by_path, self.owners))[self._first_path[:-1]]

    def loads_bps(self, rates_bps: Vector) -> Vector:
        """The links' loads when each path carries this much."""
        weights = np.repeat(rates_bps, self._lengths)
        return np.bincount(self._links, weights, len(self.queues.ports)).astype(float)

    def penalties_s(self, loads_bps: Vector, added_bps: Vector) -> Vector:
        """Each path's latency if it alone carried what its pair has in `added_bps` as well."""
        links = self._links
        on_paths_bps = loads_bps[links] + np.repeat(added_bps[self.owners], self._lengths)
        penalties_s = self.queues.penalties_s(np.maximum(on_paths_bps, 0), links)
        return np.add.reduceat(penalties_s, self._first_link[:-1])

    def batches(self, rates_bps: Vector, count: int = 200) -> Iterator[tuple[Indices, "PathTable"]]:
        """Divide the pairs, the largest first, into batches with about 1 / count of the traffic.

        The pairs of a batch can choose their paths at the same time, since together they change
        the loads little. Yields their numbers, and a table of them alone.
        """
        order = np.argsort(-rates_bps, kind="stable")
        before_bps = np.cumsum(rates_bps[order]) - rates_bps[order]
        batch_numbers = (count * before_bps / (rates_bps.sum() or 1)).astype(int)
        for batch in np.split(order, np.flatnonzero(np.diff(batch_numbers)) + 1):
            paths = {self.pairs[n]: self.paths_of(n) for n in batch}
            yield batch, PathTable(self.queues, paths)


def _starts(lengths: Iterable[int]) -> Indices:
    return np.fromiter(accumulate(lengths, initial=0), np.intp)

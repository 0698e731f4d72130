"""The paths from which a pair's are chosen."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import islice, pairwise

import networkx as nx

from tpm.schemes.controller.routing.route import Pair
from tpm.topology import Topology

SwitchPath = tuple[str, ...]
"""Parallel links make no difference here: a path uses all of them."""


class Candidates:
    def __init__(self, topology: Topology, k: int) -> None:
        self._k = k
        # Sorted, so that ties fall alike however a file or discovery ordered the network.
        self._graph: nx.Graph[str] = nx.Graph()
        self._graph.add_nodes_from(sorted(topology.switches))
        self._graph.add_edges_from(
            sorted(
                (min(link.a, link.b), max(link.a, link.b))
                for link in topology.links
                if not topology.is_host(link.a) and not topology.is_host(link.b)
            )
        )
        self._found: dict[Pair, tuple[SwitchPath, ...]] = {}

    def reuse(self, earlier: "Candidates") -> None:
        """Take over what was found before some links failed, as finding it is most of a plan."""
        if all(earlier._graph.has_edge(*edge) for edge in self._graph.edges):
            self._found.update(
                (pair, paths)
                for pair, paths in earlier._found.items()
                if paths and all(self._graph.has_edge(*hop) for p in paths for hop in pairwise(p))
            )

    def __getitem__(self, pair: Pair) -> tuple[SwitchPath, ...]:
        """The k paths of fewest hops (Yen), without those that close a cycle with shorter ones.

        Any of those that remain can therefore be merged into one route.
        """
        if pair not in self._found:
            kept: list[SwitchPath] = []
            with suppress(nx.NetworkXNoPath, nx.NodeNotFound):
                for path in islice(nx.shortest_simple_paths(self._graph, *pair), self._k):
                    if _is_acyclic([*kept, path]):
                        kept.append(tuple(path))
            self._found[pair] = tuple(kept)
        return self._found[pair]


def _is_acyclic(paths: Iterable[Sequence[str]]) -> bool:
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for path in paths:
        for near, far in pairwise(path):
            sorter.add(near, far)
    try:
        sorter.prepare()
    except CycleError:
        return False
    return True

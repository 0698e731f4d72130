"""Two of the alternatives to DFSM: tunnels, and a path for each flow.

Both choose from DFSM's candidates, and get the same relief from overload, so that the comparison
shows the difference between the ways of forwarding and not between the planners.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from tpm.progress import Progress, tracked
from tpm.schemes.controller.routing.route import Pair
from tpm.schemes.controller.wan.forwarding import FLOWS_PER_PAIR, PerFlow, Tunnels
from tpm.schemes.controller.wan.latency import (
    SETTLED_SHARE,
    SETTLING_ROUNDS,
    Queues,
    Vector,
    settling_step,
)
from tpm.schemes.controller.wan.paths import LinkPath, PathTable, Split, link_shares
from tpm.schemes.controller.wan.relief import needs_relief, relieve


def plan_tunnels(
    paths: Mapping[Pair, Sequence[LinkPath]],
    candidates: PathTable,
    rates_bps: Vector,
    progress: Progress,
) -> dict[Pair, Tunnels]:
    """Sources split by latency over `paths`, and settle in damped steps as DFSM's switches do."""
    queues = candidates.queues
    batches = list(PathTable(queues, paths).batches(rates_bps))
    shares = [1 / np.bincount(table.owners)[table.owners] for _, table in batches]
    offered_bps = [rates_bps[pairs][table.owners] for pairs, table in batches]
    loads_bps = queues.vector({})
    for (_, table), share, path_bps in zip(batches, shares, offered_bps, strict=True):
        loads_bps += table.loads_bps(share * path_bps)
    for turn in tracked(range(SETTLING_ROUNDS), "splitting over tunnels", progress):
        largest = 0.0
        for (_, table), share, path_bps in zip(batches, shares, offered_bps, strict=True):
            speeds = 1 / table.path_sums(queues.penalties_s(loads_bps))
            moves = (speeds / table.pair_sums(speeds)[table.owners] - share) * settling_step(turn)
            share += moves
            loads_bps += table.loads_bps(moves * path_bps)
            largest = max(largest, np.abs(moves).max())
        if largest < SETTLED_SHARE:
            break
    splits = _splits([table for _, table in batches], shares)
    splits |= _relieved(splits, candidates, loads_bps, rates_bps, progress)
    return {pair: Tunnels(split) for pair, split in splits.items()}


def plan_per_flow(
    candidates: PathTable, rates_bps: Vector, progress: Progress
) -> dict[Pair, PerFlow]:
    """The pairs take turns to put a flow on whichever path is then the fastest."""
    queues, flows_bps = candidates.queues, rates_bps / FLOWS_PER_PAIR
    batches = list(candidates.batches(rates_bps))
    counts = [np.zeros(len(table.paths)) for _, table in batches]
    loads_bps = queues.vector({})
    for _ in tracked(range(FLOWS_PER_PAIR), "placing flows", progress):
        for (pairs, table), count in zip(batches, counts, strict=True):
            placed = np.zeros_like(count)
            placed[table.best_paths(table.penalties_s(loads_bps, flows_bps[pairs]))] = 1
            count += placed
            loads_bps += table.loads_bps(placed * flows_bps[pairs][table.owners])
    splits = _splits([table for _, table in batches], [n / FLOWS_PER_PAIR for n in counts])
    relieved = _relieved(splits, candidates, loads_bps, rates_bps, progress)
    by_pair = dict(zip(candidates.pairs, rates_bps.tolist(), strict=True))
    for pair in relieved:
        loads_bps -= queues.vector(link_shares(splits[pair])) * by_pair[pair]
    splits |= _in_whole_flows(relieved, by_pair, loads_bps, queues)
    return {pair: PerFlow(split) for pair, split in splits.items()}


def _splits(tables: Sequence[PathTable], shares: Sequence[Vector]) -> dict[Pair, Split]:
    splits: dict[Pair, dict[LinkPath, float]] = {}
    for table, each in zip(tables, shares, strict=True):
        for number in np.flatnonzero(each).tolist():
            pair = table.pairs[table.owners[number]]
            splits.setdefault(pair, {})[table.paths[number]] = float(each[number])
    return dict(splits)


def _relieved(
    splits: Mapping[Pair, Split],
    table: PathTable,
    loads_bps: Vector,
    rates_bps: Vector,
    progress: Progress,
) -> dict[Pair, Split]:
    """The splits that change when traffic is taken off full links."""
    if not needs_relief(table.queues, loads_bps):
        return {}
    shares = [link_shares(splits[pair]) for pair in table.pairs]
    moves = relieve(table, loads_bps, rates_bps, shares, progress)
    return {pair: move.applied_to(splits[pair]) for pair, move in moves.items()}


def _in_whole_flows(
    splits: Mapping[Pair, Split],
    rates_bps: Mapping[Pair, float],
    others_bps: Vector,
    queues: Queues,
) -> dict[Pair, Split]:
    """Round each share down to whole flows. The flows left over go where there is most room."""
    loads_bps = others_bps.copy()
    flows: dict[Pair, Counter[LinkPath]] = {pair: Counter() for pair in splits}

    def links(path: LinkPath) -> list[int]:
        return [queues.index[port] for port in path]

    def place(pair: Pair, path: LinkPath, count: int) -> None:
        flows[pair][path] += count
        loads_bps[links(path)] += count * rates_bps[pair] / FLOWS_PER_PAIR

    for pair, split in splits.items():
        for path, share in split.items():
            if count := math.floor(share * FLOWS_PER_PAIR + 1e-6):
                place(pair, path, count)
    for pair in sorted(splits, key=lambda pair: -rates_bps[pair]):
        while flows[pair].total() < FLOWS_PER_PAIR:
            after = (loads_bps + rates_bps[pair] / FLOWS_PER_PAIR) / queues.rates_bps
            fullest_first = {p: sorted(after[links(p)], reverse=True) for p in splits[pair]}
            place(pair, min(fullest_first, key=fullest_first.__getitem__), 1)
    return {
        pair: {path: count / FLOWS_PER_PAIR for path, count in counts.items()}
        for pair, counts in flows.items()
    }

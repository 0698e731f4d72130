"""Takes traffic off links that a plan would overload, wherever its candidate paths allow that.

Splitting by latency does not respect capacity: beside a propagation delay of 20 ms, even a nearly
full queue looks short. So a plan that fills a link is corrected by a linear program.

A variable is the traffic that one pair moves from its present split onto one path. Moving costs
little, and more on a detour. A link's load costs nothing up to `SAFE_LOAD`, and ever more above it.
Overload costs so much that the optimum has none if any split over the paths fits.

Few of the variables matter, so the program starts with none. The links' prices in each solution
show which variables would improve it, and only those are added (column generation).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tpm.progress import Progress, silent
from tpm.schemes.controller.routing.route import Pair
from tpm.schemes.controller.wan.ecmp import ecmp_routes, ecmp_utilisation
from tpm.schemes.controller.wan.latency import KNEE, Queues, Vector
from tpm.schemes.controller.wan.paths import NEGLIGIBLE_SHARE, LinkPath, PathTable, Split, as_split
from tpm.topology import Port

SAFE_LOAD = 0.9

# The utilisation at which each band begins, and the cost of a unit of traffic in it.
_BANDS = {SAFE_LOAD: 2e1, 0.95: 1e2, KNEE: 1e3, 0.99999: 1e7}
_MAX_MOVING_COST = 10
_COLUMNS_A_ROUND = 1000


class Shift(NamedTuple):
    """A pair keeps one share of its traffic as it is, and puts the others on these paths."""

    kept: float
    moved: dict[LinkPath, float]

    def applied_to(self, split: Split) -> dict[LinkPath, float]:
        shares = {
            path: self.kept * split.get(path, 0.0) + self.moved.get(path, 0.0)
            for path in (*split, *self.moved)
        }
        return {path: share for path, share in shares.items() if share > NEGLIGIBLE_SHARE}


def needs_relief(queues: Queues, loads_bps: Vector) -> bool:
    return bool(np.any(loads_bps > KNEE * queues.rates_bps))


def relieve(
    table: PathTable,
    loads_bps: Vector,
    rates_bps: Vector,
    shares: Sequence[Mapping[Port, float]],
    progress: Progress = silent,
) -> dict[Pair, Shift]:
    """The moves that lower the load of the fullest links.

    For each pair of the table, `rates_bps` has its traffic, and `shares` the share of it that now
    crosses each link. `loads_bps` includes that traffic.

    Two sites can have more shortest paths than candidates. So that ECMP never fits where this does
    not, those paths are the last resort, unless no pair was given a choice at all.
    """
    moves, fits = _solve(table, loads_bps, rates_bps, shares, progress)
    if fits or len(table.paths) == len(table.pairs):
        return moves
    if ecmp_utilisation(table.queues, dict(zip(table.pairs, rates_bps, strict=True))) >= 1:
        return moves
    routes = ecmp_routes(table.queues.topology, table.pairs)
    paths = {
        pair: list(dict.fromkeys([*table.paths_of(number), *as_split(route)]))
        for number, (pair, route) in enumerate(zip(table.pairs, routes, strict=True))
    }
    return _solve(PathTable(table.queues, paths), loads_bps, rates_bps, shares, progress)[0]


def _solve(
    table: PathTable,
    loads_bps: Vector,
    rates_bps: Vector,
    shares: Sequence[Mapping[Port, float]],
    progress: Progress,
) -> tuple[dict[Pair, Shift], bool]:
    """The best moves onto the table's paths, and whether they leave no link overloaded."""
    queues = table.queues
    # The solver's tolerances are absolute, so a typical link is given a capacity of 1,000.
    unit_bps = float(np.median(queues.rates_bps)) / 1000
    program = _Program(queues, loads_bps / unit_bps, queues.rates_bps / unit_bps)
    owners = np.repeat(np.arange(len(shares)), list(map(len, shares)))
    links = np.array([queues.index[port] for each in shares for port in each], np.intp)
    weights = np.array([share for each in shares for share in each.values()])

    def present(by_link: Vector) -> Vector:
        """For each path, the mean of a figure over the present split of its pair."""
        return np.bincount(owners, weights * by_link[links], len(shares))[table.owners].astype(
            float
        )

    idle_s = queues.penalties_s(np.zeros_like(loads_bps))
    costs = np.clip(table.path_sums(idle_s) / present(idle_s), 0.1, _MAX_MOVING_COST)
    available = rates_bps[table.owners] > 0
    added: list[int] = []
    while True:
        progress("relieving full links", len(added) / max(1, len(table.paths)))
        link_prices, pair_prices = program.solve(len(shares))
        gains = present(link_prices) - table.path_sums(link_prices) - costs
        gains = np.where(available, gains - pair_prices[table.owners], 0)
        best = table.best_paths(-gains)
        best = best[gains[best] > 1e-4]
        if not best.size:
            break
        largest_first = np.argsort(-gains[best] * rates_bps[table.owners[best]], kind="stable")
        for number in best[largest_first[:_COLUMNS_A_ROUND]].tolist():
            pair = int(table.owners[number])
            change = {port: -share for port, share in shares[pair].items()}
            change |= {port: change.get(port, 0.0) + 1 for port in table.paths[number]}
            program.add_move(pair, rates_bps[pair] / unit_bps, costs[number], change)
            available[number] = False
            added.append(number)

    moved: dict[Pair, dict[LinkPath, float]] = {}
    for number, amount in zip(added, program.amounts(), strict=True):
        pair = table.owners[number]
        if (share := float(amount * unit_bps / rates_bps[pair])) > NEGLIGIBLE_SHARE:
            moved.setdefault(table.pairs[pair], {})[table.paths[number]] = share
    moves = {pair: Shift(max(0.0, 1 - sum(each.values())), each) for pair, each in moved.items()}
    return moves, program.fits()


class _Program:
    """The linear program in HiGHS: a row for each link, then one for each pair that may move."""

    def __init__(self, queues: Queues, loads: Vector, capacities: Vector) -> None:
        import highspy  # most plans need no relief, and should not wait for the solver to load

        self._index = queues.index
        self._pair_rows: dict[int, int] = {}
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        for link, (load, capacity) in enumerate(zip(loads, capacities, strict=True)):
            self._add_row(SAFE_LOAD * capacity - load)
            for width, cost in zip(np.diff([*_BANDS, np.inf]), _BANDS.values(), strict=True):
                self._add_column(cost, width * capacity, {link: -1.0})

    def add_move(self, pair: int, rate: float, cost: float, change: Mapping[Port, float]) -> None:
        """`change` is what moving one unit of the pair's traffic adds to each link."""
        if pair not in self._pair_rows:
            self._pair_rows[pair] = self._highs.getNumRow()
            self._add_row(rate)
        entries = {self._index[port]: x for port, x in change.items() if abs(x) > NEGLIGIBLE_SHARE}
        self._add_column(cost, rate, entries | {self._pair_rows[pair]: 1.0})

    def solve(self, pairs: int) -> tuple[Vector, Vector]:
        """Return the prices: of a unit of room on each link, and of each pair's traffic."""
        self._highs.run()
        prices = -np.array(self._highs.getSolution().row_dual)
        pair_prices = np.zeros(pairs)
        pair_prices[list(self._pair_rows)] = prices[len(self._index) :]
        return prices[: len(self._index)], pair_prices

    def amounts(self) -> list[float]:
        """The traffic of each move, in the order in which they were added."""
        return list(self._highs.getSolution().col_value[len(_BANDS) * len(self._index) :])

    def fits(self) -> bool:
        """Whether no link's load reaches into the last band."""
        bands = self._highs.getSolution().col_value[: len(_BANDS) * len(self._index)]
        return bool(max(bands[len(_BANDS) - 1 :: len(_BANDS)]) < 1e-6)

    def _add_row(self, most: float) -> None:
        self._highs.addRow(-np.inf, most, 0, np.empty(0, np.int32), np.empty(0))

    def _add_column(self, cost: float, most: float, entries: Mapping[int, float]) -> None:
        rows, values = np.array(list(entries), np.int32), np.array(list(entries.values()))
        self._highs.addCol(cost, 0, most, len(entries), rows, values)

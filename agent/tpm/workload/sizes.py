"""How large transfers are."""

import math
import random
from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Protocol

from tpm.errors import InputError
from tpm.workload.table import Row, read_numbers

MAX_SIZE_BYTES = 10**15


class Sizes(Protocol):
    @property
    def mean_bytes(self) -> float: ...

    def draw(self, rng: random.Random) -> int: ...


@dataclass(frozen=True)
class Cdf:
    """Sizes spread evenly between the points of a distribution whose shares run from 0 to 1."""

    sizes_bytes: tuple[float, ...]
    shares: tuple[float, ...]

    @property
    def mean_bytes(self) -> float:
        steps = zip(pairwise(self.sizes_bytes), pairwise(self.shares), strict=True)
        return sum((small + large) / 2 * (high - low) for (small, large), (low, high) in steps)

    def draw(self, rng: random.Random) -> int:
        share = rng.random()
        above = bisect_right(self.shares, share)
        low, high = self.shares[above - 1 : above + 1]
        small, large = self.sizes_bytes[above - 1 : above + 1]
        return max(1, round(small + (large - small) * (share - low) / (high - low)))


@dataclass(frozen=True)
class Lognormal:
    """The natural logarithm of the size in bytes has the mean `mu` and the deviation `sigma`."""

    mu: float
    sigma: float

    @property
    def mean_bytes(self) -> float:
        return math.exp(self.mu + self.sigma**2 / 2)

    def draw(self, rng: random.Random) -> int:
        return min(max(1, round(rng.lognormvariate(self.mu, self.sigma))), MAX_SIZE_BYTES)


def load_sizes(source: str | Path) -> Sizes:
    """Read a CDF file, `lognormal:MU,SIGMA` or `fixed:BYTES`."""
    kind, _, arguments = str(source).partition(":")
    if kind not in ("lognormal", "fixed"):
        return read_cdf(Path(source))
    try:
        numbers = [float(argument) for argument in arguments.split(",")]
    except ValueError:
        numbers = []
    match kind, numbers:
        case "fixed", [size] if 1 <= size <= MAX_SIZE_BYTES:
            return Cdf((size, size), (0, 1))
        case "lognormal", [mu, sigma] if 0 <= mu <= 30 and 0 <= sigma <= 5:
            return Lognormal(mu, sigma)
        case "fixed", _:
            raise InputError(f"write it as fixed:BYTES, from 1 to {MAX_SIZE_BYTES:.0e}", source)
    raise InputError("write it as lognormal:MU,SIGMA, with MU from 0 to 30 and SIGMA to 5", source)


def read_cdf(file: Path) -> Cdf:
    """Read sizes in bytes against cumulative shares or per cent, in two columns or ns-2's three."""
    rows = read_numbers(file, [("size", "share"), ("size", "count", "share")])
    sizes = [row.number("size") for row in rows]
    shares = [_share(row) for row in rows]
    for column, values in (("size", sizes), ("share", shares)):
        for (before, earlier), (row, value) in pairwise(zip(rows, values, strict=True)):
            if value < earlier:
                change = f"from {before[column]} to {row[column]}"
                raise row.error(f"the {column} falls {change}; a CDF only rises")
    last = rows[-1]
    if not any(math.isclose(shares[-1], whole, rel_tol=1e-3) for whole in (1, 100)):
        raise last.error(f"the last share is {last['share']}; a CDF ends at 1, or 100 per cent")
    cdf = Cdf((sizes[0], *sizes), (0, *(share / shares[-1] for share in shares)))
    if sizes[-1] > MAX_SIZE_BYTES or cdf.mean_bytes < 1:
        raise last.error(f"sizes are in bytes, from 1 to {MAX_SIZE_BYTES:.0e}, in the first column")
    return cdf


def _share(row: Row) -> float:
    if row["share"].endswith("%"):
        return replace(row, cells={"share": row["share"][:-1]}).number("share") / 100
    return row.number("share")

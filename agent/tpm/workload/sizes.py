"""How large transfers are."""

import math
import random
from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Protocol

from tpm.errors import InputError, reading
from tpm.units import parse_size, with_unit
from tpm.workload.formats.cdf_file import read_cdf_points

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


def load_sizes(source: str | Path, unit: str | None = None) -> Sizes:
    """Read a CDF file, `lognormal:MU,SIGMA` or `fixed:SIZE`. `unit` is for a file that has none."""
    kind, _, arguments = str(source).partition(":")
    if kind == "fixed":
        with reading(source):
            size_bytes = parse_size(with_unit(arguments, unit))
        if not 1 <= size_bytes <= MAX_SIZE_BYTES:
            raise InputError(f"a size is from 1 to {MAX_SIZE_BYTES:.0e} bytes", source)
        return Cdf((size_bytes, size_bytes), (0, 1))
    if kind != "lognormal":
        return read_cdf(Path(source), unit)
    try:
        mu, sigma = map(float, arguments.split(","))
    except ValueError:
        mu = sigma = math.nan
    if not (0 <= mu <= 30 and 0 <= sigma <= 5):
        cause = "write it as lognormal:MU,SIGMA, with MU from 0 to 30 and SIGMA to 5"
        raise InputError(cause, source)
    return Lognormal(mu, sigma)


def read_cdf(file: Path, unit: str | None = None) -> Cdf:
    sizes_bytes, shares = read_cdf_points(file, unit)
    cdf = Cdf((sizes_bytes[0], *sizes_bytes), (0, *shares))
    if sizes_bytes[-1] > MAX_SIZE_BYTES or cdf.mean_bytes < 1:
        cause = f"sizes must be from 1 to {MAX_SIZE_BYTES:.0e} bytes; --size-unit gives their unit"
        raise InputError(cause, file)
    return cdf

"""From a command's traffic options to the transfers of one run."""

import math
import random
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tpm.errors import InputError
from tpm.notes import note
from tpm.table import Row
from tpm.topology import Topology
from tpm.units import is_bare, parse_duration, parse_size
from tpm.workload.formats.traffic_file import hosts_named_in, read_traffic_rows
from tpm.workload.jobs import JOBS, SteppedJob, is_job
from tpm.workload.patterns import PATTERNS, choose_senders, create_pattern, is_pattern
from tpm.workload.sizes import MAX_SIZE_BYTES, Sizes, load_sizes
from tpm.workload.steps import JobStep

MAX_TRANSFERS = 2_000_000
MAX_DURATION_S = 86_400
MAX_LOAD = 10
DEFAULT_LOAD = 0.5


@dataclass(frozen=True, slots=True)
class Transfer:
    """What one connection is to carry."""

    source: str
    destination: str
    size_bytes: int | None = None
    """None if it never ends."""
    start_s: float = 0.0
    step: JobStep | None = None
    """In a job's later steps, a transfer starts once the step before has ended."""


@dataclass(frozen=True)
class Workload:
    """Traffic that has been checked against a topology; a seed turns it into transfers.

    Without `sizes`, a pattern gives each host one endless transfer. With them, each endless
    transfer gives way to a series of finite ones, which fill `load` of their host's link.
    """

    topology: Topology
    traffic: str | SteppedJob | tuple[Transfer, ...]
    """A pattern, a job, or the rows of a file."""
    duration_s: float
    sizes: Sizes | None = None
    load: float = DEFAULT_LOAD
    gap_sigma: float | None = None
    """Gaps between arrivals are lognormal with this deviation, or else exponential."""

    def transfers(self, seed: int) -> list[Transfer]:
        """In order of their start. They depend on the seed, and never on the scheme."""
        rng = random.Random(f"{seed}/traffic")
        if isinstance(self.traffic, SteppedJob):
            sends, size = self.traffic.sends(self.topology, rng), self.traffic.size_bytes
            return [Transfer(a, b, size, step=step) for a, b, step in sends]
        if isinstance(self.traffic, str):
            pattern = create_pattern(self.traffic, self.topology, rng)
            transfers = [
                Transfer(host, pattern(host), size_bytes, start_s)
                for host in choose_senders(self.traffic, self.topology, rng)
                for size_bytes, start_s in self._series(host, 1, 0.0, rng)
            ]
        else:
            endless = [row for row in self.traffic if row.size_bytes is None]
            sharers = Counter(row.source for row in endless)
            transfers = [row for row in self.traffic if row.size_bytes is not None] + [
                Transfer(row.source, row.destination, *arrival)
                for row in endless
                for arrival in self._series(row.source, sharers[row.source], row.start_s, rng)
            ]
        return sorted(transfers, key=lambda transfer: transfer.start_s)

    @property
    def expected_count(self) -> float:
        """How many transfers a seed gives, on average."""
        if isinstance(self.traffic, SteppedJob):
            return self.traffic.most_transfers(self.topology)
        if isinstance(self.traffic, str):
            senders = set(choose_senders(self.traffic, self.topology, random.Random(0)))
            listed = len(senders)
        else:
            senders = {row.source for row in self.traffic if row.size_bytes is None}
            listed = len(self.traffic)
        if self.sizes is None:
            return listed
        offered_bytes = sum(map(self._offered_bps, senders)) / 8 * self.duration_s
        return listed - len(senders) + offered_bytes / self.sizes.mean_bytes

    def check_size(self) -> None:
        if (count := self.expected_count) > MAX_TRANSFERS:
            in_steps = isinstance(self.traffic, SteppedJob)
            raise InputError(
                f"that is about {count:,.0f} transfers, and the limit is {MAX_TRANSFERS:,}; "
                + ("give fewer STEPS" if in_steps else "lower --duration, --load or --rate")
            )

    def _offered_bps(self, host: str) -> float:
        rate_bps = self.topology.link_at(self.topology.attachment(host)).rate_bps
        if rate_bps is None:
            raise InputError(f"the link of {host} has no rate; give --rate", self.topology.name)
        return self.load * rate_bps

    def _series(
        self, host: str, sharers: int, now_s: float, rng: random.Random
    ) -> Iterator[tuple[int | None, float]]:
        """The sizes and starts that stand for one of a host's endless transfers."""
        if self.sizes is None:
            yield None, now_s
            return
        mean_gap_s = 8 * self.sizes.mean_bytes * sharers / self._offered_bps(host)
        sigma = self.gap_sigma
        while True:
            gap = (
                rng.expovariate(1) if sigma is None else rng.lognormvariate(-(sigma**2) / 2, sigma)
            )
            now_s += gap * mean_gap_s
            if now_s >= self.duration_s:
                return
            yield self.sizes.draw(rng), now_s


def load_workload(
    topology: Topology,
    traffic: str,
    duration_s: float,
    sizes: str | Path | None = None,
    load: float | None = None,
    arrivals: str = "poisson",
    size_unit: str | None = None,
) -> Workload:
    """Read and check the options of `bench` and `sim`, so that no seed can fail later.

    `size_unit` is for the sizes that a file gives without one.
    """
    topology.require_connected()
    if not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"--duration must be above 0 and at most {MAX_DURATION_S:,} seconds")
    if load is not None and not 0 < load <= MAX_LOAD:
        raise InputError(f"--load is a share of a host's link, like 0.6, and at most {MAX_LOAD}")
    if sizes is None and (load is not None or arrivals != "poisson"):
        raise InputError("a load and arrivals need --sizes; without it, flows never end")
    senders: str | SteppedJob | tuple[Transfer, ...] = traffic
    if is_pattern(traffic):
        create_pattern(traffic, topology, random.Random(0))
    elif Path(traffic).exists():
        senders = _read_transfers(Path(traffic), topology, duration_s, size_unit)
        if sizes is not None and all(transfer.size_bytes for transfer in senders):
            note("every transfer has a size, so --sizes and --load are ignored", traffic)
    elif is_job(traffic):
        if sizes is not None:
            raise InputError("a job takes no --sizes; give its size like ring:1MB", traffic)
        senders = SteppedJob.parse(traffic, topology)
    else:
        forms = ", ".join((PATTERNS | JOBS).values())
        raise InputError(f"no such file, and not one of {forms}", traffic)
    workload = Workload(
        topology,
        senders,
        duration_s,
        None if sizes is None else load_sizes(sizes, size_unit),
        load or DEFAULT_LOAD,
        _gap_sigma(arrivals),
    )
    workload.check_size()
    return workload


def _gap_sigma(arrivals: str) -> float | None:
    if arrivals == "poisson":
        return None
    kind, _, argument = arrivals.partition(":")
    try:
        sigma = float(argument)
    except ValueError:
        sigma = math.nan
    if kind != "lognormal" or not 0 <= sigma <= 3:
        raise InputError("write it as poisson, or lognormal:SIGMA from 0 to 3", arrivals)
    return sigma


def _read_transfers(
    file: Path, topology: Topology, duration_s: float, size_unit: str | None
) -> tuple[Transfer, ...]:
    rows = read_traffic_rows(file)
    hosts = hosts_named_in(rows, topology)

    def transfer(row: Row) -> Transfer:
        source, destination = hosts[row["src"]], hosts[row["dst"]]
        size = row.quantity("bytes", parse_size, size_unit) if "bytes" in row else None
        start_s = row.quantity("start", parse_duration) if "start" in row else 0.0
        if source == destination:
            raise row.error(f"{source} sends to itself")
        is_in_bytes = not (size_unit or row.units.get("bytes")) and is_bare(
            row.cells.get("bytes", "")
        )
        if size is not None and (not 1 <= size <= MAX_SIZE_BYTES or (is_in_bytes and size % 1)):
            cause = f"bytes must be a whole number from 1 to {MAX_SIZE_BYTES:.0e}"
            raise row.error(f"{cause}, not {row['bytes']}; leave it empty for an endless flow")
        if start_s >= duration_s:
            raise row.error(f"starts at {start_s:g} s; raise --duration, which is {duration_s:g} s")
        return Transfer(source, destination, None if size is None else round(size), start_s)

    return tuple(map(transfer, rows))

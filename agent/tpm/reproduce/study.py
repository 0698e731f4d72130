"""Running a paper's experiment over seeds, and judging our figure beside its claim."""

import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Literal, Self, TypeVar

from tpm.errors import InputError
from tpm.progress import Progress, silent
from tpm.sim.experiment import Contender, Experiment
from tpm.sim.jobs import run_all
from tpm.topology import Topology
from tpm.workload import Run, Transfer
from tpm.workload.patterns import create_pattern
from tpm.workload.results import confidence

T = TypeVar("T")

MAX_DURATION_S = 600

Unit = Literal["share", "number"]
Verdict = Literal["holds", "larger", "smaller", "does not hold"]


@dataclass(frozen=True)
class Claim:
    """One figure of a paper beside ours, with a verdict. The fields are the keys of `--json`."""

    experiment: str
    figure: str
    ours: float
    """The mean over the seeds."""
    ci95: float | None
    unit: Unit
    claimed: float | str | None = None
    verdict: Verdict | None = None

    @classmethod
    def of(cls, experiment: str, figure: str, values: Sequence[float], unit: Unit) -> Self:
        return cls(experiment, figure, fmean(values), confidence(values), unit)

    def against(self, claimed: float | None, up_to: float | None = None) -> Self:
        """Judge our gain against a claimed gain, or a claimed range.

        The claim holds if ours is within 25% of it, or within two percentage points. If we find
        no gain at all, it does not hold.
        """
        if claimed is None:
            return self
        low, high = claimed, up_to or claimed
        verdict: Verdict = "holds"
        if self.ours > max(1.25 * high, high + 0.02):
            verdict = "larger"
        elif self.ours < min(0.75 * low, low - 0.02):
            verdict = "smaller" if self.ours > 0.01 else "does not hold"
        return replace(self, claimed=f"{low:.0%} to {high:.0%}" if up_to else low, verdict=verdict)

    def expecting(self, claimed: float | str, holds: Callable[[float], bool]) -> Self:
        verdict: Verdict = "holds" if holds(self.ours) else "does not hold"
        return replace(self, claimed=claimed, verdict=verdict)


@dataclass(frozen=True)
class Study:
    """How a paper's experiments are run: with which seeds, for how long, on how many cores."""

    seeds: Sequence[int]
    duration_s: float
    processes: int | None = None
    progress: Progress = silent

    def __post_init__(self) -> None:
        if not 0 < self.duration_s <= MAX_DURATION_S:
            raise InputError(f"--duration must be above 0 and at most {MAX_DURATION_S} seconds")

    def measure(
        self,
        name: str,
        experiment: Callable[[int], Experiment],
        contenders: Mapping[str, Contender],
        figure: Callable[[Run], T],
    ) -> dict[str, list[T]]:
        """Each contender's figure under each seed's experiment."""
        experiments = {seed: experiment(seed) for seed in self.seeds}
        jobs = [(experiments[seed], c, seed) for c in contenders.values() for seed in self.seeds]
        runs = run_all(jobs, self.processes, self.progress, f"simulating {name}")
        figures, count = list(map(figure, runs)), len(self.seeds)
        return {key: figures[n * count : (n + 1) * count] for n, key in enumerate(contenders)}


def reductions(ours: Iterable[float], baseline: Iterable[float]) -> list[float]:
    """Seed by seed, the share by which one figure is below another."""
    return [1 - a / b for a, b in zip(ours, baseline, strict=True)]


def fixed_pairs(pattern: str, topology: Topology, seed: int, each: int = 1) -> tuple[Transfer, ...]:
    """Partners that a host keeps for the whole run, where a pattern would draw one a transfer."""
    partner = create_pattern(pattern, topology, random.Random(f"{seed}/pairs"))
    return tuple(Transfer(host, partner(host)) for host in topology.hosts for _ in range(each))

"""What the lab and the simulator measure in one run, and the summary of a scheme over seeds."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, stdev

from tpm.topology import Port
from tpm.workload.steps import step_times_s
from tpm.workload.transfers import Transfer

NON_BLOCKING = "non-blocking"

SIZE_CLASSES = {"small": 100_000, "medium": 1_000_000, "large": math.inf}
"""The most bytes that a transfer of each class has."""

# Student's t for a two-sided 95% interval, by degrees of freedom from 1.
_T_95 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


@dataclass(frozen=True, slots=True)
class Outcome:
    transfer: Transfer
    delivered_bytes: int
    fct_s: float | None = None
    """From its start to its last byte; None if it is endless or unfinished."""
    moves: int = 0
    ideal_fct_s: float | None = None
    """What it would take on an empty network, where that is known."""

    @property
    def unfinished(self) -> bool:
        return self.transfer.size_bytes is not None and self.fct_s is None

    @property
    def slowdown(self) -> float | None:
        return self.fct_s / self.ideal_fct_s if self.fct_s and self.ideal_fct_s else None

    @property
    def size_class(self) -> str:
        size_bytes = self.transfer.size_bytes or math.inf
        return next(name for name, most in SIZE_CLASSES.items() if size_bytes <= most)


@dataclass(frozen=True)
class Run:
    """One scheme under the transfers of one seed."""

    scheme: str
    seed: int
    throughput_bps: float
    """The sum over all flows, once placement has settled."""
    outcomes: Sequence[Outcome]
    timeline: Sequence[tuple[float, float]] = ()
    """The end of each interval in seconds, and the throughput during it."""
    link_loads: Mapping[Port, float] = field(default_factory=dict)
    """Mean utilisation from 0 to 1, by the port that sends."""
    link_queues: Mapping[Port, float] = field(default_factory=dict)
    """The share of the time in which flows queued for a link, where that was measured."""
    moves: int | None = None
    """All path moves, where they are not known transfer by transfer."""
    settled_moves_per_s: float | None = None
    control_bps: float | None = None
    """Probes, queries and messages, as the mean over hosts."""
    notes: Sequence[str] = ()
    """What a reader must know to judge the figures, such as that the CPU was the limit."""
    baseline: str = NON_BLOCKING
    """The scheme whose run with the same seed this one is a share of."""
    host_throughput_bps: Mapping[str, float] = field(default_factory=dict)
    """Each sending host's part of the throughput, where it is measured."""


@dataclass(frozen=True)
class SeedFigures:
    seed: int
    throughput_bps: float
    share_of_non_blocking: float | None
    mean_fct_s: float | None
    path_moves: int
    unfinished: int
    mean_step_s: float | None = None


@dataclass(frozen=True)
class SizeFigures:
    """The finished transfers of one size class, over all seeds."""

    size_class: str
    transfers: int
    mean_fct_s: float
    p99_fct_s: float
    mean_slowdown: float | None


@dataclass(frozen=True)
class Summary:
    """A scheme's means over its seeds. The fields are the keys of `--json`."""

    scheme: str
    baseline: str
    throughput_bps: float
    share_of_non_blocking: float | None
    mean_fct_s: float | None
    """Of the transfers that finished."""
    mean_slowdown: float | None
    path_moves: float
    settled_moves_per_s: float | None
    control_bps: float | None
    peak_link_load: float | None
    """Of the busiest link."""
    unfinished: int
    """In all seeds together."""
    ci95: Mapping[str, float | None]
    """Half the width of the 95% confidence interval of a mean; None with one seed."""
    by_size: Sequence[SizeFigures]
    seeds: Sequence[SeedFigures]
    notes: Sequence[str]
    host_throughput_bps: Mapping[str, float] = field(default_factory=dict)
    """What each host sent, as the mean over the seeds in which it had traffic."""
    mean_step_s: float | None = None
    """Of a job's steps that ended. Each takes as long as its slowest transfer."""


def summarise(runs: Sequence[Run]) -> list[Summary]:
    """One summary a scheme, in the order of their first runs."""
    throughputs = {(run.scheme, run.seed): run.throughput_bps for run in runs}
    return [
        _summary([run for run in runs if run.scheme == scheme], throughputs)
        for scheme in dict.fromkeys(run.scheme for run in runs)
    ]


def mean(values: Iterable[float | None]) -> float | None:
    """The mean of the values that are known, if any is."""
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def percentile(values: Iterable[float], per_cent: float) -> float:
    """The percentile by nearest rank, so always one of the values."""
    ordered = sorted(values)
    return ordered[max(0, math.ceil(len(ordered) * per_cent / 100) - 1)]


def confidence(values: Iterable[float | None]) -> float | None:
    """Half the width of the 95% confidence interval of the mean."""
    known = [value for value in values if value is not None]
    freedom = len(known) - 1
    if freedom < 1:
        return None
    t = _T_95[freedom - 1] if freedom <= len(_T_95) else 1.96 + 2.37 / freedom + 3.1 / freedom**2
    return t * stdev(known) / math.sqrt(len(known))


def _summary(runs: Sequence[Run], throughputs: Mapping[tuple[str, int], float]) -> Summary:
    seeds = [_seed_figures(run, throughputs.get((run.baseline, run.seed))) for run in runs]

    def over_runs(figure: Callable[[Run], float | None]) -> float | None:
        return mean(map(figure, runs))

    return Summary(
        scheme=runs[0].scheme,
        baseline=runs[0].baseline,
        throughput_bps=fmean(seed.throughput_bps for seed in seeds),
        share_of_non_blocking=mean(seed.share_of_non_blocking for seed in seeds),
        mean_fct_s=mean(seed.mean_fct_s for seed in seeds),
        mean_step_s=mean(seed.mean_step_s for seed in seeds),
        mean_slowdown=over_runs(lambda run: mean(outcome.slowdown for outcome in run.outcomes)),
        path_moves=fmean(seed.path_moves for seed in seeds),
        settled_moves_per_s=over_runs(lambda run: run.settled_moves_per_s),
        control_bps=over_runs(lambda run: run.control_bps),
        peak_link_load=over_runs(lambda run: max(run.link_loads.values(), default=None)),
        unfinished=sum(seed.unfinished for seed in seeds),
        ci95={
            figure: confidence(getattr(seed, figure) for seed in seeds)
            for figure in ("throughput_bps", "share_of_non_blocking", "mean_fct_s", "mean_step_s")
        },
        by_size=_size_figures(outcome for run in runs for outcome in run.outcomes),
        seeds=seeds,
        notes=list(dict.fromkeys(note for run in runs for note in run.notes)),
        host_throughput_bps={
            host: fmean(r.host_throughput_bps[host] for r in runs if host in r.host_throughput_bps)
            for host in dict.fromkeys(host for run in runs for host in run.host_throughput_bps)
        },
    )


def _seed_figures(run: Run, baseline_bps: float | None) -> SeedFigures:
    return SeedFigures(
        seed=run.seed,
        throughput_bps=run.throughput_bps,
        share_of_non_blocking=run.throughput_bps / baseline_bps if baseline_bps else None,
        mean_fct_s=mean(outcome.fct_s for outcome in run.outcomes),
        path_moves=sum(o.moves for o in run.outcomes) if run.moves is None else run.moves,
        unfinished=sum(outcome.unfinished for outcome in run.outcomes),
        mean_step_s=mean(step_times_s((o.transfer.step, o.fct_s) for o in run.outcomes)),
    )


def _size_figures(outcomes: Iterable[Outcome]) -> list[SizeFigures]:
    classes: dict[str, list[Outcome]] = {name: [] for name in SIZE_CLASSES}
    for outcome in outcomes:
        classes[outcome.size_class].append(outcome)
    return [
        SizeFigures(
            name, len(times), fmean(times), percentile(times, 99), mean(o.slowdown for o in members)
        )
        for name, members in classes.items()
        if (times := [outcome.fct_s for outcome in members if outcome.fct_s is not None])
    ]

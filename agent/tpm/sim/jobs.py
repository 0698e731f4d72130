"""Several schemes under several seeds, each run in a process of its own where there are cores."""

import multiprocessing
import os
import signal
from collections.abc import Iterator, MutableSequence, Sequence
from contextlib import suppress
from functools import partial

from tpm.progress import Progress, silent
from tpm.sim.experiment import Contender, Experiment
from tpm.workload import Run

Job = tuple[Experiment, Contender, int]

_POLL_S = 0.2

_shares: MutableSequence[float] = []
"""In a worker process: how much of each job is done, in memory that the parent reads."""


def run_all(
    jobs: Sequence[Job],
    processes: int | None = None,
    progress: Progress = silent,
    step: str = "simulating",
) -> Iterator[Run]:
    """Check every job, then give their runs in order. Results do not depend on `processes`."""
    for experiment, contender, _ in jobs:
        experiment.check(contender)
    processes = min(processes or len(os.sched_getaffinity(0)), len(jobs))
    if processes > 1:
        yield from _run_in_workers(jobs, processes, progress, step)
        return

    def report(done: int, share: float) -> None:
        progress(step, (done + share) / len(jobs))

    for done, (experiment, contender, seed) in enumerate(jobs):
        yield experiment.run(contender, seed, partial(report, done))


def _run_in_workers(
    jobs: Sequence[Job], processes: int, progress: Progress, step: str
) -> Iterator[Run]:
    context = multiprocessing.get_context("spawn")
    shares = context.Array("d", len(jobs))
    # Ctrl-C is the parent's to handle. Workers inherit this mask, so it also covers their start-up.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        with context.Pool(processes, _share, [shares]) as pool:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            runs, left = pool.imap(_run, enumerate(jobs)), len(jobs)
            while left:
                progress(step, sum(shares[:]) / len(jobs))
                with suppress(multiprocessing.TimeoutError):
                    yield runs.next(_POLL_S)
                    left -= 1
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _share(shares: MutableSequence[float]) -> None:
    global _shares
    _shares = shares


def _run(numbered: tuple[int, Job]) -> Run:
    number, (experiment, contender, seed) = numbered
    run = experiment.run(contender, seed, partial(_shares.__setitem__, number))
    _shares[number] = 1
    return run

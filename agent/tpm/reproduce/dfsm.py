"""The evaluation of Wang, Lin and Chang: DFSM's latency and entries beside its alternatives'."""

import random
import time
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from tpm.progress import Progress, tracked
from tpm.schemes.controller.dfsm.planner import Planner
from tpm.schemes.controller.dfsm.settings import DfsmSettings
from tpm.schemes.controller.wan.comparison import check_all_pairs, compare
from tpm.schemes.controller.wan.ecmp import scaled_to
from tpm.schemes.controller.wan.evaluation import Evaluation
from tpm.topology import Topology
from tpm.workload.demands import random_demands

RATE_BPS = 10**10
LOADS = (0.5, 0.9, 0.99)
"""Of ECMP's busiest link."""

Plans = Mapping[str, Evaluation]

_CLAIMED_PLANNING_S = 12


class ClaimByLoad(NamedTuple):
    """One figure of the paper, and ours at each of `LOADS`. The fields are the keys of `--json`."""

    figure: str
    claimed: float
    ours: list[float | None]


class _Published(NamedTuple):
    figure: str
    claimed: float
    measure: Callable[[Plans], float | None]


def _ratio(figure: str, scheme: str, other: str) -> Callable[[Plans], float | None]:
    def measure(plans: Plans) -> float | None:
        ours, theirs = (getattr(plans[name], figure) for name in (scheme, other))
        return ours / theirs if ours and theirs else None

    return measure


_PUBLISHED = (
    _Published("latency over ECMP's", 0.73, _ratio("mean_path_latency_s", "dfsm", "ecmp")),
    _Published("latency over tunnels'", 0.88, _ratio("mean_path_latency_s", "dfsm", "tunnels")),
    _Published(
        "per-flow latency over DFSM's", 0.9, _ratio("mean_path_latency_s", "per-flow", "dfsm")
    ),
    _Published("flow entries over ECMP's", 1.06, _ratio("flow_entries", "dfsm", "ecmp")),
    _Published("flow entries over tunnels'", 0.8, _ratio("flow_entries", "dfsm", "tunnels")),
    _Published("per-flow entries over DFSM's", 16, _ratio("flow_entries", "per-flow", "dfsm")),
    _Published("spread of path latencies", 0.07, lambda plans: plans["dfsm"].latency_spread),
    _Published("spread with tunnels", 0.1, lambda plans: plans["tunnels"].latency_spread),
    _Published("spread with even splits", 0.14, lambda plans: plans["even"].latency_spread),
)


def claims(topology: Topology, seeds: Sequence[int], progress: Progress) -> list[ClaimByLoad]:
    """For all pairs at random rates, as means over the seeds."""
    check_all_pairs(topology)
    trials = [
        [_trial(topology, load, s) for s in tracked(seeds, f"planning at {load:.0%}", progress)]
        for load in LOADS
    ]
    found = [
        ClaimByLoad(figure, claimed, [_mean([measure(plans) for plans, _ in at]) for at in trials])
        for figure, claimed, measure in _PUBLISHED
    ]
    planning_s = [_mean([seconds for _, seconds in at]) for at in trials]
    return [*found, ClaimByLoad("seconds to plan", _CLAIMED_PLANNING_S, planning_s)]


def _trial(topology: Topology, load: float, seed: int) -> tuple[Plans, float]:
    """Every scheme's plan, and the seconds that DFSM's took."""
    demands = scaled_to(topology, random_demands(topology, random.Random(seed)), load)
    start_s = time.perf_counter()
    Planner(topology, demands, DfsmSettings()).plan()
    planning_s = time.perf_counter() - start_s
    return {plan.scheme: plan for plan in compare(topology, demands)}, planning_s


def _mean(values: list[float | None]) -> float | None:
    """None if any seed has no figure, as the others' mean would flatter."""
    return None if None in values else fmean(value or 0.0 for value in values)

"""Section 5 of Ferraz et al.: mean slowdown under TPM's heuristics, databases and tracking."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from tpm.reproduce.study import Claim, Study, reductions
from tpm.schemes.base import Scheme
from tpm.schemes.host.tpm import Tpm
from tpm.schemes.host.tpm.usage import TreeUsage
from tpm.schemes.paths import PathSource
from tpm.sim.clock import Delays
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import Topology, load_topology
from tpm.workload import Run, Workload
from tpm.workload.sizes import Lognormal

RATE_BPS = 100_000_000

NOTES = (
    f"The paper states no link rate. Links have {RATE_BPS // 10**6} Mbit/s, at which STP shows "
    "about the slowdown that it states; that first row is a calibration, not a result.",
    "As in the paper, ToRs send and receive, flows never move, and the global database is always "
    "up to date. The agent's is not: `tpmctl sim` shows that.",
    "Slowdown is dominated by rare huge flows, so its intervals are wide. A fluid model has no "
    "round trips, in which real flows of a kilobyte spend all their time.",
)

_SIZES = Lognormal(7, 2.8)
_GAP_SIGMA = 2.0
_UNLIMITED = 1000
_AS_IN_THE_PAPER = "tpm:database=local:moves=false:spread=0:echo_s=0:period_s=1"

# For each topology, the claimed cut of ECMP's slowdown by LOCAL and by GLOBAL, if it has a figure.
_OTHER_TOPOLOGIES = {
    "fattree:6": (None, None),
    "fattree:8": (None, None),
    "threetier": (None, 0.33),
    "jellyfish:20,4,8,2": (None, 0.29),
    "jellyfish:20,4,16,1": (None, None),
}
_HEURISTICS = {"LUT": "heuristic=tree", "LUP": "heuristic=path"}
_TRACKING = {
    "NOEND": "tracking=no-end",
    "SFE at 1 ms": "tracking=fixed-end:period_s=0.001",
    "PM at 1 ms": "tracking=monitor:monitor_s=0.001:period_s=0.001",
    "PM at 100 ms": "tracking=monitor:monitor_s=0.1:period_s=0.01",
}


class _OneDatabase(Contender):
    def create(self, sources: Sequence[PathSource], seed: int) -> list[Scheme[Any]]:
        schemes, usage = super().create(sources, seed), TreeUsage()
        for scheme in schemes:
            assert isinstance(scheme, Tpm)
            scheme.usage = usage
        return schemes


def claims(study: Study) -> Iterator[Claim]:
    variants = _HEURISTICS | _TRACKING
    name = "fattree:4, 1 ms"
    figures = _measure(study, name, "fattree:4", 0.001, {"LUL": ""} | variants)
    slowed = [share for _, share in figures["stp"]]
    yield Claim.of(name, "STP's flows slowed tenfold", slowed, "share").against(0.30)
    yield _cut(name, figures, "LUL, local").against(0.31)
    yield _cut(name, figures, "LUL, global").against(0.50)
    yield _cut(name, figures, "LUL, local", "stp").against(1 - 1 / 4.4)
    yield _cut(name, figures, "LUL, global", "stp").against(1 - 1 / 4.6)
    for variant in variants:
        yield _cut(name, figures, f"{variant}, local")
        yield _cut(name, figures, f"{variant}, global").against(0.22 if variant == "LUT" else None)
    for variant in variants:
        better = _cut(name, figures, "LUL, global", f"{variant}, global")
        yield better.expecting("above 0", lambda cut: cut > 0)

    name = "fattree:4, 5 ms"
    figures = _measure(study, name, "fattree:4", 0.005, {"LUL": ""})
    yield _cut(name, figures, "LUL, local").against(0.11)
    yield _cut(name, figures, "LUL, global").against(0.20)
    yield _cut(name, figures, "LUL, local", "stp").against(0.54)
    yield _cut(name, figures, "LUL, global", "stp").against(0.64)

    for source, (local, shared) in _OTHER_TOPOLOGIES.items():
        # A ToR with one server sends half as often as one with two.
        gap_s = 0.002 if source.endswith(",1") else 0.001
        name = f"{source}, {gap_s * 1000:g} ms"
        figures = _measure(study, name, source, gap_s, {"LUL": ""})
        yield _cut(name, figures, "LUL, local").against(local)
        cut = _cut(name, figures, "LUL, global")
        yield cut.against(shared) if shared else cut.expecting("above 0", lambda cut: cut > 0)


Figures = Mapping[str, list[tuple[float, float]]]


def _measure(
    study: Study, name: str, source: str, median_gap_s: float, variants: Mapping[str, str]
) -> Figures:
    offered_bps = 8 * _SIZES.mean_bytes / (median_gap_s * math.exp(_GAP_SIGMA**2 / 2))
    load = offered_bps / (_UNLIMITED * RATE_BPS)
    workload = Workload(_between_tors(source), "random", study.duration_s, _SIZES, load, _GAP_SIGMA)
    experiment = Experiment(workload, delays=Delays(instant_flows=True))
    contenders = {scheme: Contender.parse(scheme) for scheme in ("stp", "ecmp")}
    for variant, settings in variants.items():
        text = f"{_AS_IN_THE_PAPER}:{settings}".rstrip(":")
        contenders[f"{variant}, local"] = Contender.parse(text)
        contenders[f"{variant}, global"] = _OneDatabase.parse(text)
    return study.measure(name, lambda seed: experiment, contenders, _slowdowns)


def _slowdowns(run: Run) -> tuple[float, float]:
    """The mean, and the share above 10."""
    slowdowns = [o.fct_s * RATE_BPS / 8 / o.delivered_bytes for o in run.outcomes if o.fct_s] or [1]
    return fmean(slowdowns), fmean(slowdown > 10 for slowdown in slowdowns)


def _cut(name: str, figures: Figures, scheme: str, baseline: str = "ecmp") -> Claim:
    ours, theirs = ([mean for mean, _ in figures[key]] for key in (scheme, baseline))
    figure = f"{scheme}: slowdown below {baseline.upper() if baseline.islower() else baseline}"
    return Claim.of(name, figure, reductions(ours, theirs), "share")


def _between_tors(source: str) -> Topology:
    """One host stands for each ToR, on a link so fast that it limits nothing."""
    topology = load_topology(source, RATE_BPS)
    kept = {topology.tor_of(host): host for host in topology.hosts}.values()
    links = (
        replace(link, rate_bps=_UNLIMITED * RATE_BPS) if link.a in kept else link
        for link in topology.links
        if link.a in kept or not topology.is_host(link.a)
    )
    return replace(topology, hosts=tuple(kept), links=tuple(links))

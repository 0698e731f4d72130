"""The evaluation of Liu, Zhao and Liang: three patterns, and two empirical workloads."""

from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import NamedTuple

from tpm.errors import InputError
from tpm.reproduce.study import Claim, Study, fixed_pairs, reductions
from tpm.sim.clock import Delays
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import Topology, load_topology
from tpm.workload import Run, Workload
from tpm.workload.results import SIZE_CLASSES
from tpm.workload.sizes import Cdf, Sizes

NOTES = (
    "The paper runs for 60 s. Transfers arrive here for --duration, and Hedera's first fit is "
    "run twice a second so that it acts within that time. Each host keeps one partner.",
    "Counters are read every period, as in the paper's shim layer. The agent's are older.",
    "A fluid model has no queueing delay: a small flow is slowed by sharing links, not by waiting "
    "behind packets. Nor has it subflows, so MPTCP is left to `tpmctl bench`.",
)

_RATE_BPS = 10**9
_SYNTHETIC = Cdf((1e3, 1e5, 1e8), (0, 0.8, 1))
_LOADS = (0.4, 0.8)
_DELAYS = Delays(counters_s=0.05, agent_s=0.0)
_SCHEMES = {"PFLBS": "pflbs", "Hedera": "hedera-gff:period_s=0.5", "ECMP": "ecmp"}

# At best over all loads: the cut in small flows' completion time, and the gain of large flows.
_EMPIRICAL = {"enterprise": (0.32, 0.58), "data mining": (0.20, 0.71)}


class _Figures(NamedTuple):
    small_fct_s: float
    large_bps: float


Figures = Mapping[str, list[_Figures]]


def claims(study: Study, k: int, enterprise: Sizes, data_mining: Sizes) -> Iterator[Claim]:
    topology = load_topology(f"fattree:{k}", _RATE_BPS)
    for pattern in (f"stride:{k * k // 4}", "random:other-pod", "bijection:other-pod"):
        name = pattern.partition(":")[0]
        figures = _measure(study, name, topology, pattern, _SYNTHETIC, 1.0, SIZE_CLASSES["small"])
        yield _large_gain(name, figures, "ECMP").against(0.21, up_to=0.72)
        yield _large_gain(name, figures, "Hedera").against(0.12, up_to=0.18)
        yield _small_cut(name, figures).against(None if name == "random" else 1 - 1 / 2.3)

    for (workload, (small, large)), sizes in zip(
        _EMPIRICAL.items(), (enterprise, data_mining), strict=True
    ):
        cuts, gains = [], []
        for load in _LOADS:
            name, least_bytes = f"{workload}, load {load}", SIZE_CLASSES["medium"]
            figures = _measure(study, name, topology, "random:other-pod", sizes, load, least_bytes)
            cuts.append(_small_cut(name, figures))
            gains.append(_large_gain(name, figures, "ECMP"))
        for found, claimed in ((cuts, small), (gains, large)):
            best = max(found, key=lambda claim: claim.ours)
            yield from (each.against(claimed if each is best else None) for each in found)


def _measure(
    study: Study,
    name: str,
    topology: Topology,
    pattern: str,
    sizes: Sizes,
    load: float,
    large_bytes: float,
) -> Figures:
    def experiment(seed: int) -> Experiment:
        pairs = fixed_pairs(pattern, topology, seed)
        return Experiment(Workload(topology, pairs, study.duration_s, sizes, load), delays=_DELAYS)

    def figures(run: Run) -> _Figures:
        ended = [(o.delivered_bytes, o.fct_s) for o in run.outcomes if o.fct_s]
        small_s = [fct_s for size, fct_s in ended if size <= SIZE_CLASSES["small"]]
        large_bps = [8 * size / fct_s for size, fct_s in ended if size > large_bytes]
        if not (small_s and large_bps):
            raise InputError("needs both small and large transfers; raise --duration", name)
        return _Figures(fmean(small_s), fmean(large_bps))

    contenders = {label: Contender.parse(text) for label, text in _SCHEMES.items()}
    return study.measure(name, experiment, contenders, figures)


def _large_gain(name: str, figures: Figures, baseline: str) -> Claim:
    ours, theirs = ([each.large_bps for each in figures[key]] for key in ("PFLBS", baseline))
    gains = [-cut for cut in reductions(ours, theirs)]
    return Claim.of(name, f"large flows' throughput above {baseline}", gains, "share")


def _small_cut(name: str, figures: Figures) -> Claim:
    ours, ecmp = ([each.small_fct_s for each in figures[key]] for key in ("PFLBS", "ECMP"))
    return Claim.of(name, "small flows' FCT below ECMP", reductions(ours, ecmp), "share")

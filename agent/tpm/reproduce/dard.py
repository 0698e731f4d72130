"""Section 4.3 of Wu and Yang: Tables 4 to 7, the oversubscribed tree, and control traffic."""

import itertools
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import NamedTuple

from tpm.reproduce.study import Claim, Study, fixed_pairs, reductions
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import Topology, load_topology
from tpm.topology.graph import cable
from tpm.workload import Run, Workload
from tpm.workload.results import percentile
from tpm.workload.sizes import load_sizes

NOTES = (
    "The paper offers five times a host's rate for 120 s, which cannot give its transfer times of "
    "20 to 35 s. Transfers arrive here at its rate for --duration, and gains are compared, not "
    "seconds.",
    "A fluid model shares links fairly at once. It shows no time-outs after collisions and no "
    "reordering after moves, so the packet-level comparison with TeXCP is left out.",
    "Hedera's annealer places all flows, since none reaches its threshold of a tenth of a link. "
    "Control traffic is in our frames for DARD, and in the paper's message sizes for Hedera.",
)

_RATE_BPS = 10**9
_FILE_BYTES = 128 * 2**20
_LOAD = 8 * _FILE_BYTES / 0.2 / _RATE_BPS
_ANNEALER = "hedera-sa:threshold=0"
_SCHEMES = {"DARD": "dard", "annealing": _ANNEALER, "pVLB": "pvlb", "ECMP": "ecmp"}
_PATTERNS = ("random", "staggered", "stride")


class _Published(NamedTuple):
    """Mean transfer times from Tables 4 and 6, and DARD's moves from Tables 5 and 7."""

    annealing_s: float
    dard_s: float
    ecmp_s: float
    pvlb_s: float
    moves_90: int
    most_moves: int


# By topology and its size, for each of the patterns.
_TABLES = {
    ("fattree:8", 8): [
        _Published(26.5, 26.1, 29.9, 30.2, 1, 1),
        _Published(34.2, 31.3, 35.0, 34.8, 1, 1),
        _Published(18.7, 20.6, 24.8, 25.1, 1, 2),
    ],
    ("fattree:16", 16): [
        _Published(30.4, 31.2, 34.2, 33.9, 2, 5),
        _Published(34.6, 32.5, 34.9, 35.1, 1, 4),
        _Published(21.8, 21.8, 25.4, 25.3, 2, 3),
    ],
    ("fattree:32", 32): [
        _Published(21.0, 21.7, 23.8, 24.4, 2, 8),
        _Published(23.1, 21.1, 24.5, 23.7, 1, 11),
        _Published(18.5, 20.3, 22.3, 22.8, 3, 9),
    ],
    ("clos:4,4", 4): [
        _Published(27.8, 27.4, 32.4, 32.4, 1, 2),
        _Published(30.0, 29.2, 30.7, 30.8, 0, 0),
        _Published(31.4, 32.6, 35.8, 35.6, 1, 2),
    ],
    ("clos:8,8", 8): [
        _Published(30.9, 30.5, 32.6, 32.5, 1, 3),
        _Published(21.0, 19.5, 20.8, 21.4, 1, 2),
        _Published(25.4, 26.8, 29.5, 30.0, 2, 4),
    ],
    ("clos:16,16", 8): [  # it has only as many hosts as fattree:8
        _Published(18.2, 18.8, 20.5, 20.5, 2, 6),
        _Published(19.7, 18.3, 19.7, 19.4, 1, 7),
        _Published(21.7, 22.9, 25.3, 26.0, 3, 8),
    ],
}


class _Figures(NamedTuple):
    mean_fct_s: float
    moves_90: float
    most_moves: float


def claims(study: Study, largest: int) -> Iterator[Claim]:
    """Topologies with more hosts than `fattree:largest` are left out."""
    for (source, size), rows in _TABLES.items():
        if size <= largest:
            topology = load_topology(source, _RATE_BPS)
            for pattern, paper in zip(_PATTERNS, rows, strict=True):
                yield from _table_cell(study, topology, pattern, paper)
    if largest >= 8:
        for pattern in _PATTERNS:
            yield from _oversubscribed(study, pattern)
        yield from _overhead(study)


def _table_cell(
    study: Study, topology: Topology, pattern: str, paper: _Published
) -> Iterator[Claim]:
    name, figures = _measure(study, topology, pattern)
    claimed_s = {"DARD": paper.dard_s, "annealing": paper.annealing_s, "pVLB": paper.pvlb_s}
    for scheme, time_s in claimed_s.items():
        yield _gain(name, figures, scheme).against(1 - time_s / paper.ecmp_s)
    yield _moves_90(name, figures, paper.moves_90)
    most = Claim.of(name, "DARD: most moves", [f.most_moves for f in figures["DARD"]], "number")
    yield most.expecting(paper.most_moves, lambda moves: moves <= paper.most_moves)


def _oversubscribed(study: Study, pattern: str) -> Iterator[Claim]:
    name, figures = _measure(study, _eight_core_tree(), pattern)
    yield _gain(name, figures, "DARD").expecting("above 0", lambda gain: gain > 0)
    yield _gain(name, figures, "annealing")
    yield _gain(name, figures, "pVLB")
    yield _moves_90(name, figures, 2)


def _overhead(study: Study) -> Iterator[Claim]:
    """Figure 15, with endless elephants so that their number is known."""
    topology = load_topology("fattree:8", _RATE_BPS)
    contenders = {
        "DARD": Contender.parse("dard:elephant_age_s=0.5"),
        "annealing": Contender.parse(_ANNEALER),
    }

    def control_bps(each: int) -> tuple[str, Mapping[str, list[float]]]:
        def experiment(seed: int) -> Experiment:
            return Experiment(Workload(topology, fixed_pairs("random", topology, seed, each), 16))

        name = f"fattree:8, {each * len(topology.hosts):,} elephants"
        return name, study.measure(name, experiment, contenders, lambda run: run.control_bps or 0)

    def ratio(name: str, figure: str, ours: list[float], theirs: list[float]) -> Claim:
        return Claim.of(name, figure, [1 - cut for cut in reductions(ours, theirs)], "number")

    figure = "DARD: control traffic over annealing's"
    name, few = control_bps(8)
    yield ratio(name, figure, few["DARD"], few["annealing"]).expecting("below 1", lambda x: x < 1)
    name, some = control_bps(20)
    yield ratio(name, figure, some["DARD"], some["annealing"]).expecting("above 1", lambda x: x > 1)
    name, many = control_bps(40)
    growth = ratio(name, "DARD: control traffic over that of half", many["DARD"], some["DARD"])
    yield growth.expecting("about 1", lambda x: x < 1.25)


def _measure(
    study: Study, topology: Topology, pattern: str
) -> tuple[str, Mapping[str, list[_Figures]]]:
    spelt = {"staggered": "staggered:0.5,0.3", "stride": f"stride:{len(topology.pods[0])}"}
    sizes = load_sizes(f"fixed:{_FILE_BYTES}")

    def experiment(seed: int) -> Experiment:
        pairs = fixed_pairs(spelt.get(pattern, pattern), topology, seed)
        return Experiment(Workload(topology, pairs, study.duration_s, sizes, _LOAD))

    name = f"{topology.name}, {pattern}"
    contenders = {label: Contender.parse(text) for label, text in _SCHEMES.items()}
    return name, study.measure(name, experiment, contenders, _figures)


def _figures(run: Run) -> _Figures:
    moves = [outcome.moves for outcome in run.outcomes] or [0]
    times_s = [outcome.fct_s for outcome in run.outcomes if outcome.fct_s] or [1.0]
    return _Figures(fmean(times_s), percentile(moves, 90), max(moves))


def _gain(name: str, figures: Mapping[str, list[_Figures]], scheme: str) -> Claim:
    ours, ecmp = ([each.mean_fct_s for each in figures[key]] for key in (scheme, "ECMP"))
    return Claim.of(name, f"{scheme}: transfer time below ECMP", reductions(ours, ecmp), "share")


def _moves_90(name: str, figures: Mapping[str, list[_Figures]], claimed: int) -> Claim:
    moves = [each.moves_90 for each in figures["DARD"]]
    claim = Claim.of(name, "DARD: moves, 90th percentile", moves, "number")
    return claim.expecting(claimed, lambda ours: ours <= claimed)


def _eight_core_tree() -> Topology:
    """Access switches are oversubscribed 2.5 to 1, and aggregation switches 1.5 to 1."""
    hosts, tors, aggs, cores = (
        [f"{prefix}{n}" for n in range(count)]
        for prefix, count in (("h", 120), ("e", 24), ("a", 4), ("c", 8))
    )
    pairs = [
        *((host, tors[n // 5]) for n, host in enumerate(hosts)),
        *((tor, aggs[n // 12 * 2 + side]) for n, tor in enumerate(tors) for side in (0, 1)),
        *itertools.product(aggs, cores),
    ]
    tree = Topology("8-core-3-tier", tuple(hosts), (*tors, *aggs, *cores), cable(pairs))
    return tree.with_default_rate(_RATE_BPS)

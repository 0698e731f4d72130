"""DFSM beside the paper's four alternatives, for steady demands."""

from collections.abc import Mapping, Sequence

from tpm.errors import InputError
from tpm.progress import Progress, silent
from tpm.schemes.controller.dfsm.planner import Planner
from tpm.schemes.controller.dfsm.settings import DfsmSettings
from tpm.schemes.controller.routing.route import Pair, merged
from tpm.schemes.controller.wan.baselines import plan_per_flow, plan_tunnels
from tpm.schemes.controller.wan.ecmp import ecmp_routes
from tpm.schemes.controller.wan.evaluation import Evaluation, evaluate
from tpm.schemes.controller.wan.forwarding import Forwarding, HopByHop
from tpm.schemes.controller.wan.paths import link_paths
from tpm.topology import Topology
from tpm.workload.demands import Demand, sites_of

MAX_PATHS = 200_000
"""Pairs times the paths of each: by default, all pairs of 200 sites."""
MAX_PAIR_LINKS = 40_000_000
"""Pairs times links. The planner keeps 16 bytes for each."""


def check_size(topology: Topology, pairs: int, paths_per_pair: int) -> None:
    """Refuse a plan that would take many minutes, or gigabytes."""
    links = sum(
        not (topology.is_host(link.a) or topology.is_host(link.b)) for link in topology.links
    )
    if pairs * paths_per_pair > MAX_PATHS:
        raise InputError(
            f"{pairs:,} pairs with {paths_per_pair} paths each are past the limit of {MAX_PATHS:,} "
            "paths; give fewer pairs with --demands, or lower --paths",
            topology.name,
        )
    if pairs * links > MAX_PAIR_LINKS:
        raise InputError(
            f"{pairs:,} pairs times {links:,} links is past the limit of {MAX_PAIR_LINKS:,}; "
            "give fewer pairs with --demands",
            topology.name,
        )


def check_all_pairs(topology: Topology, paths_per_pair: int = 5) -> None:
    """The same, before demands are made up for all pairs of sites."""
    sites = len(sites_of(topology))
    check_size(topology, sites * (sites - 1), paths_per_pair)


def compare(
    topology: Topology,
    demands: Sequence[Demand],
    paths_per_pair: int = 5,
    propagation: bool = False,
    progress: Progress = silent,
) -> list[Evaluation]:
    check_size(topology, len(demands), paths_per_pair)
    settings = DfsmSettings(paths=paths_per_pair, propagation=propagation)
    planner = Planner(topology, demands, settings, progress=progress)
    planner.plan()
    queues, table, allocations = planner.queues, planner.table, planner.allocations
    pairs, rates_bps = table.pairs, planner.rates_bps
    paths = {pair: link_paths(queues, allocations[pair].paths) for pair in pairs}
    even = {
        pair: merged(topology, each.paths) if each.splits else each.route
        for pair, each in allocations.items()
    }
    schemes: dict[str, Mapping[Pair, Forwarding]] = {
        "dfsm": {pair: HopByHop(allocations[pair].route) for pair in pairs},
        "ecmp": dict(zip(pairs, map(HopByHop, ecmp_routes(topology, pairs)), strict=True)),
        "tunnels": plan_tunnels(paths, table, rates_bps, progress),
        "per-flow": plan_per_flow(table, rates_bps, progress),
        "even": {pair: HopByHop(even[pair]) for pair in pairs},
    }
    by_pair = dict(zip(pairs, rates_bps.tolist(), strict=True))
    return [evaluate(name, each, by_pair, queues, progress) for name, each in schemes.items()]

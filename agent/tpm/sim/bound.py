"""The most that any placement of endless flows could carry.

On an oversubscribed fabric a non-blocking switch is out of reach, and says little. This bound is a
linear programme: the largest sum of rates that fits the links, if each flow may be split over all
of its shortest paths and need not be treated fairly. Whole flows under TCP can only carry less.
"""

from collections.abc import Sequence
from functools import cache

import highspy
import numpy as np

from tpm.errors import InputError
from tpm.sim.network import Network
from tpm.topology import Topology, shortest_paths
from tpm.workload import Run, Transfer

BEST_PLACEMENT = "best-placement"
MAX_PATHS = 100_000


def check_bound(topology: Topology, transfers: Sequence[Transfer]) -> None:
    if any(transfer.size_bytes is not None for transfer in transfers):
        raise InputError(f"{BEST_PLACEMENT} bounds only the throughput of flows that never end")
    paths = cache(lambda host: shortest_paths(topology, host))
    count = sum(paths(t.source).count(topology.tor_of(t.destination)) for t in transfers)
    if count > MAX_PATHS:
        raise InputError(f"{BEST_PLACEMENT} has {count:,} paths, and the limit is {MAX_PATHS:,}")


def best_placement(topology: Topology, transfers: Sequence[Transfer], seed: int) -> Run:
    """A column for each path of each flow, and a row for each link."""
    network, paths = Network(topology), cache(lambda host: shortest_paths(topology, host))
    unit_bps = max(network.rates_bps)
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", "ipm")  # the simplex method is slow among so many equal paths
    for rate_bps in network.rates_bps:
        solver.addRow(0, rate_bps / unit_bps, 0, np.empty(0, np.int32), np.empty(0))
    for source, destination in dict.fromkeys((t.source, t.destination) for t in transfers):
        for path in paths(source).to(topology.tor_of(destination)):
            links = network.route(path, destination).astype(np.int32)
            solver.addCol(-1, 0, highspy.kHighsInf, len(links), links, np.ones(len(links)))
    solver.run()
    throughput_bps = -solver.getObjectiveValue() * unit_bps
    return Run(BEST_PLACEMENT, seed, throughput_bps, outcomes=())

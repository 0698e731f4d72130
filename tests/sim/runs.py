"""Short ways to run the simulator."""

from statistics import fmean

from tpm.sim.changes import read_changes
from tpm.sim.clock import Delays
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import load_topology
from tpm.workload import Transfer, Workload, load_workload

RATE_BPS = 10**9


def simulate(
    scheme,
    traffic,
    duration_s=10,
    source="fattree:4",
    seed=0,
    links=(),
    rate_bps=RATE_BPS,
    routed=None,
    tcp_lag=False,
    **sizes,
):
    """`traffic` is a pattern, or rows of a source, a destination and any size and start."""
    topology, changes = read_changes(load_topology(source, rate_bps), links)
    if isinstance(traffic, str):
        workload = load_workload(topology, traffic, duration_s, **sizes)
    else:
        workload = Workload(topology, tuple(Transfer(*row) for row in traffic), duration_s)
    lab_rate_bps = rate_bps if rate_bps < RATE_BPS else None
    links_fail = any(not change.alive for change in changes)
    contender = Contender.parse(scheme, lab_rate_bps, links_fail, rate_bps if routed else None)
    experiment = Experiment(workload, changes, Delays(tcp_lag=tcp_lag), routed)
    experiment.check(contender)
    return experiment.run(contender, seed)


def share(scheme, traffic, seeds=3, **options):
    return fmean(
        simulate(scheme, traffic, seed=seed, **options).throughput_bps
        / simulate("non-blocking", traffic, seed=seed, **options).throughput_bps
        for seed in range(seeds)
    )


def moves(run):
    return sum(outcome.moves for outcome in run.outcomes)

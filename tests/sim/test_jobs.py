from itertools import pairwise

from tpm.sim.experiment import Contender, Experiment
from tpm.sim.jobs import run_all
from tpm.topology import load_topology
from tpm.workload import load_workload


def test_progress_moves_in_small_steps_within_a_run_and_changes_no_result():
    experiment = Experiment(load_workload(load_topology("fattree:4", 10**9), "bijection", 2))
    job, shares = (experiment, Contender.parse("pflbs"), 0), []
    (run,) = run_all([job], 1, lambda _, share: shares.append(share))
    assert shares[0] == 0 and 0.89 < shares[-1] < 1
    assert all(0 < later - earlier < 0.01 for earlier, later in pairwise(shares))
    assert run == experiment.run(*job[1:])

"""The simulator's accuracy, speed and size: python -m benchmarks.simulator simgrid|scaling|large"""

import argparse
import resource
import time
from statistics import fmean

from tests.sim.oracle import ours_and_simgrids
from tests.support import tpmctl_json
from tpm.sim.experiment import Contender, Experiment
from tpm.topology import load_topology
from tpm.workload import load_workload


def transfers_on(source, duration_s, sizes):
    return load_workload(load_topology(source, 10**9), "random", duration_s, sizes, 0.5)


def timed(workload, scheme):
    began_s = time.process_time()
    run = Experiment(workload).run(Contender.parse(scheme), 0)
    return len(run.outcomes), time.process_time() - began_s


def simgrid(sizes):
    ours, theirs = ours_and_simgrids(transfers_on("fattree:8", 3, sizes), 0)
    errors = [abs(a / b - 1) for a, b in zip(ours.fct_s, theirs.fct_s, strict=True)]
    print(
        f"{len(errors):,} flows differ by {fmean(errors):.4%} on average, {max(errors):.4%} at most"
    )
    print(
        f"CPU: {ours.cpu_s:.2f} s, SimGrid {theirs.cpu_s:.2f} s: {theirs.cpu_s / ours.cpu_s:.1f}x"
    )


def scaling(sizes):
    for scheme in ("ecmp", "adaptive"):
        (few, short_s), (many, long_s) = (
            timed(transfers_on("fattree:8", duration_s, sizes), scheme) for duration_s in (2, 20)
        )
        print(f"{scheme}: {few:,} flows in {short_s:.2f} s, {many:,} in {long_s:.2f} s:", end=" ")
        print(f"{long_s / short_s:.1f}x")


def large(sizes):
    began_s = time.monotonic()
    results = tpmctl_json("sim", "fattree:32", "--schemes", "adaptive", "--jobs", 1)["results"]
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{results[0]['share_of_non_blocking']:.3f} of non-blocking, {usage.ru_maxrss >> 10} MiB")
    print(f"{time.monotonic() - began_s:.0f} s, CPU {usage.ru_utime + usage.ru_stime:.0f} s")


def main():
    benchmarks = {benchmark.__name__: benchmark for benchmark in (simgrid, scaling, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--sizes", default="lognormal:12.5,1.9", help="or a CDF file")
    arguments = parser.parse_args()
    timed(transfers_on("fattree:4", 0.2, arguments.sizes), "adaptive")  # loads the compiled code
    benchmarks[arguments.benchmark](arguments.sizes)


if __name__ == "__main__":
    main()

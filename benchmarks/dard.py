"""DARD beside ECMP under bijection traffic. As root: python -m benchmarks.dard --help"""

import argparse
from collections import Counter
from statistics import fmean

from tests.labs import lab_of
from tpm.lab.measuring import SETTLE_S, measure
from tpm.workload import load_workload


def runs_of(scheme, arguments):
    with lab_of(arguments.topology, scheme, fabric=arguments.fabric) as lab:
        workload = load_workload(lab.topology, "bijection", arguments.duration)
        seeds = range(arguments.seeds)
        return [measure(lab, workload.transfers(seed), arguments.duration, seed) for seed in seeds]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology", nargs="?", default="fattree:4")
    parser.add_argument("--fabric", default="kernel")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--duration", type=float, default=10)
    arguments = parser.parse_args()
    runs = {scheme: runs_of(scheme, arguments) for scheme in ("ecmp", "dard")}
    means_bps = {scheme: fmean(run.throughput_bps for run in runs[scheme]) for scheme in runs}
    for scheme, mean_bps in means_bps.items():
        each = ", ".join(f"{run.throughput_bps / 1e6:.1f}" for run in runs[scheme])
        print(f"{scheme}: {mean_bps / 1e6:.1f} Mbit/s ({each})")
        for note in {note for run in runs[scheme] for note in run.notes}:
            print(f"  {note}")
    print(f"dard / ecmp: {means_bps['dard'] / means_bps['ecmp']:.2f}")
    moves = Counter(outcome.moves for run in runs["dard"] for outcome in run.outcomes)
    print("flows by their number of moves:", dict(sorted(moves.items())))
    late = sum(run.settled_moves_per_s for run in runs["dard"]) * (arguments.duration - SETTLE_S)
    print(f"moves after the first {SETTLE_S:.0f} s: {late:.0f}")


if __name__ == "__main__":
    main()

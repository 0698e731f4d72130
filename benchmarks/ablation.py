"""What each of adaptive's rules is worth: python -m benchmarks.ablation [ROW ...]

Each row takes one rule out, by patching it, and runs every scenario in the simulator. A cell is the
throughput, or the mean completion time, over that of a non-blocking switch.
"""

import argparse
import random
from contextlib import ExitStack
from functools import cache
from statistics import fmean
from unittest.mock import patch

from tests.sim.runs import simulate
from tpm.errors import InputError
from tpm.schemes.host.adaptive import costs
from tpm.sim.routed import Routed


def transfers_together(seed):
    hosts = random.Random(seed).sample(range(16), 16)
    return [(f"h{hosts[n]}", f"h{hosts[n - 1]}", 1_200_000) for n in range(16)]


def no_steps(*arguments):
    yield ()


def scenarios(sizes):
    """By column: the traffic, the number of seeds, and the other options of a run."""
    lab = {"rate_bps": 10**7, "tcp_lag": True, "duration_s": 4}
    real = {"sizes": sizes, "load": 0.6, "duration_s": 2}
    return {
        "k=4": ("bijection", 10, lab),
        "k=8": ("bijection", 1, {"source": "fattree:8"}),
        "routed": ("bijection", 1, {"source": "fattree:8", "routed": Routed()}),
        "random": ("random", 10, {}),
        "3:2": ("bijection", 2, {"source": "leafspine:6,4,6"}),
        "Jellyfish": ("bijection", 2, {"source": "jellyfish:30,8,20,2"}),
        "1.2 MB": (transfers_together, 10, lab | {"routed": Routed()}),
        "sizes": ("random", 2, real),
        "slow link": ("random", 2, real | {"links": ["a0,c0=100M@0.01"]}),
    }


# By row: the scheme, and what is patched in `adaptive`.
ROWS = {
    "adaptive": ("adaptive", {}),
    "no moves without gain": ("adaptive:search_s=0", {}),
    "no forwards only": ("adaptive", {"costs.ElephantCosts.crowded": lambda *_: set()}),
    "no outer links first": ("adaptive", {"pacing._EXPLORING": 0}),
    "no making room": ("adaptive", {"costs.ElephantCosts._obstructs": lambda *_: False}),
    "no receiver query": ("adaptive", {"placement._limit_by_receiver": no_steps}),
    "no uncounted rivals": ("adaptive", {"costs._UNCOUNTED_RIVAL": 1}),
    "no fast start": ("adaptive", {"scheme._METER_S": 0.3}),
    "no home paths": ("adaptive", {"scheme.home_paths": lambda scheme, to: scheme.standby(to)}),
    "no detours": ("adaptive", {"scheme.review_new_flows": no_steps}),
    "ecmp": ("ecmp", {}),
    "letflow": ("letflow", {}),
    "best-placement": ("best-placement", {}),
}


@cache
def non_blocking(column, sizes, seed):
    return score("non-blocking", column, sizes, seed)


def score(scheme, column, sizes, seed):
    traffic, _, options = scenarios(sizes)[column]
    traffic = traffic(seed) if callable(traffic) else traffic
    run = simulate(scheme, traffic, seed=seed, **{"duration_s": 24} | options)
    times_s = [outcome.fct_s for outcome in run.outcomes if outcome.fct_s]
    return fmean(times_s) if times_s else run.throughput_bps


def cell(scheme, column, sizes):
    seeds = range(scenarios(sizes)[column][1])
    try:
        shares = [score(scheme, column, sizes, n) / non_blocking(column, sizes, n) for n in seeds]
    except InputError:  # a baseline that does not apply here
        return ""
    return f"{fmean(shares):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}")
    parser.add_argument("--sizes", default="lognormal:12.5,1.9", help="or a CDF file")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)!r}")
    columns = list(scenarios(arguments.sizes))
    print("| |", " | ".join(columns), "|\n|", " --- |" * (len(columns) + 1))
    for row in arguments.rows or ROWS:
        scheme, patches = ROWS[row]
        costs._crowding_and_harm.cache_clear()
        with ExitStack() as stack:
            for name, value in patches.items():
                stack.enter_context(patch(f"tpm.schemes.host.adaptive.{name}", value))
            cells = [cell(scheme, column, arguments.sizes) for column in columns]
        print("|", row, "|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

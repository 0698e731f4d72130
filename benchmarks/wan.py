"""Whether any plan overloads a published network that ECMP fits: python -m benchmarks.wan --help"""

import argparse
import random
import sys
from collections import Counter
from importlib.resources import files
from pathlib import Path

from tpm.schemes.controller.wan.comparison import compare
from tpm.schemes.controller.wan.ecmp import scaled_to
from tpm.topology import load_topology
from tpm.workload.demands import random_demands

TOPOHUB = Path(str(files("topohub") / "data"))
RATE_BPS = 10**10
PLANNED = ("dfsm", "tunnels", "per-flow")


def busiest_links(topology, load, seed=0):
    """Each scheme's highest utilisation, for all pairs and with propagation delays."""
    demands = scaled_to(topology, random_demands(topology, random.Random(seed)), load)
    plans = compare(topology, demands, propagation=True)
    return {plan.scheme: plan.links[0].utilisation for plan in plans}


def sweep(arguments):
    part, parts = map(int, arguments.part.split("/"))
    every = sorted(
        file for group in ("sndlib", "topozoo") for file in TOPOHUB.glob(f"{group}/*.json")
    )
    networks, overloaded = 0, Counter(dict.fromkeys(PLANNED, 0))
    for file in every[part - 1 :: parts]:
        topology = load_topology(file, RATE_BPS)
        if len(topology.switches) <= arguments.sites:
            networks += 1
            busiest = busiest_links(topology, arguments.load, arguments.seed)
            overloaded.update(scheme for scheme in PLANNED if busiest[scheme] >= 1)
            print(file.stem, *(f"{scheme} {load:.1%}" for scheme, load in busiest.items()))
    print(f"of {networks} networks, overloaded:", *(f"{s} {n}" for s, n in overloaded.items()))
    return overloaded["dfsm"] > 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--load", type=float, default=0.9, help="of ECMP's busiest link")
    parser.add_argument("--sites", type=int, default=50, help="leave out larger networks")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", default="1/1", help="2/3 is the second of three parts")
    sys.exit(sweep(parser.parse_args()))

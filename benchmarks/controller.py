"""The controller's speed. As root, but for `planning`: python -m benchmarks.controller --help"""

import argparse
import random
import time
from dataclasses import replace
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from statistics import median

from tests.labs import lab_of
from tests.manager.controller.rig import Rig, Stream, network
from tests.support import wait_until
from tpm.reproduce.reroute import LINKS
from tpm.schemes.controller.dfsm.planner import Planner
from tpm.schemes.controller.dfsm.router import Dfsm
from tpm.schemes.controller.dfsm.settings import DfsmSettings
from tpm.schemes.controller.wan.ecmp import scaled_to
from tpm.topology import load_topology
from tpm.workload.demands import random_demands


def planning(arguments):
    """All pairs of each network, with ECMP's busiest link at 90%. In seconds of CPU."""
    for file in [*arguments.files, Path(str(files("topohub") / "data/sndlib/germany50.json"))]:
        topology = load_topology(file, 10**10)
        demands = scaled_to(topology, random_demands(topology, random.Random(0)), 0.9)
        start_s = time.process_time()
        Planner(topology, demands, DfsmSettings()).plan()
        print(f"{file.stem}: {len(demands)} pairs in {time.process_time() - start_s:.2f} s")
        router = Dfsm(DfsmSettings(), random.Random(0))
        router.declare(demands)
        router.rewire(topology, topology.switches)
        start_s = time.process_time()
        router.rewire(replace(topology, links=topology.links[1:]), topology.switches)
        print(f"  around a failed link in {time.process_time() - start_s:.2f} s")


def outage(arguments):
    """The longest gap in a flow across the paper's test bed, when each of its links fails."""
    with lab_of(network(LINKS, "AF"), "reroute", fabric="ovs") as lab, (rig := Rig(lab)).scope():
        for name, fail, trials in (("down", rig.pull, 9), ("silent", rig.silence, 3)):
            gaps_s = [_gap_s(rig, fail, trial % 3) for trial in range(trials)]
            print(f"{name}: median {median(gaps_s):.2f} s, worst {max(gaps_s):.2f} s of {trials}")


def _gap_s(rig, fail, hop):
    rig.settle()
    with rig.scope():
        stream = Stream(rig, "a", "f", 250_000)
        route = wait_until(stream.route)
        stream.arrives()
        fail(*route[hop : hop + 2])
        wait_until(lambda: route[hop : hop + 2] not in stream.route())
        stream.arrives()
        return max(later - earlier for earlier, later in pairwise(stream.arrivals_s))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=(jobs := {"planning": planning, "outage": outage}))
    parser.add_argument("files", nargs="*", type=Path, help="networks to plan besides germany50")
    arguments = parser.parse_args()
    jobs[arguments.what](arguments)

"""The same flows and paths through our simulator and through SimGrid."""

import json
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from tpm.schemes.paths import TopologyPaths
from tpm.sim.clock import Delays
from tpm.sim.experiment import Contender
from tpm.sim.simulation import Simulation

SYSTEM_PYTHON = "/usr/bin/python3"


class Replay(NamedTuple):
    fct_s: list[float]
    cpu_s: float


def has_simgrid():
    command = [SYSTEM_PYTHON, "-c", "import simgrid"]
    return (
        Path(SYSTEM_PYTHON).exists() and not subprocess.run(command, capture_output=True).returncode
    )


def ours_and_simgrids(workload, seed):
    topology, transfers = workload.topology, workload.transfers(seed)
    simulation = Simulation(
        topology,
        Contender.parse("ecmp").create(
            [TopologyPaths(topology, host) for host in topology.hosts], seed
        ),
        Delays(),
        seed,
    )
    network, routes = simulation.network, []
    start = network.start

    def recording_start(route, size_bytes, now_s):
        routes.append(route)
        return start(route, size_bytes, now_s)

    network.start = recording_start
    began_s = time.process_time()
    run = simulation.run("ecmp", transfers, workload.duration_s)
    ours = Replay([outcome.fct_s for outcome in run.outcomes], time.process_time() - began_s)

    flows = [(t.start_s, t.size_bytes, r.tolist()) for t, r in zip(transfers, routes, strict=True)]
    replay = subprocess.run(
        [SYSTEM_PYTHON, Path(__file__).with_name("simgrid_replay.py")],
        input=json.dumps({"rates_bps": network.rates_bps, "flows": flows}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return ours, Replay(**json.loads(replay.stdout))

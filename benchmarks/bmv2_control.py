"""tpm-manager and 20 real BMv2 switches. As root: python -m benchmarks.bmv2_control"""

import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support import wait_until
from tests.switches.rig import Rig, cabled
from tests.switches.testbed import Bmv2Switches
from tpm.switches.settings import Tuning
from tpm.topology import load_topology, shortest_paths
from tpm.wire import encapsulate

TOPOLOGY = load_topology("fattree:4", 4_000_000)
PATH = shortest_paths(TOPOLOGY, "h0").nth("h15", 0)
CORE = PATH.nodes[3]
FRAMES_PER_S = 200


def manager(rig):
    return [sys.executable, "-m", "tpm.manager", "p4", rig.switches.file]


def time_once(rig):
    start = time.monotonic()
    result = subprocess.run([*manager(rig), "--once"], capture_output=True, text=True, check=False)
    return time.monotonic() - start, result


@contextmanager
def serving(rig):
    process = subprocess.Popen(manager(rig), stderr=subprocess.PIPE)
    try:
        served = (line for line in process.stderr if line.startswith(b"INFO"))
        for _ in TOPOLOGY.switches:
            next(served)
        yield
    finally:
        process.kill()
        process.communicate()


class Traffic(threading.Thread):
    """A steady stream across the fabric, for as long as its `with` block."""

    def __init__(self, rig):
        super().__init__()
        self._rig, self._ending = rig, threading.Event()
        self.sent, self.arrivals_s = 0, []

    def run(self):
        rig = self._rig
        frame = bytes(encapsulate(bytes(1000), rig.mac("h0"), rig.mac("h15"), PATH.ports[1:]))
        while not self._ending.wait(1 / FRAMES_PER_S):
            rig.send("h0", frame)
            self.sent += 1
            self.arrivals_s += [time.monotonic() for _ in rig.receive()]
        while late := rig.receive(timeout_s=0.2):
            self.arrivals_s += [time.monotonic() for _ in late]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        self.join()


def restart_switch(rig, traffic):
    rig.switches.kill(CORE)
    time.sleep(1)
    lost_from = len(traffic.arrivals_s)
    rig.switches.start(CORE)
    listening_s = time.monotonic()
    return wait_until(lambda: traffic.arrivals_s[lost_from:])[0] - listening_s


def measure(rig):
    elapsed_s, result = time_once(rig)
    loaded = result.stdout.count("loaded the pipeline")
    print(f"loaded {loaded} switches in {elapsed_s:.2f} s, with the manager's start")

    with Traffic(rig) as traffic:
        for _ in range(3):
            with serving(rig):
                time.sleep(0.3)
    lost = traffic.sent - len(traffic.arrivals_s)
    print(f"manager started and killed 3 times: {lost} of {traffic.sent} frames lost")

    with serving(rig), Traffic(rig) as traffic:
        delays_s = [restart_switch(rig, traffic) for _ in range(5)]
    print(f"switch killed and started 5 times: forwarded {max(delays_s):.2f} s after listening")

    rig.switches.processes[CORE].send_signal(signal.SIGSTOP)
    elapsed_s, result = time_once(rig)
    served = len(result.stdout.splitlines())
    print(f"{served} served, and after {elapsed_s:.2f} s:{result.stderr.splitlines()[-1]}")


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as directory,
        cabled(TOPOLOGY) as namespace,
        Bmv2Switches(TOPOLOGY, namespace, Path(directory), Tuning()) as switches,
        Rig(TOPOLOGY, namespace, switches) as rig,
    ):
        measure(rig)

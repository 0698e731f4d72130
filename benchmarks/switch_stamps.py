"""How true the stamps of both switches are. As root: python -m benchmarks.switch_stamps"""

import random
import shutil
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.switches.rig import Rig, cabled, interfaces
from tests.switches.testbed import Bmv2Switches
from tpm.switches import bmv2
from tpm.switches.kernel import KernelSwitches
from tpm.switches.settings import Tuning
from tpm.topology import load_topology
from tpm.wire import Template, encapsulate
from tpm.wire.format import OVERHEAD_BYTES, Locator

RATE_BPS = 4_000_000
FRAME_BYTES = 1514
STAR = load_topology("star:2", RATE_BPS)
H0, H1 = (Locator.of(STAR, host).mac for host in STAR.hosts)
QUERY = Template.query(H0, [], [1], [0])


def state(rig):
    return rig.ask("h0", QUERY).answers[0]


def seconds_until(condition):
    start = time.monotonic()
    while not condition():
        time.sleep(0.002)
    return time.monotonic() - start


def load(rig, share, duration_s=2.0, settling_s=0.4):
    frame = bytes(encapsulate(bytes(FRAME_BYTES - OVERHEAD_BYTES), H0, H1, [1]))
    stamps, sent, start = [], 0, time.monotonic()
    while (elapsed_s := time.monotonic() - start) < duration_s:
        while sent * FRAME_BYTES * 8 < elapsed_s * share * RATE_BPS:
            rig.send("h0", frame)
            sent += 1
        if elapsed_s > settling_s + 0.02 * len(stamps):
            stamps.append(state(rig))
        time.sleep(0.001)
    rest_s = seconds_until(lambda: state(rig)[3:5] == (0, 0))
    percents = [round(stamp.utilisation * 100) for stamp in stamps]
    print(
        f"  offered {share:4.0%}: {len(stamps)} stamps of {min(percents)} to {max(percents)}%, "
        f"queue up to {max(stamp.queue_bytes for stamp in stamps)} bytes, 0 after {rest_s:.2f} s"
    )


def count_elephants(rig, size, rng, trials=4):
    """Elephants of random senders and ids, which the hash spreads no better than chance."""
    counts, rests_s = [], []
    for _ in range(trials):
        frames = [
            bytes(encapsulate(b"", source.mac, H1, [1], elephant=1, flow_id=rng.getrandbits(16)))
            for source in (Locator.unpack(rng.getrandbits(12)) for _ in range(size))
        ]
        for sent, frame in enumerate(frames, 1):
            rig.send("h0", frame)
            if sent % 16 == 0:  # wait for the switch, as BMv2 buffers little
                state(rig)
        counts.append(state(rig).elephants)
        rests_s.append(seconds_until(lambda: state(rig).elephants == 0))
    print(f"  {size} elephants: counted {counts}, forgotten after {max(rests_s):.2f} s at most")


def measure(target):
    with ExitStack() as stack:
        namespace = stack.enter_context(cabled(STAR))
        if target == "kernel":
            switches = KernelSwitches.load(STAR, namespace, interfaces(STAR), Tuning())
        else:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            switches = stack.enter_context(Bmv2Switches(STAR, namespace, directory, Tuning()))
            switches.program()
        rig = stack.enter_context(Rig(STAR, namespace, switches))
        print(target)
        for share in (0.2, 0.5, 0.9, 1.5):
            load(rig, share)
        for size in (16, 256, 1024):
            count_elephants(rig, size, random.Random(size))


if __name__ == "__main__":
    measure("kernel")
    if shutil.which(bmv2.PROGRAM):
        measure("bmv2")

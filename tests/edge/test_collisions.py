"""Two TCP elephants that share a link are parted, and then carry more than that link could."""

import contextlib
import time

import pytest

from tests.edge.faults import dropping, flows_of, listed, sending
from tests.labs import lab_of
from tests.support import needs_root, wait_until
from tpm.workload import Transfer

pytestmark = needs_root

RATE_BPS = 4_000_000


@pytest.mark.parametrize("scheme", ["adaptive", "pflbs"])
def test_a_forced_collision_is_resolved(scheme):
    def spines():
        flows = [flow for host in ("h0", "h1") for flow in flows_of(lab, host, "tcp")]
        return sorted(flow["path"][2] for flow in flows if flow["elephant"])

    def goodput_bps():
        start_s, before = time.monotonic(), load.delivered_bytes
        wait_until(lambda: load.delivered_bytes - before > RATE_BPS / 4)
        return 8 * (load.delivered_bytes - before) / (time.monotonic() - start_s)

    with (
        lab_of("leafspine:2,2,2", scheme, rate_bps=RATE_BPS) as lab,
        contextlib.ExitStack() as stack,
    ):
        # Flows that start while one spine is out of use must both take the other.
        with dropping(lab, ("l0", "s1")):
            wait_until(lambda: all(listed(lab)))
            load = stack.enter_context(sending(lab, [Transfer("h0", "h2"), Transfer("h1", "h3")]))
            wait_until(lambda: spines() == ["s0", "s0"])
            wait_until(lambda: goodput_bps() < RATE_BPS)
        wait_until(lambda: spines() == ["s0", "s1"])
        wait_until(lambda: goodput_bps() > 1.5 * RATE_BPS)

"""The baselines are given every chance: all paths, and all subflows."""

from pathlib import Path

import pytest

from tests.labs import lab_of
from tests.support import needs_root, wait_until
from tpm.lab.fabrics.base import fabric_of
from tpm.lab.fabrics.mptcp import SUBFLOWS
from tpm.lab.links import sent_bytes
from tpm.lab.load import Load
from tpm.lab.processes import run
from tpm.topology import Port
from tpm.workload import Transfer

pytestmark = needs_root


def test_linux_ecmp_uses_every_core():
    with lab_of("fattree:4", "linux-ecmp") as lab:
        before = sent_bytes(lab)
        with Load(lab, [Transfer("h0", "h15", 10_000)] * 40, seed=0) as load:
            load.run_until(60)
        after = sent_bytes(lab)
    assert load.delivered_bytes == 400_000
    assert all(after[port] - before[port] > 10_000 for port in (Port(f"c{n}", 3) for n in range(4)))


@pytest.mark.skipif(not Path("/proc/sys/net/mptcp").exists(), reason="no Multipath TCP")
def test_mptcp_opens_all_of_its_subflows():
    with (
        lab_of("leafspine:2,2,1", "mptcp") as lab,
        Load(lab, [Transfer("h0", "h1")], 0, fabric_of(lab).socket_protocol) as load,
    ):

        def subflows():
            load.run_until(load.now_s + 0.1)
            return run(["ss", "-Htn", "state", "established"], lab.tenant_namespace("h0")).count(
                "\n"
            )

        wait_until(lambda: subflows() == SUBFLOWS)

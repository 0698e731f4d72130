import json
import subprocess
import sys

import pytest

from tests.support import needs_root, wait_until
from tests.switches.rig import Rig, cabled, interfaces
from tpm.ebpf import clang
from tpm.errors import SetupError, TpmError
from tpm.switches.kernel import KernelSwitches
from tpm.switches.settings import Tuning
from tpm.topology import Port, load_topology

pytestmark = needs_root

STAR = load_topology("star:2", 10**7)
LOAD = """
import json, sys
from tpm.switches.kernel import KernelSwitches, Port, Tuning
from tpm.topology import load_topology
ports = {Port("s0", n): f"s0-{n}" for n in (0, 1)}
switches = KernelSwitches.load(load_topology("star:2", 10**7), sys.argv[1], ports, Tuning())
print(json.dumps(switches.handle))
"""


def is_gone(handle):
    try:
        KernelSwitches.reopen(STAR, handle)
    except TpmError as error:
        return "no longer loaded" in str(error)
    return False


def test_the_switch_outlives_its_loader_and_goes_with_its_namespace():
    with cabled(STAR) as namespace:
        handle = json.loads(subprocess.check_output([sys.executable, "-c", LOAD, namespace]))
        with Rig(STAR, namespace, KernelSwitches.reopen(STAR, handle)) as rig:
            rig.switches.set_rate(Port("s0", 0), 5 * 10**6)
            assert rig.probe("h0", [0])[0].rate_bps == 5 * 10**6
            assert rig.switches.counters("s0").sent == {0: (1, 46), 1: (0, 0)}
    del rig
    wait_until(lambda: is_gone(handle))


def test_a_missing_interface_is_named():
    with cabled(STAR) as namespace, pytest.raises(TpmError, match="no interface 'absent'"):
        KernelSwitches.load(STAR, namespace, interfaces(STAR) | {("s0", 1): "absent"}, Tuning())


def test_compiled_code_is_cached_only_where_nobody_else_can_write(tmp_path, monkeypatch):
    cache = tmp_path / "cache"
    monkeypatch.setattr(clang, "CACHE", cache)
    code = clang.compile_program("switch")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert clang.compile_program("switch") == code
    cache.chmod(0o777)
    with pytest.raises(SetupError, match="install clang"):
        clang.compile_program("switch")

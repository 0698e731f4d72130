"""The package as users install it, outside the checkout. It borrows our dependencies."""

import json
import os
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.labs import unique_name
from tests.support import CHECKOUT, needs_root

pytestmark = needs_root


def run(*command, **options):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    result = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=False, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_a_lab(tmp_path, source):
    pip = [sys.executable, "-m", "pip", "--isolated"]
    if source == "git" and not (CHECKOUT / ".git").exists():
        pytest.skip("this copy of the source is no git repository")
    origin = CHECKOUT if source == "wheel" else f"git+{CHECKOUT.as_uri()}"
    run(*pip, "wheel", "--no-index", "--no-deps", "--no-build-isolation", "-w", tmp_path, origin)
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    python, tpmctl = home / "bin/python", home / "bin/tpmctl"
    run(*pip, "--python", python, "install", "--no-index", "--no-deps", *tmp_path.glob("*.whl"))
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert str(home) in run(python, "-c", "import tpm; print(tpm.__file__)", cwd=tmp_path)

    assert (packages / "tpm/shipped/bpf/overlay/overlay.o").read_bytes().startswith(b"\x7fELF")

    if source == "wheel":
        name = "--name", unique_name()
        try:
            status = json.loads(run(tpmctl, "lab", "up", "star:2", *name, "--json", cwd=tmp_path))
            assert all(host["agent_pid"] for host in status["hosts"])
        finally:
            run(tpmctl, "lab", "down", *name)
    else:
        options = "--schemes", "ecmp", "--traffic", "stride:1", "--duration", "1", "--json"
        report = json.loads(run(tpmctl, "bench", "star:2", *options, cwd=tmp_path))
        assert report["results"][0]["throughput_bps"] > 0

import hashlib
import json
import shutil
import subprocess
import sys

import pytest

from tests.pages import assert_shown, blocks, run_shell
from tests.support import CHECKOUT, needs_root
from tests.switches.testbed import needs_bmv2
from tpm.errors import SetupError
from tpm.switches import bmv2


def test_the_compiled_pipeline_is_that_of_the_present_source():
    lines = (CHECKOUT / "bmv2/sources.sha256").read_text().splitlines()
    present = [
        f"{hashlib.sha256(file.read_bytes()).hexdigest()}  p4src/{file.name}"
        for file in sorted(CHECKOUT.glob("p4src/*.p4"))
    ]
    assert lines == present, "p4src/ has changed; run make p4"


def test_the_compiled_pipeline_names_its_sources_by_relative_paths():
    files = set()

    def note(fields):
        files.update(fields[key] for key in ("filename", "program") if key in fields)

    json.loads((CHECKOUT / "bmv2/switch.json").read_text(), object_hook=note)
    assert files
    assert all(name.startswith("p4src/") and (CHECKOUT / name).exists() for name in files)


@pytest.mark.skipif(not shutil.which("p4c"), reason="p4c is not on PATH")
def test_the_program_compiles_without_a_warning(tmp_path):
    for folder in ("p4src", "scripts"):
        shutil.copytree(CHECKOUT / folder, tmp_path / folder)
    (tmp_path / "bmv2").mkdir()
    result = subprocess.run([tmp_path / "scripts/build-p4"], capture_output=True, check=False)
    assert (result.returncode, result.stderr) == (0, b"")
    assert (tmp_path / "bmv2/switch.json").exists()


def test_a_missing_compiler_or_switch_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    command = [sys.executable, CHECKOUT / "scripts/build-p4"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert "p4c is not on PATH; install" in result.stderr
    with pytest.raises(SetupError, match="simple_switch_grpc is not on PATH; install"):
        bmv2.find_program()


def test_a_build_with_thrift_and_nanomsg_gets_a_port_and_a_path_of_its_own(tmp_path, monkeypatch):
    program = tmp_path / bmv2.PROGRAM
    program.write_text("#!/bin/sh\necho --device-id --thrift-port --notifications-addr\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    line = " ".join(bmv2.command("127.0.0.1:50054", 3, {0: "eth0"}, tmp_path))
    assert f"--thrift-port 9093 --notifications-addr ipc://{tmp_path}/bmv2-3.ipc -- " in line


@needs_root
@needs_bmv2
def test_the_walk_through_leads_to_a_first_probe():
    page = "bmv2/README.md"
    apart = ["unshare", "--net", "--pid", "--kill-child"]
    printed = run_shell("".join(blocks(page, "sh")), *apart)
    assert_shown(page, printed, varying=r"[\d.]+ ms")
    assert "s1 port 1: sent 1 frames, 126 bytes" in printed

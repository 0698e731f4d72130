import asyncio
import json
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import pytest

from tests.support import needs_root, wait_until
from tests.switches.rig import Rig, cabled
from tests.switches.testbed import Bmv2Switches, needs_bmv2, needs_extra
from tpm.switches.settings import Tuning
from tpm.topology import Control, dump_topology, load_topology
from tpm.wire import Template

MANAGER = [sys.executable, "-m", "tpm.manager"]
TOPOLOGY = load_topology("leafspine:2,1,1", 10**7)
ACROSS = [1, 1, 0]


@pytest.fixture
def rig(tmp_path):
    with (
        cabled(TOPOLOGY) as namespace,
        Bmv2Switches(TOPOLOGY, namespace, tmp_path, Tuning()) as switches,
        Rig(TOPOLOGY, namespace, switches) as rig,
    ):
        yield rig


def manager(*arguments, status=0):
    result = subprocess.run([*MANAGER, *arguments], capture_output=True, text=True, check=False)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result


@contextmanager
def serving(file):
    """Run the manager until it has seen to every switch, and yield it with a reader of its log."""
    log = file.with_suffix(".log")
    with log.open("w") as stream:
        process = subprocess.Popen([*MANAGER, "p4", file], stderr=stream)
    try:
        wait_until(lambda: log.read_text().count("INFO") == len(TOPOLOGY.switches))
        yield process, log.read_text
        process.terminate()
        assert process.wait(20) == 0
        assert "Traceback" not in log.read_text()
    finally:
        process.kill()
        process.wait()


def crosses(rig):
    rig.send("h0", Template.probe(rig.mac("h0"), ACROSS).frame(0))
    return rig.receive(timeout_s=0.1)


@needs_root
@needs_bmv2
def test_a_switch_that_starts_again_is_programmed_again(rig):
    with serving(rig.switches.file) as (_, log):
        assert rig.probe("h0", ACROSS)
        rig.switches.kill("s0")
        wait_until(lambda: "WARNING s0" in log())
        rig.switches.start("s0")
        wait_until(lambda: crosses(rig))
        wait_until(lambda: log().count("loaded the pipeline") == 4)


@needs_root
@needs_bmv2
def test_starting_the_manager_again_loses_no_frame_and_no_count(rig):
    rig.switches.program()
    sent = 0
    process = subprocess.Popen(
        [*MANAGER, "p4", rig.switches.file, "--once"], stdout=subprocess.PIPE
    )
    while process.poll() is None:
        sent += bool(rig.probe("h0", ACROSS))
    assert process.communicate()[0].count(b"already programmed") == 3
    spine = json.loads(manager("counters", rig.switches.file, "--json").stdout)["switches"][2]
    assert spine["sent"][1]["frames"] == sent > 0


@needs_root
@needs_bmv2
def test_a_reload_sends_only_the_difference_and_a_bad_one_changes_nothing(rig):
    file, topology = rig.switches.file, rig.switches.topology
    with serving(file) as (process, log):
        file.write_text("version: 99")
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: "keeping the old topology" in log())
        links = (replace(topology.links[0], rate_bps=10**6), *topology.links[1:])
        file.write_text(dump_topology(replace(topology, links=links)))
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: "changed 1 entries" in log())
        assert rig.probe("h0", [0])[0].rate_bps == 10**6


@needs_root
@needs_bmv2
def test_entries_that_the_topology_no_longer_has_are_removed(rig):
    topology = rig.switches.topology
    rig.switches.program()
    rig.switches.program(
        replace(topology, hosts=("h0",), links=topology.links[:1] + topology.links[2:])
    )
    crosses(rig)
    wait_until(lambda: rig.switches.counters("l1").dropped["no_such_port"] == 1)


@needs_root
@needs_bmv2
@pytest.mark.parametrize("election_id", [1, 7])
def test_a_frozen_switch_and_a_taken_one_are_named_and_the_third_is_served(
    rig, monkeypatch, election_id
):
    from tpm.switches import p4runtime

    async def beside_another_client():
        control = rig.switches.topology.control["l1"]
        async with p4runtime.connect(control.grpc, control.device_id) as session:
            await session.take_control()
            return await asyncio.to_thread(manager, "p4", rig.switches.file, "--once", status=1)

    monkeypatch.setattr(p4runtime, "_FIRST_ELECTION_ID", election_id)
    if election_id == 1:
        rig.switches.processes["s0"].send_signal(signal.SIGSTOP)
    else:
        rig.switches.kill("s0")
    result = asyncio.run(beside_another_client())
    taken, silent = result.stderr.splitlines()[-2:]
    assert taken.startswith("  l1 (unix:")
    assert "another P4Runtime client controls it" in taken
    assert silent.startswith("  s0 (unix:")
    assert ("did not answer" if election_id == 1 else "unreachable") in silent
    assert rig.probe("h0", [0])


@needs_extra
def test_a_topology_without_addresses_is_refused():
    assert "e0 has no gRPC address" in manager("p4", "fattree:4", status=2).stderr


def test_a_missing_extra_is_named():
    code = "import sys; sys.modules['grpc'] = None; from tpm.manager.main import main; main()"
    command = [sys.executable, "-c", code, "p4", "fattree:4"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert "pip install '.[bmv2]'" in result.stderr


@needs_extra
def test_a_service_manager_is_told_of_readiness_although_no_switch_is_up(tmp_path, monkeypatch):
    control = {name: Control(f"unix:{tmp_path}/{name}") for name in TOPOLOGY.switches}
    file = tmp_path / "topology.yaml"
    file.write_text(dump_topology(replace(TOPOLOGY, control=control)))
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        with subprocess.Popen([*MANAGER, "p4", file]) as process:
            try:
                assert systemd.recv(100) == b"READY=1\nSTATUS=serving 3 switches"
            finally:
                process.terminate()
    assert process.returncode == 0

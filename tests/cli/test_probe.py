import json
import signal
import subprocess

import pytest

from tests.support import TPMCTL, needs_root, tpmctl, wait_until
from tests.switches.rig import cabled, interfaces
from tpm.switches.kernel import KernelSwitches
from tpm.switches.settings import Tuning
from tpm.topology import load_topology
from tpm.wire.capture import read_capture

SOURCE = "leafspine:2,2,1"
TOPOLOGY = load_topology(SOURCE, 10**7)
FROM_H0 = ["--topology", SOURCE, "--from", "h0", "--interface", "h0-0"]


@pytest.fixture
def namespace():
    with cabled(TOPOLOGY) as namespace:
        KernelSwitches.load(TOPOLOGY, namespace, interfaces(TOPOLOGY), Tuning())
        yield namespace


def command(namespace, *arguments):
    return ["ip", "netns", "exec", namespace, *TPMCTL, "probe", *map(str, arguments)]


def probe(namespace, *arguments, status=0):
    result = subprocess.run(command(namespace, *arguments), capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    return result


@needs_root
def test_every_path_is_probed_in_every_round_and_written_to_a_capture(namespace, tmp_path):
    options = ["--count", 2, "--interval", 0, "--pcap", tmp_path / "probes.pcap", "--json"]
    report = json.loads(probe(namespace, "h1", *FROM_H0, "--timeout", 30, *options).stdout)
    assert (report["sent"], report["lost"]) == (4, 0)
    for each, spine in zip(report["probes"], ["s0", "s1"] * 2, strict=True):
        assert [hop["switch"] for hop in each["hops"]] == ["l0", spine, "l1", "l1", spine, "l0"]
        assert [hop["to"] for hop in each["hops"] if hop["asked"]] == ["h1"]
        assert {hop["rate_bps"] for hop in each["hops"]} == {10**7}
        assert each["round_trip_s"] > 0
    assert len(list(read_capture(tmp_path / "probes.pcap"))) == 8


@needs_root
def test_a_switch_is_asked_about_all_its_ports_from_an_agents_file(namespace, tmp_path):
    file = tmp_path / "agent.toml"
    file.write_text(f'version = 1\nhost = "h0"\ntopology = "{SOURCE}"\nbridge.uplink = "h0-0"\n')
    lines = probe(namespace, "s1", "--config", file, "--timeout", 30).stdout.splitlines()
    assert lines[0].startswith("path 0: h0 > l0 > s1: round trip")
    assert [line.strip() for line in lines if "asks" in line] == [
        f"asks s1 port {n} to l{n}: 0% of 10 Mbit/s, queue 0 bytes, 0 elephants" for n in (0, 1)
    ]


@needs_root
def test_a_dead_path_is_shown_as_such_beside_a_live_one(namespace):
    subprocess.run(["ip", "-n", namespace, "link", "set", "s0-1", "down"], check=True)
    lines = probe(namespace, "h1", *FROM_H0, status=1).stdout.splitlines()
    assert lines[0] == "path 0: h0 > l0 > s0 > l1 > h1: no reply"
    assert "round trip" in lines[1]
    assert lines[-1] == "2 sent, 1 lost"


@needs_root
def test_an_endless_run_sums_up_when_it_is_stopped(namespace, tmp_path):
    output = tmp_path / "output"
    arguments = ["h1", *FROM_H0, "--path", 1, "--count", 0, "--interval", 0.01, "--timeout", 30]
    with output.open("w") as stream:
        process = subprocess.Popen(command(namespace, *arguments), stdout=stream)
    try:
        wait_until(lambda: output.read_text().count("path 1:") > 2)
    finally:
        process.send_signal(signal.SIGTERM)
    assert process.wait(20) == 0
    assert output.read_text().endswith("sent, 0 lost\n")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["h9", *FROM_H0], "unknown host or switch 'h9'"),
        (["h0", *FROM_H0], "h0 is the sender"),
        (["h1", *FROM_H0, "--path", 2], "from 0 to 1 for h1"),
        (["h1", "--topology", SOURCE], "goes with --from and --interface"),
    ],
)
def test_a_wrong_argument_is_named(arguments, complaint):
    assert complaint in tpmctl("probe", *arguments, status=2).stderr


@needs_root
def test_a_missing_interface_is_named(namespace):
    assert "no interface 'eth9'" in probe(namespace, "h1", *FROM_H0[:-1], "eth9", status=2).stderr

"""`tpmctl lab` as a user runs it."""

import json
import signal
import subprocess
from pathlib import Path

import pytest

from tests.labs import ping, unique_name
from tests.support import TPMCTL, needs_root, tpmctl, tpmctl_json, wait_until
from tpm.lab.lab import LABS, Lab, read_record
from tpm.lab.processes import Process, owned_by, run

pytestmark = needs_root

SMALL = "leafspine:2,1,1"


@pytest.fixture
def name(monkeypatch):
    monkeypatch.setenv("TPM_LAB", name := unique_name())
    yield name
    tpmctl("lab", "down")


def assert_nothing_is_left(name, owner):
    assert owned_by(owner) == []
    assert not list(Path("/run/netns").glob(f"tpm-{name}-*"))
    assert not (LABS / name).exists()


def answered(lab, count=1):
    command = ["ping", "-c", str(count), "-i", "0.01", "-W", "1", lab.tenant_address("h1")]
    words = ["ip", "netns", "exec", lab.tenant_namespace("h0"), *command]
    return subprocess.run(words, capture_output=True, check=False).stdout.count(b"bytes from")


def test_a_lab_comes_up_obeys_and_leaves_nothing_behind(name):
    tpmctl("lab", "up", SMALL, "--scheme", "ecmp", "--rate", "20M")
    lab, status = Lab.open(name), tpmctl_json("lab", "status")
    first, second = status["hosts"]
    assert [link["rate_bps"] for link in status["links"]] == [20_000_000] * 4
    ping(first["tenant_namespace"], second["tenant_address"])
    assert "is up" in tpmctl("lab", "up", SMALL, status=2).stderr

    its = json.loads(tpmctl("lab", "exec", "h0", "--", "tpmctl", "status", "--json").stdout)
    assert (its["host"], its["pid"]) == ("h0", first["agent_pid"])
    assert "uplink0" in tpmctl("lab", "exec", "h1", "--", "ovs-vsctl", "show").stdout
    assert "10.0.0.2/" in tpmctl("lab", "exec", "h1", "--tenant", "--", "ip", "address").stdout
    tpmctl("lab", "exec", "s0", "--", "sh", "-c", "exit 7", status=7)
    tpmctl("lab", "exec", "h0", "--", "sh", "-c", "setsid sleep 1000 >&- 2>&- &")

    tpmctl("lab", "agent", "h0", "stop")
    assert Process.find(first["agent_pid"]) is None
    assert tpmctl_json("lab", "status")["hosts"][0]["agent_pid"] is None
    tpmctl("lab", "agent", "h0", "start")
    assert tpmctl_json("lab", "status")["hosts"][0]["agent_pid"]

    for fault in (["down"], ["blackhole"], ["blackhole", "--one-way"]):
        tpmctl("lab", "link", "l0", "s0", *fault)
        assert not answered(lab)
        tpmctl("lab", "link", "l0", "s0", "up")
        wait_until(lambda: answered(lab))
    tpmctl("lab", "link", "l0", "s0", "--loss", "0.5", "--one-way")
    assert 10 < answered(lab, 100) < 90
    tpmctl("lab", "link", "s0", "l0", "--rate", "5M")
    assert sorted(link["rate_bps"] for link in tpmctl_json("lab", "status")["links"])[0] == 5e6
    assert "rate 5Mbit" in run(["tc", "class", "show", "dev", "s0p1"], lab.fabric_namespace)
    assert "no link joins" in tpmctl("lab", "link", "l0", "l1", "down", status=2).stderr

    bystander = subprocess.Popen(
        ["ip", "netns", "exec", first["tenant_namespace"], "sleep", "1000"]
    )
    try:
        tpmctl("lab", "down")
        assert bystander.poll() is None
    finally:
        bystander.kill()
        bystander.wait()
    assert_nothing_is_left(name, lab.owner)
    assert "no lab named" in tpmctl("lab", "status", status=2).stderr


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_lab_up_leaves_nothing_behind(name, interruption):
    def heed_interrupts():  # a shell's background jobs inherit SIGINT as ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [*TPMCTL, "lab", "up", "leafspine:2,1,2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=heed_interrupts) as up:
        owner = wait_until(lambda: read_record(name))["owner"]
        wait_until(lambda: owned_by(owner))
        up.send_signal(interruption)
        assert b"Traceback" not in up.stderr.read()
    assert up.returncode
    if interruption == signal.SIGKILL:
        tpmctl("lab", "down")
    assert_nothing_is_left(name, owner)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--rate", "fast"], "'fast' is not a rate"),
        (["--mtu", "100"], "give --mtu between 614 and 9216"),
        (["--scheme", "best"], "unknown scheme 'best'"),
        (["--scheme", "pflbs:period_s=0"], "period_s"),
        (["--fabric", "paper"], "unknown fabric 'paper'"),
        (["--name", "../up"], "cannot name a lab"),
    ],
)
def test_bad_options_are_refused_before_anything_is_built(name, arguments, complaint):
    assert complaint in tpmctl("lab", "up", SMALL, *arguments, status=2).stderr
    assert not (LABS / name).exists()


def test_without_root_one_sentence_says_what_to_do():
    command = ["unshare", "--user", *TPMCTL, "lab", "up", SMALL]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert result.stderr.endswith("run this with sudo\n")
    assert result.stderr.count("\n") == 1

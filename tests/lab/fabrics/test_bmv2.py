import json
import signal
import socket

import pytest

from tests.labs import connected, lab_of, ping, socket_in
from tests.support import needs_root, tpmctl, tpmctl_json, wait_until
from tests.switches.testbed import needs_bmv2
from tpm.lab.processes import run
from tpm.switches import bmv2


@pytest.fixture(scope="module")
def lab():
    with lab_of("leafspine:2,1,1", "pflbs", fabric="bmv2") as lab:
        yield lab


def uplink_of_l0(lab):
    report = tpmctl_json("probe", "l0", "--from", "h0", "--name", lab.name, "--timeout", 30)
    return report["probes"][0]["hops"][1]


@needs_root
@needs_bmv2
class TestRunning:
    def test_tenants_exchange_jumbo_frames(self, lab):
        ends = map(lab.tenant_namespace, ("h0", "h1"))
        message = bytes(range(256)) * 200
        with connected(*ends, lab.tenant_address("h1")) as (near, far):
            assert near.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) > 8000
            near.sendall(message)
            with far.makefile("rb") as stream:
                assert stream.read(len(message)) == message

    def test_switches_listen_on_loopback(self, lab):
        lines = run(["ss", "-Hltn", "sport", "ge", "20000"], lab.fabric_namespace).splitlines()
        assert len(lines) == 3
        assert all("127.0.0.1" in line.split()[3] for line in lines)

    def test_a_slowed_link_is_metered_at_its_new_rate_and_its_queue_fills(self, lab):
        """A switch that is stalled by the queue could neither fill it nor answer meanwhile."""
        tpmctl("lab", "link", "l0", "s0", "--rate", "100k", "--name", lab.name)
        wait_until(lambda: uplink_of_l0(lab)["rate_bps"] == 100_000)

        def is_full():
            for _ in range(10):
                sender.sendto(bytes(8900), (lab.tenant_address("h1"), 9))
            queues = json.loads(run(show, lab.fabric_namespace))
            return any(queue["drops"] for queue in queues if queue["kind"] == "bfifo")

        show = ["tc", "-s", "-j", "qdisc", "show", "dev", "s0p1"]
        with socket_in(lab.tenant_namespace("h0"), kind=socket.SOCK_DGRAM) as sender:
            wait_until(is_full)
        assert uplink_of_l0(lab)["queue_bytes"] > 0
        tpmctl("lab", "link", "l0", "s0", "--rate", "4M", "--name", lab.name)

    def test_a_killed_switch_forwards_again_once_it_is_started(self, lab):
        spine = lab.daemon(bmv2.PROGRAM, "s0")
        spine.stop(signal.SIGKILL)
        spine.resume()
        ping(lab.tenant_namespace("h0"), lab.tenant_address("h1"))


def test_a_missing_switch_program_is_named_before_anything_is_built(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    result = tpmctl("lab", "up", "star:2", "--fabric", "bmv2", status=2)
    assert "simple_switch_grpc is not on PATH; install BMv2" in result.stderr

"""Running programs show what the release's showed, and its agent works beside today's."""

import os
import sys
import time

import pytest

from tests.compatibility import surface
from tests.compatibility.release import COMMIT, RECORDED, recorded, unpack
from tests.labs import Tenant, connected
from tests.support import needs_root, wait_until
from tests.switches.testbed import needs_bmv2
from tpm.lab.hosts import Host
from tpm.lab.lab import Lab
from tpm.lab.processes import run

pytestmark = needs_root

RELEASED_AGENT = "from tpm.edge.main import main; main()"  # today's code has no such module


@pytest.fixture(scope="module", params=["adaptive", "tpm"])
def status(request):
    with surface.busy_lab(request.param) as lab:
        yield lab


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack(tmp_path_factory.mktemp("release")) or pytest.skip(f"this clone lacks {COMMIT}")


def assert_all_is_shown(kind, lab):
    """Some keys appear only once there is an elephant, or a probe has come back."""
    expected = recorded("live")[kind]
    assert set(expected.pop("tpmctl lab up")) - surface.keys(lab) == set()
    for line, keys in expected.items():
        deadline_s = time.monotonic() + 30
        while keys := set(keys) - surface.shown_in(lab, line):
            assert time.monotonic() < deadline_s, f"{line} lacks {sorted(keys)}"
            time.sleep(0.2)


def test_agents_show_the_json_keys_and_metrics_that_they_did(status):
    assert_all_is_shown(status["scheme"], status)


@pytest.mark.parametrize("kind", ["reroute", pytest.param("bmv2", marks=needs_bmv2)])
def test_the_manager_shows_the_json_keys_that_it_did(kind):
    with surface.busy_lab(kind) as lab:
        assert_all_is_shown(kind, lab)


def send_both_ways(ends):
    payload = os.urandom(20_000)
    for sender, receiver in (ends, reversed(ends)):
        sender.sendall(payload)
        with receiver.makefile("rb") as stream:
            assert stream.read(len(payload)) == payload


def exchange(near_namespace, far_namespace, address):
    with connected(near_namespace, far_namespace, address) as ends:
        send_both_ways(ends)


def test_a_released_agent_and_todays_exchange_traffic_and_signalling(status, release):
    lab, scheme = Lab.open(status["name"]), status["scheme"]
    new, old = Host(lab, "h0"), Host(lab, "h1")
    old.agent.stop()
    run([sys.executable, "-m", "tpm.edge", "--config", old.config_file, "--remove"], old.namespace)
    stored = (RECORDED / f"lab-{scheme}.toml").read_text()
    old.config_file.write_text(stored.replace("LAB", str(lab.directory)))
    command = [sys.executable, "-c", RELEASED_AGENT, "--config", old.config_file]
    # Once OVS has cached their flow, the release takes frames with two tags for frames with one.
    old.ovs.vsctl(["set Open_vSwitch . other_config:flow-limit=0"])
    old.agent.start(command, old.namespace, {"PYTHONPATH": release})
    old.wait_until_ready()
    near, far = Tenant(lab, "h0", "10.0.7.1", tag=7), Tenant(lab, "h1", "10.0.7.2", tag=7)

    def tenants_exchange_tcp():
        exchange(lab.tenant_namespace("h0"), lab.tenant_namespace("h1"), lab.tenant_address("h1"))
        exchange(near.namespace, far.namespace, far.address)

    def count(host, name):
        return host.ask("status")["counters"].get(name, 0)

    def answered(host):
        kind = "echoes" if scheme == "tpm" else "probes"
        return count(host, f"{kind}_sent") - count(host, f"{kind}_lost")

    tenants_exchange_tcp()
    for host in (new, old):
        # Lost ones are counted late, so this waits for more than are in flight at a time.
        goal = answered(host) + 5
        wait_until(lambda: answered(host) > goal)  # noqa: B023
    if scheme == "tpm":
        for host, peer in [(new, "h1"), (old, "h0")]:
            wait_until(lambda: host.ask("status")["counted_flows"].get(peer))  # noqa: B023
            assert not count(host, "reports_malformed")

    # And an upgrade: today's agent takes over the released one's bridge and configuration.
    with connected(far.namespace, near.namespace, near.address) as ends:
        send_both_ways(ends)
        old.agent.stop()
        old.start_agent()
        old.ovs.vsctl(["remove Open_vSwitch . other_config flow-limit"])
        send_both_ways(ends)
        port = ends[0].getsockname()[1]
        wait_until(lambda: any(flow["src_port"] == port for flow in old.ask("flows")["flows"]))
    tenants_exchange_tcp()

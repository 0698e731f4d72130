"""What an operator sees of a host: metrics, `tpmctl top` and `tpmctl doctor`; and installing."""

import contextlib
import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import sysconfig
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import tomli_w
from hypothesis import example, given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from tests.labs import Tenant, connected, lab_of, socket_in
from tests.support import TPMCTL, needs_root, tpmctl, tpmctl_json, wait_until
from tpm.edge.daemon import metrics
from tpm.edge.daemon.config import load_config
from tpm.lab.hosts import Host
from tpm.lab.processes import inside, run
from tpm.topology import dump_topology


@pytest.fixture(scope="module")
def lab():
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    with lab_of("leafspine:2,2,1", "adaptive") as lab:
        yield lab


@pytest.fixture
def elephant(lab):
    """A flow from h0 to h1 that sends for as long as the test runs; gives its source port."""
    ends = lab.tenant_namespace("h0"), lab.tenant_namespace("h1"), lab.tenant_address("h1")
    with connected(*ends) as (near, far), ThreadPoolExecutor(2) as threads:
        threads.submit(lambda: all(near.send(bytes(10_000)) for _ in iter(int, 1)))
        threads.submit(lambda: all(iter(lambda: far.recv(2**16), b"")))
        port = near.getsockname()[1]
        try:
            wait_until(lambda: port in _fast_elephants(lab))
            yield port
        finally:
            near.shutdown(socket.SHUT_RDWR)


def _fast_elephants(lab):
    flows = Host(lab, "h0").ask("flows", elephants_only=True)["flows"]
    return [flow["src_port"] for flow in flows if flow["rate_bps"]]


def request(lab, data):
    with socket_in(lab.namespace_of("h0")) as client:
        client.connect(("127.0.0.1", 9469))
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        return client.makefile("rb").read()


def scrape(lab):
    head, _, body = request(lab, b"GET /metrics HTTP/1.1\r\nHost: h0\r\n\r\n").partition(
        b"\r\n\r\n"
    )
    assert head.startswith(b"HTTP/1.1 200")
    families = text_string_to_metric_families(body.decode())
    return [sample for family in families for sample in family.samples]


def doctor(lab, tmp_path, status=1, **changes):
    """What is wrong with h0, if its file were changed so."""
    host = Host(lab, "h0")
    settings = tomllib.loads(host.config_file.read_text())
    for key, value in changes.items():
        settings[key] = settings[key] | value if isinstance(value, dict) else value
    (tmp_path / "agent.toml").write_text(tomli_w.dumps(settings))
    command = [*TPMCTL, "doctor", "--config", tmp_path / "agent.toml", "--json"]
    result = subprocess.run(inside(host.namespace, command), capture_output=True, check=False)
    assert result.returncode == status, result.stdout + result.stderr
    wrong = [f for f in json.loads(result.stdout)["findings"] if f["verdict"] != "ok"]
    return [f"{finding['check']}: {finding['found']}; {finding['fix']}" for finding in wrong]


def test_metrics_count_an_elephant_and_name_no_tenant(lab, elephant):
    samples = scrape(lab)
    values = {sample.name: sample.value for sample in samples}
    assert values["tpm_agent_ready"] == 1
    assert values["tpm_agent_active_elephants"] >= 1
    assert values["tpm_agent_probes_sent_total"] > 0
    assert values["process_resident_memory_bytes"] > 0
    labels = {value for sample in samples for value in sample.labels.values()}
    version = Host(lab, "h0").ask("status")["version"]
    assert labels & {"s0", "s1"}
    assert labels <= {"h0", "adaptive", version, *lab.topology.switches}


def test_idle_clients_of_the_metrics_cannot_use_up_the_agents_descriptors(lab):
    with contextlib.ExitStack() as stack:
        clients = [socket_in(lab.namespace_of("h0")) for _ in range(metrics.MAX_CLIENTS + 1)]
        for client in clients:
            stack.enter_context(client).connect(("127.0.0.1", 9469))
        clients[-1].settimeout(metrics.TIMEOUT_S / 2)
        assert clients[-1].recv(1) == b""
        for client in clients[:-1]:
            client.shutdown(socket.SHUT_WR)
            assert client.recv(1) == b""
    assert scrape(lab)


def test_metrics_are_on_loopback_alone(lab):
    listening = run(["ss", "-Hltn"], lab.namespace_of("h0")).splitlines()
    assert [line.split()[3] for line in listening] == ["127.0.0.1:9469"]


@given(st.binary(max_size=200))
@example(b"\r\n\r\n")
@example(b"POST /metrics HTTP/1.1\r\n\r\n")
@example(b"GET /other HTTP/1.1\r\n\r\n")
def test_other_requests_get_no_metrics_and_do_no_harm(lab, data):
    assert b"tpm_agent" not in request(lab, data)
    assert "Traceback" not in Host(lab, "h0").agent.log.read_text()


def test_top_shows_an_elephant_on_its_path(lab, elephant):
    where = "--socket", Host(lab, "h0").control_socket
    seen = tpmctl_json("top", *where)
    (flow,) = [flow for flow in seen["elephants"] if flow["src_port"] == elephant]
    assert flow["path"][:-1] in [path["path"] for path in seen["paths"]]
    assert sum(path["elephants_bps"] for path in seen["paths"]) >= flow["rate_bps"]

    terminal, its_end = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "160", "LINES": "30"}
    command = [*TPMCTL, "top", "--interval", "0.1", *where]
    with subprocess.Popen(command, stdout=its_end, env=environment) as top:
        os.close(its_end)
        shown = b""
        while shown.count(f"10.0.0.1:{elephant}".encode()) < 2:
            shown += os.read(terminal, 2**16)
        top.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):  # a terminal ends with an error
            while os.read(terminal, 2**16):
                pass
    os.close(terminal)
    assert top.returncode == 0
    assert b"h0 runs adaptive: ready" in shown


def test_doctor_finds_nothing_wrong_with_a_sound_host(lab):
    host = Host(lab, "h0")
    command = inside(host.namespace, [*TPMCTL, "doctor"])
    report = subprocess.check_output(command, env=os.environ | host.environment, text=True)
    assert {line.split()[0] for line in report.splitlines()} == {"ok"}
    assert "cabling: 5 links are as the topology says" in report


def test_doctor_says_where_a_cable_really_ends(lab, tmp_path):
    swap = {"s0": "s1", "s1": "s0"}
    links = [
        replace(link, b=swap.get(link.b, link.b)) if link.a == "l0" else link
        for link in lab.topology.links
    ]
    file = tmp_path / "topology.yaml"
    file.write_text(dump_topology(replace(lab.topology, links=tuple(links))))
    first, _ = doctor(lab, tmp_path, topology=str(file))
    assert "l0 port 1 is cabled to s0 port 0, and the topology says s1 port 0" in first


def test_doctor_notices_a_host_that_goes_by_anothers_name(lab, tmp_path):
    assert "cabled to l0 port 0, and the topology says l1" in doctor(lab, tmp_path, host="h1")[-1]


def test_doctor_says_how_to_fix_the_mtu_and_a_tenants_offload(lab, tmp_path):
    tenant = Tenant(lab, "h0")
    run(["ethtool", "-K", "eth0", "tx", "on"], tenant.namespace)
    mtu, offload = doctor(lab, tmp_path, tenants={"mtu": 1500})
    tenant.unplug()
    assert "set bridge.uplink_mtu = 1538, or tenants.mtu = 1462" in mtu
    assert offload.endswith(f"ip netns exec {tenant.namespace} ethtool -K eth0 tx off")


def test_doctor_goes_on_where_nothing_is_there(lab, tmp_path):
    bridge = {"run_directory": str(tmp_path), "uplink": "nonesuch"}
    found = doctor(lab, tmp_path, bridge=bridge, control_socket=str(tmp_path / "none"))
    assert [line.split(":")[0] for line in found] == ["Open vSwitch", "uplink", "agent", "cabling"]


@needs_root
def test_doctor_notices_a_broker_that_is_away(tmp_path):
    with lab_of("star:2", "tpm") as lab:
        lab.daemon("mosquitto").stop()
        wait_until(lambda: not Host(lab, "h0").ask("status")["broker"]["connected"])
        assert "start the broker" in doctor(lab, tmp_path)[0]


def test_install_writes_units_for_this_environment_and_keeps_a_configuration(tmp_path):
    tpmctl("install", "--root", tmp_path)
    unit, config = (tmp_path / "etc/systemd/system/tpm-agent.service"), tmp_path / "etc/tpm-agent"
    assert f"ExecStart={sysconfig.get_path('scripts')}/tpm-agent\n" in unit.read_text()
    edited = (config / "agent.toml").read_text().replace("# rate", "rate")
    (config / "agent.toml").write_text(edited)
    tpmctl("install", "--root", tmp_path)
    assert load_config(config / "agent.toml").file.overlay.uplinks == ("eth1",)

    common, _, bridge = edited.partition("\n[overlay]")
    bridge = bridge.partition("\n#\n#")[2].replace('"topology.yaml"', '"fattree:4"')
    (config / "agent.toml").write_text(common + "\n" + bridge.replace("\n# ", "\n"))
    assert load_config(config / "agent.toml").topology.name == "fattree:4"

    if shutil.which("systemd-analyze"):
        run(["systemd-analyze", "security", "--offline=true", "--threshold=25", unit])

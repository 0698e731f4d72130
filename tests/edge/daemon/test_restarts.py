"""A real agent, while everything around it restarts, goes missing or is tampered with."""

import contextlib
import re
import signal
import stat
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tomli_w

from tests.labs import Tenant, connected, lab_of, ofctl, ping
from tests.support import needs_root, wait_until
from tpm.errors import SetupError
from tpm.lab.hosts import Host
from tpm.lab.lab import BRIDGE
from tpm.lab.processes import batch, inside, run
from tpm.ovs.rules import LEARNT

pytestmark = needs_root


@pytest.fixture(scope="module")
def lab():
    with lab_of("leafspine:2,2,1", "ecmp", rate_bps=10**8) as lab:
        yield lab


@pytest.fixture
def host(lab):
    """Each test leaves it as it was found."""
    host = Host(lab, "h0")
    configuration, rules = host.config_file.read_text(), declared(lab)
    yield host
    host.config_file.write_text(configuration)
    for daemon in (host.ovs.database, host.ovs.switch, host.agent):
        daemon.resume()
    host.wait_until_ready()
    reload(host)
    wait_until(lambda: declared(lab) == rules)
    assert "Traceback" not in host.agent.log.read_text()


def declared(lab):
    rules = ofctl(lab, "h0", "dump-flows", "--no-stats", f"cookie=0/{LEARNT:#x}").splitlines()
    return sorted(rules + ofctl(lab, "h0", "dump-groups").splitlines()[1:])


def status(host):
    with contextlib.suppress(SetupError):
        return host.ask("status")
    return {"ready": False, "trouble": "", "counters": {}}


def count(host, counter):
    return wait_until(lambda: status(host)["counters"]).get(counter, 0)


def edit(host, **changes):
    settings = tomllib.loads(host.config_file.read_text())
    for key, value in changes.items():
        settings[key] = settings[key] | value if isinstance(value, dict) else value
    host.config_file.write_text(tomli_w.dumps(settings))


def reload(host):
    before = count(host, "reloads")
    run(["kill", "-HUP", str(host.agent.process.pid)])
    wait_until(lambda: count(host, "reloads") > before)


def tpm_agent(host, *arguments):
    command = [sys.executable, "-m", "tpm.edge", "--config", host.config_file, *arguments]
    return subprocess.run(
        inside(host.namespace, command), capture_output=True, text=True, check=False, timeout=120
    )


def database(host):
    """All that is configured. Columns that ovs-vswitchd fills in are left out."""
    tables = {
        "Open_vSwitch": "bridges,other_config",
        "Bridge": "name,ports,controller,fail_mode,external_ids",
        "Port": "name,tag,trunks,external_ids",
    }
    commands = [f"--columns={columns} list {table}" for table, columns in tables.items()]
    return sorted(host.ovs.vsctl(commands, "--format=csv").splitlines())


def reaches_h1(lab):
    ping(lab.tenant_namespace("h0"), lab.tenant_address("h1"))


@contextlib.contextmanager
def spare_bridge(host, *settings):
    """A bridge and an interface that the lab's agent does not use."""
    batch("ip", host.namespace, ["link add spare0 mtu 1600 type veth peer spare1"])
    host.ovs.vsctl(["add-br spare", "set Bridge spare datapath_type=netdev", *settings])
    try:
        yield f"unix:{host.ovs.directory}/spare.mgmt"
    finally:
        host.ovs.vsctl(["--if-exists del-br spare"])
        batch("ip", host.namespace, ["link delete spare0"])


def test_rules_come_back_after_ovs_vswitchd_is_killed(lab, host):
    agent, rules = host.agent.process, declared(lab)
    host.ovs.switch.stop(signal.SIGKILL)
    wait_until(lambda: "ovs-vswitchd" in (status(host)["trouble"] or ""))
    host.ovs.switch.resume()
    wait_until(lambda: status(host)["ready"])
    reaches_h1(lab)
    assert (host.agent.process, declared(lab)) == (agent, rules)


def test_new_ports_are_served_after_ovsdb_server_is_killed(lab, host):
    agent = host.agent.process
    host.ovs.database.stop(signal.SIGKILL)
    host.ovs.database.resume()
    tenant = Tenant(lab, "h0", "10.0.9.1")
    ping(tenant.namespace, lab.tenant_address("h1"))
    tenant.unplug()
    assert host.agent.process == agent


def test_an_agent_waits_for_an_open_vswitch_that_is_not_there_yet(lab, host, tmp_path):
    for daemon in (host.agent, host.ovs.switch, host.ovs.database):
        daemon.stop()
    later = tmp_path / "ovs"
    edit(host, bridge={"run_directory": str(later)})
    host.agent.resume()
    wait_until(lambda: "start Open vSwitch" in status(host)["trouble"])
    later.symlink_to(host.ovs.directory)
    host.ovs.database.resume()
    wait_until(lambda: "start ovs-vswitchd" in status(host)["trouble"])
    host.ovs.switch.resume()
    wait_until(lambda: status(host)["ready"])
    reaches_h1(lab)


def test_what_someone_deletes_comes_back_and_what_they_add_goes(lab, host):
    rules = declared(lab)
    ofctl(lab, "h0", "del-groups")
    ofctl(lab, "h0", "del-flows", "table=0")
    ofctl(lab, "h0", "add-flow", "priority=9999,actions=drop")
    wait_until(lambda: declared(lab) == rules)
    reaches_h1(lab)


def test_a_new_agent_adopts_the_flows_and_changes_no_rule(lab, host):
    def paths():
        flows = host.ask("flows")["flows"]
        return {flow["src_port"]: flow["path"] for flow in flows if flow["protocol"] == "tcp"}

    def speak():
        for near, far in pairs:
            near.send(b"x")
            assert far.recv(1) == b"x"
        return paths() if len(paths()) == len(pairs) else None

    ends = lab.tenant_namespace("h0"), lab.tenant_namespace("h1"), lab.tenant_address("h1")
    edit(host, tenants={"flow_timeout_s": 600})
    reload(host)
    with contextlib.ExitStack() as stack:
        pairs = [stack.enter_context(connected(*ends)) for _ in range(8)]
        before = wait_until(speak)
        host.agent.stop(signal.SIGKILL)
        host.agent.resume()
        host.wait_until_ready()
        assert wait_until(paths) == before
        ages_s = re.findall(r"duration=([\d.]+)s", ofctl(lab, "h0", "dump-flows", "table=0"))
        ours = [flow for flow in host.ask("flows")["flows"] if flow["src_port"] in before]
        assert min(map(float, ages_s)) > max(flow["age_s"] for flow in ours)


@pytest.mark.parametrize(
    "change", [{"scheme": "pflbs"}, {"scheme": "stp"}, {"tenants": {"max_addresses": 7}}]
)
def test_applying_a_change_and_reverting_it_restores_the_same_rules(lab, host, change):
    configuration, rules = host.config_file.read_text(), declared(lab)
    edit(host, **change, seed=99)
    reload(host)
    wait_until(lambda: declared(lab) != rules)
    if change.get("scheme") != "stp":
        reaches_h1(lab)
    host.config_file.write_text(configuration)
    reload(host)
    wait_until(lambda: declared(lab) == rules)
    reaches_h1(lab)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"scheme": "nonesuch"}, "unknown scheme 'nonesuch'"),
        ({"tenants": {"mtu": 9000}}, "needs 9038"),
        ({"bridge": {"uplink": "nonesuch"}}, "there is no interface nonesuch"),
        ({"bridge": {"name": "another"}}, f"is a port of the bridge {BRIDGE}"),
        ({"control_socket": "/proc/nonesuch/control.sock"}, "cannot listen at /proc/nonesuch"),
    ],
)
def test_a_bad_reload_keeps_the_old_configuration_and_says_why(lab, host, change, reason):
    agent, rules, refused = host.agent.process, declared(lab), count(host, "reloads_refused")
    edit(host, **change)
    reload(host)
    wait_until(lambda: count(host, "reloads_refused") > refused and status(host)["ready"])
    assert re.search(f"keeping the old configuration: .*{reason}", host.agent.log.read_text())
    assert (host.agent.process, declared(lab)) == (agent, rules)


def test_reloads_leave_no_file_open(host):
    def open_files():
        return len(list(Path(f"/proc/{host.agent.process.pid}/fd").iterdir()))

    before = open_files()
    for _ in range(4):
        reload(host)
        wait_until(lambda: status(host)["ready"])
    wait_until(lambda: open_files() <= before + 1)


def test_another_controllers_bridge_is_refused_untouched(host, tmp_path):
    controller = f"set-controller spare unix:{host.ovs.directory}/theirs"
    patience = "set Controller spare inactivity_probe=600000"  # or OVS fails open, and drops rules
    with spare_bridge(host, controller, patience) as management:
        run(["ovs-ofctl", "add-flow", management, "cookie=5,actions=drop"])

        def state():
            return database(host), run(["ovs-ofctl", "--no-stats", "dump-flows", management])

        before = state()
        socket = str(tmp_path / "control.sock")
        edit(host, bridge={"name": "spare", "uplink": "spare0"}, control_socket=socket, metrics="")
        for arguments in ([], ["--remove"]):
            result = tpm_agent(host, *arguments)
            assert (result.returncode, state()) == (2, before)
            assert "the bridge spare belongs to the controller" in result.stderr


@pytest.mark.parametrize("scheme", ["ecmp", "stp"])
def test_remove_gives_back_a_bridge_as_it_was_found(lab, host, tmp_path, scheme):
    uplink = ["add-port spare spare0 trunks=5,6"] if scheme == "stp" else []
    host.ovs.vsctl(["remove Open_vSwitch . other_config vlan-limit"])
    with spare_bridge(host, "add-port spare spare1 tag=5", *uplink) as management:
        before = database(host)
        socket = tmp_path / "control.sock"
        bridge = {"name": "spare", "uplink": "spare0"}
        edit(host, bridge=bridge, scheme=scheme, control_socket=str(socket), metrics="")
        second = lab.daemon(f"agent-of-{scheme}", "h0")
        second.start([sys.executable, "-m", "tpm.edge", "-c", host.config_file], host.namespace)
        second.wait_until(lambda: "INFO ready" in second.log.read_text(), "be ready")
        assert "first run `systemctl stop tpm-agent`" in tpm_agent(host, "--remove").stderr
        second.stop()
        assert database(host) != before
        assert tpm_agent(host, "--remove").returncode == 0
        assert database(host) == before
        assert run(["ovs-ofctl", "--no-stats", "dump-flows", management]).split() == [
            "priority=0",
            "actions=NORMAL",
        ]


def test_remove_leaves_rules_and_groups_that_are_not_the_agents(lab, host):
    host.agent.stop()
    ofctl(lab, "h0", "add-group", "group_id=77777,type=all")
    ofctl(lab, "h0", "add-flow", "table=0,priority=1,actions=drop")
    ofctl(lab, "h0", "add-flow", "cookie=5,table=200,actions=drop")
    assert re.match(rf"removed \d+ rules from {BRIDGE}", tpm_agent(host, "--remove").stdout)
    assert [line.strip() for line in declared(lab)] == [
        "cookie=0x5, table=200, actions=drop",
        "group_id=77777,type=all",
        "priority=1 actions=drop",
    ]
    assert ofctl(lab, "h0", "dump-flows", "--no-stats").count("\n") == 2


def test_the_control_socket_is_closed_to_other_users(host):
    assert stat.S_IMODE(host.control_socket.stat().st_mode) == 0o600
    script = (
        "import os, sys; from tpm.edge.daemon.control import ask; "
        "os.setuid(65534); ask(sys.argv[1], 'status')"
    )
    command = [sys.executable, "-c", script, host.control_socket]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "is closed to this user" in result.stderr


def test_an_uplink_that_the_agent_added_leaves_the_bridge_when_it_is_one_no_longer(host):
    batch("ip", host.namespace, ["link add former mtu 1600 type veth peer former-peer"])
    configuration = host.config_file.read_text()
    edit(host, bridge={"uplink": "former"})
    reload(host)
    wait_until(lambda: "former" in host.ovs.vsctl([f"list-ports {BRIDGE}"]))
    host.config_file.write_text(configuration)
    reload(host)
    wait_until(lambda: "former" not in host.ovs.vsctl([f"list-ports {BRIDGE}"]))

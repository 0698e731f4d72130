"""What an operator sees of agents that steer an overlay. The tests share one lab."""

import contextlib
import json
import os
import random
import re
import signal
import socket
import tomllib
import urllib.request

import pytest
import tomli_w
from paho.mqtt.publish import multiple
from prometheus_client.parser import text_string_to_metric_families
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from typer.testing import CliRunner

from tests.edge.overlay.damage import damaged_payloads
from tests.edge.overlay.routed import elephant_routes, endpoint, node_names, trace
from tests.edge.overlay.transfers import Transfer, colliding
from tests.labs import Wire, lab_of, ping, socket_in
from tests.support import needs_root, wait_until
from tpm.cli.main import app
from tpm.errors import TpmError
from tpm.lab import links
from tpm.lab.broker import Broker
from tpm.lab.hosts import Host
from tpm.lab.processes import run
from tpm.switches.namespace import call_in
from tpm.topology import Port
from tpm.wire.explain import explain
from tpm.wire.tunnel import TunnelProbe, tunnel_probe
from tpm.wire.tunnel_format import TunnelKind

pytestmark = needs_root


@pytest.fixture(scope="module")
def lab():
    with lab_of("leafspine:2,2,2", "adaptive", fabric="routed", agents="h0,h1,h2") as built:
        yield built


@pytest.fixture
def host(lab):
    return Host(lab, "h0")


def on(host, *arguments, status=0):
    """What tpmctl prints on a host, with each run of spaces as one."""
    words = list(map(str, arguments))
    result = call_in(host.namespace, lambda: CliRunner().invoke(app, words, env=host.environment))
    assert result.exit_code == status, (result.output, result.exception)
    return re.sub(" +", " ", result.stdout)


def status_of(host):
    """It is empty while a reload replaces the control socket."""
    with contextlib.suppress(TpmError):
        return host.ask("status")
    return {}


def mode_of(host):
    status = status_of(host)
    return status.get("mode"), status.get("mode_reason")


def reload(host):
    log_size = host.agent.log.stat().st_size
    os.kill(host.agent.process.pid, signal.SIGHUP)
    wait_until(lambda: re.search("ready|keeping the old", host.agent.log.read_text()[log_size:]))


@contextlib.contextmanager
def configured(host, top=None, **overlay):
    """Reload with other keys, and at the end with the old ones. None removes a key."""
    before = host.config_file.read_text()
    values = tomllib.loads(before) | (top or {})
    values["overlay"] = {k: v for k, v in (values["overlay"] | overlay).items() if v is not None}
    host.config_file.write_text(tomli_w.dumps(values))
    try:
        reload(host)
        yield
    finally:
        host.config_file.write_text(before)
        reload(host)


@contextlib.contextmanager
def routers_changed(lab, switches, change, undo):
    for switch in switches:
        run(change.split(), lab.namespace_of(switch))
    try:
        yield
    finally:
        for switch in switches:
            run(undo.split(), lab.namespace_of(switch))


def steered(lab, host="h0"):
    return wait_until(lambda: [route for route in elephant_routes(lab, host) if route], 60)[0]


def test_status_flows_paths_and_top_show_an_elephant_on_its_path(lab, host):
    with Transfer(lab, "h0", "h2").start() as transfer:
        assert steered(lab) in (("l0", "s0", "l1"), ("l0", "s1", "l1"))
        trace(lab, "h0", "h2")
        status, flows, paths, top = (on(host, c) for c in ("status", "flows", "paths", "top"))
    assert "\nmode shared counts\nuplinks uplink0 at 10 Mbit/s\n" in status
    assert f"\nbroker connected to {Broker(lab).address}\n" in status
    flow = rf"tcp 10.0.0.1:{transfer.port} > 10.0.0.3:\d+ 100 [\d,]+ [\d.]+ .bit/s yes \d+ (.*\S)"
    path = re.search(flow, flows)[1]
    assert re.search(rf"{path} \d+ uplink0 1 1 ([\d.]+ ms|-) ok", paths)
    assert "mode: shared counts\nelephants 1 at " in top
    assert re.search(rf"\n{path} [\d.]+ [kM]bit/s", top)


def test_a_small_flow_is_listed_with_no_path_of_its_own(lab, host):
    ping(lab.tenant_namespace("h0"), lab.tenant_address("h3"))
    flow = rf"icmp 10.0.0.1 > 10.0.0.4 100 .* no 0 \S+ > \.\.\. > {endpoint(lab, 'h3')}"
    assert re.search(flow, on(host, "flows"))


def test_probe_lists_each_path_and_says_what_does_not_answer(lab, host):
    report, names = json.loads(on(host, "probe", endpoint(lab, "h2"), "--json")), node_names(lab)
    found = {(*map(names.get, path["hops"]), path["loss"]) for path in report["paths"]}
    assert found == {("l0", "s0", "l1", 0), ("l0", "s1", "l1", 0)}
    assert "may have no agent" in on(host, "probe", endpoint(lab, "h3"))
    assert "Neither 172.16.0.99 nor any router" in on(host, "probe", "172.16.0.99", status=1)
    with pytest.raises(TpmError, match="peer"):
        host.ask("paths", destination="172.16.0.99")


def test_a_failed_link_shows_in_status_the_fabric_its_page_and_the_doctor(lab, host, tmp_path):
    (link,), names = links.links_between(lab, "s0", "l1"), node_names(lab)
    with Transfer(lab, "h0", "h2").start():
        steered(lab)
        trace(lab, "h0", "h2")
        links.set_loss(lab, [end for end in link.ends if end.node == "s0"], 1)
        try:
            (failed,) = wait_until(lambda: host.ask("status")["failed_links"], 60)
            report = json.loads(on(host, "fabric", "--json", "--page", tmp_path / "fabric.html"))
            table, doctor = on(host, "fabric"), on(host, "doctor", status=1)
        finally:
            links.set_loss(lab, link.ends, 0)
        wait_until(lambda: not host.ask("status")["failed_links"], 60)
    assert (names[failed["a"]], names[failed["b"]]) == ("s0", "l1")
    routers = sorted([names[address] for address in router] for router in report["routers"])
    assert routers == [["l0"], ["l1", "l1"], ["s0"], ["s1"]]
    assert re.search(rf"\n2 {failed['a']} {failed['b']} .* dead", table)
    assert f"{failed['a']} &gt; {failed['b']}: dead" in (tmp_path / "fabric.html").read_text()
    assert f"the link {failed['a']} > {failed['b']} is avoided: dead" in doctor


@pytest.mark.parametrize("tunnel", TunnelKind)
def test_a_host_echoes_a_request_that_scapy_built(lab, tunnel):
    ends, nonce = (endpoint(lab, "h3"), endpoint(lab, "h0")), 0x7470_6D00_0000_0000 + tunnel
    with (
        Wire(lab.interface(Port("h3", 0))) as wire,
        socket_in(lab.namespace_of("h3"), socket.AF_INET, socket.SOCK_RAW, 255) as raw,
    ):
        request = tunnel_probe(*ends, 50000, tunnel, echo_port=50001, sequence=7, nonce=nonce)
        raw.sendto(bytes(request), (ends[1], 0))
        (frame,) = wire.wait_for(nonce.to_bytes(8))
    echo = Ether(frame)
    assert (echo[IP].src, echo[UDP].sport, len(echo[IP])) == (ends[1], 50001, len(request))
    assert (echo[TunnelProbe].sequence, echo[TunnelProbe].arrival_ttl) == (7, 64 - 3)
    assert explain(frame).kind == "tunnel-echo"


def test_damaged_messages_are_counted_and_change_nothing(lab, host):
    with Transfer(lab, "h0", "h2").start():
        steered(lab)
        trace(lab, "h0", "h2")
        followed = [k["link"] for k in host.ask("fabric")["links"] if k["elephants"] is not None]
        rng, before = random.Random(0), host.ask("status")
        messages = [
            (f"tpm/overlay/1/{kind}/{rng.choice(followed)}/stranger", payload)
            for kind in ("load", "health")
            for payload in damaged_payloads(kind, rng, 200)
        ]
        multiple(messages, Broker(lab).address.removeprefix("unix:"), transport="unix")
        wait_until(lambda: host.ask("status")["counters"].get("reports_malformed") == 400)
        after = host.ask("status")
        # An earlier test's elephant is still counted for a moment.
        wait_until(lambda: all((k["elephants"] or 0) <= 1 for k in host.ask("fabric")["links"]))
    assert all(after[key] == before[key] for key in ("pid", "ready", "mode", "failed_links"))
    assert host.agent.log.read_text().count("dropped a message") == 1


def test_a_reload_keeps_an_elephants_port_and_serves_metrics_that_name_no_tenant(lab, host):
    def port():
        return [f["port"] for f in host.ask("flows", elephants_only=True)["flows"] if f["steered"]]

    def scrape():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open("http://127.0.0.1:9469/metrics") as page:
            return page.read().decode()

    with (
        Transfer(lab, "h0", "h2").start() as transfer,
        Wire(lab.interface(Port("h0", 0)), outgoing=True) as wire,
    ):
        wait_until(lambda: len(port()) == 1 and steered(lab))
        (before,), earlier = port(), len(wire.heard())
        with configured(host, {"metrics": "127.0.0.1:9469"}):
            steered(lab)
            text = call_in(host.namespace, scrape)
            assert outer_ports(wire.heard()[earlier:], transfer) == {before}
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    values = {sample.name.removeprefix("tpm_agent_"): sample.value for sample in samples}
    assert [values[name] for name in ("ready", "broker_connected", "link_failed")] == [1, 1, 0]
    assert sum(s.value for s in samples if s.name == "tpm_agent_link_elephants") == 2
    assert {key for s in samples for key in s.labels} == {
        "host",
        "scheme",
        "version",
        "link",
        "via",
    }
    assert "10.0.0." not in text


def outer_ports(frames, transfer):
    """The source ports of a transfer's VXLAN packets."""
    return {int.from_bytes(f[34:36]) for f in frames if f[84:86] == transfer.port.to_bytes(2)}


def test_a_reload_that_names_no_interface_is_refused(host):
    with configured(host, uplinks=["eth9"]):
        assert host.ask("status")["uplinks"] == ["uplink0"]
        assert "there is no interface eth9; set overlay.uplinks" in host.agent.log.read_text()


def test_observing_reports_a_collision_and_changes_no_packet(lab, host):
    other, names = Host(lab, "h1"), node_names(lab)
    with (
        configured(host, mode="observe"),
        configured(other, mode="observe"),
        Wire(lab.interface(Port("h0", 0)), outgoing=True) as wire,
        colliding(lab, "s1") as transfers,
    ):
        for transfer in transfers:
            transfer.start()
        (collision,) = wait_until(lambda: host.ask("status")["collisions"], 60)
        assert (names[collision["a"]], names[collision["b"]]) == ("l0", "s1")
        assert collision["src_port"] == transfers[0].port
        assert 'mode observing, because overlay.mode is "observe"' in on(host, "status")
        wait_until(lambda: host.ask("status")["counters"].get("collisions_seen"))
        assert len(outer_ports(wire.heard(), transfers[0])) == 1


def test_status_says_when_the_broker_is_away_or_not_set(lab, host):
    broker = Broker(lab)
    broker.daemon.stop()
    try:
        wait_until(lambda: mode_of(host) == ("probes only", "the broker is not connected"))
    finally:
        broker.start()
    wait_until(lambda: mode_of(host) == ("shared counts", None))
    with configured(host, broker=None):
        assert mode_of(host) == ("probes only", "no broker is set")


def test_the_doctor_proves_that_a_port_changes_the_path(lab, host):
    trace(lab, "h0", "h2")
    said = on(host, "doctor")
    assert re.search(r"ok steering: 2 paths lead to .*; the source ports \d+ and \d+ take", said)
    assert {line.split()[0] for line in said.splitlines()} == {"ok"}


def test_routers_that_answer_from_the_outgoing_interface_are_named(lab, host):
    setting = "sysctl net.ipv4.icmp_errors_use_inbound_ifaddr"
    trace(lab, "h0", "h2")
    with routers_changed(lab, ["l1"], f"{setting}=0", f"{setting}=1"):
        wait_until(lambda: "answer from their outgoing interface" in on(host, "doctor"), 90)


def test_routers_that_ignore_the_port_are_named(lab, host):
    setting = "sysctl net.ipv4.fib_multipath_hash_policy"
    with routers_changed(lab, ["l0"], f"{setting}=0", f"{setting}=3"), configured(host):
        trace(lab, "h0", "h2")
        assert mode_of(host) == ("not steering", "every source port takes the same path")
        assert "problem steering: every source port takes" in on(host, "doctor", status=1)


def test_routers_that_send_no_icmp_are_named(lab, host):
    rule = "ip rule {} iif lo ipproto icmp blackhole"
    silence = routers_changed(lab, lab.topology.switches, rule.format("add"), rule.format("del"))
    with silence, configured(host):
        trace(lab, "h0", "h2")
        wait_until(lambda: mode_of(host) == ("probes only", "no router answers traceroute"))
        assert "fix: let routers send ICMP time exceeded" in on(host, "doctor")


def test_the_doctor_names_a_wrong_uplink_and_a_tunnel_port_that_is_not_steered(host):
    with configured(host, uplinks=["tenant0"], vxlan_ports=[8472]):
        said = on(host, "doctor")
    assert "left by tenant0, and this host's routes lead out by uplink0" in said
    assert "vxlan0 uses the UDP port 4789, which is not steered" in said

"""The controller itself, against real switches."""

import json
import random
import re
import signal
import socket

import pytest

from tests.certificates import issue
from tests.manager.controller.rig import MANAGER, Stream, controlled, network
from tests.support import needs_root, wait_until
from tpm.ovs import codec
from tpm.ovs.codec import ofp
from tpm.topology import Port, load_topology

pytestmark = needs_root

LOOPED = "AB AC BC BD CD"


@pytest.fixture(scope="module")
def discovered():
    """Nothing is told to this controller, so A to D are s1 to s4."""
    with controlled(network(LOOPED, "ABD"), "reroute:period_s=0.5") as rig:
        rig.start_afresh("--rate", "1M")
        yield rig


@pytest.fixture
def rig(discovered):
    discovered.settle()
    with discovered.scope():
        yield discovered


def manager(rig, *arguments):
    return rig.run(*MANAGER, *arguments)


def role(rig, name, port):
    return next(s for s in rig.ask("status")["switches"] if s["name"] == name)["ports"][str(port)]


def ages_s(rig):
    """Of every rule, by switch and cookie."""
    return {
        (switch, found[1]): float(found[2])
        for switch in rig.topology.switches
        for rule in rig.rules(switch)
        if (found := re.search(r"cookie=(\w+), duration=([\d.]+)", rule))
    }


def test_what_is_discovered_is_a_topology_file(rig, tmp_path):
    (file := tmp_path / "found.yaml").write_text(manager(rig, "topology"))
    found, names = load_topology(file), dict(zip("ABCD", ("s1", "s2", "s3", "s4"), strict=True))
    assert [found.attachment(host) for host in found.hosts] == [("s1", 0), ("s2", 0), ("s4", 0)]
    for link in rig.topology.links[3:]:
        assert found.peer(Port(names[link.a], link.a_port)) == (names[link.b], link.b_port)
    assert [link.rate_bps for link in found.links] == [10**6] * 8


def test_status_and_routes_show_hosts_loads_and_two_snapshots(rig):
    Stream(rig, "a", "d", 200_000)
    wait_until(lambda: any(150e3 < (r["rate_bps"] or 0) < 250e3 for r in rig.ask("routes")))
    first, second = json.loads(manager(rig, "status", "--json"))["switches"][0]["snapshots"]
    assert second == first + 1
    assert f"host {rig.macs['a']}: at s1 port 0, 10.0.0.1" in manager(rig, "status")
    assert re.search(r"10.0.0.1 port \d+ to 10.0.0.3 port \d+: s1 > s", manager(rig, "routes"))


def test_arp_and_neighbour_discovery_reach_each_host_once(rig):
    listener = rig.open_socket("b", socket.AF_PACKET, socket.SOCK_RAW)
    listener.bind(("eth0", 0x9000))
    rig.run("ip", "neighbour", "flush", "all", host="a")
    assert rig.all_reach_each_other()
    rig.run("ping", "-c1", "-w10", rig.lab.tenant_address6("d"), host="a")
    for host in "ada":
        rig.announce(host)
        assert listener.recv(100)[6:12].hex(":") == rig.macs[host]
    assert rig.reaches("a", "b")
    listener.setblocking(False)
    with pytest.raises(BlockingIOError):
        listener.recv(100)


def test_a_host_that_moves_is_followed(rig):
    def move(old, new, number):
        device = rig.lab.interface(Port("D", 0)).name
        rig.run("ovs-vsctl", "del-port", rig.bridge(old), device)
        request = "--", "set", "interface", device, f"ofport_request={number}"
        rig.run("ovs-vsctl", "add-port", rig.bridge(new), device, *request)

    stream = Stream(rig, "a", "d")
    assert wait_until(stream.route).endswith("D")
    move("D", "C", 9)
    wait_until(lambda: rig.announce("d") or stream.route() == "AC")
    assert stream.arrives()
    move("C", "D", 1)
    wait_until(lambda: rig.announce("d") or stream.route().endswith("D"))
    assert stream.arrives()


def test_hosts_that_pass_probes_on_make_no_link(rig):
    tap = rig.open_socket("a", socket.AF_PACKET, socket.SOCK_RAW)
    tap.bind(("eth0", 0x88CC))
    probe = tap.recv(2048)
    rig.send("d", re.sub(rb"[0-9a-f]{32}", b"0" * 32, probe))
    assert rig.reaches("d", "a") and role(rig, "s4", 0) == "edge"

    wait_until(lambda: rig.send("d", tap.recv(2048)) or role(rig, "s4", 0) == "blocked")
    assert len(rig.ask("status")["links"]) == 5
    rig.settle()
    assert rig.reaches("d", "a")


@pytest.mark.parametrize(
    "nonsense",
    [
        random.Random(0).randbytes(200),
        codec.message(ofp.OFPT_HELLO) + b"\x06\x0a\x00\x03\x00\x00\x00\x00",
        b"\x04\x00\x00\x08\x00\x00\x00\x00\x04\x01\x00\x0c\x00\x00\x00\x00\x00\x00\x00\x00",
    ],
    ids=["noise", "impossible length", "OpenFlow 1.3"],
)
def test_a_switch_that_sends_nonsense_is_disconnected_and_the_others_carry_on(rig, nonsense):
    peer = rig.open_socket(None, socket.AF_INET, socket.SOCK_STREAM)
    peer.connect(("127.0.0.1", 6653))
    peer.sendall(nonsense)
    while peer.recv(4096):
        pass
    complaint = f":{peer.getsockname()[1]} is disconnected: the peer does not speak OpenFlow 1.5"
    wait_until(lambda: complaint in rig.log())
    assert wait_until(Stream(rig, "a", "d").route)


def test_a_switch_that_reconnects_is_repaired_and_not_wiped(rig):
    before = ages_s(rig)
    rig.ofctl("del-flows", "A", "table=5")
    rig.ofctl("add-flow", "A", "priority=5000,icmp,actions=drop")
    rig.run("ovs-appctl", "bridge/reconnect", rig.bridge("A"))
    assert rig.reaches("d", "a")
    after = ages_s(rig)
    assert sum(after[rule] < age_s for rule, age_s in before.items() if rule in after) <= 1


@pytest.mark.parametrize("scheme", ["reroute", "dfsm"])
def test_a_restart_changes_no_rule_and_traffic_flows_meanwhile(scheme, tmp_path):
    (demands := tmp_path / "demands.csv").write_text("src,dst,rate\nA,D,1200k\n")
    with controlled(network(LOOPED, "AD"), f"{scheme}:period_s=3600:settle_s=60", demands) as rig:
        streams = [Stream(rig, "a", "d") for _ in range(4)]
        if scheme == "reroute":
            wait_until(lambda: all(stream.route() for stream in streams))
        rig.settle()
        before, groups = ages_s(rig), rig.ofctl("dump-groups", "A")
        rig.fabric.controller.stop(signal.SIGKILL)
        assert rig.reaches("d", "a") and all(stream.arrives() for stream in streams)

        rig.fabric.controller.resume()
        wait_until(lambda: rig.log().count("listening") == 2)
        rig.settle()
        after = ages_s(rig)
        assert after.keys() == before.keys() and all(after[rule] > before[rule] for rule in before)
        assert rig.ofctl("dump-groups", "A") == groups and "bucket" in groups


def test_with_tls_only_a_switch_with_the_authoritys_certificate_gets_in(tmp_path):
    authority = issue(tmp_path, "authority")
    ca, (key, certificate) = authority.certificate, issue(tmp_path, "controller", authority)
    with controlled(network("AB", "AB"), "single") as rig:
        rig.run("ovs-vsctl", "set-ssl", *issue(tmp_path, "stranger"), ca)
        tls = "--certificate", certificate, "--private-key", key, "--ca", ca
        rig.start_afresh(*tls, target="ssl:127.0.0.1:6653")
        wait_until(lambda: "ssl:127.0.0.1" in rig.fabric.ovs.switch.log.read_text())
        assert rig.ask("status")["switches"] == []
        rig.run("ovs-vsctl", "set-ssl", *issue(tmp_path, "switch", authority), ca)
        rig.settle()
        assert rig.reaches("a", "b")

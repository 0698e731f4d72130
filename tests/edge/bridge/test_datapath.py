"""What a real host does to the bridge, under port addresses and under VLAN trees."""

import contextlib
import itertools
import time

import pytest
from scapy.layers.l2 import Ether

from tests import isolation
from tests.labs import Tenant, Wire, connected, lab_of, ping
from tests.support import needs_root, wait_until
from tpm.lab.hosts import Host
from tpm.lab.lab import BRIDGE, TENANT_PORT
from tpm.lab.processes import batch, run

pytestmark = needs_root

EVERYONE = "ff:ff:ff:ff:ff:ff"
marks = (f"<mark {number}>".encode() for number in itertools.count())


@pytest.fixture(scope="module", params=["adaptive", "tpm"])
def lab(request):
    with lab_of("leafspine:2,2,1", request.param, rate_bps=10**8) as lab:
        yield lab


@pytest.fixture(scope="module")
def tenants(lab):
    """Three of VLAN 9: two on h0 and one on h1."""
    return [Tenant(lab, host, tag=9) for host in ("h0", "h0", "h1")]


@pytest.fixture
def wires(tenants):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Wire(tenant.interface)) for tenant in tenants]


def frame(source, destination, mark, size=50):
    return Ether(src=source, dst=destination, type=0x88B6) / mark.ljust(size)


def deliver(wire, source, destination, far):
    """Send until a frame arrives."""
    mark = next(marks)
    wait_until(lambda: wire.send(frame(source, destination, mark)) or far.heard(mark))


def status(lab):
    return Host(lab, "h0").ask("status")


def test_a_host_without_tenants_sends_full_frames_of_tcp_itself(lab):
    """OVS gives the bridge's own port the least MTU of the others, which is then the uplink's."""
    ovs = Host(lab, "h0").ovs
    ovs.vsctl([f"del-port {TENANT_PORT}"])
    ends = lab.namespace_of("h0"), lab.tenant_namespace("h1"), lab.tenant_address("h1")
    try:
        assert int(run(["cat", f"/sys/class/net/{BRIDGE}/mtu"], ends[0])) == lab.plan.tenant_mtu
        with connected(*ends) as (near, far):
            near.sendall(bytes(20_000))
            assert far.makefile("rb").read(20_000) == bytes(20_000)
    finally:
        ovs.vsctl([f"add-port {BRIDGE} {TENANT_PORT}"])


@pytest.mark.parametrize("old_and_new", [(1, 2), (2, 1)])
def test_a_virtual_address_stays_with_its_new_holder(lab, tenants, wires, old_and_new):
    """The old holder's last frames are counted by OVS only after the new one has spoken."""
    client, (old, new) = wires[0], (wires[n] for n in old_and_new)
    hosts = [isolation.LabHost(lab, name) for name in ("h0", "h1")]
    virtual, asker = f"00:00:5e:00:01:0{old_and_new[0]}", tenants[0].mac
    deliver(client, asker, EVERYONE, old)
    deliver(old, virtual, EVERYONE, client)
    for _ in range(2):
        for host in hosts:
            host.revalidate()
        deliver(old, virtual, asker, client)
    old.send(frame(virtual, asker, last := next(marks)))
    client.wait_for(last)
    new.send(frame(virtual, EVERYONE, claim := next(marks)))
    client.wait_for(claim)
    for host in hosts:
        host.revalidate()
    deliver(client, asker, virtual, new)


def test_a_ports_floods_are_limited_and_counted_and_its_neighbours_are_not(lab, tenants, wires):
    (noisy, quiet, far), storm = wires, next(marks)
    deliver(noisy, tenants[0].mac, EVERYONE, far)
    flood, began_s = bytes(frame(tenants[0].mac, EVERYONE, storm, 1400)), time.monotonic()

    def dropped():
        for _ in range(100):
            noisy.send(flood)
        return status(lab)["floods_dropped"]

    assert list(wait_until(dropped)) == [tenants[0].port]
    assert status(lab)["counters"]["floods_dropped"] > 0
    deliver(quiet, tenants[1].mac, EVERYONE, far)
    allowed_bits = 10**6 + 0.05 * 10**8 * (time.monotonic() - began_s)
    assert 0 < 8 * len(flood) * len(far.heard(storm)) <= allowed_bits


def test_a_mirrors_output_port_is_no_tenant(lab, tenants, wires):
    sensor, stranger, witness = Tenant(lab, "h0"), Tenant(lab, "h1"), Tenant(lab, "h0")
    ovs = Host(lab, "h0").ovs
    ovs.vsctl(
        [
            f"--id=@out get Port {sensor.port}",
            f"--id=@in get Port {tenants[0].port}",
            "--id=@mirror create Mirror name=mirror select-src-port=@in output-port=@out",
            f"set Bridge {BRIDGE} mirrors=@mirror",
        ]
    )
    wait_until(lambda: sensor.port not in str(status(lab)["tenants"]))
    with Wire(sensor.interface) as mirrored, Wire(stranger.interface) as wire:
        with Wire(witness.interface) as untagged:
            deliver(wire, stranger.mac, EVERYONE, untagged)
        deliver(wires[0], tenants[0].mac, EVERYONE, mirrored)
        assert not mirrored.heard(bytes.fromhex(stranger.mac.replace(":", "")))
    ovs.vsctl([f"del-port {sensor.port}", f"clear Bridge {BRIDGE} mirrors"])


def test_a_port_that_is_added_while_the_agent_is_stopped_joins_no_vlan(lab, tenants, wires):
    """OVS does not give a new port the number of one that has just left, unless it is asked to."""
    host, replaced = Host(lab, "h0"), Tenant(lab, "h0", tag=9)
    host.agent.stop()
    host.ovs.vsctl([f"del-port {replaced.port}"])
    batch("ip", host.namespace, [f"link set {replaced.port} down name newcomer up"])
    host.ovs.vsctl([f"add-port {BRIDGE} newcomer tag=8"])
    with Wire(replaced.interface) as newcomer:
        newcomer.send(frame(replaced.mac, EVERYONE, b"<of eight>"))
        deliver(wires[2], tenants[2].mac, EVERYONE, wires[0])
        assert not newcomer.heard(b"<mark") and not wires[0].heard(b"<of eight>")
    host.agent.resume()
    host.wait_until_ready()
    deliver(wires[0], tenants[0].mac, EVERYONE, wires[2])


def test_no_frame_crosses_a_vlan(lab):
    ports = []
    for name in ("h0", "h1"):
        host = isolation.LabHost(lab, name)
        host.vsctl("set Open_vSwitch . other_config:vlan-limit=2")  # as another bridge may need
        for tenant in (Tenant(lab, name) for _ in isolation.VLANS):
            ports.append(isolation.Port(host, tenant.port, tenant.interface))
    search = isolation.Search(lab, ports, seed=1)
    search.run(steps=8)
    assert search.carried == set(isolation.VLANS)


def test_an_uplink_that_is_deleted_from_the_bridge_is_put_back(lab):
    Host(lab, "h0").ovs.vsctl(["del-port uplink0"])
    wait_until(lambda: not status(lab)["ready"])
    wait_until(lambda: status(lab)["ready"])
    ping(lab.tenant_namespace("h0"), lab.tenant_address("h1"))


def test_an_uplink_whose_device_returns_is_used_again(lab):
    host, away = Host(lab, "h0"), lab.tenant_namespace("h0")
    batch("ip", host.namespace, [f"link set uplink0 netns {away}"])
    wait_until(lambda: "there is no interface uplink0" in (status(lab)["trouble"] or ""))
    batch("ip", away, [f"link set uplink0 netns {host.namespace}"])
    wait_until(lambda: status(lab)["ready"])
    ping(lab.tenant_namespace("h0"), lab.tenant_address("h1"))


def test_an_uplink_that_an_operator_takes_down_stays_down_and_is_named(lab):
    host = Host(lab, "h0")
    batch("ip", host.namespace, ["link set uplink0 down"])
    wait_until(lambda: "uplink0 is down" in (status(lab)["trouble"] or ""))
    batch("ip", host.namespace, ["link set uplink0 up"])
    wait_until(lambda: status(lab)["ready"])
    assert "Traceback" not in host.agent.log.read_text()

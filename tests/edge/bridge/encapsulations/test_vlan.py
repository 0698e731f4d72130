"""`tpm` with real agents, on stock learning OVS bridges."""

import contextlib
import itertools
import signal
import socket
from collections import Counter

import pytest

from tests.edge.hosts import doctor, is_ready, reconfigured
from tests.labs import Tenant, Wire, lab_of, ofctl, ping, socket_in
from tests.streams import Stream
from tests.support import needs_root, wait_until
from tpm.edge.bridge.pipeline import REMOTE, SIDE
from tpm.lab import links
from tpm.lab.broker import Broker
from tpm.lab.hosts import Host
from tpm.lab.openvswitch import OpenVSwitch
from tpm.lab.processes import batch, run
from tpm.topology import Port
from tpm.wire import trees
from tpm.wire.format import Locator

pytestmark = needs_root

EVERYONE = b"\xff" * 6


@pytest.fixture(scope="module")
def lab():
    """h0 and h1 are under one leaf, h2 and h3 under the other, and h3 runs no agent."""
    with lab_of("leafspine:2,2,2", "tpm:retry_s=1:spread=1", fabric="ovs") as lab:
        bare = Host(lab, "h3")
        bare.agent.stop()
        bare.ovs.vsctl(["del-port uplink0"])
        address = lab.host_address("h3")
        commands = ["address flush dev br-tpm", f"address add {address}/16 dev uplink0"]
        batch("ip", bare.namespace, commands)
        yield lab


def leaving(lab, host):
    return Wire(lab.interface(Port(host, 0)), outgoing=True)


def towards(lab, host):
    return Wire(lab.interface(lab.topology.attachment(host)), outgoing=True)


def tags(frame):
    """Its VLANs, the outer one first."""
    if frame[12:14] != b"\x81\0":
        return ()
    return (int.from_bytes(frame[14:16]) & 0xFFF, *tags(frame[4:]))


def status(lab, host):
    return Host(lab, host).ask("status")


def flows(lab, host):
    return Host(lab, host).ask("flows")["flows"]


def flow_of(lab, host, port):
    return next((flow for flow in flows(lab, host) if flow["src_port"] == port), None)


def locates(lab, host, tenant):
    """Whether a host has heard the tenant's announcement."""
    place = SIDE.put(REMOTE) | Locator.of(lab.topology, tenant.host).bits
    rules = ofctl(lab, host, "dump-flows", f"table=15,dl_dst={tenant.mac}")
    return f"set_field:{place:#x}/0x3ffffff->reg1" in rules


def test_the_uplinks_trunks_are_the_plans(lab):
    assert Host(lab, "h0").ovs.vsctl(["get Port uplink0 trunks"]).strip() == "[0, 100, 101]"


def test_flows_and_replies_take_their_own_trees_and_none_is_flooded_or_doubled(lab):
    with contextlib.ExitStack() as stack:
        requests, replies = (stack.enter_context(leaving(lab, host)) for host in ("h0", "h2"))
        arrivals, *bystanders = (stack.enter_context(towards(lab, h)) for h in ("h2", "h1", "h3"))

        def endpoint(host):
            made = stack.enter_context(
                socket_in(lab.tenant_namespace(host), kind=socket.SOCK_DGRAM)
            )
            made.bind((lab.tenant_address(host), 0))
            return made

        def exchange(sender, receiver, host, message):
            """Return the tags that the message left with, once the agent knows its flow."""
            sender.sendto(message, receiver.getsockname())
            assert receiver.recv(99) == message
            ports = {"src_port": sender.getsockname()[1], "dst_port": receiver.getsockname()[1]}
            wait_until(lambda: any(ports.items() <= flow.items() for flow in flows(lab, host)))
            return tags((requests if host == "h0" else replies).wait_for(message)[-1])

        server, clients = endpoint("h2"), [endpoint("h0") for _ in range(12)]
        there = [exchange(c, server, "h0", b"request %d." % n) for n, c in enumerate(clients)]
        assert set(there) == {(100,), (101,)}
        again = [exchange(c, server, "h0", b"request %d!" % n) for n, c in enumerate(clients)]
        assert again == there, "a flow stays on its tree"
        usual = max(there, key=there.count)
        alike = [client for client, tree in zip(clients, there, strict=True) if tree == usual]
        back = {exchange(server, c, "h2", b"reply %d." % n) for n, c in enumerate(alike)}
        assert back - {usual}
        assert len(arrivals.heard(b"request ")) == 24
        assert not any(wire.heard(b"request ") or wire.heard(b"reply ") for wire in bystanders)


def test_a_host_without_an_agent_is_reached_untagged_and_unflooded(lab):
    neighbour = Tenant(lab, "h0")
    with leaving(lab, "h0") as uplink, Wire(neighbour.interface) as overheard:
        ping(lab.tenant_namespace("h0"), lab.host_address("h3"), "-p", b"bare".hex())
        ping(lab.namespace_of("h3"), lab.tenant_address("h1"))
        assert {tags(frame) for frame in uplink.heard(b"barebare")} == {()}
        assert not overheard.heard(b"barebare")


def test_tenants_with_the_same_addresses_stay_apart(lab):
    red, blue = (
        [
            Tenant(lab, host, address, tag)
            for host, address in [("h0", "10.9.0.1"), ("h2", "10.9.0.2")]
        ]
        for tag in (7, 100)  # a tenant's VLAN may have a tree's number
    )
    with (
        Wire(red[1].interface) as at_red,
        Wire(blue[1].interface) as at_blue,
        leaving(lab, "h0") as uplink,
    ):
        for tenant, mark in ((red[0], b"red!"), (blue[0], b"blue")):
            ping(
                tenant.namespace, "10.9.0.2", "-p", mark.hex(), "-s", str(lab.plan.tenant_mtu - 28)
            )
        assert at_red.heard(b"red!red!") and not at_red.heard(b"blueblue")
        assert at_blue.heard(b"blueblue") and not at_blue.heard(b"red!red!")
        assert not at_blue.heard(bytes.fromhex(red[0].mac.replace(":", "")))
        assert {tags(frame) for frame in uplink.heard(b"red!red!")} <= {(100, 7), (101, 7)}


def test_a_tenant_can_neither_pick_a_tree_nor_speak_as_an_agent(lab):
    tenant, mac = Tenant(lab, "h0"), b"\2\0\0\0\xaa\xaa"
    locator = Locator.of(lab.topology, "h1")
    with Wire(tenant.interface) as wire, leaving(lab, "h0") as uplink:
        for frame in (
            EVERYONE + mac + b"\x81\0\0\x65\x88\xb6",
            EVERYONE + mac + b"\x88\xa8\0\x65\x81\0\0\7\x88\xb6",
            EVERYONE + trees.Prefix.HOST.address(locator) + b"\x88\xb6",
            trees.announcement(locator, 0, mac, 0),
        ):
            wire.send(frame + b"forged")
        wire.send(EVERYONE + mac + b"\x88\xb6honest")
        uplink.wait_for(b"honest")
        assert not uplink.heard(b"forged")


def test_the_sites_other_vlans_reach_no_tenant(lab):
    with towards(lab, "h1") as tor, Wire(Tenant(lab, "h1").interface) as tenant:
        for vlan, mark in ((55, b"storage"), (101, b"tree")):
            tor.send(EVERYONE + b"\2\0\0\0\xbb\xbb\x81\0" + vlan.to_bytes(2) + b"\x88\xb6" + mark)
        tenant.wait_for(b"tree")
        assert not tenant.heard(b"storage")


def test_a_tenant_that_moves_is_announced_by_its_new_host_alone(lab):
    before = status(lab, "h2")["announced_addresses"]
    tenant = Tenant(lab, "h2", "10.0.9.9")
    ping(lab.tenant_namespace("h0"), tenant.address)
    wait_until(lambda: locates(lab, "h0", tenant))
    assert status(lab, "h2")["announced_addresses"] > before
    announced = status(lab, "h2")["announced_addresses"]
    tenant.migrate("h1")
    ping(tenant.namespace, lab.tenant_address("h0"))
    wait_until(lambda: locates(lab, "h0", tenant) and locates(lab, "h2", tenant))
    assert status(lab, "h2")["announced_addresses"] == announced - 1


def test_flows_leave_a_silently_dead_links_tree_which_is_tried_again(lab):
    with Stream(lab, "h0", "h2") as stream:
        _, leaf, spine, *_ = wait_until(lambda: flow_of(lab, "h0", stream.port))["path"]
        (link,) = links.links_between(lab, leaf, spine)
        links.set_loss(lab, link.ends, 1)
        try:
            wait_until(lambda: spine not in flow_of(lab, "h0", stream.port)["path"])
            assert list(status(lab, "h0")["blacklists"]) == ["l1"]
            stream.wait_for_more()
        finally:
            links.set_loss(lab, link.ends, 0)
    wait_until(lambda: not any(status(lab, host)["blacklists"] for host in ("h0", "h1", "h2")))


@contextlib.contextmanager
def mishandling_inner_tags(lab, switch, fate):
    """Have a switch strip the inner tag of frames that have two, or drop those frames."""
    fabric = OpenVSwitch(lab)
    fabric.vsctl(["set Open_vSwitch . other_config:vlan-limit=2"])
    fabric.appctl("upcall/disable-megaflows")  # it stands for hardware, which caches no flows
    management = f"unix:{fabric.directory}/{lab.short_name(switch)}.mgmt"
    rules = []
    for table, tree in enumerate((100, 101), 1):
        retag = f"push_vlan:0x8100,mod_vlan_vid:{tree},normal"
        mishandle = f"pop_vlan,{retag}" if fate == "stripped" else "drop"
        rules += [
            f"dl_vlan={tree},actions=pop_vlan,resubmit(,{table})",
            f"table={table},vlan_tci=0/0x1000,actions={retag}",
            f"table={table},vlan_tci=0x1000/0x1000,actions={mishandle}",
        ]
    for rule in reversed(rules):
        run(["ovs-ofctl", "-O", "OpenFlow13", "add-flow", management, f"cookie=1,{rule}"])
    fabric.appctl("revalidator/purge")
    try:
        yield
    finally:
        run(["ovs-ofctl", "del-flows", management, "cookie=1/-1"])
        fabric.appctl("revalidator/purge")


@pytest.fixture(scope="module")
def tagged(lab):
    return [Tenant(lab, host, f"10.8.0.{n}", 8) for n, host in enumerate(("h0", "h2"), 1)]


def wait_for_open_trees(lab, vlans):
    for host in ("h0", "h2"):
        wait_until(lambda host=host: status(lab, host)["tagged_trees"] == vlans)


@pytest.mark.parametrize("fate", ["stripped", "dropped"])
def test_tagged_tenants_avoid_a_tree_that_mishandles_their_tag(lab, tagged, fate):
    with mishandling_inner_tags(lab, "s0", fate):
        wait_for_open_trees(lab, [101])
        assert status(lab, "h0")[f"inner_tags_{fate}"] == {"l1": [100]}
        ping(tagged[0].namespace, tagged[1].address)
        with (
            leaving(lab, "h0") as uplink,
            socket_in(tagged[0].namespace, kind=socket.SOCK_DGRAM) as udp,
        ):
            for port in range(1, 11):
                udp.sendto(b"<ten flows>", (tagged[1].address, port))
            wait_until(lambda: len(uplink.heard(b"<ten flows>")) == 10)
            assert {tags(frame) for frame in uplink.heard(b"<ten flows>")} == {(101, 8)}
    wait_for_open_trees(lab, [100, 101])


def test_a_fabric_that_strips_inner_tags_leaks_nothing_and_fails_the_doctor(lab, tagged):
    untagged, numbers = Tenant(lab, "h2"), itertools.count()
    with (
        mishandling_inner_tags(lab, "l1", "stripped"),
        Wire(tagged[0].interface) as wire,
        Wire(untagged.interface) as overheard,
    ):

        def broadcast():
            wire.send(EVERYONE + b"\2\0\0\0\xcc\xcc\x88\xb6<secret %d>" % next(numbers))

        wait_for_open_trees(lab, [])
        assert "dot1q-tunnel transit" in doctor(lab, "h0", status=1)["double tags"]
        host = Host(lab, "h0")
        host.agent.stop()
        host.agent.resume()
        wait_until(lambda: broadcast() or is_ready(host))
        broadcast()
        ping(lab.tenant_namespace("h0"), lab.tenant_address("h2"))
        assert not overheard.heard(b"<secret")
    wait_for_open_trees(lab, [100, 101])
    ping(tagged[0].namespace, tagged[1].address)


def test_tagged_tenants_reach_a_router_on_a_site_vlan_and_each_other(lab):
    near, far = (Tenant(lab, host, f"10.6.0.{n}", 6) for n, host in enumerate(("h0", "h2"), 1))
    router, outsider = Tenant(lab, "h1", "10.6.0.254"), Tenant(lab, "h0")
    router.unplug()
    move = f"link set {router.port} netns {lab.fabric_namespace} up"
    batch("ip", lab.namespace_of("h1"), [move])
    ends = [Port("h0", 0), Port("h2", 0)]
    ends = [lab.topology.peer(end) for end in ends]
    ends += [end for leaf in ("l0", "l1") for end in lab.topology.links_between(leaf, "s0")[0].ends]
    OpenVSwitch(lab).vsctl(
        [f"add-port {lab.short_name('l0')} {router.port} tag=6"]
        + [f"add Port {lab.interface(end).name} trunks 6" for end in ends]
    )
    with (
        reconfigured(lab, ["h0", "h2"], tenants={"site_vlans": [6]}),
        Wire(outsider.interface) as overheard,
        Wire(far.interface) as peer,
        Wire(near.interface) as wire,
        leaving(lab, "h0") as uplink,
    ):
        for tenant in (near, far):
            ping(tenant.namespace, router.address, "-p", b"site".hex())
        ping(near.namespace, far.address)
        wait_until(lambda: locates(lab, "h0", far))
        for mark in (b"<first>", b"<second>"):
            wire.send(EVERYONE + bytes.fromhex(near.mac.replace(":", "")) + b"\x88\xb6" + mark)
            peer.wait_for(mark)
        wait_until(
            lambda: (
                ping(near.namespace, far.address, "-p", b"tree".hex())
                or {tags(frame) for frame in uplink.heard(b"treetree")} & {(100, 6), (101, 6)}
            )
        )
        assert len(peer.heard(b"<first>")) == 1
        assert {tags(frame) for frame in uplink.heard(b"sitesite")} == {(6,)}
        assert not overheard.heard(bytes.fromhex(router.mac.replace(":", "")))


def counts_are_true(lab, hosts):
    reports = [status(lab, host) for host in hosts]
    flows = +Counter({report["host"]: report["flows"] for report in reports})
    return flows and all(report["counted_flows"] == flows for report in reports)


def test_traffic_outlives_the_broker_and_an_agent_and_the_counts_catch_up(lab):
    broker, hosts = Broker(lab).daemon, ("h0", "h1", "h2")
    with Stream(lab, "h0", "h2") as old:
        wait_until(lambda: counts_are_true(lab, hosts))
        broker.stop(signal.SIGKILL)
        wait_until(lambda: "h0" not in status(lab, "h1")["counted_flows"])
        with Stream(lab, "h1", "h2") as new:
            new.wait_for_more()
            broker.resume()
            wait_until(lambda: counts_are_true(lab, hosts))
            Host(lab, "h0").agent.stop(signal.SIGKILL)
            wait_until(lambda: counts_are_true(lab, hosts[1:]))
            with Stream(lab, "h0", "h1") as orphan:
                orphan.wait_for_more()
            Host(lab, "h0").agent.resume()
            Host(lab, "h0").wait_until_ready()
            wait_until(lambda: counts_are_true(lab, hosts))
    assert (old.lost, new.lost, orphan.lost) == (0, 0, 0)

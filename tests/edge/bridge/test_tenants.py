"""What the agent promises to unmodified tenants, on real OVS across a looped fabric."""

import itertools
import random
import socket

import pytest
from scapy.layers.dhcp import BOOTP, DHCP
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from tests.labs import Tenant, Wire, connected, lab_of, ofctl, ping, socket_in
from tests.support import needs_root, wait_until
from tpm.edge.bridge.pipeline import Stage
from tpm.lab.hosts import Host
from tpm.topology import Port
from tpm.wire import encapsulate, probe
from tpm.wire.format import Locator

pytestmark = needs_root

EVERYONE = "ff:ff:ff:ff:ff:ff"
marks = (f"<mark {number}>".encode() for number in itertools.count())
tags = itertools.count(100)


@pytest.fixture(scope="module")
def lab():
    """h0 and h1 share a leaf, h2 and h3 another, and two spines join the leaves."""
    with lab_of("leafspine:2,2,2", "pflbs", rate_bps=10**8) as lab:
        yield lab


def frame(tenant, destination, mark):
    return Ether(src=tenant.mac, dst=destination, type=0x88B6) / mark.ljust(50)


def flush(sender, wire, *receivers):
    """Return once all that `sender` has sent so far has arrived, if it ever will."""
    mark = next(marks)
    wire.send(frame(sender, EVERYONE, mark))
    for receiver in receivers:
        receiver.wait_for(mark)


@pytest.mark.parametrize("target", ["h1", "h2"])
@pytest.mark.parametrize("version", [4, 6])
def test_tenants_exchange_icmp_tcp_udp_and_fragments(lab, target, version):
    address = (lab.tenant_address if version == 4 else lab.tenant_address6)(target)
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    here, there = lab.tenant_namespace("h0"), lab.tenant_namespace(target)
    data = random.Random(0).randbytes(20_000)

    ping(here, address)
    ping(here, address, "-s", "5000")
    with connected(here, there, address) as (near, far):
        near.sendall(data)
        assert far.makefile("rb").read(len(data)) == data
    with (
        socket_in(here, family, socket.SOCK_DGRAM) as near,
        socket_in(there, family, socket.SOCK_DGRAM) as far,
    ):
        far.bind((address, 0))
        for size in (100, 6000):
            near.sendto(data[:size], far.getsockname())
            assert far.recv(65536) == data[:size]


def test_a_tenant_without_an_address_gets_one_by_dhcp(lab):
    tag = next(tags)
    client, server = Tenant(lab, "h0", tag=tag), Tenant(lab, "h3", "10.0.9.1", tag=tag)
    request = BOOTP(chaddr=bytes.fromhex(client.mac.replace(":", "")), xid=77)
    discover = request / DHCP(options=[("message-type", "discover"), "end"])
    offer = BOOTP(op=2, xid=77, yiaddr="10.0.9.50") / DHCP(
        options=[("message-type", "offer"), "end"]
    )
    with (
        socket_in(server.namespace, kind=socket.SOCK_DGRAM) as service,
        Wire(client.interface) as wire,
        Wire(server.interface) as servers_wire,
    ):
        service.bind(("", 67))
        headers = IP(src="0.0.0.0", dst="255.255.255.255") / UDP(sport=68, dport=67)
        wire.send(Ether(src=client.mac, dst=EVERYONE) / headers / discover)
        assert service.recv(1500) == bytes(discover)
        headers = IP(src=server.address, dst="10.0.9.50") / UDP(sport=67, dport=68)
        servers_wire.send(Ether(src=server.mac, dst=client.mac) / headers / offer)
        assert Ether(wire.wait_for(bytes(offer))[0])[BOOTP].yiaddr == "10.0.9.50"


def test_the_hypervisor_itself_reaches_tenants(lab):
    address = lab.tenant_address("h2")
    with connected(lab.namespace_of("h0"), lab.tenant_namespace("h2"), address) as (_, far):
        assert far.getpeername()[0] == lab.host_address("h0")


@pytest.mark.parametrize("destination", [EVERYONE, "01:00:5e:01:02:03", "02:00:00:99:99:99"])
def test_a_flooded_frame_arrives_once_everywhere_and_not_at_its_sender(lab, destination):
    tag, mark = next(tags), next(marks)
    sender, *others = (Tenant(lab, host, tag=tag) for host in ("h0", "h0", "h1", "h3"))
    with (
        Wire(sender.interface) as wire,
        Wire(others[0].interface) as same_host,
        Wire(others[1].interface) as same_leaf,
        Wire(others[2].interface) as far,
    ):
        wire.send(frame(sender, destination, mark))
        flush(sender, wire, same_host, same_leaf, far)
        flush(others[2], far, wire)
        assert [len(each.heard(mark)) for each in (wire, same_host, same_leaf, far)] == [0, 1, 1, 1]


def test_tags_keep_apart_tenants_with_the_same_addresses(lab):
    networks = [
        (
            Tenant(lab, "h0", "10.0.7.1", tag, "02:00:00:07:00:01"),
            Tenant(lab, host, "10.0.7.2", tag, "02:00:00:07:00:02"),
        )
        for tag, host in ((next(tags), "h2"), (next(tags), "h2"), (None, "h3"))
    ]
    for client, server in networks:
        mark = next(marks)
        with (
            Wire(networks[0][1].interface) as first,
            Wire(networks[1][1].interface) as second,
            Wire(networks[2][1].interface) as third,
            connected(client.namespace, server.namespace, server.address) as (near, far),
        ):
            near.sendall(mark)
            assert far.recv(100) == mark
            heard = [bool(wire.heard(mark)) for wire in (first, second, third)]
            assert heard == [each is server for _, each in networks]


def test_a_port_whose_tag_changes_leaves_its_old_network_at_once(lab):
    old, new, mark = next(tags), next(tags), next(marks)
    mover = Tenant(lab, "h0", "10.0.6.1", old)
    left, witness = Tenant(lab, "h2", "10.0.6.2", old), Tenant(lab, "h0", tag=old)
    joined = Tenant(lab, "h2", "10.0.6.3", new)
    ping(left.namespace, mover.address)
    mover.retag(new)
    ping(joined.namespace, mover.address)
    with (
        Wire(left.interface) as wire,
        Wire(mover.interface) as moved,
        Wire(witness.interface) as seen,
    ):
        wire.send(frame(left, mover.mac, mark))
        flush(left, wire, seen)
        assert not moved.heard(mark)


def test_a_tenant_that_moves_without_a_word_is_reached_again(lab):
    tag = next(tags)
    client, server = Tenant(lab, "h0", "10.0.5.1", tag), Tenant(lab, "h2", "10.0.5.2", tag)
    with connected(client.namespace, server.namespace, server.address) as (near, far):
        for host in ("h3", "h1", "h0", "h2"):
            server.migrate(host)
            near.sendall(host.encode())
            assert far.recv(2) == host.encode()


def test_no_frame_lets_a_tenant_pick_a_path_forge_a_probe_or_change_vlan(lab):
    tag, other_tag, mark = next(tags), next(tags), next(marks)
    rogue, peer = Tenant(lab, "h0", tag=tag), Tenant(lab, "h2", tag=tag)
    victims = [Tenant(lab, host, tag=other_tag) for host in ("h0", "h2")]
    here, there = (Locator.of(lab.topology, host).mac for host in ("h0", "h2"))
    inner = frame(rogue, EVERYONE, mark)
    ethernet = Ether(src=rogue.mac, dst=EVERYONE)
    wrapped = encapsulate(inner, here, there, [2, 1, 0], vlan=other_tag)
    attempts = [
        wrapped,
        probe(here, [2, 0, 0]) / mark,
        ethernet / Dot1Q(vlan=other_tag, type=0x88B6) / mark,
        ethernet / Dot1AD(vlan=other_tag) / Dot1Q(vlan=other_tag, type=0x88B6) / mark,
        ethernet / Dot1Q(vlan=0) / Dot1Q(vlan=other_tag, type=0x88B6) / mark,
        ethernet / Dot1Q(vlan=0) / Dot1Q(vlan=0) / Dot1Q(vlan=other_tag, type=0x88B6) / mark,
        ethernet / Dot1Q(vlan=0, type=0x894F) / bytes(wrapped)[14:],
    ]
    with (
        Wire(rogue.interface) as wire,
        Wire(peer.interface) as peers,
        Wire(victims[0].interface) as near_victim,
        Wire(victims[1].interface) as far_victim,
        Wire(lab.interface(Port("h0", 0)), outgoing=True) as uplink,
    ):
        for attempt in attempts:
            wire.send(attempt)
        flush(rogue, wire, peers)
        assert [each.heard(mark) for each in (uplink, near_victim, far_victim)] == [[], [], []]


def test_a_frame_with_only_a_priority_tag_is_carried(lab):
    tag, mark = next(tags), next(marks)
    sender, receiver = Tenant(lab, "h0", tag=tag), Tenant(lab, "h2", tag=tag)
    with Wire(sender.interface) as wire, Wire(receiver.interface) as far:
        wire.send(Ether(src=sender.mac, dst=EVERYONE) / Dot1Q(vlan=0, prio=3, type=0x88B6) / mark)
        assert far.wait_for(mark)[0][12:14] == b"\x88\xb6"


def test_a_trunk_is_not_served_and_is_named(lab):
    tenant, host = Tenant(lab, "h1"), Host(lab, "h1")
    host.ovs.vsctl([f"set Port {tenant.port} trunks=5,6"])
    assert wait_until(lambda: host.ask("status")["unserved_ports"]) == [tenant.port]


def test_a_tenant_that_invents_addresses_meets_its_own_limit(lab):
    tag = next(tags)
    rogue, peer = Tenant(lab, "h1", "10.0.4.1", tag), Tenant(lab, "h3", "10.0.4.2", tag)
    ping(rogue.namespace, peer.address)
    with Wire(rogue.interface) as wire, Wire(peer.interface) as far:
        for number in range(400):
            wire.send(Ether(src=f"02:aa:00:00:{number >> 8:02x}:{number & 255:02x}", dst=peer.mac))
            if number % 20 == 19:
                flush(rogue, wire, far)
    assert ofctl(lab, "h1", "dump-flows", f"table={Stage.LOCATIONS}").count("=02:aa:") == 255
    ping(Tenant(lab, "h1", "10.0.4.3", tag).namespace, peer.address)

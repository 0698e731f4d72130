"""Hosts with an uplink to each of two ToRs."""

import socket

import pytest
from scapy.layers.l2 import Ether

from tests.labs import Tenant, Wire, connected, lab_of, ping, socket_in
from tests.support import needs_root, wait_until
from tpm.errors import InputError
from tpm.lab import links
from tpm.lab.fabrics.base import make_plan
from tpm.lab.hosts import Host
from tpm.lab.processes import batch
from tpm.topology import Port, Topology
from tpm.topology.graph import cable

TORS = ("a0", "a1", "b0", "b1")
CABLES = [*zip(("h0", "h0", "h1", "h1"), TORS, strict=True), *((tor, "spine") for tor in TORS)]
DUAL = Topology("dual", ("h0", "h1"), (*TORS, "spine"), cable(CABLES))


@pytest.fixture(scope="module", params=["ecmp", "adaptive"])
def lab(request):
    with lab_of(DUAL, request.param) as lab:
        yield lab


@pytest.fixture(scope="module")
def tenants(lab):
    """One on h0, and on h1 one with an even address and one with an odd."""
    places = (("h0", 1), ("h1", 2), ("h1", 3))
    return [Tenant(lab, host, f"10.0.9.{n}", 9, f"02:00:00:09:00:0{n}") for host, n in places]


@needs_root
def test_traffic_arrives_by_both_uplinks_and_broadcasts_arrive_once(lab, tenants):
    client, *servers = tenants
    for number, server in enumerate(servers):
        with Wire(lab.interface(Port("h1", number))) as uplink:
            ping(client.namespace, server.address, "-p", b"<by this link>".hex())
            assert uplink.heard(b"<by this link>")
    with Wire(client.interface) as wire, Wire(servers[0].interface) as far:
        for mark in (b"<first>", b"<second>", b"<third>"):
            wire.send(Ether(src=client.mac, dst="ff:ff:ff:ff:ff:ff", type=0x88B6) / mark)
            far.wait_for(mark)
        assert (len(far.heard(b"<first>")), wire.heard(b"<first>")) == (1, [])


@needs_root
def test_flows_come_to_leave_by_both_uplinks(lab, tenants):
    client, server, _ = tenants
    udp = {"kind": socket.SOCK_DGRAM}
    senders = [socket_in(client.namespace, **udp) for _ in range(24)]

    def uplinks_in_use():
        for sender in senders:
            for _ in range(4):
                sender.sendto(bytes(1400), (server.address, 9))
        flows = Host(lab, "h0").ask("flows")["flows"]
        return {flow["port_address"][0] for flow in flows if flow["dst_port"] == 9}

    wait_until(lambda: uplinks_in_use() == {0, 1}, 60)
    for sender in senders:
        sender.close()


@needs_root
@pytest.mark.parametrize("tor", TORS)
def test_connections_survive_the_loss_of_either_uplink_at_either_end(lab, tenants, tor):
    client, *servers = tenants
    host = "h0" if tor.startswith("a") else "h1"
    (link,) = links.links_between(lab, host, tor)
    with (
        connected(client.namespace, servers[0].namespace, servers[0].address) as even,
        connected(client.namespace, servers[1].namespace, servers[1].address) as odd,
    ):
        for up in (False, True):
            links.set_carrier(lab, link, up)
            unplugged = [] if up else [f"uplink{tor[1]}"]
            wait_until(lambda u=unplugged: Host(lab, host).ask("status")["unplugged_uplinks"] == u)
            for near, far in (even, odd):
                near.sendall(b"there")
                assert far.recv(5) == b"there"
                far.sendall(b"back")
                assert near.recv(4) == b"back"


def test_a_scheme_that_cannot_use_two_uplinks_says_so():
    with pytest.raises(InputError, match="h0 has two links, and stp can use only one"):
        make_plan(DUAL, "stp")


@needs_root
def test_an_agent_starts_with_one_of_two_cards_missing_and_uses_it_once_it_is_back(lab, tenants):
    (client, server, _), host = tenants, Host(lab, "h0")
    batch("ip", host.namespace, [f"link set uplink0 netns {client.namespace}"])
    for daemon in (host.agent, host.ovs.switch):
        daemon.stop()
        daemon.resume()
    host.wait_until_ready()
    assert host.ask("status")["unplugged_uplinks"] == ["uplink0"]
    ping(client.namespace, server.address)
    batch("ip", client.namespace, [f"link set uplink0 netns {host.namespace}"])
    wait_until(lambda: not host.ask("status")["unplugged_uplinks"])

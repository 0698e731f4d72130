"""Flows as they are encapsulated, pinned and counted, under a real agent."""

import hashlib
import random
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from tests.labs import Tenant, Wire, connected, lab_of, ping, socket_in
from tests.support import needs_root, tpmctl, tpmctl_json, wait_until
from tpm.edge.bridge.flows import MAX_SMALL_FLOWS
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.processes import batch
from tpm.topology import Port
from tpm.wire import encapsulate
from tpm.wire.format import BROADCAST_MAC, FLOOD_PORT, Kind, Locator

pytestmark = needs_root


@pytest.fixture(scope="module")
def lab():
    with lab_of("leafspine:2,2,1", "ecmp", rate_bps=10**8) as lab:
        yield lab


def between_tenants(lab, source="h0", target="h1"):
    namespaces = map(lab.tenant_namespace, (source, target))
    return connected(*namespaces, lab.tenant_address(target))


def flow_from(lab, port, host="h0"):
    flows = Host(lab, host).ask("flows")["flows"]
    return next((flow for flow in flows if flow["src_port"] == port), {})


def transfer(near, far, size_bytes):
    with ThreadPoolExecutor(1) as thread:
        thread.submit(near.sendall, bytes(size_bytes))
        assert len(far.makefile("rb").read(size_bytes)) == size_bytes


def test_ovs_emits_the_bytes_that_scapy_defines(lab):
    sender, receiver = Tenant(lab, "h0", "10.0.3.1", 77), Tenant(lab, "h1", "10.0.3.2", 77)
    ping(sender.namespace, receiver.address)
    here, there = (Locator.of(lab.topology, host).mac for host in ("h0", "h1"))

    def datagram(mark, mac=receiver.mac):
        headers = IP(src=sender.address, dst=receiver.address) / UDP(sport=4242, dport=9)
        return Ether(src=sender.mac, dst=mac) / headers / mark.ljust(1400)

    with (
        Wire(sender.interface) as wire,
        Wire(lab.interface(Port("h0", 0)), outgoing=True) as uplink,
    ):

        def emitted(mark, mac=receiver.mac):
            wire.send(datagram(mark, mac))
            return uplink.wait_for(mark)

        small = emitted(b"small")
        flow = wait_until(lambda: flow_from(lab, 4242))
        route = flow["port_address"][1:]
        assert small == [bytes(encapsulate(datagram(b"small"), here, there, route, vlan=77))]

        marks = (f"<{number}>".encode() for number in range(10**6))
        wait_until(lambda: [emitted(next(marks)) for _ in range(9)][-1][0][34] & 0x80)
        marked = {"vlan": 77, "elephant": 1, "flow_id": flow["id"]}
        expected = encapsulate(datagram(b"large"), here, there, route, **marked)
        assert emitted(b"large") == [bytes(expected)]

        flooded = datagram(b"flooded", BROADCAST_MAC)
        assert emitted(b"flooded", BROADCAST_MAC) in [
            [
                bytes(
                    encapsulate(
                        flooded, here, BROADCAST_MAC, [up, FLOOD_PORT], vlan=77, kind=Kind.BROADCAST
                    )
                )
            ]
            for up in (1, 2)
        ]


def test_a_flow_becomes_an_elephant_by_its_bytes_and_is_forgotten_when_it_ends(lab):
    with between_tenants(lab) as (near, far):
        port = near.getsockname()[1]
        transfer(near, far, 50_000)
        wait_until(lambda: flow_from(lab, port).get("bytes", 0) > 50_000)
        assert not flow_from(lab, port)["elephant"]
        transfer(near, far, 4_000_000)
        wait_until(lambda: flow_from(lab, port)["bytes"] > 4_000_000)
        assert flow_from(lab, port)["elephant"]
        assert not flow_from(lab, far.getsockname()[1], "h1")["elephant"]  # only acknowledgements
    wait_until(lambda: not flow_from(lab, port))


def test_ecmp_spreads_flows_and_keeps_each_on_one_path(lab):
    with (
        socket_in(lab.tenant_namespace("h1"), kind=socket.SOCK_DGRAM) as far,
        Wire(lab.interface(Port("h0", 0)), outgoing=True) as uplink,
    ):
        far.bind((lab.tenant_address("h1"), 7000))
        routes = []
        for port in range(7001, 7033):
            with socket_in(lab.tenant_namespace("h0"), kind=socket.SOCK_DGRAM) as near:
                near.bind(("", port))
                for _ in range(3):
                    near.sendto(f"<{port}>".encode(), far.getsockname())
                    far.recv(100)
            routes.append({frame[22:34] for frame in uplink.heard(f"<{port}>".encode())})
    assert all(len(each) == 1 for each in routes)
    assert len(set.union(*routes)) == 2


def open_flows(lab, ports, payload=b"?"):
    with socket_in(lab.tenant_namespace("h0"), kind=socket.SOCK_DGRAM) as near:
        near.bind(("", 6000))
        for port in ports:
            near.sendto(payload, (lab.tenant_address("h1"), port))


def test_new_flows_add_nothing_to_ovs_and_a_crowd_of_them_hides_no_elephant(lab):
    host, ports = Host(lab, "h0"), range(10_000, 12_000)

    def listed():
        return [flow for flow in host.ask("flows")["flows"] if flow["src_port"] == 6000]

    def all_listed():
        open_flows(lab, set(ports) - {flow["dst_port"] for flow in listed()})
        return len(listed()) == len(ports)

    wait_until(all_listed)
    assert len(host.ovs.appctl("dpctl/dump-flows").splitlines()) < 100
    assert 0 < sum(1 for flow in listed() if flow["id"]) < 2 * MAX_SMALL_FLOWS
    assert host.ask("status")["flows"] >= len(ports)
    with between_tenants(lab) as (near, far):
        transfer(near, far, 1_000_000)
        wait_until(lambda: flow_from(lab, near.getsockname()[1])["elephant"])


def test_traffic_goes_on_while_the_tc_program_cannot_be_attached_and_the_doctor_says_so(lab):
    host = Host(lab, "h0")
    batch("tc", host.namespace, ["qdisc del dev uplink0 clsact", "qdisc add dev uplink0 ingress"])
    try:
        wait_until(lambda: "`ingress` qdisc" in host.ask("status")["flow_table"])
        with between_tenants(lab) as (near, far):
            transfer(near, far, 200_000)
        said = tpmctl("doctor", "--config", host.config_file, status=1).stdout
        assert "neither seen nor moved" in " ".join(said.split())
    finally:
        batch("tc", host.namespace, ["qdisc del dev uplink0 ingress"])
    wait_until(lambda: host.ask("status")["flow_table"] == "ok")


def test_tpmctl_shows_status_flows_and_paths(lab):
    option = "--socket", Host(lab, "h0").control_socket
    with between_tenants(lab) as (near, _):
        near.sendall(b"hello")
        port = near.getsockname()[1]
        wait_until(lambda: flow_from(lab, port))
        assert f"tcp 10.0.0.1:{port} > 10.0.0.2:" in tpmctl("flows", *option).stdout
    assert "h0 > l0 > s1 > l1" in tpmctl("paths", "h1", *option).stdout
    assert "tenant0" in tpmctl("status", *option).stdout
    assert tpmctl_json("status", *option)["ready"]
    assert "unknown host or ToR 'h9'" in tpmctl("paths", "h9", *option, status=1).stderr


def test_old_and_new_flows_are_forwarded_with_every_agent_killed(lab):
    stranger, host = Tenant(lab, "h0", "10.0.2.1"), lab.tenant_namespace("h1")
    with between_tenants(lab) as (near, far):
        transfer(near, far, 200_000)
        for each in hosts_of(lab):
            each.agent.stop(signal.SIGKILL)
        transfer(near, far, 200_000)
        with connected(stranger.namespace, host, lab.tenant_address("h1")) as new:
            transfer(*new, 200_000)
        for each in hosts_of(lab):
            each.agent.resume()
            each.wait_until_ready()
        transfer(near, far, 200_000)
        wait_until(lambda: flow_from(lab, near.getsockname()[1]).get("bytes", 0) > 600_000)


def test_a_file_arrives_intact_while_its_flow_is_moved():
    """pvlb moves flows at random. Here it finds elephants by their age."""
    scheme = "pvlb:elephant_bytes=0:elephant_age_s=0.2:redraw_interval_s=0.2"
    sent, received, enough, rng = hashlib.sha256(), hashlib.sha256(), Event(), random.Random(0)

    def send(near):
        while not enough.is_set():
            sent.update(chunk := rng.randbytes(10_000))
            near.sendall(chunk)
        near.shutdown(socket.SHUT_WR)

    def receive(far):
        while chunk := far.recv(65536):
            received.update(chunk)

    with (
        lab_of("leafspine:2,2,1", scheme) as lab,
        between_tenants(lab) as (near, far),
        Wire(lab.interface(Port("h0", 0)), outgoing=True) as uplink,
        ThreadPoolExecutor(2) as threads,
    ):
        jobs = threads.submit(send, near), threads.submit(receive, far)
        try:
            wait_until(lambda: flow_from(lab, near.getsockname()[1]).get("moves", 0) >= 4, 60)
            assert flow_from(lab, near.getsockname()[1])["elephant"]
        finally:
            enough.set()
        for job in jobs:
            job.result()
        assert len({frame[22:34] for frame in uplink.heard() if len(frame) > 1000}) == 2
    assert received.digest() == sent.digest()

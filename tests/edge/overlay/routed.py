"""Reading what agents say of a routed lab in the topology's own names."""

import contextlib
import itertools
import select
import socket
import threading
import time
from collections import Counter

from tests.labs import socket_in
from tests.support import wait_until
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.routed.addresses import Addresses


def endpoint(lab, host):
    return Addresses(lab.plan).endpoint(host)


def node_names(lab):
    """The node that has each address of the underlay."""
    addresses, topology = Addresses(lab.plan), lab.topology
    ports = (port for link in topology.links for port in link.ends)
    names = {addresses.of_port(port): port.node for port in ports}
    return names | {addresses.loopback(node): node for node in topology.hosts + topology.switches}


def blamed(lab, hosts=None):
    """The links that any host lists as failed, each as its sending and its receiving node."""
    names = node_names(lab)
    return {
        (names[link["a"]], names[link["b"]]): link
        for host in hosts or hosts_of(lab)
        for link in host.ask("status")["failed_links"]
    }


def routes(lab, source, destination):
    """The routers of each path that a host has traced to another, by the path's port."""
    names = node_names(lab)
    return {
        path["port"]: tuple(names.get(hop) for hop in path["path"][1:-1])
        for path in Host(lab, source).ask("paths", destination=endpoint(lab, destination))["paths"]
    }


def trace(lab, source, destination):
    """Return the agent's report on a peer, once it has found its paths."""

    def report():
        answer = Host(lab, source).ask("probe", peer=endpoint(lab, destination), count=1)
        return answer["progress"] != "tracing" and answer

    return wait_until(report, 120)


def elephant_routes(lab, host):
    """The routers that each of a host's sending elephants is steered over."""
    names = node_names(lab)
    flows = Host(lab, host).ask("flows", elephants_only=True)["flows"]
    return [tuple(map(names.get, flow["path"][1:-1])) for flow in flows if flow["rate_bps"]]


def counters(lab):
    return sum((Counter(host.ask("status")["counters"]) for host in hosts_of(lab)), Counter())


class SmallFlows(contextlib.AbstractContextManager):
    """Request and reply over many UDP flows between two tenants, so that some take each path."""

    def __init__(self, lab, source, destination, flows=16, gap_s=0.02):
        datagram = {"kind": socket.SOCK_DGRAM}
        self._server = socket_in(lab.tenant_namespace(destination), **datagram)
        self._server.bind((lab.tenant_address(destination), 0))
        self._clients = [socket_in(lab.tenant_namespace(source), **datagram) for _ in range(flows)]
        for client in self._clients:
            client.connect(self._server.getsockname())
        self._replies_s = {client: [] for client in self._clients}
        self._gap_s, self._ending = gap_s, threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def __exit__(self, *_):
        self._ending.set()
        self._thread.join()
        for each in (self._server, *self._clients):
            each.close()

    def wait_for_all(self):
        """Return once every flow has had three more replies."""
        now_s, all_times_s = time.monotonic(), self._replies_s.values()
        wait_until(lambda: all(len(times_s) > 2 and times_s[-3] > now_s for times_s in all_times_s))

    def longest_gap_s(self, since_s):
        """The longest that any flow has waited for a reply since then, up to now."""
        spans = (
            itertools.pairwise(
                [since_s, *(at_s for at_s in times_s if at_s > since_s), time.monotonic()]
            )
            for times_s in self._replies_s.values()
        )
        return max(end_s - start_s for span in spans for start_s, end_s in span)

    def _run(self):
        send_at_s = time.monotonic()
        while not self._ending.is_set():
            if time.monotonic() >= send_at_s:
                send_at_s = time.monotonic() + self._gap_s
                for client in self._clients:
                    with contextlib.suppress(OSError):
                        client.send(b"?")
            wait_s = max(0, send_at_s - time.monotonic())
            for ready in select.select([self._server, *self._clients], [], [], wait_s)[0]:
                with contextlib.suppress(OSError):
                    data, sender = ready.recvfrom(16)
                    if ready is self._server:
                        ready.sendto(data, sender)
                    else:
                        self._replies_s[ready].append(time.monotonic())

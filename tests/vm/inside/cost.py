"""Runs in the guest: `cost.py ROUNDS` times a tunnel with the programs on both hosts, and without.

One process is both tenants, and the guest's clock counts instructions. The programs are timed in
two states: `counting`, as for small flows on a sound fabric, and `rewriting`, in which every packet
also gets another port, in both directions, as during a failure. The state `empty` has
filters that do nothing, and so shows what the kernel's hooks cost any program.
"""

import contextlib
import itertools
import json
import socket
import statistics
import sys
import time

from programs import Programs

from tpm.edge.overlay.layout import Label
from tpm.switches.namespace import call_in

ADDRESS = "192.168.0.2"
PEERS = {"near": "10.2.0.2", "far": "10.1.0.2"}
PORTS = range(7000, 7100)

_source_ports = itertools.count(10000)


def bytes_per_s(listener):
    chunk, received = bytearray(2**16), 0
    with socket.create_connection((ADDRESS, PORTS[0])) as near, listener.accept()[0] as far:
        near.setblocking(False)
        began_s = time.monotonic()
        while received < 3e6:
            received += far.recv_into(chunk, near.send(chunk), socket.MSG_WAITALL)
        return received / (time.monotonic() - began_s)


def connections_per_s(listener, count=100):
    began_s = time.monotonic()
    for _ in range(count):
        with socket.socket() as near:
            near.connect((ADDRESS, PORTS[0]))
            listener.accept()[0].close()
    return count / (time.monotonic() - began_s)


def udp_flows_per_s(_, senders=6):
    """Each packet is the first of its flow. The receivers' buffers are full, so they drop it."""
    targets, spent_s = [(ADDRESS, port) for port in PORTS], 0.0
    for source_port in itertools.islice(_source_ports, senders):
        with socket.socket(type=socket.SOCK_DGRAM) as near:
            near.bind(("192.168.0.1", source_port))
            began_s = time.monotonic()
            for target in targets:
                near.sendto(b"new", target)
            spent_s += time.monotonic() - began_s
    return senders * len(targets) / spent_s


def listen(stack):
    for port in PORTS:
        receiver = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
        receiver.bind((ADDRESS, port))
    return stack.enter_context(socket.create_server((ADDRESS, PORTS[0])))


def take_off(host, _):
    host.take_off()


def do_nothing(host, _):
    host.put_empty_filters_on()


def only_count(host, peer):
    host.take_off()
    host.put_on()
    host.set_detour(peer, [])


def rewrite(host, peer):
    host.set_detour(peer, [Label(50000)])


def compare(hosts, listener, rounds):
    measures = bytes_per_s, connections_per_s, udp_flows_per_s
    states = {
        "without": take_off,
        "empty": do_nothing,
        "counting": only_count,
        "rewriting": rewrite,
    }
    rates = {measure: {state: [] for state in states} for measure in measures}
    for _ in range(rounds):
        for state, enter in states.items():
            for host, peer in zip(hosts, PEERS.values(), strict=True):
                enter(host, peer)
            connections_per_s(listener, 5)  # in case Open vSwitch has dropped its cached flows
            for measure in measures:
                rates[measure][state].append(measure(listener))
    return {
        measure.__name__: {state: round(statistics.median(each)) for state, each in seen.items()}
        for measure, seen in rates.items()
    }


def main(rounds):
    hosts = [Programs(host) for host in PEERS]
    with contextlib.ExitStack() as stack:
        listener = call_in("far", lambda: listen(stack))
        return call_in("tenant", lambda: compare(hosts, listener, int(rounds)))


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))

"""Runs in the guest: `rates.py ROUNDS` times what passes between `tenant` and `far`."""

import contextlib
import itertools
import json
import socket
import statistics
import sys
import time

from cost import ADDRESS, PORTS, bytes_per_s, connections_per_s
from programs import shell

from tpm.switches.namespace import call_in

_source_ports = itertools.count(20000)


def udp_flows_per_s(receivers, senders=4):
    """Each packet is the first of its flow, and is received before the next is sent."""
    began_s = time.monotonic()
    for source_port in itertools.islice(_source_ports, senders):
        with socket.socket(type=socket.SOCK_DGRAM) as near:
            near.bind(("", source_port))
            for port, far in zip(PORTS, receivers, strict=True):
                near.sendto(b"new", (ADDRESS, port))
                far.recv(16)
    return senders * len(PORTS) / (time.monotonic() - began_s)


def listen(stack):
    receivers = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in PORTS]
    for port, receiver in zip(PORTS, receivers, strict=True):
        receiver.bind((ADDRESS, port))
    return stack.enter_context(socket.create_server((ADDRESS, PORTS[0]))), receivers


def set_cable(features):
    for end in ("cable0", "cable1"):
        shell(f"ethtool -K {end} {features}")


def main(rounds):
    def median(measure, sockets):
        rates = call_in("tenant", lambda: [measure(sockets) for _ in range(int(rounds) + 1)])
        return round(statistics.median(rates[1:]))

    with contextlib.ExitStack() as stack:
        listener, receivers = call_in("far", lambda: listen(stack))
        tso = "on" if "tx-tcp-segmentation: on" in shell("ethtool -k cable0") else "off"
        set_cable("tso off gso off gro on")
        rates = {"one flow's bytes a second, segmented, with GRO": median(bytes_per_s, listener)}
        set_cable(f"tso {tso} gso on gro off")
        rates |= {
            "one flow's bytes a second, with the veth's offloads": median(bytes_per_s, listener),
            "new UDP flows a second": median(udp_flows_per_s, receivers),
            "new TCP connections a second": median(connections_per_s, listener),
        }
    return rates


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))

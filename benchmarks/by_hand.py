"""A routed fat-tree built with iproute2 alone, under iperf3. As root: python -m benchmarks.by_hand

Nothing of the lab is used, so this shows what an operator gets from the manual's configuration.
One pattern follows another with the same agents, and each also runs under plain ECMP and on one
non-blocking router.
"""

import argparse
import contextlib
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean

PREFIX = f"byhand{os.getpid()}-"
HOSTS = [f"h{n}" for n in range(16)]
SETTLE_S = 5
AGENT = """version = 1
rate = "10M"
control_socket = "{directory}/{host}.sock"

[overlay]
uplinks = ["eth0"]
broker = "unix:{directory}/mqtt.sock"
"""


def inside(node, command):
    return ["ip", "netns", "exec", PREFIX + node, "sh", "-ec", command]


def fat_tree():
    """The cables, each from its lower end to its upper."""
    yield from ((host, f"e{n // 2}") for n, host in enumerate(HOSTS))
    yield from ((f"e{n}", f"a{n // 2 * 2 + up}") for n in range(8) for up in range(2))
    yield from ((f"a{n}", f"c{n % 2 * 2 + up}") for n in range(8) for up in range(2))


def endpoint(number):
    return f"172.16.{number}.1"


@contextlib.contextmanager
def fabric(cables):
    nodes = list(dict.fromkeys(itertools.chain(*cables)))
    scripts = {node: ["ip link set lo up"] for node in nodes}
    gateways = {node: [] for node in nodes}
    below = {host: [f"172.16.{n}.0/30"] for n, host in enumerate(HOSTS)}
    try:
        for node in nodes:
            subprocess.run(["ip", "netns", "add", PREFIX + node], check=True)
        for n, (low, high) in enumerate(cables):
            near = "eth0" if low in HOSTS else high
            pair = f"{near} mtu 1550 type veth peer name {low} mtu 1550 netns {PREFIX}{high}"
            subprocess.run(inside(low, f"ip link add {pair}"), check=True)
            for node, device, end in ((low, near, 1), (high, low, 2)):
                scripts[node] += [
                    f"ip address add 172.16.{n}.{end}/30 dev {device}; ip link set {device} up",
                    f"tc qdisc add dev {device} root tbf rate 10mbit burst 5000 limit 75000",
                ]
            gateways[low].append(f"nexthop via 172.16.{n}.2")
            if low not in HOSTS:
                scripts[high] += [f"ip route add {net} via 172.16.{n}.1" for net in below[low]]
            below[high] = [*below.get(high, ()), *below[low]]
        for seed, node in enumerate(nodes, 1):
            if gateways[node]:
                scripts[node].append(f"ip route add default {' '.join(gateways[node])}")
            scripts[node] += overlay(node) if node in HOSTS else router(seed)
            subprocess.run(inside(node, "\n".join(scripts[node])), check=True)
        yield
    finally:
        for node in nodes:
            subprocess.run(["ip", "netns", "delete", PREFIX + node], check=False)


def router(seed):
    settings = {
        "ip_forward": 1,
        "icmp_errors_use_inbound_ifaddr": 1,
        "fib_multipath_hash_policy": 3,
        "fib_multipath_hash_fields": 0x37,
        "fib_multipath_hash_seed": seed,
    }
    return [f"sysctl -qw net.ipv4.{key}={value}" for key, value in settings.items()]


def overlay(host):
    own = HOSTS.index(host)
    return [
        f"ip link add vx type vxlan id 7 dstport 4789 local {endpoint(own)}",
        f"ip address add 10.9.0.{own + 1}/24 dev vx; ip link set vx mtu 1500 up",
        *(
            f"bridge fdb append 00:00:00:00:00:00 dev vx dst {endpoint(other)}"
            for other in range(len(HOSTS))
            if other != own
        ),
    ]


@contextlib.contextmanager
def running(commands):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with contextlib.ExitStack() as stack:
        for command in commands:
            stack.callback(stack.enter_context(subprocess.Popen(command, **quiet)).terminate)
        yield


@contextlib.contextmanager
def agents():
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        broker = directory / "mosquitto.conf"
        broker.write_text(f"user root\nlistener 0 {name}/mqtt.sock\nallow_anonymous true\n")
        for host in HOSTS:
            (directory / host).write_text(AGENT.format(directory=name, host=host))
        start = f"exec {sys.executable} -m tpm.edge --config {name}/"
        with running([["mosquitto", "-c", broker], *(inside(h, start + h) for h in HOSTS)]):
            while not all((directory / f"{host}.sock").exists() for host in HOSTS):
                time.sleep(0.5)
            time.sleep(2)
            yield


def throughput_bps(seed, duration_s):
    """Of a random bijection, as the receivers count it after the first five seconds."""
    rng, targets = random.Random(seed), list(range(len(HOSTS)))
    while any(n == target for n, target in enumerate(targets)):
        rng.shuffle(targets)
    options = f"--json --omit {SETTLE_S} --time {duration_s - SETTLE_S}"
    clients = [
        subprocess.Popen(
            inside(host, f"exec iperf3 {options} --client 10.9.0.{target + 1}"),
            stdout=subprocess.PIPE,
        )
        for host, target in zip(HOSTS, targets, strict=True)
    ]
    reports = [json.loads(client.communicate()[0]) for client in clients]
    return sum(report["end"]["sum_received"]["bits_per_second"] for report in reports)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patterns", type=int, default=5)
    parser.add_argument("--duration", type=int, default=10, help="of each pattern, in seconds")
    arguments = parser.parse_args()

    def measure():
        with running(inside(host, "exec iperf3 --server") for host in HOSTS):
            time.sleep(1)
            return [throughput_bps(seed, arguments.duration) for seed in range(arguments.patterns)]

    with fabric([(host, "s") for host in HOSTS]):
        best_bps = mean(measure())
    print(f"non-blocking: {best_bps / 1e6:.1f} Mbit/s")
    with fabric(list(fat_tree())):
        for scheme, daemons in (("ecmp", contextlib.nullcontext()), ("adaptive", agents())):
            with daemons:
                shares = [rate_bps / best_bps for rate_bps in measure()]
            print(f"{scheme}: {mean(shares):.3f}, from", *(f"{share:.3f}" for share in shares))


if __name__ == "__main__":
    main()

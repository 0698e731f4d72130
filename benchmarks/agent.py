"""What the agent costs, and how soon it acts. As root: python -m benchmarks.agent COMMAND"""

import json
import random
import socket
import subprocess
import time
from dataclasses import replace
from statistics import fmean, median

import typer

from benchmarks.operations import cpu_s, megabytes
from tests.edge.faults import sending
from tests.edge.overlay.test_placement import TWO_UPLINKS
from tests.labs import lab_of, ofctl, ping, socket_in, unique_name
from tests.support import tpmctl, tpmctl_json, wait_until
from tpm.lab import building
from tpm.lab.fabrics.base import make_plan
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.processes import batch, inside, run
from tpm.schemes.registry import DEFAULT_SCHEME
from tpm.topology import load_topology
from tpm.wire.format import OVERHEAD_BYTES
from tpm.workload import Transfer, load_workload

app = typer.Typer(add_completion=False)


def iperf3(pairs, seconds):
    """The sum of what the receivers get, for (sender's namespace, receiver's, its address)."""
    servers = [
        subprocess.Popen(inside(there, ["iperf3", "-s", "-1"]), stdout=subprocess.DEVNULL)
        for _, there, _ in pairs
    ]
    for _, there, _ in pairs:
        wait_until(lambda there=there: ":5201" in run(["ss", "-ltn"], there))
    clients = [
        subprocess.Popen(
            inside(here, ["iperf3", "-J", "-t", str(seconds), "-c", address]),
            stdout=subprocess.PIPE,
        )
        for here, _, address in pairs
    ]
    reports = [json.loads(client.communicate()[0]) for client in clients]
    for server in servers:
        server.wait()
    return sum(report["end"]["sum_received"]["bits_per_second"] for report in reports)


@app.command()
def overhead(rounds: int = 5, seconds: int = 2):
    """One unshaped flow through the agents' rules, and through the same bridges' NORMAL action."""
    star = load_topology("star:2")
    plan = replace(make_plan(star, DEFAULT_SCHEME), topology=star)
    with building.temporary(unique_name(), plan) as lab:
        # The port-address switch would drop plain frames, so both cases get a bare cable.
        for near, far in (("s0p0", "s0p1"), ("s0p1", "s0p0")):
            cable = f"u32 match u32 0 0 action mirred egress redirect dev {far}"
            batch("tc", lab.fabric_namespace, [f"filter add dev {near} ingress prio 1 {cable}"])
        pair = (*map(lab.tenant_namespace, star.hosts), lab.tenant_address("h1"))
        ours, plain = [], []
        for _ in range(rounds):
            ping(pair[0], pair[2])
            ours.append(iperf3([pair], seconds))
            for host in hosts_of(lab):
                host.agent.stop()
                ofctl(lab, host.name, "del-flows")
                ofctl(lab, host.name, "add-flow", "actions=NORMAL")
            ping(pair[0], pair[2])
            plain.append(iperf3([pair], seconds))
            for host in hosts_of(lab):
                host.agent.resume()
                host.wait_until_ready()
    ratios = sorted(a / b for a, b in zip(ours, plain, strict=True))
    print(f"agent {median(ours) / 1e6:.0f} Mbit/s, plain {median(plain) / 1e6:.0f} Mbit/s")
    print(f"median ratio {median(ratios):.2f}, from {ratios[0]:.2f} to {ratios[-1]:.2f}")


@app.command()
def elephants(fabric: str = "kernel", trials: int = 20):
    """From the datagram that crosses the threshold until the agent calls the flow an elephant."""
    rng, delays_s = random.Random(0), []
    with lab_of("leafspine:2,2,1", DEFAULT_SCHEME, fabric=fabric) as lab:
        host, target = Host(lab, "h0"), (lab.tenant_address("h1"), 9)
        threshold = host.ask("status")["settings"]["elephant_bytes"]
        wire_bytes = 1300 + 42 + (50 if lab.plan.routed else OVERHEAD_BYTES)
        ping(lab.tenant_namespace("h0"), target[0])

        def is_found(sender):
            flows = host.ask("flows", elephants_only=True)["flows"]
            return any(flow["src_port"] == sender.getsockname()[1] for flow in flows)

        for _ in range(trials):
            time.sleep(rng.uniform(0, 1))  # at any phase of the timers, busy and idle
            with socket_in(lab.tenant_namespace("h0"), kind=socket.SOCK_DGRAM) as sender:
                for _ in range((threshold - 1) // wire_bytes):
                    sender.sendto(bytes(1300), target)
                    time.sleep(0.002)
                assert not is_found(sender)
                crossed_s = time.monotonic()
                sender.sendto(bytes(1300), target)
                while not is_found(sender) and time.monotonic() < crossed_s + 1:
                    pass
            delays_s.append(time.monotonic() - crossed_s)
    print(f"median {1e3 * median(delays_s):.1f} ms, worst {1e3 * max(delays_s):.1f} ms")


@app.command()
def uplinks(seeds: int = 3):
    """Two elephants between hosts with two routed uplinks each, over one, from 5 to 10 s."""

    def rate_bps(lab, count, seed):
        with sending(lab, [Transfer("h0", "h1")] * count, seed=seed) as load:
            time.sleep(5)
            before, began_s = load.delivered_bytes, load.now_s
            time.sleep(5)
            return 8 * (load.delivered_bytes - before) / (load.now_s - began_s)

    with lab_of(TWO_UPLINKS, DEFAULT_SCHEME, fabric="routed") as lab:
        one_bps = rate_bps(lab, 1, seeds)
        print(*(f"{rate_bps(lab, 2, seed) / one_bps:.2f}" for seed in range(seeds)))


@app.command()
def idle(scheme: str = DEFAULT_SCHEME, seconds: int = 15):
    """How long `lab up fattree:4` takes, and what its agents then use with no traffic."""
    name, began_s = ("--name", unique_name()), time.monotonic()
    try:
        status = tpmctl_json("lab", "up", "fattree:4", "--scheme", scheme, *name)
        print(f"lab up took {time.monotonic() - began_s:.1f} s")
        pids = [host["agent_pid"] for host in status["hosts"]]
        time.sleep(5)
        before_s = sum(map(cpu_s, pids))
        time.sleep(seconds)
        share = (sum(map(cpu_s, pids)) - before_s) / seconds / len(pids)
        most_mb = max(map(megabytes, pids))
        print(f"an idle agent under {scheme}: {share:.2%} of a core, {most_mb:.0f} MB")
    finally:
        tpmctl("lab", "down", *name)


@app.command()
def users(schemes: str = "ecmp,pflbs", patterns: int = 5, seconds: int = 13):
    """iperf3 in the tenants of one lab, under one bijection after another."""
    for scheme in schemes.split(","):
        with lab_of("fattree:4", scheme) as lab:
            workload, totals = load_workload(lab.topology, "bijection", seconds), []
            for seed in range(patterns):
                ends = ((each.source, each.destination) for each in workload.transfers(seed))
                pairs = [
                    (lab.tenant_namespace(a), lab.tenant_namespace(b), lab.tenant_address(b))
                    for a, b in ends
                ]
                totals.append(iperf3(pairs, seconds) / 1e6)
        print(f"{scheme}: {fmean(totals):.1f} Mbit/s, from {min(totals):.0f} to {max(totals):.0f}")


if __name__ == "__main__":
    app()

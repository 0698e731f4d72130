"""The agent through restarts, and at scale. As root: python -m benchmarks.operations COMMAND"""

import contextlib
import itertools
import multiprocessing
import os
import re
import resource
import signal
import socket
import subprocess
import time
import tomllib
from pathlib import Path

import tomli_w
import typer

from tests.labs import lab_of, ofctl, ping, socket_in
from tpm.lab.hosts import Host, hosts_of
from tpm.lab.processes import inside
from tpm.switches.namespace import call_in
from tpm.topology import dump_topology, load_topology

app = typer.Typer(add_completion=False)


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(pid, kind="VmRSS"):
    """`VmHWM` is the most that it has ever held."""
    return (
        int(re.search(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1.024e-3
    )


def pinging(lab, source, target, *options):
    command = ["ping", "-n", *options, lab.tenant_address(target)]
    return subprocess.Popen(
        inside(lab.tenant_namespace(source), command), stdout=subprocess.PIPE, text=True
    )


@app.command()
def agents(scheme: str = "adaptive", seconds: int = 20):
    """Every tenant pings another pod 50 times a second, while all agents are killed and started."""
    with lab_of("fattree:4", scheme) as lab:
        names, hosts = lab.topology.hosts, hosts_of(lab)
        options = "-q", "-i", "0.02", "-c", str(50 * seconds)
        pairs = zip(names, names[5:] + names[:5], strict=True)
        pings = [pinging(lab, *pair, *options) for pair in pairs]
        time.sleep(2)
        for host in hosts:
            host.agent.stop(signal.SIGKILL)
        time.sleep(2)
        for host in hosts:
            host.agent.resume()
        for host in hosts:
            host.wait_until_ready()
        assert all(each.poll() is None for each in pings), "the pings ended first; raise --seconds"
        counts = [re.search(r"(\d+) packets transmitted, (\d+)", p.communicate()[0]) for p in pings]
    sent, answered = (sum(int(count[column]) for count in counts) for column in (1, 2))
    print(f"{scheme}: {sent - answered} of {sent} pings lost")


@app.command()
def vswitchd(scheme: str = "adaptive", trials: int = 3):
    """From starting a killed ovs-vswitchd until a ping is answered, outwards or inwards."""
    delays_s = []
    with lab_of("leafspine:2,2,1", scheme) as lab:
        switch = Host(lab, "h0").ovs.switch
        for source, target in [("h0", "h1"), ("h1", "h0")] * trials:
            ping(lab.tenant_namespace(source), lab.tenant_address(target))
            switch.stop(signal.SIGKILL)
            waiting = pinging(lab, source, target, "-i", "0.02", "-c", "1", "-w", "30")
            time.sleep(1)
            began_s = time.monotonic()
            switch.resume()
            waiting.communicate()
            assert waiting.returncode == 0
            delays_s.append(time.monotonic() - began_s)
    print(f"{scheme}: traffic is back after {min(delays_s):.2f} to {max(delays_s):.2f} s")


def _accept_all(listener):
    held = []
    while True:
        held.append(listener.accept()[0])


@app.command()
def connections(scheme: str = "adaptive", seconds: int = 12, period_s: float = 4):
    """The agent's cost with 1,000 and 10,000 TCP connections, which all send every `period_s`."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with lab_of("leafspine:2,2,1", scheme, rate_bps=10**9) as lab, contextlib.ExitStack() as stack:
        host, address = Host(lab, "h0"), (lab.tenant_address("h1"), 5301)
        listener = stack.enter_context(socket_in(lab.tenant_namespace("h1")))
        listener.settimeout(None)
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
        server = multiprocessing.get_context("fork").Process(target=_accept_all, args=[listener])
        server.start()
        stack.callback(server.kill)
        held, pid, shares = [], host.agent.process.pid, []

        def open_until(count):
            while len(held) < count:
                held.append(stack.enter_context(socket.create_connection(address)))

        def keep_sending(duration_s):
            began_s = time.monotonic()
            for step in range(round(duration_s / period_s * 100)):
                for connection in held[step % 100 :: 100]:
                    connection.send(bytes(100))
                time.sleep(max(0, began_s + (step + 1) * period_s / 100 - time.monotonic()))

        for count in (1000, 10_000):
            call_in(lab.tenant_namespace("h0"), lambda count=count: open_until(count))
            keep_sending(2 * period_s)
            began_s, before_s = time.monotonic(), cpu_s(pid)
            keep_sending(seconds)
            shares.append((cpu_s(pid) - before_s) / (time.monotonic() - began_s))
            seen, peak = host.ask("status")["flows"], megabytes(pid, "VmHWM")
            print(f"{scheme}, {count} connections ({seen} flows): {shares[-1]:.1%}, {peak:.0f} MB")
    print(f"ten times the connections cost {shares[1] / shares[0]:.1f} times the CPU")


@app.command()
def start(schemes: str = "adaptive", topologies: str = "fattree:16,fattree:48", file: bool = False):
    """From starting one agent on an empty bridge until it is ready. --file makes it read YAML."""
    with lab_of("star:2", "ecmp") as lab:
        host = Host(lab, "h0")
        settings = tomllib.loads(host.config_file.read_text())
        for name, scheme in itertools.product(topologies.split(","), schemes.split(",")):
            source = name
            if file and not Path(source := f"{lab.directory}/{name}.yaml").exists():
                Path(source).write_text(dump_topology(load_topology(name)))
            host.agent.stop()
            ofctl(lab, "h0", "del-flows")
            ofctl(lab, "h0", "del-groups")
            changes = {"topology": source, "scheme": scheme, "rate": "10G"}
            host.config_file.write_text(tomli_w.dumps(settings | changes))
            began_s = time.monotonic()
            host.agent.resume()
            host.wait_until_ready()
            ready_s, pid = time.monotonic() - began_s, host.agent.process.pid
            peak = megabytes(pid, "VmHWM")
            print(f"{scheme} on {name}: ready after {ready_s:.1f} s, {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    app()

"""What the overlay's agent costs with many peers. As root: python -m benchmarks.overlay_agent

The peers are one host with many tunnel endpoints, whose agent's tc program answers for them all.
Each endpoint has a tenant address behind it, and the TCP connections are spread over those.
"""

import contextlib
import itertools
import os
import resource
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address

import typer

from benchmarks.operations import cpu_s, megabytes
from tests.labs import lab_of
from tests.support import wait_until
from tpm.lab.cabling import set_sysctls
from tpm.lab.hosts import Host
from tpm.lab.processes import batch, inside, run
from tpm.lab.routed.addresses import Addresses
from tpm.lab.routed.vxlan import DEVICE
from tpm.switches.namespace import call_in
from tpm.units import format_rate, parse_rate

ENDPOINTS, TENANTS, PORT = IPv4Address("172.29.0.1"), IPv4Address("10.0.64.1"), 5000
SENDS_PER_S = 1500
ELEPHANT_SHARE = 0.03
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def add_peers(lab, count):
    """Returns their endpoints and their tenants' addresses."""
    endpoints, tenants = ([str(first + n) for n in range(count)] for first in (ENDPOINTS, TENANTS))
    macs = [f"02:70:65:65:{n >> 8:02x}:{n & 255:02x}" for n in range(count)]
    batch("ip", lab.namespace_of("h1"), (f"address add {each} dev lo" for each in endpoints))
    for switch in lab.topology.switches:  # they are reached as h1 is
        namespace = lab.namespace_of(switch)
        h1 = Addresses(lab.plan).endpoint("h1")
        way = run(["ip", "route", "get", "fibmatch", h1], namespace).split()[1:]
        way = way if "via" in way else ["via", h1]
        run(["ip", "route", "add", f"{ENDPOINTS - 1}/16", *way], namespace)
    near, far = map(lab.tenant_namespace, ("h0", "h1"))
    set_sysctls(far, {f"ipv4/conf/{name}/rp_filter": 0 for name in ("all", "default")})
    for n, (endpoint, tenant, mac) in enumerate(zip(endpoints, tenants, macs, strict=True)):
        card = f"link add peer{n} link eth0 address {mac} up type macvlan"
        batch("ip", far, [card, f"address add {tenant} dev lo"])
        batch("ip", near, [f"neighbour add {tenant} lladdr {mac} dev eth0"])
        batch("bridge", lab.namespace_of("h0"), [f"fdb replace {mac} dev {DEVICE} dst {endpoint}"])
    return endpoints, tenants


@contextlib.contextmanager
def chatting(lab, tenants, count):
    """Connections that take turns to send a few bytes. A child holds their far ends."""
    accept = f"s = socket.create_server(('', {PORT}), backlog=4096); held = []"
    program = f"import socket; {accept}\nwhile True: held.append(s.accept())"
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            started(lab.tenant_namespace("h1"), [sys.executable, "-c", program], PORT)
        )
        targets = itertools.islice(itertools.cycle(tenants), count)
        connections = call_in(
            lab.tenant_namespace("h0"),
            lambda: [stack.enter_context(socket.create_connection((t, PORT), 30)) for t in targets],
        )
        ending, turns = threading.Event(), itertools.cycle(connections)

        def chat():
            while not ending.wait(0.05):
                for connection in itertools.islice(turns, SENDS_PER_S // 20):
                    connection.send(bytes(100))

        chatter = stack.enter_context(ThreadPoolExecutor(1)).submit(chat)
        stack.callback(ending.set)
        yield
        assert not chatter.done(), chatter.result()


@contextlib.contextmanager
def started(namespace, command, port=None):
    with subprocess.Popen(inside(namespace, command), **QUIET) as process:
        try:
            wait_until(lambda: port is None or f":{port} " in run(["ss", "-ltn"], namespace))
            yield
            assert process.poll() is None, f"{command} has ended"
        finally:
            process.kill()


def move_fabric_to_another_cpu(lab, host):
    """A veth forwards on its sender's time, so the agent would pay for the routers and the peer."""
    own, *_, other = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(host.agent.process.pid, {own})
    tor = lab.interface(lab.topology.attachment(host.name))
    steering = f"/sys/class/net/{tor.name}/queues/rx-0/rps_cpus"
    run(["tee", steering], tor.namespace, stdin=f"{1 << other:x}")


def trace_all(lab, host, endpoints):
    """Left alone this takes many minutes, so the routers' ICMP limits are lifted meanwhile."""
    limit = "net.ipv4.icmp_ratemask"
    routers = [lab.namespace_of(switch) for switch in lab.topology.switches]
    before = run(["sysctl", "-n", limit], routers[0]).strip()
    for router in routers:
        run(["sysctl", f"{limit}=0"], router)
    with ThreadPoolExecutor(8) as askers:
        list(askers.map(lambda endpoint: host.ask("probe", peer=endpoint, count=1), endpoints))
    wait_until(lambda: "tracing" not in host.ask("status")["peers"], 120)
    for router in routers:
        run(["sysctl", f"{limit}={before}"], router)


def measure(what, host, seconds):
    pid, before = host.agent.process.pid, host.ask("status")
    before_s = cpu_s(pid)
    time.sleep(seconds)
    share = (cpu_s(pid) - before_s) / seconds
    after = host.ask("status")
    probes, sent_bytes = (
        (after["counters"][name] - before["counters"][name]) / seconds
        for name in ("probes_sent", "signalling_bytes")
    )
    print(
        f"{what}: {share:.2%} of a core, {megabytes(pid, 'VmHWM'):.0f} MB at most; "
        f"{probes:.0f} probes/s take {format_rate(8 * sent_bytes)}, "
        f"{8 * sent_bytes / after['rate_bps']:.4%} of the link; "
        f"peers {after['peers']}, {after['elephants']} elephants",
        flush=True,
    )


def main(
    peers: int = 200,
    connections: int = 10_000,
    elephants: int = 4,
    spines: int = 8,
    rate: str = "10G",
    seconds: int = 10,
    with_fabric: bool = False,
):
    """`--with-fabric` counts the CPU time in which the lab's routers forward the agent's probes."""
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    topology, rate_bps = f"leafspine:2,{spines},1", parse_rate(rate)
    with (
        lab_of(topology, "adaptive", fabric="routed", rate_bps=rate_bps) as lab,
        contextlib.ExitStack() as stack,
    ):
        host, (endpoints, tenants) = Host(lab, "h0"), add_peers(lab, peers)
        if not with_fabric:
            move_fabric_to_another_cpu(lab, host)
        stack.enter_context(chatting(lab, tenants, connections))
        time.sleep(3)
        measure("while it traces", host, seconds)
        trace_all(lab, host, endpoints)
        measure("all traced", host, seconds)
        for port, tenant in enumerate(tenants[:elephants], PORT + 1):
            server = ["iperf3", "-s", "-p", str(port)]
            pace = ["--fq-rate", str(round(ELEPHANT_SHARE * rate_bps))]
            client = ["iperf3", "-c", tenant, "-p", str(port), "-t", "0", *pace]
            stack.enter_context(started(lab.tenant_namespace("h1"), server, port))
            stack.enter_context(started(lab.tenant_namespace("h0"), client))
        time.sleep(2)
        measure("with elephants", host, seconds)
        flows, peak_mb = host.ask("flows")["flows"], megabytes(host.agent.process.pid, "VmHWM")
        print(f"listing {len(flows)} flows takes the agent to {peak_mb:.0f} MB")


if __name__ == "__main__":
    typer.run(main)

"""Transfers under seeded random faults. As root: python -m benchmarks.soak --scheme tpm

It fails unless every transfer arrives intact, the hosts end with the rules that they began with,
and memory stays flat. The agent of h0 is never killed, so that a leak would have time to show.
"""

import hashlib
import itertools
import random
import signal
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import typer

from benchmarks.operations import megabytes
from tests.labs import lab_of, ofctl, socket_in
from tests.support import wait_until
from tpm.lab.hosts import hosts_of
from tpm.lab.links import set_carrier, set_loss
from tpm.lab.processes import run
from tpm.ovs.rules import LEARNT

TOPOLOGY = "leafspine:3,2,1"
MAX_TRANSFER_BYTES = 1_000_000
STALL_S = 900
MAX_GROWTH_MB = 2


class Faults:
    """Each holds for as long as its `with` block."""

    def __init__(self, lab, rng):
        self._lab, self._rng, self._hosts = lab, rng, hosts_of(lab)
        graph = lab.topology
        self._links = [k for k in graph.links if not (graph.is_host(k.a) or graph.is_host(k.b))]
        self.kinds = ["link_down", "blackhole", "agent", "reload", "wipe"]
        if not lab.plan.routed:
            self.kinds += ["vswitchd", "ovsdb"]
        if lab.daemon("mosquitto").process:
            self.kinds.append("broker")

    @contextmanager
    def link_down(self):
        link = self._rng.choice(self._links)
        set_carrier(self._lab, link, up=False)
        yield
        set_carrier(self._lab, link, up=True)

    @contextmanager
    def blackhole(self):
        link = self._rng.choice(self._links)
        set_loss(self._lab, link.ends, 1)
        yield
        set_loss(self._lab, link.ends, 0)

    def agent(self):
        return _killed(self._rng.choice(self._hosts[1:]).agent)

    def vswitchd(self):
        return _killed(self._rng.choice(self._hosts).ovs.switch)

    def ovsdb(self):
        return _killed(self._rng.choice(self._hosts).ovs.database)

    def broker(self):
        return _killed(self._lab.daemon("mosquitto"))

    @contextmanager
    def reload(self):
        run(["kill", "-HUP", str(self._rng.choice(self._hosts).agent.process.pid)])
        yield

    @contextmanager
    def wipe(self):
        host = self._rng.choice(self._hosts)
        if self._lab.plan.routed:
            run(["tc", "qdisc", "del", "dev", host.uplinks[0], "clsact"], host.namespace)
        else:
            ofctl(self._lab, host.name, "del-flows")
        yield


@contextmanager
def _killed(daemon):
    daemon.stop(signal.SIGKILL)
    yield
    daemon.resume()


def keep_transferring(lab, source, target, rng, stop):
    """Return how many transfers were made, and their bytes. One that is damaged is an error."""
    count = total_bytes = 0
    with socket_in(lab.tenant_namespace(target)) as listener, ThreadPoolExecutor(1) as thread:
        listener.settimeout(STALL_S)
        listener.bind((lab.tenant_address(target), 0))
        listener.listen()
        while not stop.wait(rng.uniform(0, 6)):
            data = rng.randbytes(rng.randint(1, MAX_TRANSFER_BYTES))
            sending = thread.submit(_send, lab, source, listener.getsockname(), data)
            with listener.accept()[0] as far, far.makefile("rb") as stream:
                far.settimeout(STALL_S)
                digest = hashlib.file_digest(stream, "sha256").digest()
            sending.result()
            assert digest == hashlib.sha256(data).digest(), f"{source} to {target} was damaged"
            count, total_bytes = count + 1, total_bytes + len(data)
    return count, total_bytes


def _send(lab, source, address, data):
    with socket_in(lab.tenant_namespace(source)) as near:
        near.settimeout(STALL_S)
        # While a host's switch is dead, its neighbours' ARP fails, and so does connecting.
        wait_until(lambda: _connects(near, address), STALL_S)
        near.sendall(data)
        near.shutdown(socket.SHUT_WR)


def _connects(endpoint, address):
    return endpoint.connect_ex(address) == 0


def rules_of(lab):
    """Everything on the bridges but learnt addresses; on routers, the paths that are avoided."""
    if lab.plan.routed:
        paths = ((host.name, path) for host in hosts_of(lab) for path in host.ask("paths")["paths"])
        return {(host, *path["path"]) for host, path in paths if path["health"] != "ok"}
    return {
        (host, line.strip())
        for host in lab.topology.hosts
        for line in [
            *ofctl(lab, host, "dump-flows", "--no-stats", f"cookie=0/{LEARNT:#x}").splitlines(),
            *ofctl(lab, host, "dump-groups").splitlines()[1:],
        ]
    }


def settled_rules(lab):
    def idle():
        return not any(host.ask("status")["flows"] for host in hosts_of(lab))

    wait_until(idle, STALL_S)
    return rules_of(lab)


def soak(scheme: str = "tpm", fabric: str = "kernel", minutes: float = 20, seed: int = 0):
    rng, stop, done, memory = random.Random(seed), Event(), Counter(), []
    with (
        lab_of(TOPOLOGY, scheme, fabric=fabric, seed=seed) as lab,
        ThreadPoolExecutor(8) as threads,
    ):
        hosts, faults, at_first = hosts_of(lab), Faults(lab, rng), settled_rules(lab)
        survivor = hosts[0].agent.process
        pairs = itertools.permutations(lab.topology.hosts, 2)
        senders = [
            threads.submit(keep_transferring, lab, *pair, random.Random(f"{seed}{pair}"), stop)
            for pair in pairs
        ]
        try:
            elapsed_s = 0
            while elapsed_s < 60 * minutes and not any(each.done() for each in senders):
                kind, lasts_s, rest_s = rng.choice(faults.kinds), *rng.choices(range(1, 7), k=2)
                with getattr(faults, kind)():
                    time.sleep(lasts_s)
                time.sleep(rest_s)
                for host in hosts:
                    host.wait_until_ready()
                    if not lab.plan.routed:
                        management = host.ovs.directory / "br-tpm.mgmt"
                        host.ovs.switch.wait_until(management.exists, "open")
                done[kind] += 1
                elapsed_s += lasts_s + rest_s
                memory.append(megabytes(survivor.pid))
                print(f"{elapsed_s:5} s: {kind} for {lasts_s} s; {memory[-1]:.1f} MB", flush=True)
        finally:
            stop.set()
        count, total_bytes = map(sum, zip(*(each.result() for each in senders), strict=True))
        print(f"{done.total()} faults: {dict(done)}")
        print(f"{count} transfers of {total_bytes / 1e6:.0f} MB in all arrived intact")

        warm, last = memory[len(memory) // 4], memory[-1]
        print(
            f"h0's agent held {warm:.1f} MB after a quarter of the time, and {last:.1f} at the end"
        )
        try:
            wait_until(lambda: settled_rules(lab) == at_first, STALL_S)
        finally:
            print(f"{len(changed := rules_of(lab) ^ at_first)} of {len(at_first)} rules differ")
            print(*sorted(changed), sep="\n")
        assert last - warm < MAX_GROWTH_MB
        assert not [host.name for host in hosts if "Traceback" in host.agent.log.read_text()]


if __name__ == "__main__":
    typer.run(soak)

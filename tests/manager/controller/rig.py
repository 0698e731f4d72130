"""A lab of controlled Open vSwitch bridges, and ways to send through it and look into it."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from itertools import permutations

from tests.labs import lab_of
from tests.support import wait_until
from tpm.lab import links
from tpm.lab.fabrics.openflow import ControlledFabric
from tpm.lab.processes import OWNER_VARIABLE, inside
from tpm.switches.namespace import call_in
from tpm.topology import Port, Topology
from tpm.topology.graph import cable

MANAGER = [sys.executable, "-m", "tpm.manager"]
# A loaded machine is slow, and that is not to pass for a failure.
PATIENT = "lldp_period_s=0.2:lldp_misses=15:reply_s=30"


def network(links, sites, rate_bps=1_000_000):
    """Switches named by one letter, from links like "AB BC". Site A has the host a."""
    pairs = [(site.lower(), site) for site in sites] + [tuple(link) for link in links.split()]
    switches = tuple(sorted({switch for _, switch in pairs} | {link[0] for link in links.split()}))
    return Topology("test", tuple(sites.lower()), switches, cable(pairs)).with_default_rate(
        rate_bps
    )


class Stream:
    """A UDP flow that sends at `rate_bps`, which may be changed, until its rig is closed."""

    DATAGRAM_BYTES = 100
    FRAME_BITS = 8 * (DATAGRAM_BYTES + 42)

    def __init__(self, rig, source, destination, rate_bps=20_000):
        self.rig, self.rate_bps, self._first = rig, rate_bps, rig.topology.tor_of(source)
        self.arrivals_s = []
        self._sender, self._receiver = (
            rig.open_socket(host, socket.AF_INET, socket.SOCK_DGRAM)
            for host in (source, destination)
        )
        self._receiver.bind((rig.address(destination), 0))
        self._receiver.setblocking(False)
        self._sender.connect(self._receiver.getsockname())
        port = self._sender.getsockname()[1]
        self.selection = f"udp,nw_src={rig.address(source)},tp_src={port}"
        self._stopped, self._thread = threading.Event(), threading.Thread(target=self._flow)
        self._thread.start()
        rig.callback(self.stop)

    @classmethod
    def along(cls, rig, route):
        """Start flows until one is given this route."""
        while True:
            stream = cls(rig, route[0].lower(), route[-1].lower())
            if wait_until(stream.route) == route:
                return stream
            stream.stop()

    def route(self):
        return self.rig.route(self._first, self.selection)

    def arrives(self):
        now_s = time.monotonic()
        return wait_until(lambda: self.arrivals_s and self.arrivals_s[-1] > now_s)

    def stop(self):
        self._stopped.set()
        self._thread.join()

    def _flow(self):
        owed, last_s = 0.0, time.monotonic()
        while not self._stopped.wait(0.005):
            now_s = time.monotonic()
            owed, last_s = owed + (now_s - last_s) * self.rate_bps / self.FRAME_BITS, now_s
            with suppress(OSError):
                while owed >= 1:
                    owed -= 1
                    self._sender.send(bytes(self.DATAGRAM_BYTES))
            with suppress(BlockingIOError):
                while self._receiver.recv(2048):
                    self.arrivals_s.append(now_s)


@contextmanager
def controlled(topology, scheme, demands=None):
    name, colon, settings = scheme.partition(":")
    with lab_of(
        topology, f"{name}:{PATIENT}{colon}{settings}", fabric="ovs", demands=demands
    ) as lab:
        with (rig := Rig(lab)).scope():
            rig.callback(lambda: print(rig.log()))  # pytest shows it after a failure
            yield rig
        assert "Traceback" not in rig.log()


class Rig:
    def __init__(self, lab):
        self.lab, self.topology, self.fabric = lab, lab.topology, ControlledFabric(lab)
        self.ask, self.address, self.bridge = self.fabric.ask, lab.tenant_address, lab.short_name
        self._stack = ExitStack()
        self._environment = os.environ | self.fabric.ovs.environment | self.fabric.environment()
        self._environment[OWNER_VARIABLE] = lab.owner
        self.macs = {
            host: self.run("cat", "/sys/class/net/eth0/address", host=host).strip()
            for host in self.topology.hosts
        }

    @contextmanager
    def scope(self):
        """What a test starts ends with this block, and the links that it broke are mended."""
        outer = self._stack
        try:
            with ExitStack() as self._stack:
                yield self
        finally:
            self._stack = outer

    def callback(self, *call):
        self._stack.callback(*call)

    def log(self):
        return self.fabric.controller.log.read_text()

    def run(self, *command, host=None):
        process = self.spawn(*command, host=host)
        output, _ = process.communicate()
        assert process.returncode == 0, f"{command}: {output}"
        return output

    def spawn(self, *command, host=None):
        whole = inside(self._namespace(host), list(map(str, command)))
        process = subprocess.Popen(whole, text=True, stdout=subprocess.PIPE, env=self._environment)
        self._stack.enter_context(process)
        self.callback(process.kill)
        return process

    def open_socket(self, host, *kind):
        opened = call_in(self._namespace(host), lambda: socket.socket(*kind))
        opened.settimeout(30)
        return self._stack.enter_context(opened)

    def start_afresh(self, *options, target="tcp:127.0.0.1:6653"):
        """Start another controller, for switches that hold nothing."""
        self.fabric.controller.stop()
        self.fabric.ovs.vsctl(f"del-controller {self.bridge(s)}" for s in self.topology.switches)
        self.fabric.start_controller(*options)
        self.fabric.connect(target)

    def settle(self):
        """Wait until the controller knows all links and hosts, and has acted on it."""

        def settled():
            status = self.ask("status")
            known = {host["mac"] for host in status["hosts"]}
            for host in (silent := [h for h, mac in self.macs.items() if mac not in known]):
                self.announce(host)
            whole = len(status["links"]) + len(self.macs) == len(self.topology.links)
            return not silent and whole and status["steady"]

        wait_until(settled)

    def announce(self, host):
        source = bytes.fromhex(self.macs[host].replace(":", ""))
        self.send(host, b"\xff" * 6 + source + b"\x90\x00")

    def send(self, host, frame):
        with self.open_socket(host, socket.AF_PACKET, socket.SOCK_RAW) as raw:
            raw.sendto(frame.ljust(60, b"\0"), ("eth0", 0))

    def reaches(self, source, destination):
        ping = "ping", "-c1", "-W1", self.address(destination)
        return wait_until(lambda: self.spawn(*ping, host=source).wait() == 0)

    def all_reach_each_other(self):
        return all(self.reaches(*pair) for pair in permutations(self.topology.hosts, 2))

    def pull(self, a, b):
        [link] = self.topology.links_between(a, b)
        links.set_carrier(self.lab, link, False)
        self.callback(links.set_carrier, self.lab, link, True)

    def silence(self, a, b):
        [link] = self.topology.links_between(a, b)
        links.set_loss(self.lab, link.ends, 1)
        self.callback(links.set_loss, self.lab, link.ends, 0)

    def rules(self, switch, selection=""):
        dump = self.ofctl("dump-flows", switch, selection)
        return [line for line in dump.splitlines() if "cookie=" in line]

    def ofctl(self, command, switch, *arguments):
        return self.run("ovs-ofctl", "-OOpenFlow15", command, self.bridge(switch), *arguments)

    def route(self, first, selection):
        """The switches that the rules which match `selection` lead through, as one word."""
        for rule in self.rules(first, selection):
            if found := re.search(r"output:(\d+)", rule):
                far = self.topology.peer(Port(first, int(found[1]) - 1)).node
                return first + self.route(far, selection)
            return first
        return ""

    def _namespace(self, host):
        return self.lab.tenant_namespace(host) if host else self.lab.fabric_namespace

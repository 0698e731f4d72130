"""Runs in the guest: working a host's tc programs while no agent does."""

import asyncio
import subprocess

from tpm.edge.overlay import attach
from tpm.edge.overlay.steering import Steering
from tpm.edge.tc.interfaces import read_interfaces
from tpm.switches.namespace import call_in
from tpm.wire.tunnel_format import GENEVE_PORTS, TunnelKind


class Programs(Steering):
    """Loaded as an agent would, but no flow becomes an elephant."""

    def __init__(self, host):
        self._host = host
        self._interfaces = call_in(host, lambda: asyncio.run(read_interfaces(["uplink"])))
        self._loaded = call_in(host, lambda: attach.load(self._interfaces))
        super().__init__(self._loaded.maps)
        self.configure(0.01, 2**32, dict.fromkeys(GENEVE_PORTS, TunnelKind.GENEVE), False)
        self.set_addresses(self._interfaces.addresses)
        self.put_on()

    def put_on(self):
        call_in(self._host, lambda: attach.attach(self._loaded, self._interfaces))

    def put_empty_filters_on(self):
        shell(f"tc -n {self._host} qdisc add dev uplink clsact")
        for hook in ("ingress", "egress"):
            shell(f"tc -n {self._host} filter add dev uplink {hook} bpf bytecode '1,6 0 0 0'")

    def take_off(self):
        shell(f"tc -n {self._host} qdisc delete dev uplink clsact")


def shell(script):
    return subprocess.run(["sh", "-ec", script], check=True, capture_output=True, text=True).stdout

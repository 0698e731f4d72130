"""The baselines that our schemes are compared with: Linux's own ECMP, under TCP or Multipath TCP.

Each switch is a router in its own namespace, which routes to each host over all shortest paths.
"""

import socket
from collections.abc import Collection, Iterator
from ipaddress import IPv4Address
from pathlib import Path

from tpm.errors import InputError, SetupError
from tpm.lab.fabrics.base import Baseline, Fabric
from tpm.lab.lab import SUBNET, TENANT_INTERFACE, Lab
from tpm.lab.plan import LabPlan
from tpm.lab.processes import batch, in_parallel
from tpm.lab.routed.forwarding import start_forwarding
from tpm.schemes.registry import SchemeChoice
from tpm.topology import Port

SCHEME = "mptcp"
SUBFLOWS = 8

_ROUTERS = IPv4Address("10.1.0.1")


class LinuxRouters(Fabric):
    hypervisors = False

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self._mptcp = lab.plan.scheme.name == SCHEME
        self.socket_protocol = socket.IPPROTO_MPTCP if self._mptcp else 0

    @classmethod
    def schemes(cls) -> Collection[str]:
        return ("linux-ecmp", SCHEME)

    @classmethod
    def check(cls, plan: LabPlan) -> None:
        check_without_agent(plan.scheme)

    @classmethod
    def baseline(cls, plan: LabPlan) -> Baseline:
        return Baseline(f"non-blocking ({plan.scheme.name})", plan.fabric, plan.scheme.name)

    def switch_namespaces(self) -> dict[str, str]:
        lab = self.lab
        return {switch: lab.namespace(lab.short_name(switch)) for switch in lab.topology.switches}

    def start(self) -> None:
        topology = self.lab.topology
        self._distances = {host: topology.distances([host]) for host in topology.hosts}
        in_parallel(self._start_router, topology.switches)
        in_parallel(self._start_tenant, topology.hosts)

    def _start_router(self, switch: str) -> None:
        start_forwarding(self.lab, switch)
        namespace = self.lab.namespace_of(switch)
        ports = [Port(switch, number) for number in self.lab.topology.peers(switch)]
        own = [
            f"address add {self._address(switch)} dev {self.lab.interface(p).name}" for p in ports
        ]
        batch("ip", namespace, [*own, *self._routes(switch)])

    def _routes(self, switch: str) -> Iterator[str]:
        topology = self.lab.topology
        for host, distances in self._distances.items():
            hops = " ".join(
                f"nexthop dev {self.lab.interface(Port(switch, number)).name}"
                + ("" if far.node == host else f" via {self._address(far.node)} onlink")
                for number, far in topology.peers(switch).items()
                if distances[far.node] < distances[switch]
            )
            yield from (f"route add {address} {hops}" for address in _addresses(self.lab, host))

    def _start_tenant(self, host: str) -> None:
        device, gateway = f"dev {TENANT_INTERFACE}", self._address(self.lab.topology.tor_of(host))
        way = f"via {gateway} {device} onlink src {self.lab.tenant_address(host)}"
        commands = [f"route replace {SUBNET} {way} congctl cubic", f"route add default {way}"]
        commands += add_subflows(self.lab, host) if self._mptcp else []
        batch("ip", self.lab.tenant_namespace(host), commands)

    def _address(self, switch: str) -> IPv4Address:
        return _ROUTERS + self.lab.topology.switch_index[switch]


def check_without_agent(scheme: SchemeChoice) -> None:
    """Check a scheme that is Linux's own."""
    if scheme.overrides:
        raise InputError(f"{scheme.name} has no settings")
    if scheme.name == SCHEME and not Path("/proc/sys/net/mptcp").exists():
        raise SetupError("this kernel has no Multipath TCP; leave mptcp out")


def add_subflows(lab: Lab, host: str) -> Iterator[str]:
    """The `ip` commands for a tenant. The kernel opens a subflow from each of its addresses."""
    yield f"mptcp limits set subflows {SUBFLOWS - 1}"
    for address in _addresses(lab, host)[1:]:
        yield f"address add {address} dev {TENANT_INTERFACE}"
        yield f"mptcp endpoint add {address} dev {TENANT_INTERFACE} subflow"


def _addresses(lab: Lab, host: str) -> list[IPv4Address]:
    first, count = IPv4Address(lab.tenant_address(host)), SUBFLOWS
    return [first + (n << 8) for n in range(count if lab.plan.scheme.name == SCHEME else 1)]

"""The peers that our schemes are held against: Linux's own ECMP, under TCP or Multipath TCP.

Each switch is a router in its own namespace, which routes to each host over all shortest paths.
"""

import random
import socket
from collections.abc import Collection, Iterator
from ipaddress import IPv4Address
from pathlib import Path

from tpm.errors import InputError, SetupError
from tpm.lab.cabling import set_sysctls
from tpm.lab.fabrics.base import Baseline, Fabric
from tpm.lab.lab import SUBNET, TENANT_INTERFACE, Lab
from tpm.lab.plan import Plan
from tpm.lab.processes import batch, in_parallel
from tpm.topology import Port

SUBFLOWS = 8

_ROUTERS = IPv4Address("10.1.0.1")
_FIVE_TUPLE = 0x37


class LinuxRouters(Fabric):
    agents = False

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self._mptcp = lab.plan.scheme.name == "mptcp"
        self.socket_protocol = socket.IPPROTO_MPTCP if self._mptcp else 0

    @classmethod
    def schemes(cls) -> Collection[str]:
        return ("linux-ecmp", "mptcp")

    @classmethod
    def check(cls, plan: Plan) -> None:
        if plan.scheme.overrides:
            raise InputError(f"{plan.scheme.name} has no settings")
        if plan.scheme.name == "mptcp" and not Path("/proc/sys/net/mptcp").exists():
            raise SetupError("this kernel has no Multipath TCP; leave mptcp out")

    @classmethod
    def baseline(cls, plan: Plan) -> Baseline:
        return Baseline(f"non-blocking ({plan.scheme.name})", plan.fabric, plan.scheme.name)

    def switch_namespaces(self) -> dict[str, str]:
        lab = self.lab
        return {switch: lab.namespace(lab.short_name(switch)) for switch in lab.topology.switches}

    def start(self) -> None:
        topology = self.lab.topology
        self._distances = {host: topology.distances([host]) for host in topology.hosts}
        in_parallel(self._start_router, topology.switches)
        in_parallel(self._start_tenant, topology.hosts)

    def notes(self) -> list[str]:
        if Path("/proc/sys/net/ipv4/fib_multipath_hash_seed").exists():
            return []
        return ["before Linux 6.11 all routers hash alike, which leaves some paths unused"]

    def _start_router(self, switch: str) -> None:
        namespace = self.lab.namespace_of(switch)
        seed = random.Random(f"{self.lab.plan.seed}/{switch}").randrange(1, 2**31)
        settings = {
            "ip_forward": 1,
            "conf/all/rp_filter": 0,
            # The plain five-tuple policy would reuse the sender's hash at every hop.
            "fib_multipath_hash_policy": 3,
            "fib_multipath_hash_fields": _FIVE_TUPLE,
            "fib_multipath_hash_seed": seed,
        }
        ports = [Port(switch, number) for number in self.lab.topology.peers(switch)]
        settings |= {f"conf/{self.lab.interface(port).name}/rp_filter": 0 for port in ports}
        set_sysctls(namespace, {f"ipv4/{key}": value for key, value in settings.items()})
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
            yield from (f"route add {address} {hops}" for address in self._addresses(host))

    def _start_tenant(self, host: str) -> None:
        device, gateway = f"dev {TENANT_INTERFACE}", self._address(self.lab.topology.tor_of(host))
        first, *others = self._addresses(host)
        way = f"via {gateway} {device} onlink src {first}"
        commands = [f"route replace {SUBNET} {way} congctl cubic", f"route add default {way}"]
        if self._mptcp:
            commands.append(f"mptcp limits set subflows {SUBFLOWS - 1}")
        for address in others:
            commands.append(f"address add {address} {device}")
            commands.append(f"mptcp endpoint add {address} {device} subflow")
        batch("ip", self.lab.tenant_namespace(host), commands)

    def _address(self, switch: str) -> IPv4Address:
        return _ROUTERS + self.lab.topology.switch_index[switch]

    def _addresses(self, host: str) -> list[IPv4Address]:
        """The kernel opens a subflow from each of a host's addresses."""
        first = IPv4Address(self.lab.tenant_address(host))
        return [first + (number << 8) for number in range(SUBFLOWS if self._mptcp else 1)]

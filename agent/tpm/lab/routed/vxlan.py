"""Linux's own overlay: on each host, a bridge joins the tenant to a VXLAN device.

Broadcasts are copied to every other host, and the device learns where each tenant is.
"""

from typing import ClassVar

from tpm.lab.cabling import set_sysctls
from tpm.lab.lab import TENANT_PORT
from tpm.lab.processes import batch, in_parallel
from tpm.lab.routed.overlay import Overlay

BRIDGE, DEVICE = "br0", "vxlan0"
VNI, UDP_PORT = 100, 4789


class Vxlan(Overlay):
    header_bytes = 8 + 8 + 14  # UDP, VXLAN, Ethernet
    programs: ClassVar = {"bridge": "iproute2"}

    def start(self) -> None:
        in_parallel(self._start_host, self.lab.topology.hosts)

    def _start_host(self, host: str) -> None:
        namespace, mtu = self.lab.namespace_of(host), self.lab.plan.tenant_mtu
        # Where br_netfilter is loaded, it would take CPU for every frame, to no purpose.
        set_sysctls(namespace, {f"bridge/bridge-nf-call-{x}tables": 0 for x in ("ip", "ip6")})
        tunnel = f"id {VNI} dstport {UDP_PORT} local {self.addresses.endpoint(host)} ttl 64"
        commands = [
            f"link add {BRIDGE} mtu {mtu} up type bridge mcast_snooping 0",
            f"link add {DEVICE} mtu {mtu} type vxlan {tunnel} {self._checksums()}",
            *(f"link set {port} master {BRIDGE} up" for port in (DEVICE, TENANT_PORT)),
        ]
        batch("ip", namespace, commands)
        others = (self.addresses.endpoint(each) for each in self.lab.topology.hosts if each != host)
        flood = f"fdb append 00:00:00:00:00:00 dev {DEVICE} dst"
        batch("bridge", namespace, (f"{flood} {endpoint}" for endpoint in others))

    def _checksums(self) -> str:
        if self.options.checksums:
            return "udpcsum"
        return "udp6zerocsumtx udp6zerocsumrx" if self.addresses.ipv6 else "noudpcsum"

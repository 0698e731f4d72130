"""OVN as it comes: its two databases, `ovn-northd`, and an `ovn-controller` on each host.

    tenant0 [ br-int ] ... Geneve ... [ br-phy ] uplink0

With OVS's userspace datapath, the uplink belongs to a bridge, which holds the host's address.
All control connections are Unix sockets, so they take nothing from the links.
"""

import shlex
from pathlib import Path

from tpm.lab import openvswitch
from tpm.lab.cabling import set_sysctls
from tpm.lab.lab import TENANT_INTERFACE, TENANT_PORT
from tpm.lab.openvswitch import QUIET, OpenVSwitch, add_shaped_port
from tpm.lab.processes import batch, in_parallel, run
from tpm.lab.routed.overlay import Overlay
from tpm.topology import Port

UNDERLAY_BRIDGE, INTEGRATION_BRIDGE = "br-phy", "br-int"
LOGICAL_SWITCH = "tenants"

_SCHEMAS = Path("/usr/share/ovn")


class Ovn(Overlay):
    header_bytes = 8 + 8 + 8 + 14  # UDP, Geneve, OVN's option, Ethernet
    max_uplinks = 1  # the userspace datapath routes a tunnel by one next hop
    programs = openvswitch.PROGRAMS | {
        "ovn-northd": "ovn-central",
        "ovn-nbctl": "ovn-common",
        "ovn-controller": "ovn-host",
    }

    def prepare(self) -> None:
        self._start_central()
        in_parallel(self._start_openvswitch, self.lab.topology.hosts)

    def underlay_devices(self, host: str) -> dict[Port, str]:
        return dict.fromkeys(super().underlay_devices(host), UNDERLAY_BRIDGE)

    def start(self) -> None:
        lab, commands = self.lab, [f"ls-add {LOGICAL_SWITCH}"]
        for host in lab.topology.hosts:
            port, mac = lab.short_name(host), self._mac("00", host)
            batch("ip", lab.tenant_namespace(host), [f"link set {TENANT_INTERFACE} address {mac}"])
            addresses = f"{mac} {lab.tenant_address(host)} {lab.tenant_address6(host)}"
            commands += [f"lsp-add {LOGICAL_SWITCH} {port}"]
            commands += [f"lsp-set-addresses {port} '{addresses}'"]
        self.nbctl(commands)
        in_parallel(self._start_controller, lab.topology.hosts)

    def environment(self) -> dict[str, str]:
        return {"OVN_NB_DB": self._remote("nb"), "OVN_SB_DB": self._remote("sb")}

    def nbctl(self, commands: list[str]) -> str:
        words = [word for command in commands for word in ("--", *shlex.split(command))]
        return run(["ovn-nbctl", f"--db={self._remote('nb')}", "--timeout=60", *words])

    def _start_central(self) -> None:
        lab = self.lab
        namespace = lab.namespace_of(lab.topology.switches[0])
        environment = dict.fromkeys(("OVS_RUNDIR", "OVN_RUNDIR"), str(lab.directory))
        for database in ("nb", "sb"):
            file, server = lab.directory / f"ovn-{database}.db", lab.daemon(f"ovn-{database}")
            run(["ovsdb-tool", "create", file, _SCHEMAS / f"ovn-{database}.ovsschema"])
            listen = f"--remote=p{self._remote(database)}"
            server.start(["ovsdb-server", file, listen, *QUIET], namespace, environment)
            server.wait_until(file.with_suffix(".sock").exists, "listen")
        remotes = [f"--ovn{database}-db={self._remote(database)}" for database in ("nb", "sb")]
        lab.daemon("ovn-northd").start(["ovn-northd", *remotes, *QUIET], namespace, environment)

    def _start_openvswitch(self, host: str) -> None:
        lab, ovs = self.lab, OpenVSwitch(self.lab, host)
        (uplink,) = super().underlay_devices(host).values()
        chassis = {
            "system-id": lab.short_name(host),
            "ovn-remote": self._remote("sb"),
            "ovn-encap-type": "geneve",
            "ovn-encap-ip": self.addresses.endpoint(host),
            "ovn-encap-csum": str(self.options.checksums).lower(),
            "ovn-bridge-datapath-type": "netdev",
        }
        # The kernel too sees what arrives on the uplink. It leaves that to OVS if the bridge has
        # a MAC address of its own, and if the uplink answers no ARP request for the bridge.
        set_sysctls(ovs.namespace, {f"ipv4/conf/{uplink}/arp_ignore": 1})
        own_mac = f'other_config:hwaddr="{self._mac("01", host)}"'
        ovs.start(
            [
                *(f'set Open_vSwitch . external_ids:{k}="{v}"' for k, v in chassis.items()),
                f"add-br {UNDERLAY_BRIDGE}",
                f"set Bridge {UNDERLAY_BRIDGE} datapath_type=netdev {own_mac}",
                f"set Interface {UNDERLAY_BRIDGE} mtu_request={lab.plan.mtu}",
                add_shaped_port(UNDERLAY_BRIDGE, uplink),
                openvswitch.add_bridge(INTEGRATION_BRIDGE),
                f"add-port {INTEGRATION_BRIDGE} {TENANT_PORT}",
                f"set Interface {TENANT_PORT} external_ids:iface-id={lab.short_name(host)}",
            ]
        )
        ovs.wait_for_bridges()
        batch("ip", ovs.namespace, [f"link set {UNDERLAY_BRIDGE} up"])

    def _start_controller(self, host: str) -> None:
        ovs = OpenVSwitch(self.lab, host)
        environment = ovs.environment | {"OVN_RUNDIR": str(ovs.directory)}
        self.lab.daemon("ovn-controller", host).start(
            ["ovn-controller", ovs.remote, "--pidfile", *QUIET], ovs.namespace, environment
        )

    def _remote(self, database: str) -> str:
        return f"unix:{self.lab.directory}/ovn-{database}.sock"

    def _mac(self, kind: str, host: str) -> str:
        return f"02:74:70:{kind}:00:{self.lab.topology.host_index[host]:02x}"

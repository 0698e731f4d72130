"""A lab's hypervisors, and their agents.

On the routed fabric an agent steers the overlay's tunnels. On the others it owns a bridge, in an
Open vSwitch of the host's own.
"""

import shutil
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from tpm.edge.daemon import config, control
from tpm.errors import SetupError
from tpm.lab.broker import Broker
from tpm.lab.lab import BRIDGE, NAME_VARIABLE, SUBNET, TENANT_PORT, Lab
from tpm.lab.openvswitch import OpenVSwitch, add_bridge, add_shaped_port
from tpm.lab.plan import RoutedOptions
from tpm.lab.processes import batch
from tpm.topology import Port


class Host:
    """One hypervisor of a lab. Any command can make one, to control or ask that host's agent."""

    def __init__(self, lab: Lab, name: str) -> None:
        self.name = name
        self.namespace = lab.namespace_of(name)
        self.ovs = OpenVSwitch(lab, name)
        self.agent = lab.daemon("tpm-agent", name)
        self.config_file: Path = self.ovs.directory / "agent.toml"
        self.control_socket: Path = self.ovs.directory / "control.sock"
        self._lab = lab
        self.uplinks = [lab.interface(Port(name, port)).name for port in lab.topology.peers(name)]

    @property
    def environment(self) -> dict[str, str]:
        """The variables that point `tpmctl` and OVS's tools at this host's daemons."""
        return self.ovs.environment | {
            NAME_VARIABLE: self._lab.name,
            config.FILE_VARIABLE: str(self.config_file),
            control.SOCKET_VARIABLE: str(self.control_socket),
        }

    def prepare(self, settings: Mapping[str, Any]) -> None:
        """Make what the agent needs: any bridge, and a file with these settings of the scheme."""
        self.config_file.parent.mkdir(exist_ok=True)
        if not self._lab.plan.routed:
            self._start_bridge()
        self.config_file.write_text(tomli_w.dumps(self._configuration(settings)))

    def start_agent(self, wait: bool = True) -> None:
        """Start it unless it is running, and wait until it is ready."""
        if self.agent.process is None:
            installed = shutil.which("tpm-agent", path=sysconfig.get_path("scripts"))
            program = [installed] if installed else [sys.executable, "-m", "tpm.edge"]
            self.agent.start([*program, "--config", self.config_file], self.namespace)
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self) -> None:
        self.agent.wait_until(self._is_ready, "be ready")

    def add_own_address(self) -> None:
        """Let the hypervisor itself talk to tenants, through the bridge's own port."""
        address = f"{self._lab.host_address(self.name)}/{SUBNET.prefixlen}"
        batch(
            "ip", self.namespace, [f"address add {address} dev {BRIDGE}", f"link set {BRIDGE} up"]
        )

    def ask(self, command: str, **arguments: Any) -> Any:
        return control.ask(self.control_socket, command, **arguments)

    def _is_ready(self) -> bool:
        try:
            status = self.ask("status")
        except SetupError:
            return False
        return bool(status["ready"] and (self._lab.plan.routed or status["tenants"]))

    def _start_bridge(self) -> None:
        self.ovs.start(
            [
                add_bridge(BRIDGE),
                *(add_shaped_port(BRIDGE, uplink) for uplink in self.uplinks),
                f"add-port {BRIDGE} {TENANT_PORT}",
            ]
        )

    def _configuration(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        plan = self._lab.plan
        return {
            "version": 1,
            "scheme": plan.scheme.name,
            "seed": plan.seed,
            "control_socket": str(self.control_socket),
            **(self._overlay_keys(plan.routed) if plan.routed else self._bridge_keys()),
            **({"schemes": {plan.scheme.name: dict(settings)}} if settings else {}),
        }

    def _overlay_keys(self, options: RoutedOptions) -> dict[str, Any]:
        topology = self._lab.topology
        rate_bps = topology.link_at(topology.attachment(self.name)).rate_bps
        assert rate_bps
        broker = {"broker": Broker(self._lab).address} if options.broker else {}
        return {
            "rate": f"{rate_bps}bps",  # a veth claims 10 Gbit/s, whatever its shaper allows
            "metrics": "",
            "overlay": {"uplinks": self.uplinks, **broker},
        }

    def _bridge_keys(self) -> dict[str, Any]:
        return {
            "host": self.name,
            "topology": str(self._lab.topology_file),
            "bridge": {
                "name": BRIDGE,
                **dict(zip(("uplink", "second_uplink"), self.uplinks, strict=False)),
                "datapath": "netdev",
                "run_directory": str(self.ovs.directory),
            },
            "tenants": {"mtu": self._lab.plan.tenant_mtu},
        }


def hosts_of(lab: Lab) -> list[Host]:
    """The hosts whose agents start with the lab; none on a fabric without agents."""
    return [Host(lab, name) for name in lab.plan.agent_hosts]

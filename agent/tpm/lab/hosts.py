"""A lab's hypervisors: each has its own Open vSwitch, and an agent with a configuration file."""

import shutil
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from tpm.edge.daemon import config, control
from tpm.errors import SetupError
from tpm.lab.lab import BRIDGE, NAME_VARIABLE, SUBNET, TENANT_PORT, Lab
from tpm.lab.openvswitch import OpenVSwitch, add_bridge, add_shaped_port
from tpm.lab.processes import batch
from tpm.topology import Port


class Host:
    def __init__(self, lab: Lab, name: str) -> None:
        self.name = name
        self.namespace = lab.namespace_of(name)
        self.ovs = OpenVSwitch(lab, name)
        self.agent = lab.daemon("tpm-agent", name)
        self.config_file: Path = self.ovs.directory / "agent.toml"
        self.control_socket: Path = self.ovs.directory / "control.sock"
        self._lab = lab
        self._uplinks = [lab.interface(Port(name, port)).name for port in lab.topology.peers(name)]

    @property
    def environment(self) -> dict[str, str]:
        """With this, `tpmctl` and OVS's tools take this host for the machine that they run on."""
        return self.ovs.environment | {
            NAME_VARIABLE: self._lab.name,
            config.FILE_VARIABLE: str(self.config_file),
            control.SOCKET_VARIABLE: str(self.control_socket),
        }

    def start(self, settings: Mapping[str, Any]) -> None:
        """Start the daemons, with these settings of the scheme."""
        self.ovs.start(
            [
                add_bridge(BRIDGE),
                f"set Interface {BRIDGE} mtu_request={self._lab.plan.tenant_mtu}",
                *(add_shaped_port(BRIDGE, uplink) for uplink in self._uplinks),
                f"add-port {BRIDGE} {TENANT_PORT}",
            ]
        )
        self.config_file.write_text(tomli_w.dumps(self._configuration(settings)))
        installed = shutil.which("tpm-agent", path=sysconfig.get_path("scripts"))
        program = [installed] if installed else [sys.executable, "-m", "tpm.edge"]
        self.agent.start([*program, "--config", self.config_file], self.namespace)

    def wait_until_ready(self) -> None:
        self.agent.wait_until(self._is_ready, "be ready")

    def take_address(self) -> None:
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
        return bool(status["ready"] and status["tenants"])

    def _configuration(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        plan = self._lab.plan
        return {
            "version": 1,
            "host": self.name,
            "topology": str(self._lab.topology_file),
            "scheme": plan.scheme.name,
            "seed": plan.seed,
            "control_socket": str(self.control_socket),
            "bridge": {
                "name": BRIDGE,
                **dict(zip(("uplink", "second_uplink"), self._uplinks, strict=False)),
                "datapath": "netdev",
                "run_directory": str(self.ovs.directory),
            },
            "tenants": {"mtu": plan.tenant_mtu},
            "schemes": {plan.scheme.name: dict(settings)},
        }


def hosts_of(lab: Lab) -> list[Host]:
    """None, on a fabric without agents."""
    return [Host(lab, name) for name in lab.topology.hosts if lab.plan.agents]

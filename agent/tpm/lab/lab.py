"""The names and addresses of a lab's parts, and the file from which later commands reopen it.

    tenant eth0 --- tenant0 [ OVS bridge ] uplink0 --- s0p0 [ switches ] ...
    namespace t0            namespace h0                namespace fabric

The file is written before the things that it lists are made. So if the building command is killed
at any moment, the file still lists everything that must be removed.
"""

import json
import os
import re
import secrets
from dataclasses import dataclass, field, fields, replace
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Any, NamedTuple, Self

from tpm.errors import InputError, SetupError, TpmError
from tpm.lab.plan import LabPlan, RoutedOptions
from tpm.lab.processes import Daemon
from tpm.schemes.registry import SchemeChoice
from tpm.topology import Link, Port, dump_topology, load_topology

LABS = Path("/run/tpm-lab")
NAME_VARIABLE = "TPM_LAB"
VERSION = 1

SUBNET = IPv4Network("10.0.0.0/16")
SUBNET6 = IPv6Network("fd00:7470::/64")
BRIDGE = "br-tpm"
TENANT_PORT = "tenant0"
TENANT_INTERFACE = "eth0"


class LabInterface(NamedTuple):
    namespace: str
    name: str


@dataclass
class Lab:
    """A lab that is up or being built: its plan, and what has been made and changed since."""

    name: str
    plan: LabPlan
    owner: str = field(default_factory=lambda: secrets.token_hex(8))
    """A random token in the environment of each process that the lab starts."""
    namespaces: list[str] = field(default_factory=list)
    switch_namespaces: dict[str, str] = field(default_factory=dict)
    """The namespace of each switch that has its own. The others share `fabric_namespace`."""
    rates_bps: dict[str, int] = field(default_factory=dict)
    """The rates that `lab link` has changed, by the link's index in the topology."""
    down_links: list[int] = field(default_factory=list)
    """The links without a carrier, by their index in the topology."""
    memo: dict[str, Any] = field(default_factory=dict)
    """What the fabric needs to find its switches again. It is stored as JSON."""
    lasting: bool = False
    """Set once the lab is complete, if it is to outlive the command that built it."""

    def __post_init__(self) -> None:
        self.topology = self.plan.topology
        self.directory = directory_of(self.name)
        self.topology_file = self.directory / "topology.yaml"
        self.fabric_namespace = self.namespace("fabric")

    @classmethod
    def open(cls, name: str) -> Self:
        record = read_record(name)
        if record is None:
            raise SetupError(f"no lab named {name!r} is up; run `tpmctl lab up TOPOLOGY`")
        if record.pop("version") != VERSION:
            raise TpmError("another release built this lab; run `tpmctl lab down`")
        plan = record.pop("plan")
        topology = load_topology(directory_of(name) / "topology.yaml")
        plan["topology"] = replace(topology, name=plan["topology"])
        plan["scheme"] = SchemeChoice.split(plan["scheme"])
        plan["demands"] = plan["demands"] and Path(plan["demands"])
        if "agents" in plan:  # an older record, in which every hypervisor has an agent
            plan["hypervisors"] = plan.pop("agents")
            plan["agent_hosts"] = topology.hosts if plan["hypervisors"] else ()
        plan["agent_hosts"] = tuple(plan["agent_hosts"])
        plan["routed"] = RoutedOptions(**plan["routed"]) if plan.get("routed") else None
        return cls(name, LabPlan(**plan), **record)

    def save(self) -> None:
        if not self.topology_file.exists():
            self.topology_file.write_text(dump_topology(self.topology))
        plan = vars(self.plan) | {"topology": self.topology.name}
        plan["routed"] = self.plan.routed and vars(self.plan.routed)
        kept = (each.name for each in fields(self) if each.name not in ("name", "plan"))
        record = {"version": VERSION, "plan": plan} | {key: getattr(self, key) for key in kept}
        draft = self.directory / f"lab.{os.getpid()}"
        draft.write_text(json.dumps(record, default=str))
        draft.replace(self.directory / "lab.json")

    def namespace(self, suffix: str) -> str:
        return f"tpm-{self.name}-{suffix}"

    def tenant_namespace(self, host: str) -> str:
        return self.namespace(f"t{self.topology.host_index[host]}")

    def namespace_of(self, node: str) -> str:
        if not self.topology.is_host(node):
            return self.switch_namespaces.get(node, self.fabric_namespace)
        return (
            self.namespace(self.short_name(node))
            if self.plan.hypervisors
            else self.tenant_namespace(node)
        )

    def interface(self, port: Port) -> LabInterface:
        if not self.topology.is_host(port.node):
            name = f"{self.short_name(port.node)}p{port.number}"
        else:
            name = f"uplink{port.number}" if self.plan.hypervisors else TENANT_INTERFACE
        return LabInterface(self.namespace_of(port.node), name)

    @property
    def switch_interfaces(self) -> dict[Port, str]:
        ports = (port for link in self.topology.links for port in link.ends)
        return {p: self.interface(p).name for p in ports if not self.topology.is_host(p.node)}

    def short_name(self, node: str) -> str:
        """A name that is safe in paths and interface names, whatever the node is called."""
        if self.topology.is_host(node):
            return f"h{self.topology.host_index[node]}"
        return f"s{self.topology.switch_index[node]}"

    def node_directory(self, node: str) -> Path:
        return self.directory / self.short_name(node)

    def daemon(self, program: str, node: str | None = None) -> Daemon:
        """A node's daemon, or one of the whole lab."""
        if node is None:
            return Daemon(program, self.directory / f"{program}.daemon", self.owner)
        record = self.node_directory(node) / f"{program}.daemon"
        return Daemon(f"{program} of {node}", record, self.owner)

    def tenant_address(self, host: str) -> str:
        return str(SUBNET[self.topology.host_index[host] + 1])

    def tenant_address6(self, host: str) -> str:
        return str(SUBNET6[self.topology.host_index[host] + 1])

    def host_address(self, host: str) -> str:
        """The hypervisor's own address among the tenants, on the agent's bridge."""
        return str(SUBNET[SUBNET.num_addresses // 2 + self.topology.host_index[host] + 1])

    def rate_bps(self, link: Link) -> int | None:
        if not self.rates_bps:
            return link.rate_bps
        return self.rates_bps.get(str(self.topology.links.index(link)), link.rate_bps)


def directory_of(name: str) -> Path:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}", name):
        raise InputError(f"{name!r} cannot name a lab; use up to 40 letters, digits and dashes")
    return LABS / name


def read_record(name: str) -> dict[str, Any] | None:
    try:
        record: dict[str, Any] = json.loads((directory_of(name) / "lab.json").read_text())
    except FileNotFoundError:
        return None
    return record

"""Open vSwitch bridges under `tpm-manager control`. Tenants are cabled straight to them."""

import os
import signal
import sys
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from tpm.edge.daemon import control
from tpm.errors import SetupError
from tpm.lab import openvswitch
from tpm.lab.bridges import MANAGED_FILE, start_bridges
from tpm.lab.fabrics.base import Baseline, Fabric
from tpm.lab.lab import Lab
from tpm.lab.plan import LabPlan
from tpm.lab.processes import Command, batch, require_programs
from tpm.manager.controller.settings import OPENFLOW_PORT, SOCKET_VARIABLE, ControllerSettings
from tpm.schemes.controller.routing.registry import ROUTERS, router_type
from tpm.schemes.registry import SchemeChoice
from tpm.topology import Port, Topology, dump_topology, load_topology
from tpm.wire import lldp
from tpm.workload.demands import read_demands, with_sites


class ControlledFabric(Fabric):
    """A scheme's settings may include the controller's: `reroute:lldp_period_s=0.2`."""

    hypervisors = False
    default_rate_bps = 5_000_000

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.ovs = openvswitch.OpenVSwitch(lab)
        self.controller = lab.daemon("tpm-manager")
        self.socket: Path = lab.directory / "manager.sock"
        self._managed: Path = lab.directory / MANAGED_FILE

    @classmethod
    def schemes(cls) -> Collection[str]:
        return ROUTERS

    @classmethod
    def adapt(cls, topology: Topology) -> Topology:
        return with_sites(topology)

    @classmethod
    def check(cls, plan: LabPlan) -> None:
        scheme, controller = _choices(plan)
        scheme.fill(router_type(scheme.name).settings_type, {})
        controller.fill(ControllerSettings, {})
        if plan.demands:
            read_demands(plan.demands, plan.topology)
        require_programs(openvswitch.PROGRAMS)

    @classmethod
    def baseline(cls, plan: LabPlan) -> Baseline:
        return Baseline("non-blocking (controlled OVS)", plan.fabric, "single")

    @classmethod
    def scaled_settings(cls, plan: LabPlan) -> dict[str, Any]:
        return router_type(plan.scheme.name).lab_settings()

    def start(self) -> None:
        lab = self.lab
        start_bridges(lab)
        # As a real switch does, or a full queue would look like a dead link.
        place = f"parent 1: protocol {lldp.ETHERTYPE:#x} u32 match u32 0 0 flowid 1:2"
        filters = (f"filter add dev {name} {place}" for name in lab.switch_interfaces.values())
        batch("tc", lab.fabric_namespace, filters)
        # Rules' counters are as old as the last revalidation, and a lab polls them often.
        self.ovs.vsctl(["set Open_vSwitch . other_config:max-revalidator=100"])
        # Before 3.1.3, the userspace datapath can update the wrong one of two cached flows that
        # overlap, and the other then keeps its old actions. Exact matches never overlap.
        self.ovs.appctl("upcall/disable-megaflows")
        demands: Command = ["--demands", lab.plan.demands] if lab.plan.demands else []
        self.start_controller("--topology", self._managed, *demands)
        self.connect(f"tcp:127.0.0.1:{OPENFLOW_PORT}")
        self.controller.wait_until(self._has_all_links, "find all links")

    def start_controller(self, *options: str | Path) -> None:
        plan = self.lab.plan
        scheme, controller = _choices(plan)
        command: list[str | Path] = [sys.executable, "-m", "tpm.manager", "control", *options]
        command += ["--scheme", str(scheme), "--seed", str(plan.seed), "--socket", self.socket]
        command += [f"--set={key}={value}" for key, value in controller.overrides.items()]
        self.controller.start(command, self.lab.fabric_namespace)
        self.controller.wait_until(self._status, "listen")

    def connect(self, target: str) -> None:
        record = f'target="{target}" connection_mode=out-of-band max_backoff=1000'
        self.ovs.vsctl(
            f"--id=@{bridge} create Controller {record} -- set Bridge {bridge} controller=@{bridge}"
            for bridge in map(self.lab.short_name, self.lab.topology.switches)
        )

    def ask(self, command: str) -> Any:
        return control.ask(self.socket, command, server="controller")

    def environment(self) -> dict[str, str]:
        return {SOCKET_VARIABLE: str(self.socket)}

    def set_rate(self, port: Port, rate_bps: int) -> None:
        topology = load_topology(self._managed)
        links = (replace(x, rate_bps=rate_bps) if port in x.ends else x for x in topology.links)
        draft = self._managed.with_suffix(".new")
        draft.write_text(dump_topology(replace(topology, links=tuple(links))))
        draft.replace(self._managed)
        self.reload()

    def reload(self) -> None:
        """Have the controller read its topology and demands again."""
        if process := self.controller.process:
            os.kill(process.pid, signal.SIGHUP)

    def counters(self) -> dict[str, int]:
        return {"moves": self.ask("status")["moves"]}

    def _status(self) -> Any:
        try:
            return self.ask("status")
        except SetupError:
            return None

    def _has_all_links(self) -> bool:
        topology, status = self.lab.topology, self._status()
        wanted = len(topology.switches), len(topology.links) - len(topology.hosts)
        found = status and status["steady"] and (len(status["switches"]), len(status["links"]))
        return bool(found == wanted)


def _choices(plan: LabPlan) -> tuple[SchemeChoice, SchemeChoice]:
    """The scheme with its settings, and the controller with its own."""
    scaled = {key: str(value) for key, value in ControlledFabric.scaled_settings(plan).items()}
    given = scaled | dict(plan.scheme.overrides)
    own = {key: given.pop(key) for key in ControllerSettings.model_fields if key in given}
    return SchemeChoice(plan.scheme.name, given), SchemeChoice("controller", own)

"""Fabrics of ordinary learning switches, on which `tpm` and `stp` run."""

import asyncio
from abc import abstractmethod
from typing import Any

from tpm.lab import broker, links, openvswitch
from tpm.lab.bridges import start_bridges
from tpm.lab.classic_bpf import Instruction, if_equal, load_half
from tpm.lab.fabrics.base import Baseline, Fabric
from tpm.lab.lab import Lab
from tpm.lab.plan import LabPlan
from tpm.lab.processes import require_programs
from tpm.schemes.broker import BrokerSettings
from tpm.schemes.trees import plan as trees
from tpm.schemes.trees.settings import TreeSettings
from tpm.switches.learning import load_learning_switches
from tpm.wire.format import SIGNAL_ETHERTYPE

PLAN_FILE = "plan.json"
"""In the lab's directory: the trees that its agents read."""

_VLAN_ETHERTYPE = 0x8100


class _LearningFabric(Fabric):
    encapsulations = ("vlan",)

    @classmethod
    def check(cls, plan: LabPlan) -> None:
        super().check(plan)
        if _needs_broker(plan):
            require_programs(broker.PROGRAMS)

    def start(self) -> None:
        lab = self.lab
        plan = _settings(lab.plan).with_files_read(lab.topology).plan_for(lab.topology)
        trees.write_plan(plan, lab.directory / PLAN_FILE)
        _favour_tagged_signalling(lab)
        self._start_switches(plan)
        if _needs_broker(lab.plan):
            broker.Broker(lab).start()

    def agent_settings(self, host: str) -> dict[str, Any]:
        settings = super().agent_settings(host) | {"plan": str(self.lab.directory / PLAN_FILE)}
        if _needs_broker(self.lab.plan):
            settings["broker"] = broker.Broker(self.lab).address
        return settings

    @abstractmethod
    def _start_switches(self, plan: trees.Plan) -> None: ...


class KernelLearningFabric(_LearningFabric):
    @classmethod
    def check(cls, plan: LabPlan) -> None:
        super().check(plan)
        require_programs({"clang": "clang"})

    def _start_switches(self, plan: trees.Plan) -> None:
        lab = self.lab
        trunks = plan.trunks(lab.topology)
        load_learning_switches(trunks, lab.fabric_namespace, lab.switch_interfaces)


class OvsLearningFabric(_LearningFabric):
    """Stock bridges, which get their trunks as `tpm-manager trees` gives them."""

    default_rate_bps = 2_000_000

    @classmethod
    def baseline(cls, plan: LabPlan) -> Baseline:
        return Baseline("non-blocking (learning OVS)", plan.fabric, "stp")

    def _start_switches(self, plan: trees.Plan) -> None:
        from tpm.manager.trunks import install_trees  # other fabrics do without the OVSDB client

        lab = self.lab
        asyncio.run(install_trees(start_bridges(lab), plan))
        bridges = map(lab.short_name, lab.topology.switches)
        openvswitch.OpenVSwitch(lab).vsctl(f"set-fail-mode {name} standalone" for name in bridges)


def _settings(plan: LabPlan) -> TreeSettings:
    settings = plan.scheme.settings(plan.host_rate_bps)
    assert isinstance(settings, TreeSettings)
    return settings


def _needs_broker(plan: LabPlan) -> bool:
    settings = _settings(plan)
    return isinstance(settings, BrokerSettings) and settings.uses_broker and not settings.broker


def _favour_tagged_signalling(lab: Lab) -> None:
    """Queue it with other signalling, as a real switch would for its 802.1Q priority.

    The kernel holds the outer tag either in the frame or beside it, so a classic BPF program looks
    for the ethertype behind none, one and two.
    """
    program: list[Instruction] = []
    for depth in range(3):
        program += [
            load_half(12 + 4 * depth),
            if_equal(SIGNAL_ETHERTYPE, "match"),
            if_equal(_VLAN_ETHERTYPE, otherwise="other"),
        ]
    links.favour(lab, program, "802.1Q")

"""The lab's default fabric: an eBPF program that does what the P4 program does."""

from tpm.lab.fabrics.base import Fabric
from tpm.lab.plan import LabPlan
from tpm.lab.processes import require_programs
from tpm.switches.kernel import KernelSwitches
from tpm.switches.settings import Tuning
from tpm.topology import Port


class KernelFabric(Fabric):
    encapsulations = ("port-address", "address-pair")

    @classmethod
    def check(cls, plan: LabPlan) -> None:
        super().check(plan)
        require_programs({"clang": "clang"})

    def start(self) -> None:
        lab = self.lab
        tuning = Tuning(lab.plan.queue_bytes, lab.plan.mtu)
        switches = KernelSwitches.load(
            lab.topology, lab.fabric_namespace, lab.switch_interfaces, tuning
        )
        lab.memo["switches"] = switches.handle

    def set_rate(self, port: Port, rate_bps: int) -> None:
        self.switches.set_rate(port, rate_bps)

    @property
    def switches(self) -> KernelSwitches:
        return KernelSwitches.reopen(self.lab.topology, self.lab.memo["switches"])

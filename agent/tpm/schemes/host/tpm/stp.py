"""STP, the TPM paper's baseline: every flow takes the same tree."""

import random
from typing import Any, TypeVar

from tpm.schemes.base import Scheme
from tpm.schemes.host.tpm.routes import Routes
from tpm.schemes.paths import PathSource
from tpm.schemes.trees.plan import UNTAGGED
from tpm.schemes.trees.settings import TreeSettings
from tpm.topology import Path, Topology

TreeSettingsT = TypeVar("TreeSettingsT", bound=TreeSettings)


class Stp(Scheme[TreeSettingsT]):
    """Sends everything over one spanning tree: the plan's first, which is its shortest."""

    settings_type = TreeSettings
    encapsulation = "vlan"
    needs_topology = True

    def __init__(self, source: PathSource, settings: TreeSettingsT, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self.plan = settings.plan_for(self.topology)
        self.routes = Routes(self.topology, self.plan, self.host)

    @classmethod
    def check(cls, topology: Topology, settings: TreeSettingsT) -> None:
        settings.plan_for(topology)

    def candidates(self, destination: str) -> tuple[Path, ...]:
        return (self.routes.to(destination, self.plan.vlans[0]),)

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        return self.candidates(self.topology.tor_of(destination))

    def flood_vlans(self) -> tuple[int, int]:
        """The trees for broadcasts and unknown addresses: of untagged, and of tagged tenants."""
        return UNTAGGED, self.plan.vlans[0]

    def describe(self, path: Path) -> dict[str, Any]:
        return {"vlan": getattr(path, "vlan", None)}

    def status(self, now_s: float) -> dict[str, Any]:
        return {"trees": self.plan.vlans}

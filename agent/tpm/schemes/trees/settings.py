"""The settings of any scheme whose paths are VLAN trees."""

from typing import Self

from pydantic import Field

from tpm.schemes.base import Settings
from tpm.schemes.broker import File
from tpm.schemes.trees.plan import Plan, read_plan
from tpm.schemes.trees.planning import structural_plan
from tpm.topology import Topology


class TreeSettings(Settings):
    plan: File | None = None
    """A file from `tpmctl trees`. Without one, the trees that the topology's structure gives."""
    announce_s: float = Field(default=20.0, ge=0.1, le=10_000)
    """How often tenants' addresses are announced on every tree: well within switches' ageing."""
    _read: Plan | None = None

    def with_files_read(self, topology: Topology) -> Self:
        settings = self.model_copy()
        settings._read = read_plan(self.plan, topology) if self.plan else None
        return settings

    def plan_for(self, topology: Topology) -> Plan:
        assert self._read or not self.plan, "the plan's file has not been read"
        return self._read or structural_plan(topology)

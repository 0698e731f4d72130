"""What a lab is to be, checked before any of it is built."""

from dataclasses import dataclass
from pathlib import Path

from tpm.schemes.registry import SchemeChoice
from tpm.topology import Topology

_JUMBO_MTU = 4000


@dataclass(frozen=True)
class Plan:
    topology: Topology
    scheme: SchemeChoice
    fabric: str
    mtu: int
    """The fabric's."""
    tenant_mtu: int
    agents: bool
    """Without them there are no hypervisors, and each tenant is cabled straight to its ToR."""
    seed: int = 0
    demands: Path | None = None
    """For a controller that plans by them."""

    @property
    def frame_bytes(self) -> int:
        return self.mtu + 14

    @property
    def queue_bytes(self) -> int:
        """What each link's queue holds."""
        return self.frame_bytes * (50 if self.mtu < _JUMBO_MTU else 30)

    @property
    def host_rate_bps(self) -> int | None:
        """The slowest host's, to which schemes scale their timers; None if links are unshaped."""
        links = (self.topology.link_at(self.topology.attachment(h)) for h in self.topology.hosts)
        return min((link.rate_bps for link in links if link.rate_bps), default=None)

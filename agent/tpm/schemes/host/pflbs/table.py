"""One ToR's row of the address table and of the alternate address table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from tpm.schemes.events import Flow, LinkState, Owner
from tpm.schemes.host.pflbs.metrics import Metrics
from tpm.topology import Path

# The primary path changes only for a mean queue that is shorter by more than a full frame: less
# is noise, and each change rewrites a rule.
_QUEUE_NOISE_BYTES = 1500


@dataclass(eq=False)
class PathRow:
    used_s: float
    primary: Path | None = None
    """Where new flows go."""
    alternates: tuple[Path, ...] = ()
    """Where large flows may move."""
    elephants: Sequence[Flow] = ()
    links: dict[Path, tuple[LinkState, ...]] = field(default_factory=dict)
    """What the last whole round of probes found."""
    probed_s: float = -math.inf
    surveyed_s: float = -math.inf

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self.primary, *self.alternates) if self.primary else ()

    def select(self, links: dict[Path, tuple[LinkState, ...]], alternates: int) -> None:
        """Algorithm 2, over the paths that a round of probes has reached."""
        self.links = links
        metrics = {path: Metrics.of(states) for path, states in links.items()}

        def queue(path: Path) -> tuple[float, Metrics]:
            allowance = _QUEUE_NOISE_BYTES if path == self.primary else 0
            return metrics[path].queue_bytes - allowance, metrics[path]

        self.primary = min(metrics, key=queue, default=None)
        others = (path for path in metrics if path != self.primary)
        self.alternates = tuple(sorted(others, key=metrics.__getitem__)[:alternates])


@dataclass(eq=False)
class Round(Owner):
    """The probes of one period to one ToR. Its row changes when the last of them is settled."""

    row: PathRow
    awaited: int
    links: dict[Path, tuple[LinkState, ...]] = field(default_factory=dict)

"""The three numbers by which PFLBS judges a path: equations 2 to 5."""

from collections.abc import Sequence, Set
from typing import NamedTuple, Self

from tpm.schemes.events import LinkState
from tpm.topology.paths import LinkId


class Metrics(NamedTuple):
    """Ordered as Algorithm 2 orders alternates."""

    utilisation: float
    """Of the busiest link, from 0 to 1 (γ)."""
    variance: float
    """Of the links' utilisations, in squared percentage points (δ)."""
    queue_bytes: float
    """The mean over the links (λ)."""

    @classmethod
    def of(
        cls, links: Sequence[LinkState], own_bps: float = 0.0, own_links: Set[LinkId] = frozenset()
    ) -> Self:
        """Leave out `own_bps` on `own_links`, to see a path as a flow that may take it does."""
        if not links:
            return cls(0.0, 0.0, 0.0)
        shares = [
            max(0.0, link.utilisation - own_bps / link.rate_bps)
            if link.rate_bps and link.link in own_links
            else link.utilisation
            for link in links
        ]
        mean = sum(shares) / len(links)
        variance = sum((100 * (share - mean)) ** 2 for share in shares) / len(links)
        return cls(max(shares), variance, sum(link.queue_bytes for link in links) / len(links))

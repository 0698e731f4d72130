"""The paths for new flows: before anything is probed, and after."""

from collections.abc import Mapping
from typing import Any

from tpm.schemes.base import Scheme
from tpm.schemes.paths import PathSource, by_uplink
from tpm.topology import Path

BUSY = 0.5
"""The cost for a new flow from which a path is worth comparing with others."""


def home_paths(scheme: Scheme[Any], destination: str) -> tuple[Path, ...]:
    """The source's preferred paths. If one could not carry the host's rate, flows are hashed."""
    paths = scheme.source.preferred(destination)
    return scheme.standby(destination) if any(map(scheme.source.is_narrow, paths)) else paths


def cheapest_paths(source: PathSource, costs: Mapping[Path, float]) -> tuple[Path, ...]:
    """The best for each uplink. If that is busy too, two share the load; if narrow, all as good."""
    chosen: list[Path] = []
    for ranking in by_uplink(sorted(costs, key=costs.__getitem__)):
        least = costs[ranking[0]]
        if source.is_narrow(ranking[0]):
            chosen += (path for path in ranking if costs[path] <= least + BUSY)
        else:
            chosen += ranking[: 2 if least > BUSY else 1]
    return tuple(chosen)

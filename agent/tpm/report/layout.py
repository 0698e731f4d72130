"""Where a topology's nodes go in a picture."""

import math
from collections import defaultdict

from tpm.topology import Topology

Places = dict[str, tuple[float, float]]


def place_switches(topology: Topology) -> Places:
    """Levels as rows where links only join different levels; otherwise a ring."""
    if not _is_layered(topology):
        step = math.tau / len(topology.switches)
        return {
            s: (math.sin(n * step), math.cos(n * step)) for s, n in topology.switch_index.items()
        }
    rows = defaultdict(list)
    for switch in topology.switches:
        rows[topology.levels[switch]].append(switch)
    return {
        switch: ((index + 0.5) / len(row), level)
        for level, row in rows.items()
        for index, switch in enumerate(row)
    }


def _is_layered(topology: Topology) -> bool:
    return all(topology.levels[link.a] != topology.levels[link.b] for link in topology.links)

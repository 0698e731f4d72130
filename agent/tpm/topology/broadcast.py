"""The few frames that together reach every host exactly once.

A broadcast frame follows a path to one switch. From there every switch copies it to all of its
downward ports. One frame to a core covers a fat-tree; where a switch's copies would reach a host
twice, or cross a dead link, lower switches are used instead.
"""

import random
from collections.abc import Set

from tpm.topology.graph import Port, Topology
from tpm.topology.paths import Path, shortest_paths


def broadcast_paths(
    topology: Topology, host: str, rng: random.Random, avoid: Set[Port] = frozenset()
) -> tuple[Path, ...]:
    """Paths from `host` to the switches that are to flood; its own copy is among the floods."""
    reach = _reach(topology, avoid)
    paths = shortest_paths(topology, host, avoid)
    chosen: list[Path] = []
    covered = 0
    for switch in sorted(reach, key=lambda switch: (-reach[switch].bit_count(), rng.random())):
        if not reach[switch] & covered and paths.count(switch):
            covered |= reach[switch]
            chosen += paths.sample(switch, 1, rng)
    return tuple(chosen)


def _reach(topology: Topology, avoid: Set[Port]) -> dict[str, int]:
    """The ToRs, one bit each, below every switch whose flood is sound."""
    reach = {tor: 1 << index for index, tor in enumerate(topology.tors)}
    upper = [switch for switch in topology.switches if topology.levels.get(switch, 0) > 1]
    for switch in sorted(upper, key=topology.levels.__getitem__):
        below = 0
        for port in (Port(switch, number) for number in topology.down_ports(switch)):
            branch = reach.get(topology.peer(port).node)
            if branch is None or branch & below or port in avoid:
                break
            below |= branch
        else:
            reach[switch] = below
    return reach

"""The rules that give a frame the label of one of the paths for new flows.

None of them looks at a flow's addresses or ports. The datapath therefore caches one entry for many
flows, and a new flow never waits for `ovs-vswitchd`. It is `pins` that keeps a flow on its path.
"""

import itertools
from collections.abc import Sequence

from tpm.edge.bridge.pipeline import LABEL, PLACE, REMOTE, SIDE, Stage
from tpm.ovs import actions
from tpm.ovs.actions import resubmit, set_field
from tpm.ovs.rules import Bucket, Group, Rule, rule
from tpm.topology import Topology
from tpm.wire.format import Locator

_MAX_BUCKETS = 256


def new_flow_rules(
    topology: Topology, destination: str, choices: Sequence[bytes], hash_basis: int
) -> list[Rule | Group]:
    """Hash new flows to a ToR, or to one of its hosts, over actions that each load a label."""
    if not choices:
        return []
    if topology.is_host(destination):
        priority, group_id = 2, 1 << 16 | topology.host_index[destination]
        place, mask = Locator.of(topology, destination).bits, PLACE.mask
    else:
        priority, group_id = 1, topology.switch_index[destination]
        place, mask = Locator(group_id, 0).bits, PLACE.mask & ~0xFF
    there = {PLACE.field: (SIDE.put(REMOTE) | place, mask)}
    buckets = [Bucket(choice + resubmit(Stage.SEND)) for choice in choices]
    if len(buckets) == 1:
        return [rule(Stage.NEW_FLOWS, priority, buckets[0].actions, **there)]
    return [
        Group(group_id, _evened_out(buckets), hash_basis),
        rule(Stage.NEW_FLOWS, priority, actions.group(group_id), **there),
    ]


def set_label(label: int) -> bytes:
    return set_field(**{LABEL.field: label})


def _evened_out(buckets: Sequence[Bucket]) -> tuple[Bucket, ...]:
    """OVS deals a power of two of hash values out to the buckets, so that some may get twice what
    others do. With each bucket repeated, the shares differ by a quarter at most, up to 64 paths."""
    if len(buckets).bit_count() == 1:
        return tuple(buckets)
    count = min(_MAX_BUCKETS, 4 << len(buckets).bit_length())
    return tuple(itertools.islice(itertools.cycle(buckets), count))

"""Installing a plan's trees as the trunks of Open vSwitch bridges, through OVSDB.

A switch is the bridge with its datapath id, or else its name. Its port N is OpenFlow port N + 1.

- Every switch is read and checked before any is changed.
- VLANs leave ports on all switches before any join, so that no tree has a loop at any moment.
- A port's `external_ids` say which of its VLANs are trees. The site's other VLANs stay, and so do
  the trees of earlier plans until they are pruned: agents may still be sending on them.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial

from tpm.errors import InputError, SetupError
from tpm.ovs.ovsdb import Ovsdb, Row, Transaction, Unreachable, open_ovsdb
from tpm.schemes.trees.plan import UNTAGGED, Plan
from tpm.topology import Port, Topology

COLUMNS = {
    "Open_vSwitch": ["next_cfg", "cur_cfg"],
    "Bridge": ["name", "datapath_id", "ports", "stp_enable", "rstp_enable"],
    "Port": ["name", "interfaces", "tag", "trunks", "vlan_mode", "external_ids"],
    "Interface": ["ofport"],
}
RECORD = "tpm-trees"
NO_VLAN = 4095
"""To OVS no trunks mean all of them, so a port that is in no tree gets this reserved VLAN."""


@dataclass(frozen=True)
class _Trunk:
    """A port, and the VLANs that it is to have."""

    name: str
    trees: frozenset[int]
    others: frozenset[int]

    @property
    def vlans(self) -> frozenset[int]:
        return self.trees | self.others


@dataclass(frozen=True)
class InstalledTrees:
    changed: frozenset[Port]
    retiring: frozenset[int]
    """The VLANs of earlier plans that are still installed."""


async def install_trees(topology: Topology, plan: Plan, *, prune: bool = False) -> InstalledTrees:
    """Give the plan to each switch that has an OVSDB address."""
    plan.check(topology)
    remotes = {name: control.ovsdb for name, control in topology.control.items() if control.ovsdb}
    wanted = {port: vlans for port, vlans in plan.trunks(topology).items() if port.node in remotes}
    async with AsyncExitStack() as stack:
        databases = {remote: await _open(stack, remote) for remote in sorted({*remotes.values()})}
        rows: dict[Port, Row] = {}
        for switch, remote in remotes.items():
            rows |= _find_ports(databases[remote], remote, topology, switch)
        trunks = {
            port: _wanted_trunk(port, rows[port], wanted[port], plan, prune) for port in wanted
        }
        changed = frozenset(port for port in wanted if not _holds(rows[port], trunks[port]))
        work: dict[Ovsdb, dict[str, _Trunk]] = {}
        for port in changed:
            work.setdefault(databases[remotes[port.node]], {})[trunks[port].name] = trunks[port]
        for step in (_shrink, _grow):
            await asyncio.gather(*(_apply(*part, step) for part in work.items()))
    installed = frozenset().union(*(trunk.trees for trunk in trunks.values()))
    return InstalledTrees(changed, installed.difference(plan.links_by_vlan()))


async def _open(stack: AsyncExitStack, remote: str) -> Ovsdb:
    try:
        return await stack.enter_async_context(open_ovsdb(remote, COLUMNS))
    except Unreachable as error:
        raise Unreachable(f"{error}. No switch was changed") from None


def _find_ports(database: Ovsdb, remote: str, topology: Topology, switch: str) -> dict[Port, Row]:
    if (datapath_id := topology.control[switch].datapath_id) is None:
        bridge, name = database.find("Bridge", switch), switch
    else:
        digits = f"{datapath_id:016x}"
        bridge = next((row for row in database.rows("Bridge") if digits in row.datapath_id), None)
        name = f"with the datapath id {digits}, which is {switch}'s"
    if bridge is None:
        raise SetupError(f"{remote} has no bridge {name}; correct the topology")
    if bridge.stp_enable or bridge.rstp_enable:
        raise SetupError(
            f"{switch} runs spanning tree, which would block trees' links; turn it off"
        )
    by_number = {
        ofport - 1: row for row in bridge.ports for face in row.interfaces for ofport in face.ofport
    }
    for number in topology.peers(switch):
        if (row := by_number.get(number)) is None:
            raise SetupError(
                f"{switch} has no interface with ofport {number + 1}, which is its port {number}; "
                "set the interface's ofport_request"
            )
        if row.tag or row.vlan_mode not in ([], ["trunk"]):
            raise SetupError(f"{row.name} of {switch} is no trunk; clear its tag and vlan_mode")
    return {Port(switch, number): by_number[number] for number in topology.peers(switch)}


def _wanted_trunk(port: Port, row: Row, wanted: frozenset[int], plan: Plan, prune: bool) -> _Trunk:
    present = frozenset(row.trunks) - {UNTAGGED, NO_VLAN}
    recorded = row.external_ids.get(RECORD, "").split(",")
    trees = frozenset(vlan for vlan in present if str(vlan) in recorded)
    if strays := present.intersection(plan.vlans) - wanted:
        place = f"VLAN {min(strays)} is on {row.name} of {port.node}"
        if not strays <= trees:
            raise InputError(f"{place} and is no tree; give `tpmctl trees` other --vlans")
        if not prune:
            raise InputError(
                f"{place} as another tree than the plan's. Make the plan with `tpmctl trees "
                "--replaces OLD`, or install it with --prune, which interrupts that VLAN"
            )
    return _Trunk(row.name, wanted if prune else wanted | trees, present - trees - wanted)


def _holds(row: Row, trunk: _Trunk) -> bool:
    recorded = row.external_ids.get(RECORD) == _record(trunk.trees)
    return bool(recorded and sorted(row.trunks) == _column(trunk.vlans))


def _shrink(row: Row, trunk: _Trunk) -> None:
    row.trunks = _column(trunk.vlans.intersection(row.trunks or trunk.vlans))
    row.setkey("external_ids", RECORD, _record(trunk.trees))


def _grow(row: Row, trunk: _Trunk) -> None:
    row.trunks = _column(trunk.vlans)


async def _apply(
    database: Ovsdb, trunks: Mapping[str, _Trunk], step: Callable[[Row, _Trunk], None]
) -> None:
    """Return once `ovs-vswitchd`, and not only the database, has taken the step."""

    def edit(root: Row, _: Transaction) -> None:
        for row in database.rows("Port"):
            if row.name in trunks:
                step(row, trunks[row.name])
        root.verify("next_cfg")
        root.next_cfg += 1

    (root,) = database.rows("Open_vSwitch")
    goal = root.next_cfg + 1
    await database.transact(partial(edit, root))
    await database.until(lambda: root.cur_cfg >= goal, "ovs-vswitchd to take the trunks")


def _column(vlans: Iterable[int]) -> list[int]:
    return sorted(vlans) or [NO_VLAN]


def _record(vlans: Iterable[int]) -> str:
    return ",".join(map(str, sorted(vlans)))

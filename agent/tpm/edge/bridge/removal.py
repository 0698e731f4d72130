"""Undoing what the agent did to the host, going by the marks that it left, and nothing else."""

import asyncio
from functools import partial

from tpm.edge.bridge.offloads import keep_offloads
from tpm.edge.bridge.pin_program import filters_of
from tpm.edge.bridge.pipeline import Stage
from tpm.edge.bridge.ports import ADDED, COLUMNS, FAIL_MODE, MTU, TRUNKS, VLAN_LIMIT, Bridge
from tpm.edge.daemon.config import BridgeFile, BridgeSection
from tpm.errors import SetupError
from tpm.ovs import actions
from tpm.ovs.dumps import dump_group_ids, dump_rules
from tpm.ovs.meters import change_meters, delete_meter, dump_meters
from tpm.ovs.openflow import openflow
from tpm.ovs.ovsdb import Row, Transaction, open_ovsdb
from tpm.ovs.rules import delete_group, delete_rules


async def remove(file: BridgeFile) -> list[str]:
    """Return a line for each thing that was undone."""
    section = file.bridge
    undone: list[str] = []
    async with open_ovsdb(f"unix:{section.run_directory}/db.sock", COLUMNS) as database:
        bridge = Bridge(database, file)
        if bridge.row is None:
            return await filters_of(section.name).remove()
        if bridge.row.controller:
            owner = bridge.row.controller[0].target
            raise SetupError(f"the bridge {section.name} belongs to the controller {owner}")
        count = await _remove_rules(section)
        devices = await keep_offloads(bridge, [])
        await database.transact(partial(_restore, bridge, undone))
    undone += await filters_of(section.name).remove()
    undone += [f"restored the offloads of {device}" for device in devices]
    return [f"removed {count} rules from {section.name}", *undone] if count else undone


async def _remove_rules(section: BridgeSection) -> int:
    """The agent's rules are those in its tables that bear a cookie, and it owns what they use."""
    try:
        streams = await asyncio.open_unix_connection(section.run_directory / f"{section.name}.mgmt")
    except (FileNotFoundError, ConnectionRefusedError):
        return 0  # rules do not outlive ovs-vswitchd
    async with openflow(*streams, lambda *_: None) as connection:
        tables = set(Stage)
        rules = [r for r in await dump_rules(connection) if r.cookie and r.table in tables]
        users = (Stage.COMPARE, Stage.LEARN_FROM_COPY, Stage.OUTBOUND, Stage.NEW_FLOWS)
        used = b"".join(rule.instructions for rule in rules if rule.table in users)
        groups = [n for n in await dump_group_ids(connection) if actions.group(n) in used]
        meters = [n for n in await dump_meters(connection) if actions.meter(n) in used]
        if rules:
            cookies = {rule.cookie for rule in rules}
            await connection.commit([*map(delete_rules, cookies), *map(delete_group, groups)])
        await change_meters(connection, [*map(delete_meter, meters)])
    return len(rules)


def _restore(bridge: Bridge, undone: list[str], _: Transaction) -> None:
    undone.clear()  # a transaction may be tried again
    row, root = bridge.row, bridge.database.rows("Open_vSwitch")[0]
    if row is None:
        return
    if (limit := _take_mark(row, VLAN_LIMIT)) is not None:
        if limit:
            root.setkey("other_config", "vlan-limit", limit)
        else:
            root.delkey("other_config", "vlan-limit")
        undone.append("restored Open vSwitch's vlan-limit")

    row.verify("ports")
    ours = [port for port in row.ports if ADDED in port.external_ids]
    if ADDED in row.external_ids and len(ours) == len(row.ports):
        root.delvalue("bridges", row)
        undone.append(f"removed the bridge {row.name}")
        return
    for port in list(row.ports):
        if port in ours and port.name != row.name:
            row.delvalue("ports", port)
            undone.append(f"took {port.name} out of {row.name}")
        elif (trunks := _take_mark(port, TRUNKS)) is not None:
            port.trunks = [int(vlan) for vlan in trunks.split()]
            undone.append(f"restored the trunks of {port.name}")
        for interface in port.interfaces:
            if (mtu := _take_mark(interface, MTU)) and interface.mtu_request == [int(mtu)]:
                interface.mtu_request = []
                undone.append(f"cleared the mtu_request of {interface.name}")

    if (mode := _take_mark(row, FAIL_MODE)) is not None:
        row.fail_mode = [mode] if mode else []
        undone.append(f"restored the fail_mode of {row.name}")
    elif ADDED in row.external_ids and row.fail_mode:
        row.fail_mode = []
        undone.append(f"left {row.name} as an ordinary switch, as it has ports of others")


def _take_mark(row: Row, key: str) -> str | None:
    value: str | None = row.external_ids.get(key)
    if value is not None:
        row.delkey("external_ids", key)
    return value

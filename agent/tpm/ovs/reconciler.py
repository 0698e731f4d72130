"""Makes a switch hold the rules, groups and meters that are declared, and no others.

Only the difference is sent, as one atomic bundle, so a packet meets the old rules or the new ones
and an unchanged rule keeps its counters. Rules that OVS learnt are left alone, and so are the
meters of a switch for which none is declared.
"""

from collections.abc import Iterable

from tpm.ovs.dumps import dump_group_ids, dump_rules
from tpm.ovs.meters import Meter, change_meters, delete_meter, dump_meters
from tpm.ovs.openflow import OpenFlowConnection
from tpm.ovs.rules import LEARNT, Group, Rule, delete_group, delete_rules

Entry = Rule | Group | Meter


class Reconciler:
    """Remembers what one connection has installed, so that it can send only what changes."""

    def __init__(self, connection: OpenFlowConnection) -> None:
        self._connection = connection
        # What the switch holds. A group that this connection did not install has unknown contents.
        self._cookies: set[int] | None = None
        self._groups: dict[int, Group | None] = {}
        self._meters: dict[int, bytes] = {}

    def doubt(self) -> None:
        """Read the switch again before the next change, in case someone else has altered it."""
        self._cookies = None

    async def apply(self, declared: Iterable[Entry]) -> int:
        """Return how many rules and groups it changed. Calls must not overlap."""
        entries = list(declared)
        rules = {entry.cookie: entry for entry in entries if isinstance(entry, Rule)}
        groups = {entry.id: entry for entry in entries if isinstance(entry, Group)}
        meters = {entry.id: entry for entry in entries if isinstance(entry, Meter)}
        installed = await self._survey(bool(meters)) if self._cookies is None else self._cookies
        # Additions come first: a rule needs its group, and what OVS has learnt lives only as long
        # as some rule that learns it.
        changes = [
            *(
                group.replace() if group.id in self._groups else group.add()
                for group in groups.values()
                if self._groups.get(group.id) != group
            ),
            *(rule.add() for cookie, rule in rules.items() if cookie not in installed),
            *(delete_rules(cookie) for cookie in installed - rules.keys()),
            *(delete_group(group_id) for group_id in self._groups.keys() - groups.keys()),
        ]
        new_meters = [
            meter.modify() if meter.id in self._meters else meter.add()
            for meter in meters.values()
            if self._meters.get(meter.id) != meter.description
        ]
        old_meters = [delete_meter(meter_id) for meter_id in self._meters.keys() - meters.keys()]
        self.doubt()
        await change_meters(self._connection, new_meters)
        if changes:
            await self._connection.commit(changes)
        await change_meters(self._connection, old_meters)
        self._cookies, self._groups = set(rules), dict(groups)
        self._meters = {meter.id: meter.description for meter in meters.values()}
        return len(changes)

    async def _survey(self, with_meters: bool) -> set[int]:
        if with_meters:
            self._meters = await dump_meters(self._connection)
        group_ids = await dump_group_ids(self._connection)
        self._groups = {group_id: self._groups.get(group_id) for group_id in group_ids}
        return {entry.cookie for entry in await dump_rules(self._connection, cookie_mask=LEARNT)}

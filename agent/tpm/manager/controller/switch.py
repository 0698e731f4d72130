"""One switch: what it should hold, which outlives a connection, and the connection to it."""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from tpm.manager.controller import messages, pipeline
from tpm.manager.controller.monitor import Counter, Snapshot
from tpm.manager.controller.recovery import RecoveredState
from tpm.ovs.dumps import dump_rules
from tpm.ovs.openflow import Disconnected, OpenFlowConnection, Refused
from tpm.ovs.reconciler import Reconciler
from tpm.ovs.rules import Group, Rule
from tpm.schemes.controller.routing.route import FlowKey, Hop, Traffic

# Packets that wait for the controller. Any more are dropped, so one switch cannot swamp it.
INBOX_PACKETS = 512

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(eq=False)
class Session:
    connection: OpenFlowConnection
    reconciler: Reconciler
    disconnect: Callable[[], None]
    current: bool = False
    """Whether the switch holds what was last declared."""


@dataclass(frozen=True, slots=True)
class _Entry:
    hops: tuple[Hop, ...]
    rule: Rule
    group: Group | None


@dataclass(eq=False)
class Switch:
    """The rules that one switch should hold, and its session while it is connected."""

    name: str
    datapath_id: int
    reply_s: float
    session: Session | None = None
    absent_since_s: float | None = None
    recovered: RecoveredState | None = None
    """What an earlier run left in the switch, until the controller has adopted or dropped it."""
    inbox: deque[messages.PacketIn] = field(default_factory=lambda: deque(maxlen=INBOX_PACKETS))
    group_ids: dict[Traffic, int] = field(default_factory=dict)
    spare_groups: dict[int, Group] = field(default_factory=dict)
    """No rule uses them now, but a packet may: OVS hashes it, and only then looks the group up."""
    _unused_group_ids: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    _layout_rules: list[Rule] = field(default_factory=list)
    _entries: dict[Traffic, _Entry] = field(default_factory=dict)
    _entering: dict[int, Traffic] = field(default_factory=dict)

    def set_layout(self, layout: pipeline.Layout) -> None:
        rules = pipeline.layout_rules(self.name, layout)
        if rules != self._layout_rules:
            self._layout_rules = rules
            self._mark_stale()

    def hops(self, traffic: Traffic) -> tuple[Hop, ...] | None:
        return self._entries[traffic].hops if traffic in self._entries else None

    def set_route(
        self,
        traffic: Traffic,
        hops: tuple[Hop, ...],
        site_ids: Mapping[str, int],
        *,
        is_first: bool,
        flow_idle_s: int,
    ) -> None:
        """A flow expires at its first switch alone; the controller then removes the rest."""
        group_id = self.group_ids.get(traffic)
        self.clear_route(traffic)
        group = None
        if len(hops) > 1:
            self.group_ids[traffic] = group_id = group_id or self._free_group_id()
            group = pipeline.route_group(group_id, hops, self.datapath_id)
            self.spare_groups.pop(group_id, None)
        idle_s = flow_idle_s if is_first and isinstance(traffic, FlowKey) else 0
        rule = pipeline.route_rule(traffic, hops, site_ids, group.id if group else None, idle_s)
        self._entries[traffic] = _Entry(hops, rule, group)
        if is_first:
            self._entering[rule.cookie] = traffic

    def clear_route(self, traffic: Traffic) -> None:
        self.group_ids.pop(traffic, None)
        if entry := self._entries.pop(traffic, None):
            self._entering.pop(entry.rule.cookie, None)
            if entry.group:
                self.spare_groups[entry.group.id] = entry.group
        self._mark_stale()

    def clear_spare_groups(self) -> None:
        if self.spare_groups:
            self.spare_groups.clear()
            self._mark_stale()

    def entering(self, cookie: int) -> Traffic | None:
        """The traffic whose first rule has this cookie."""
        return self._entering.get(cookie)

    async def reconcile(self) -> None:
        if (session := self.session) and not session.current:
            groups = [entry.group for entry in self._entries.values() if entry.group]
            groups += self.spare_groups.values()
            rules = [entry.rule for entry in self._entries.values()]
            session.current = True
            await self._ask(
                session, session.reconciler.apply([*self._layout_rules, *rules, *groups])
            )

    async def snapshot(self, sequence: int) -> Snapshot | None:
        if session := self.session:
            return await self._ask(session, self._snapshot(session.connection, sequence))
        return None

    async def _snapshot(self, connection: OpenFlowConnection, sequence: int) -> Snapshot:
        ports = await messages.count_ports(connection)
        taken_s = asyncio.get_running_loop().time()
        rules = await dump_rules(connection, pipeline.TableId.ROUTE)
        traffic = {
            self._entering[rule.cookie]: Counter(rule.byte_count, rule.age_s)
            for rule in rules
            if rule.cookie in self._entering
        }
        tables = await messages.count_tables(connection)
        sent = {pipeline.topology_port(number): counter for number, counter in ports.items()}
        return Snapshot(sequence, taken_s, tables, traffic, sent)

    async def _ask(self, session: Session, request: Awaitable[T]) -> T | None:
        """A switch that fails a request is disconnected, and reconciled anew when it returns."""
        try:
            async with asyncio.timeout(self.reply_s):
                return await request
        except (Disconnected, Refused, TimeoutError) as error:
            log.warning("%s: %s", self.name, str(error) or f"no answer for {self.reply_s:g} s")
            session.disconnect()
            if self.session is session:
                self.session = None
            return None

    def _mark_stale(self) -> None:
        if self.session:
            self.session.current = False

    def _free_group_id(self) -> int:
        """Never one that was deleted: OVS may still have cached that packets sent there drop."""
        used = {*self.group_ids.values(), *self.spare_groups}
        return next(number for number in self._unused_group_ids if number not in used)

"""The agent: drives one host's scheme with what OVS shows, and carries out what it decides.

The scheme, the flows and the channels live as long as the agent. The tasks that need OpenFlow live
as long as one connection, and starting, reconnecting and reloading all go through `_session`.
"""

import asyncio
import contextlib
import logging
import pkgutil
import time
from collections import Counter
from collections.abc import Coroutine, Iterable
from typing import Any, NoReturn

from tpm.edge.bridge.declaration import Declaration
from tpm.edge.bridge.encapsulations.base import create_encapsulation
from tpm.edge.bridge.failover import Uplinks
from tpm.edge.bridge.flows import FlowTable
from tpm.edge.bridge.pipeline import Table
from tpm.edge.bridge.ports import COLUMNS, Bridge, Ports
from tpm.edge.bridge.uplink import check_uplinks, raise_uplinks
from tpm.edge.channels.base import Channel, Services
from tpm.edge.daemon.config import Config
from tpm.ovs.codec import ofp
from tpm.ovs.dumps import dump_rules
from tpm.ovs.monitor import read_changes, watch
from tpm.ovs.openflow import Connection, Disconnected, Refused, openflow, packet_in_frame
from tpm.ovs.ovsdb import Unreachable, open_ovsdb
from tpm.ovs.reconciler import Reconciler
from tpm.schemes.events import Decision, Move, Observation
from tpm.schemes.registry import create_scheme

log = logging.getLogger(__name__)

RETRY_S = 0.25
AUDIT_S = 2.0
"""How often the bridge's rules are read back, in case someone else has changed them."""
BUSY_POLL_S, IDLE_POLL_S = 0.2, 0.4
"""How often counters are read while flows send, and while none does."""
POLL_SHARE = 0.05
"""With very many flows they are read less often, so as to take this share of a core at most."""


class Agent:
    def __init__(self, config: Config) -> None:
        self.config = config
        file = config.file
        self.counters: Counter[str] = Counter()
        self.scheme = create_scheme(
            file.scheme, config.topology, file.host, config.settings, file.seed
        )
        self.encapsulation = create_encapsulation(config, self.scheme)
        self.flows = FlowTable(self.encapsulation, self.counters)
        services = Services(config, self._send_frame, self._tell_scheme, self.counters)
        self.channels: list[Channel] = [
            pkgutil.resolve_name(name)(services) for name in self.encapsulation.channels
        ]
        self.ports = self.served = Ports()
        """The ports that OVSDB shows, and those that the bridge has rules for."""
        self.ready = asyncio.Event()
        """Set while the bridge holds the rules and an uplink is open."""
        self.trouble: str | None = "starting"
        self._declaration = Declaration(self.encapsulation)
        self._connection: Connection | None = None
        self._uplinks = Uplinks(self.encapsulation)
        self._stale = asyncio.Event()
        self._polled = asyncio.Event()
        self._avoided = self.scheme.avoided
        self._pinned = asyncio.Event()

    async def check(self) -> None:
        """Raise `SetupError` if this host cannot run the configuration. Nothing is changed."""
        await check_uplinks(self.config.file, self.encapsulation.overhead_bytes)

    async def run(self) -> None:
        """Run until cancelled, which leaves the rules in place: traffic goes on."""
        await _together(self._keep_bridge(), *(channel.run() for channel in self.channels))

    async def _keep_bridge(self) -> NoReturn:
        section = self.config.file.bridge
        while True:
            try:
                async with open_ovsdb(f"unix:{section.run_directory}/db.sock", COLUMNS) as database:
                    bridge = Bridge(database, section)
                    while True:
                        await self._session(bridge)
            except Unreachable as error:
                await self._wait_out(str(error))

    async def _session(self, bridge: Bridge) -> None:
        section = self.config.file.bridge
        await bridge.claim()
        await self.encapsulation.prepare(bridge)
        management = section.run_directory / f"{section.name}.mgmt"
        try:
            streams = await asyncio.open_unix_connection(management)
        except OSError as error:
            await self._wait_out(f"cannot open {management} ({error.strerror}); start ovs-vswitchd")
            return
        await raise_uplinks(self.config.file)
        try:
            async with openflow(*streams, self._receive) as connection:
                self._connection = connection
                self._read_ports(bridge)
                for channel in self.channels:
                    channel.connected()
                for table in self.encapsulation.watched:
                    connection.send(watch(table))
                await _together(
                    connection.ended(),
                    self._watch_ports(bridge),
                    self._keep_rules(connection),
                    self._poll_flows(connection),
                    self._tick(),
                    self._uplinks.keep_announcing(connection),
                )
        except (Disconnected, Refused) as error:
            self._connection = None
            await self._wait_out(f"{management}: {error}")

    async def _wait_out(self, trouble: str) -> None:
        self._report(trouble)
        await asyncio.sleep(RETRY_S)

    def _report(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            log.log(logging.WARNING if trouble else logging.INFO, "%s", trouble or "ready")
        self.trouble = trouble
        if trouble:
            self.ready.clear()
        else:
            self.ready.set()

    async def _watch_ports(self, bridge: Bridge) -> NoReturn:
        while True:
            seen = bridge.database.version
            self._read_ports(bridge)
            await bridge.database.changed(seen)

    def _read_ports(self, bridge: Bridge) -> None:
        ports = bridge.ports()
        for name in set(ports.unserved) - set(self.ports.unserved):
            log.warning("the port %s is a trunk or a bond, and only access ports are served", name)
        self.ports = ports
        self._uplinks.follow(ports)
        self._carry_out(())

    async def _keep_rules(self, connection: Connection) -> NoReturn:
        reconciler, audit_at_s = Reconciler(connection), 0.0
        while True:
            self._stale.clear()
            ports = self.ports
            audit_due = time.monotonic() >= audit_at_s
            if audit_due:
                reconciler.doubt()
                audit_at_s = time.monotonic() + AUDIT_S
            if self._declaration.refresh(ports) or audit_due:
                live = self.encapsulation.live_uplinks()
                self.counters["rule_changes"] += await reconciler.apply(self._declaration)
                self.served = ports
                self._uplinks.note_installed(live)
            uplink = self.config.file.bridge.uplink
            self._report(None if any(ports.uplinks) else f"OVS has not opened the uplink {uplink}")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(audit_at_s - time.monotonic()):
                    await self._stale.wait()

    async def _poll_flows(self, connection: Connection) -> NoReturn:
        while True:
            began_s, moves = time.process_time(), self.counters["moves"]
            self._pinned.clear()
            dump = await dump_rules(connection, Table.PINS)
            if self.counters["moves"] != moves:
                continue  # the dump may show a flow on the path that it has just left
            for message in self.flows.update(time.monotonic(), dump):
                connection.send(message)
            self._polled.set()
            for channel in self.channels:
                channel.review(self.flows.flows)
            rested_at_s = time.monotonic() + (time.process_time() - began_s) / POLL_SHARE
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(BUSY_POLL_S if self.flows.busy else IDLE_POLL_S):
                    await self._pinned.wait()
            await asyncio.sleep(rested_at_s - time.monotonic())

    async def _tick(self) -> NoReturn:
        period_s = self.scheme.settings.period_s
        while True:
            self._carry_out(self.scheme.tick(time.monotonic(), self.flows.flows))
            if self.flows.busy or period_s > IDLE_POLL_S:
                await asyncio.sleep(period_s)
            else:  # waking up is most of what an idle agent costs
                self._polled.clear()
                await self._polled.wait()

    def _tell_scheme(self, observation: Observation) -> None:
        self._carry_out(self.scheme.hear(time.monotonic(), observation))

    def _carry_out(self, decisions: Iterable[Decision]) -> None:
        self._stale.set()
        if self.scheme.avoided is not self._avoided:
            self._log_avoided()
        for decision in decisions:
            if isinstance(decision, Move):
                for message in self.flows.move(decision):
                    if self._connection:
                        self._connection.send(message)
            else:
                channel = next(c for c in self.channels if isinstance(decision, c.decisions))
                channel.carry_out(decision)

    def _log_avoided(self) -> None:
        before, self._avoided = self._avoided, self.scheme.avoided
        link_at = self.config.topology.link_at
        for link in set(map(link_at, self._avoided - before)):
            log.warning("avoiding the failed link %s - %s", link.a, link.b)
        for link in set(map(link_at, before - self._avoided)):
            log.info("using the link %s - %s again", link.a, link.b)

    def _send_frame(self, frame: bytes) -> bool:
        way_out = self._uplinks.way_out(frame)
        if self._connection is None or not way_out:
            return False
        self.counters["signalling_bytes"] += len(frame)
        return self._connection.send_frame(frame, way_out)

    def _receive(self, kind: int, message: bytes) -> None:
        if kind == ofp.OFPT_PACKET_IN:
            frame = packet_in_frame(message)
            if not any(channel.receive(frame) for channel in self.channels):
                self.counters["foreign_frames"] += 1
        elif kind == ofp.OFPT_MULTIPART_REPLY:
            for change in read_changes(message):
                if change.table == Table.PINS and not change.removed:
                    self._pinned.set()
                for channel in self.channels:
                    channel.notice(change)


async def _together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run jobs until one fails, then cancel the others and raise its error."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None

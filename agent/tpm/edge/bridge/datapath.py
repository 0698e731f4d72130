"""The datapath in which the agent owns an Open vSwitch bridge.

The flows and the channels live as long as the agent. The tasks that need OpenFlow live as
long as one connection, and starting, reconnecting and reloading all go through `_session`.
"""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import asdict
from functools import partial
from typing import Any, NoReturn

from tpm.ebpf.maps import RingBuffer
from tpm.edge.bridge.declaration import Declaration
from tpm.edge.bridge.encapsulations.base import create_encapsulation
from tpm.edge.bridge.failover import Failover
from tpm.edge.bridge.floods import FloodCounter
from tpm.edge.bridge.flows import FlowTable
from tpm.edge.bridge.host_setup import HostSetup, check_uplinks
from tpm.edge.bridge.pin_program import PinProgram
from tpm.edge.bridge.pins import unpack_event
from tpm.edge.bridge.ports import COLUMNS, Bridge, Ports
from tpm.edge.channels.base import Services
from tpm.edge.daemon.config import BridgeConfig
from tpm.edge.daemon.control import Commands
from tpm.edge.datapath import (
    BUSY_POLL_S,
    IDLE_POLL_S,
    AgentServices,
    Datapath,
    Gauges,
    run_together,
)
from tpm.errors import InputError, SetupError, unknown
from tpm.ovs.codec import ofp
from tpm.ovs.monitor import read_changes, watch
from tpm.ovs.openflow import Disconnected, OpenFlowConnection, Refused, openflow, packet_in_frame
from tpm.ovs.ovsdb import Unreachable, open_ovsdb
from tpm.ovs.reconciler import Reconciler
from tpm.ovs.remotes import access_problem
from tpm.schemes.events import Decision, Flow, Move

log = logging.getLogger(__name__)

RETRY_S = 0.25
AUDIT_S = 2.0
"""How often the bridge's rules are read back, in case someone else has changed them."""
POLL_SHARE = 0.01
"""With many flows, counters are read less often, so as to take only this share of a core."""


class BridgeDatapath(Datapath):
    """Keeps the bridge's rules as declared, and reads and moves flows through their pins."""

    def __init__(self, config: BridgeConfig, agent: AgentServices) -> None:
        super().__init__(agent)
        self.config = config
        self.counters = agent.counters
        self.scheme = agent.scheme
        self.encapsulation = create_encapsulation(config, self.scheme)
        self._program = PinProgram(self.encapsulation)
        self._table: FlowTable | None = None
        services = Services(config, self._send_frame, agent.observe, self.counters)
        self.channels = self.encapsulation.create_channels(services, self.update_new_flow_paths)
        self.ports = self.served = Ports()
        """The ports that OVSDB shows, and those that the bridge has rules for."""
        self._declaration = Declaration(self.encapsulation)
        self._connection: OpenFlowConnection | None = None
        self._failover = Failover(self.encapsulation)
        self._floods = FloodCounter(self.counters)
        self._stale = asyncio.Event()
        self._avoided = self.scheme.avoided
        self._release_due = True
        """Whether the flows that are not followed may be on paths that they should leave."""
        self._installed, self._woken = asyncio.Event(), asyncio.Event()

    async def check(self) -> None:
        if problem := access_problem(self.config.file.bridge.run_directory / "db.sock"):
            raise SetupError(problem)
        await check_uplinks(self.encapsulation)

    async def run(self) -> None:
        await self._program.load()
        if pins := self._program.pins:
            self._table = FlowTable(self.encapsulation, pins, self.counters)
        await run_together(self._keep_bridge(), *(channel.run() for channel in self.channels))

    @property
    def flows(self) -> Collection[Flow]:
        return self._table.flows if self._table else ()

    @property
    def busy(self) -> bool:
        return bool(self._table and self._table.busy)

    def update_new_flow_paths(self, destination: str | None = None) -> None:
        if self.scheme.avoided is not self._avoided:
            self._release_due = True
            self._log_avoided()
        elif destination and not self._declaration.is_outdated(destination):
            return
        self._stale.set()

    def move(self, move: Move) -> None:
        flow = self._table and self._table.move(move)
        if flow and not flow.elephant:  # a small flow is moved only for a failure or a repair
            self._release_due = True

    def carry_out(self, decision: Decision) -> None:
        next(c for c in self.channels if isinstance(decision, c.decisions)).carry_out(decision)

    @property
    def place(self) -> str:
        return self.config.file.bridge.name

    def status(self) -> dict[str, Any]:
        section = self.config.file.bridge
        report = {
            "topology": self.config.topology.name,
            "bridge": section.name,
            "uplinks": section.uplinks,
            "unplugged_uplinks": [section.uplinks[n] for n in self.ports.unplugged],
            "tenants": [asdict(tenant) for tenant in self.served.tenants],
            "unserved_ports": self.served.unserved,
            "floods_dropped": self._floods.by_port,
            "flows": self._table.count(time.monotonic()) if self._table else 0,
            "flow_table": self._program.trouble or "ok",
        }
        for channel in self.channels:
            report |= channel.status()
        return report

    def gauges(self) -> Gauges:
        avoided = set(map(self.config.topology.link_at, self.scheme.avoided))
        return {
            "tenant_ports": ("Ports that are served.", len(self.served.tenants)),
            "unserved_ports": ("Ports on the bridge that are not.", len(self.served.unserved)),
            "unplugged_uplinks": ("Uplinks with no carrier.", len(self.ports.unplugged)),
            "avoided_links": ("Links that are taken to have failed.", len(avoided)),
            "flow_table_up": (
                "1 while flows are seen and can be moved.",
                not self._program.trouble,
            ),
        }

    def commands(self) -> Commands:
        return {"flows": self._describe_flows, "paths": self._describe_paths}

    def _describe_flows(self, elephants_only: bool = False) -> dict[str, Any]:
        return {
            "flows": self._table.describe(time.monotonic(), elephants_only) if self._table else []
        }

    def _describe_paths(self, destination: str | None = None) -> dict[str, Any]:
        """The paths to one host or ToR; without one, to those in use, or to all if none is."""
        topology, scheme = self.config.topology, self.scheme
        carried = Counter(flow.path for flow in self.flows)
        if destination is None:
            in_use = {path.end for path in carried}
            targets = [tor for tor in topology.tors if tor in in_use] or list(topology.tors[:64])
        elif topology.is_host(destination) or destination in topology.tors:
            targets = [destination]
        else:
            raise InputError(unknown("host or ToR", destination, topology.hosts + topology.tors))
        rows = []
        for target in targets:
            tor, offered = topology.tor_of(target), scheme.new_flow_paths(target)
            taken = (path for path in carried if path.end == tor)
            rows += [
                {"tor": tor, "path": path.nodes, "port_address": path.ports}
                | {"offered": path in offered, "flows": carried[path]}
                | scheme.describe(path)
                for path in dict.fromkeys([*scheme.candidates(tor), *offered, *taken])
            ]
        return {"paths": rows}

    async def _keep_bridge(self) -> NoReturn:
        section = self.config.file.bridge
        while True:
            try:
                async with open_ovsdb(f"unix:{section.run_directory}/db.sock", COLUMNS) as database:
                    bridge = Bridge(database, self.config.file)
                    while True:
                        await self._session(bridge)
            except Unreachable as error:
                await self._wait_out(str(error))

    async def _session(self, bridge: Bridge) -> None:
        section = self.config.file.bridge
        setup = HostSetup(self.encapsulation, bridge, self._stale.set)
        await setup.configure_bridge()
        management = section.run_directory / f"{section.name}.mgmt"
        try:
            streams = await asyncio.open_unix_connection(management)
        except OSError as error:
            await self._wait_out(f"cannot open {management} ({error.strerror}); start ovs-vswitchd")
            return
        await setup.configure_devices(strict=not self.served.uplinks)
        try:
            async with openflow(*streams, self._receive) as connection:
                self._connection = connection
                self._read_ports(bridge)
                for channel in self.channels:
                    channel.connected()
                for table in self.encapsulation.watched:
                    connection.send(watch(table))
                await self.encapsulation.take_over(connection)
                self._installed.clear()
                self.attached.set()
                await run_together(
                    connection.ended(),
                    setup.keep(),
                    self._watch_ports(bridge),
                    self._keep_rules(connection, setup),
                    self._follow_flows(),
                    self._failover.keep_announcing(connection),
                )
        except (Disconnected, Refused) as error:
            await self._wait_out(f"{management}: {error}")

    async def _wait_out(self, trouble: str) -> None:
        self._connection = None
        self.attached.clear()
        self.agent.report(trouble)
        await asyncio.sleep(RETRY_S)

    async def _watch_ports(self, bridge: Bridge) -> NoReturn:
        while True:
            seen = bridge.database.version
            self._read_ports(bridge)
            await bridge.database.changed(seen)

    def _read_ports(self, bridge: Bridge) -> None:
        ports = bridge.ports()
        for name in set(ports.unserved) - set(self.ports.unserved):
            log.warning("the port %s is a trunk or a bond, and tenants must be access ports", name)
        self.ports = ports
        self._failover.follow(ports)
        self.update_new_flow_paths()

    async def _keep_rules(self, connection: OpenFlowConnection, setup: HostSetup) -> NoReturn:
        reconciler, audit_at_s = Reconciler(connection), 0.0
        while True:
            self._stale.clear()
            ports = self.ports
            audit_due = time.monotonic() >= audit_at_s
            if audit_due:
                reconciler.doubt()
                audit_at_s = time.monotonic() + AUDIT_S
            await self._program.update(setup.devices, audit_due)
            live = self.encapsulation.live_uplinks()
            release, self._release_due = self._release_due, False
            if self._declaration.refresh(ports) or audit_due:
                self.counters["rule_changes"] += await reconciler.apply(self._declaration)
                self.served = ports
                self.encapsulation.installed(ports)
                self._installed.set()
            if release and self._program.pins:
                self._program.pins.release_others()
            self._failover.note_installed((live, ports.uplinks, setup.active_members))
            self.agent.report(setup.trouble(ports))
            if audit_due:
                await self._floods.read(connection, ports.tenants)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(audit_at_s - time.monotonic()):
                    await self._stale.wait()

    async def _follow_flows(self) -> None:
        if not (self._table and self._program.pins):
            await self._poll_flows(lambda: None)
            return
        await self._installed.wait()  # by then OVS has listed the addresses that it knows
        loop = asyncio.get_running_loop()
        with self._program.pins.events() as ring:
            loop.add_reader(ring.fd, self._read_events, self._table, ring)
            try:
                await self._poll_flows(partial(self._read_pins, self._table, ring))
            finally:
                loop.remove_reader(ring.fd)

    async def _poll_flows(self, read: Callable[[], None]) -> NoReturn:
        while True:
            began_s = time.thread_time()
            self._woken.clear()
            read()
            self.polled.set()
            rest_s = (time.thread_time() - began_s) / POLL_SHARE
            if self.busy:
                self.poll_s = min(max(BUSY_POLL_S, rest_s), IDLE_POLL_S)
                await asyncio.sleep(self.poll_s)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(IDLE_POLL_S):
                    await self._woken.wait()

    def _read_pins(self, table: FlowTable, ring: RingBuffer) -> None:
        table.poll(time.monotonic())
        self._read_events(table, ring)

    def _read_events(self, table: FlowTable, ring: RingBuffer) -> None:
        for event in filter(None, map(unpack_event, ring.read())):
            for observation in table.hear(time.monotonic(), event):
                self._woken.set()
                self.agent.observe(observation)

    def _log_avoided(self) -> None:
        before, self._avoided = self._avoided, self.scheme.avoided
        link_at = self.config.topology.link_at
        for link in set(map(link_at, self._avoided - before)):
            log.warning("avoiding the failed link %s - %s", link.a, link.b)
        for link in set(map(link_at, before - self._avoided)):
            log.info("using the link %s - %s again", link.a, link.b)

    def _send_frame(self, frame: bytes) -> bool:
        way_out = self._failover.way_out(frame)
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
                self.encapsulation.notice(change)
                for channel in self.channels:
                    channel.notice(change)

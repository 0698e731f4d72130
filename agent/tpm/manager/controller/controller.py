"""The controller's state, and the loop that turns what has happened into rules.

Sessions and timers only record events and wake the control loop, which alone calls the scheme and
changes the switches. Events that arrive during one update are handled together in the next.
"""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tpm.manager.controller import messages
from tpm.manager.controller.discovery import PortRole
from tpm.manager.controller.installer import Installer
from tpm.manager.controller.monitor import Monitor
from tpm.manager.controller.network import NetworkView, spanning_tree
from tpm.manager.controller.pipeline import Layout, TableId, openflow_port, topology_port
from tpm.manager.controller.settings import ControllerSettings
from tpm.manager.controller.switch import Switch
from tpm.ovs import actions
from tpm.ovs.codec import ofp
from tpm.schemes.controller.routing.route import FlowKey, Pair, Route, Traffic
from tpm.schemes.controller.routing.router import Measurement, Router
from tpm.topology import Port, Topology
from tpm.wire import lldp
from tpm.wire.headers import read_headers
from tpm.workload.demands import Demand

# A frame that comes in again by another port within this time has gone round a loop.
LOOP_S = 0.5

log = logging.getLogger(__name__)


@dataclass
class _PendingEvents:
    """Events that have not been passed to the scheme yet."""

    demands: Sequence[Demand] | None = None
    recovered: dict[Traffic, Route] = field(default_factory=dict)
    wiring: tuple[Topology, set[str]] | None = None
    started: dict[FlowKey, Pair] = field(default_factory=dict)
    ended: set[FlowKey] = field(default_factory=set)
    measurement: Measurement | None = None

    def apply(self, router: Router[Any]) -> dict[Traffic, Route]:
        if self.demands is not None:
            router.declare(self.demands)
        for traffic, route in self.recovered.items():
            router.adopt(traffic, route)
        if self.wiring:
            router.rewire(*self.wiring)
        if self.measurement:
            router.tick(self.measurement)
        for flow, pair in self.started.items():
            router.admit(flow, pair)
        # Last, so that a flow which resumes at once loses all its rules before it gains new ones.
        for flow in self.ended:
            router.forget(flow)
        return router.routes()


class Controller:
    """Joins a routing scheme to OpenFlow switches: discovers, measures and installs routes."""

    def __init__(
        self, router: Router[Any], settings: ControllerSettings, expected: Topology | None
    ) -> None:
        self.router = router
        self.settings = settings
        self.network = NetworkView(settings, expected)
        self.switches: dict[str, Switch] = {}
        self.monitor = Monitor()
        self.installer = Installer(self.switches, settings)
        self.fabric = self.network.fabric()
        """The switches and links, as last passed to the scheme."""
        self._sites: set[str] = set()
        self._pending = _PendingEvents()
        self._unadmitted: dict[bytes, tuple[Port, float]] = {}
        self._wake = asyncio.Event()
        self._updating = False

    @property
    def is_steady(self) -> bool:
        """Whether every event has been handled, and the resulting rules installed."""
        return not (self._updating or self._wake.is_set())

    def wake(self) -> None:
        self._wake.set()

    def declare(self, demands: Sequence[Demand]) -> None:
        self._pending.demands = demands
        self.wake()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for job in (self._control_loop, self._discover, self._poll):
                tasks.create_task(job())

    def receive(self, switch: Switch, kind: int, message: bytes) -> None:
        """Handle an asynchronous message: a port's status, an expired flow or a packet-in."""
        if kind == ofp.OFPT_PORT_STATUS:
            port = messages.port_status(message)
            self.network.update_port(switch.name, port)
            self.probe(Port(switch.name, topology_port(port.number)))
        elif kind == ofp.OFPT_FLOW_REMOVED:
            cookie = messages.expired_cookie(message)
            if cookie is None or not isinstance(flow := switch.entering(cookie), FlowKey):
                return
            self._pending.ended.add(flow)
        elif kind == ofp.OFPT_PACKET_IN:
            packet = messages.packet_in(message)
            if not lldp.is_lldp(packet.frame):
                switch.inbox.append(packet)
            elif not self._receive_probe(
                Port(switch.name, topology_port(packet.in_port)), packet.frame
            ):
                return
        self.wake()

    def probe(self, port: Port) -> None:
        switch, description = self.switches[port.node], self.network.ports.get(port)
        if switch.session and description:
            nonce = self.network.discovery.nonce(port)
            frame = lldp.probe(description.mac, switch.datapath_id, description.number, nonce)
            switch.session.connection.send_frame(frame, actions.output(description.number))

    def _receive_probe(self, port: Port, frame: bytes) -> bool:
        hosts = self.network.hosts
        if not self.network.discovery.hear(port, lldp.read_nonce(frame), hosts.occupied):
            return False
        hosts.keep_only(self.network.is_edge)
        self.probe(port)  # the other direction need not wait for the next round
        return True

    async def _discover(self) -> None:
        while True:
            await asyncio.sleep(self.settings.lldp_period_s)
            absent = {name for name, switch in self.switches.items() if not switch.session}
            self.network.discovery.next_round(absent)
            for port in self.network.ports:
                self.probe(port)
            self.wake()

    async def _poll(self) -> None:
        for sequence in itertools.count(1):
            await asyncio.sleep(self.router.settings.period_s)
            switches = list(self.switches.values())
            snapshots = await asyncio.gather(*(switch.snapshot(sequence) for switch in switches))
            for switch, snapshot in zip(switches, snapshots, strict=True):
                if snapshot and switch.name in self.switches:
                    self.monitor.record(switch.name, snapshot)
                else:
                    self.monitor.forget(switch.name)
            if self.monitor.is_ready:
                self._pending.measurement = self.monitor.measurement()
                self.wake()

    async def _control_loop(self) -> None:
        while True:
            self._updating = False
            await self._wake.wait()
            self._updating = True
            await self._settle()
            self._wake.clear()
            await self._update()

    async def _settle(self) -> None:
        """After a restart, wait until LLDP finds the old links, so that their routes stay."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.settings.settle_s):
                while not self.fabric.links and self._awaited_ports():
                    self._wake.clear()
                    await self._wake.wait()

    def _awaited_ports(self) -> set[Port]:
        trunks = {
            Port(name, number)
            for name, switch in self.switches.items()
            for number, role in (switch.recovered.roles if switch.recovered else {}).items()
            if role is PortRole.TRUNK
        }
        found = {port for link in self.network.discovery.links() for port in link}
        return (trunks & self.network.ports.keys()) - found

    async def _update(self) -> None:
        self._drop_absent()
        held = [found for switch in self.switches.values() for found in self._read_inbox(switch)]
        fabric = self.network.fabric()
        hosts = dict(self.network.hosts.locations)
        site_ids, roles = self.network.site_ids, self.network.discovery.roles()
        self._recover(fabric, Layout(site_ids, roles, hosts, report_flows=self.router.wants_flows))
        pending, self._pending = self._pending, _PendingEvents()
        self._note_wiring(pending, fabric, {port.node for port in hosts.values()})
        if pending.recovered or hosts != self.installer.layout.hosts:
            pending.ended |= _misplaced(self.installer.routes, hosts)
        # In a thread, so that probes and switches' keep-alives are answered during a long plan.
        routes = await asyncio.to_thread(pending.apply, self.router)
        tree = spanning_tree(fabric, frozenset(self.installer.layout.tree))
        await self.installer.install(
            Layout(site_ids, roles, hosts, tree, self.router.wants_flows), routes
        )
        for port, mac, frame in held:
            # A frame whose sender was not admitted after all would only come back.
            if hosts.get(mac) == port and (session := self.switches[port.node].session):
                resume = actions.output(ofp.OFPP_TABLE)
                session.connection.send_frame(frame, resume, openflow_port(port.number))

    def _drop_absent(self) -> None:
        now_s = asyncio.get_running_loop().time()
        for name, switch in list(self.switches.items()):
            since_s = switch.absent_since_s
            if since_s is not None and now_s - since_s >= self.settings.absence_s:
                log.warning("%s has not returned; routing without it", name)
                del self.switches[name]
                self.network.remove_switch(name)
                self.monitor.forget(name)

    def _recover(self, fabric: Topology, layout: Layout) -> None:
        """Adopt the routes found in the switches, but only when the controller has just started."""
        if not self.fabric.links and any(switch.recovered for switch in self.switches.values()):
            self._pending.recovered = self.installer.recover(fabric, layout)
            log.info("recovered %d routes of the last run", len(self._pending.recovered))
        for switch in self.switches.values():
            switch.recovered = None

    def _note_wiring(self, pending: _PendingEvents, fabric: Topology, sites: set[str]) -> None:
        before, after = set(self.fabric.links), set(fabric.links)
        for link in before ^ after:
            state = "up" if link in after else "down"
            log.info("link %s port %d - %s port %d is %s", *link.ends[0], *link.ends[1], state)
        rewired = before != after or fabric.switches != self.fabric.switches or sites != self._sites
        if rewired or pending.recovered or pending.demands is not None:
            self.fabric, self._sites = pending.wiring = fabric, sites

    def _read_inbox(self, switch: Switch) -> list[tuple[Port, str, bytes]]:
        """Learn hosts and flows, and return the frames that wait for their sender's rules."""
        hosts, held = self.network.hosts, []
        while switch.inbox:
            packet = switch.inbox.popleft()
            port = Port(switch.name, topology_port(packet.in_port))
            if not self.network.is_edge(port) or not (headers := read_headers(packet.frame)):
                continue
            if packet.table == TableId.ADMIT:
                if self._has_looped(port, packet.frame):
                    continue
                held.append((port, headers.source_mac, packet.frame))
            elif hosts.locations.get(headers.source_mac) != port:
                continue
            if hosts.see(headers.source_mac, port, headers.source_ip):
                log.info("host %s is at %s port %d", headers.source_mac, *port)
            flow = headers.flow if packet.table == TableId.ROUTE else None
            if flow and (destination := hosts.locations.get(flow.destination_mac)):
                self._pending.started[flow] = Pair(switch.name, destination.node)
        return held

    def _has_looped(self, port: Port, frame: bytes) -> bool:
        """Two edge ports may be joined by a device that swallows LLDP and passes the rest."""
        now_s = asyncio.get_running_loop().time()
        while self._unadmitted and now_s - next(iter(self._unadmitted.values()))[1] > LOOP_S:
            del self._unadmitted[next(iter(self._unadmitted))]
        return self._unadmitted.setdefault(frame, (port, now_s))[0] != port


def _misplaced(routes: dict[Traffic, Route], hosts: dict[str, Port]) -> set[FlowKey]:
    """The flows whose routes do not join the switches where their hosts now are."""
    sites = {mac: port.node for mac, port in hosts.items()}
    return {
        flow
        for flow, route in routes.items()
        if isinstance(flow, FlowKey)
        and [sites.get(flow.destination_mac), sites.get(flow.source_mac)]
        != [*route][:1] + [*route][-1:]
    }

"""The controller's state, and the loop that turns what has happened into rules.

Sessions and timers only record events and wake `steer`, which alone calls the scheme and changes
the switches. Whatever happens during one of its turns is dealt with, all together, in the next.
"""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tpm.manager.controller import messages
from tpm.manager.controller.discovery import Role
from tpm.manager.controller.installer import Installer
from tpm.manager.controller.monitor import Monitor
from tpm.manager.controller.network import Network, spanning_tree
from tpm.manager.controller.pipeline import Layout, Table, openflow_port, topology_port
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
ECHO_S = 0.5

log = logging.getLogger(__name__)


@dataclass
class _News:
    """What the scheme has yet to be told."""

    demands: Sequence[Demand] | None = None
    inherited: dict[Traffic, Route] = field(default_factory=dict)
    wiring: tuple[Topology, set[str]] | None = None
    started: dict[FlowKey, Pair] = field(default_factory=dict)
    ended: set[FlowKey] = field(default_factory=set)
    measurement: Measurement | None = None

    def tell(self, router: Router[Any]) -> dict[Traffic, Route]:
        if self.demands is not None:
            router.declare(self.demands)
        for traffic, route in self.inherited.items():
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
    def __init__(
        self, router: Router[Any], settings: ControllerSettings, expected: Topology | None
    ) -> None:
        self.router = router
        self.settings = settings
        self.network = Network(settings, expected)
        self.switches: dict[str, Switch] = {}
        self.monitor = Monitor()
        self.installer = Installer(self.switches, settings)
        self.fabric = self.network.fabric()
        """As the scheme knows it."""
        self._sites: set[str] = set()
        self._news = _News()
        self._strangers: dict[bytes, tuple[Port, float]] = {}
        self._wake = asyncio.Event()
        self._turning = False

    @property
    def is_steady(self) -> bool:
        """Whether the switches hold what the controller has decided on all that it has heard."""
        return not (self._turning or self._wake.is_set())

    def wake(self) -> None:
        self._wake.set()

    def declare(self, demands: Sequence[Demand]) -> None:
        self._news.demands = demands
        self.wake()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for job in (self._steer, self._discover, self._poll):
                tasks.create_task(job())

    def hear(self, switch: Switch, kind: int, message: bytes) -> None:
        """Take a message that is no reply."""
        if kind == ofp.OFPT_PORT_STATUS:
            port = messages.port_status(message)
            self.network.update_port(switch.name, port)
            self.probe(Port(switch.name, topology_port(port.number)))
        elif kind == ofp.OFPT_FLOW_REMOVED:
            cookie = messages.expired_cookie(message)
            if cookie is None or not isinstance(flow := switch.entering(cookie), FlowKey):
                return
            self._news.ended.add(flow)
        elif kind == ofp.OFPT_PACKET_IN:
            packet = messages.packet_in(message)
            if not lldp.is_lldp(packet.frame):
                switch.inbox.append(packet)
            elif not self._hear_probe(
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

    def _hear_probe(self, port: Port, frame: bytes) -> bool:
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
                self._news.measurement = self.monitor.measurement()
                self.wake()

    async def _steer(self) -> None:
        while True:
            self._turning = False
            await self._wake.wait()
            self._turning = True
            await self._settle()
            self._wake.clear()
            await self._turn()

    async def _settle(self) -> None:
        """After a restart, change nothing before the old links are back: their routes would go."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.settings.settle_s):
                while not self.fabric.links and self._awaited_ports():
                    self._wake.clear()
                    await self._wake.wait()

    def _awaited_ports(self) -> set[Port]:
        trunks = {
            Port(name, number)
            for name, switch in self.switches.items()
            for number, role in (switch.inheritance.roles if switch.inheritance else {}).items()
            if role is Role.TRUNK
        }
        found = {port for link in self.network.discovery.links() for port in link}
        return (trunks & self.network.ports.keys()) - found

    async def _turn(self) -> None:
        self._drop_absent()
        held = [found for switch in self.switches.values() for found in self._read_inbox(switch)]
        fabric = self.network.fabric()
        hosts = dict(self.network.hosts.locations)
        site_ids, roles = self.network.site_ids, self.network.discovery.roles()
        self._inherit(fabric, Layout(site_ids, roles, hosts, report_flows=self.router.wants_flows))
        news, self._news = self._news, _News()
        self._note_wiring(news, fabric, {port.node for port in hosts.values()})
        if news.inherited or hosts != self.installer.layout.hosts:
            news.ended |= _misplaced(self.installer.routes, hosts)
        # In a thread, so that probes and switches' keep-alives are answered during a long plan.
        routes = await asyncio.to_thread(news.tell, self.router)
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

    def _inherit(self, fabric: Topology, layout: Layout) -> None:
        """A switch that joins a running network is simply given what that network needs."""
        if not self.fabric.links and any(switch.inheritance for switch in self.switches.values()):
            self._news.inherited = self.installer.inherit(fabric, layout)
            log.info("carrying on with %d routes of the last run", len(self._news.inherited))
        for switch in self.switches.values():
            switch.inheritance = None

    def _note_wiring(self, news: _News, fabric: Topology, sites: set[str]) -> None:
        before, after = set(self.fabric.links), set(fabric.links)
        for link in before ^ after:
            state = "up" if link in after else "down"
            log.info("link %s port %d - %s port %d is %s", *link.ends[0], *link.ends[1], state)
        rewired = before != after or fabric.switches != self.fabric.switches or sites != self._sites
        if rewired or news.inherited or news.demands is not None:
            self.fabric, self._sites = news.wiring = fabric, sites

    def _read_inbox(self, switch: Switch) -> list[tuple[Port, str, bytes]]:
        """Learn hosts and flows, and return the frames that wait for their sender's rules."""
        hosts, held = self.network.hosts, []
        while switch.inbox:
            packet = switch.inbox.popleft()
            port = Port(switch.name, topology_port(packet.in_port))
            if not self.network.is_edge(port) or not (headers := read_headers(packet.frame)):
                continue
            if packet.table == Table.ADMIT:
                if self._is_echo(port, packet.frame):
                    continue
                held.append((port, headers.source_mac, packet.frame))
            elif hosts.locations.get(headers.source_mac) != port:
                continue
            if hosts.see(headers.source_mac, port, headers.source_ip):
                log.info("host %s is at %s port %d", headers.source_mac, *port)
            flow = headers.flow if packet.table == Table.ROUTE else None
            if flow and (destination := hosts.locations.get(flow.destination_mac)):
                self._news.started[flow] = Pair(switch.name, destination.node)
        return held

    def _is_echo(self, port: Port, frame: bytes) -> bool:
        """Two edge ports may be joined by a device that swallows LLDP and passes the rest."""
        now_s = asyncio.get_running_loop().time()
        while self._strangers and now_s - next(iter(self._strangers.values()))[1] > ECHO_S:
            del self._strangers[next(iter(self._strangers))]
        return self._strangers.setdefault(frame, (port, now_s))[0] != port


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

"""A switch's connection, from its greeting to its end."""

import asyncio
import logging
from collections import deque

from tpm.manager.controller import messages
from tpm.manager.controller.controller import Controller
from tpm.manager.controller.discovery import PortRole
from tpm.manager.controller.pipeline import LLDP_RULE, topology_port
from tpm.manager.controller.recovery import RecoveredState, read_recovered_state
from tpm.manager.controller.switch import Session, Switch
from tpm.ovs.codec import ofp
from tpm.ovs.openflow import Disconnected, OpenFlowConnection, Refused, openflow
from tpm.ovs.reconciler import Reconciler
from tpm.topology import Port

MAX_EARLY_MESSAGES = 4096

log = logging.getLogger(__name__)


class SwitchHandler:
    """Serves one switch's connection. An error here ends this connection and no other."""

    def __init__(
        self, controller: Controller, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._controller = controller
        self._reader = reader
        self._writer = writer
        self._switch: Switch | None = None
        self._session: Session | None = None
        # Port and flow events that arrive while the switch is still being read.
        self._early: deque[tuple[int, bytes]] = deque(maxlen=MAX_EARLY_MESSAGES)

    async def run(self) -> None:
        reply_s = self._controller.settings.reply_s
        try:
            async with (
                asyncio.timeout(reply_s) as greeting,
                openflow(self._reader, self._writer, self._receive) as connection,
            ):
                await self._join(connection)
                greeting.reschedule(None)
                await connection.ended()
        except (Disconnected, Refused, TimeoutError) as error:
            address, port, *_ = self._writer.get_extra_info("peername") or ("unknown", 0)
            who = self._switch.name if self._switch else f"{address}:{port}"
            log.warning("%s is disconnected: %s", who, str(error) or f"silent for {reply_s:g} s")
        finally:
            self._leave()

    def _receive(self, kind: int, message: bytes) -> None:
        if self._switch and self._switch.session is self._session:
            self._controller.receive(self._switch, kind, message)
        elif kind != ofp.OFPT_PACKET_IN:
            self._early.append((kind, message))

    async def _join(self, connection: OpenFlowConnection) -> None:
        controller, network = self._controller, self._controller.network
        datapath_id = await messages.datapath_id(connection)
        network.name_for(datapath_id)  # refuse an unknown switch before its rules are touched
        recovered = await read_recovered_state(connection)
        reconciler = Reconciler(connection)
        if recovered is None:
            await reconciler.apply([LLDP_RULE])
        ports = await messages.describe_ports(connection)

        name = network.name_for(datapath_id)
        if switch := controller.switches.get(name):
            recovered = None
        else:
            switch = Switch(name, datapath_id, controller.settings.reply_s, recovered=recovered)
            controller.switches[name], network.datapath_ids[name] = switch, datapath_id
        if switch.session:
            # A switch that has rebooted is back before its old connection is known to be dead.
            log.warning("%s has connected again; do two switches share its datapath id?", name)
            switch.session.disconnect()
        self._switch, switch.absent_since_s = switch, None
        self._session = switch.session = Session(
            connection, reconciler, self._writer.transport.abort
        )
        log.info("%s is connected", name)
        self._record_ports(name, ports, recovered or RecoveredState())
        while self._early:
            controller.receive(switch, *self._early.popleft())
        for port in network.ports_of(name):
            controller.probe(port)
        controller.wake()

    def _record_ports(
        self, name: str, ports: list[messages.PortDescription], old: RecoveredState
    ) -> None:
        network = self._controller.network
        numbers = {topology_port(port.number): port for port in ports}
        for known in network.ports_of(name):
            if known.number not in numbers:
                network.remove_port(known)
        for number, port in numbers.items():
            network.update_port(name, port, old.roles.get(number, PortRole.UNKNOWN))
        for mac, number in old.hosts.items():
            if network.is_edge(Port(name, number)) and mac not in network.hosts.locations:
                network.hosts.see(mac, Port(name, number))

    def _leave(self) -> None:
        if self._switch and self._switch.session in (None, self._session):
            self._switch.session = None
            self._switch.absent_since_s = asyncio.get_running_loop().time()

"""A host's uplinks while it runs: which one a frame of ours leaves by, and losing one of two."""

import asyncio
import contextlib
from typing import NoReturn

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.pipeline import ETH_DST, Stage
from tpm.edge.bridge.ports import Ports
from tpm.edge.bridge.tenants import cookie_of
from tpm.ovs import codec
from tpm.ovs.actions import output, resubmit
from tpm.ovs.dumps import dump_rules
from tpm.ovs.openflow import OpenFlowConnection
from tpm.topology import Port
from tpm.wire.format import Locator
from tpm.wire.rarp import announcement

# OVS learns again from each packet when it counts it, up to half a second later. So a packet that
# came by the old link can undo an announcement.
_REPEAT_AFTER_S = (0.6, 1.0, 2.0, 4.0)


class Uplinks:
    def __init__(self, encapsulation: Encapsulation) -> None:
        self._encapsulation = encapsulation
        self._ports = Ports()
        self._outputs: list[bytes] = []
        self._barred: set[Port] = set()
        numbers = encapsulation.topology.peers(encapsulation.host)
        locators = {n: Locator.of(encapsulation.topology, encapsulation.host, n) for n in numbers}
        self._by_source = {bytes.fromhex(locators[n].mac.replace(":", "")): n for n in numbers}
        # An agent that starts cannot know what the one before it had told the other hosts.
        self._installed = [] if len(numbers) > 1 else [0]
        self._changed = asyncio.Event()

    def follow(self, ports: Ports) -> None:
        """Keep the scheme off an uplink that is unplugged, as long as another is left."""
        self._ports = ports
        self._outputs = [output(port) if port else b"" for port in ports.uplinks]
        unplugged = ports.unplugged if len(ports.unplugged) < len(ports.uplinks) else ()
        barred = {Port(self._encapsulation.host, number) for number in unplugged}
        if barred != self._barred:
            self._barred = barred
            self._encapsulation.scheme.avoid(barred)

    def way_out(self, frame: bytes) -> bytes:
        """The action that sends a frame of ours; none while its uplink is not open."""
        return self._outputs[self._by_source.get(frame[6:12], 0)] if self._outputs else b""

    def note_installed(self, live: list[int]) -> None:
        """The rules now send by these uplinks."""
        if live != self._installed:
            self._installed = live
            self._changed.set()

    async def keep_announcing(self, connection: OpenFlowConnection) -> NoReturn:
        """When the uplinks in use change, tenants get another outer source.

        A broadcast in each one's name tells the other hosts, which would otherwise go on sending
        to a silent tenant by the dead link.
        """
        pauses_s: list[float] = []
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pauses_s.pop(0) if pauses_s else None):
                    await self._changed.wait()
                self._changed.clear()
                pauses_s = list(_REPEAT_AFTER_S)
            await self._announce(connection)

    async def _announce(self, connection: OpenFlowConnection) -> None:
        tenants = {cookie_of(tenant): tenant for tenant in self._ports.tenants}
        for entry in await dump_rules(connection, Stage.LOCATIONS):
            if tenant := tenants.get(entry.cookie):
                frame = announcement(codec.read_match(entry.match)[ETH_DST.field])
                connection.send_frame(frame, resubmit(Stage.CLASSIFY), tenant.openflow_port)

"""A host's uplinks while it runs: which one a frame of ours leaves by, and failing over."""

import asyncio
import contextlib
from typing import NoReturn

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.pipeline import ETH_DST, Stage
from tpm.edge.bridge.ports import Ports
from tpm.ovs import codec
from tpm.ovs.actions import resubmit
from tpm.ovs.dumps import dump_rules
from tpm.ovs.openflow import OpenFlowConnection
from tpm.topology import Port
from tpm.wire.format import Locator
from tpm.wire.rarp import announcement

# An announcement may be lost, or be undone by a frame that was still queued on the old link.
_REPEAT_AFTER_S = (0.6, 1.0, 2.0, 4.0)


class Failover:
    """Tells the scheme, the switches and other hosts when this host's links change."""

    def __init__(self, encapsulation: Encapsulation) -> None:
        self._encapsulation = encapsulation
        self._ports = Ports()
        self._outputs: list[bytes] = []
        self._barred: set[Port] = set()
        numbers = encapsulation.topology.peers(encapsulation.host)
        locators = {n: Locator.of(encapsulation.topology, encapsulation.host, n) for n in numbers}
        self._by_source = {bytes.fromhex(locators[n].mac.replace(":", "")): n for n in numbers}
        # An agent that starts cannot know what the one before it had told the other hosts.
        self._installed: object = () if len(numbers) > 1 else None
        self._changed = asyncio.Event()

    def follow(self, ports: Ports) -> None:
        """Keep the scheme off an uplink that is unplugged, as long as another is left."""
        self._ports = ports
        self._outputs = [uplink.send for uplink in ports.uplinks]
        unplugged = ports.unplugged if len(ports.unplugged) < len(ports.uplinks) else []
        barred = {Port(self._encapsulation.host, number) for number in unplugged}
        if barred != self._barred:
            self._barred = barred
            self._encapsulation.scheme.avoid(barred)

    def way_out(self, frame: bytes) -> bytes:
        """The action that sends a frame of ours; none while its uplink is not open."""
        return self._outputs[self._by_source.get(frame[6:12], 0)] if self._outputs else b""

    def note_installed(self, links: object) -> None:
        """The rules now send by these links: any value that changes when they do."""
        if self._installed not in (None, links):
            self._changed.set()
        self._installed = links

    async def keep_announcing(self, connection: OpenFlowConnection) -> NoReturn:
        """Broadcast in each tenant's name when the links in use change.

        Switches and other hosts would otherwise go on sending to a silent tenant by the old link.
        """
        pauses_s: list[float] = []
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pauses_s.pop(0) if pauses_s else None):
                    await self._changed.wait()
                self._changed.clear()
                pauses_s = list(_REPEAT_AFTER_S)
                self._encapsulation.failed_over()
            await self._announce(connection)

    async def _announce(self, connection: OpenFlowConnection) -> None:
        tenants = {tenant.cookie: tenant for tenant in self._ports.tenants}
        for entry in await dump_rules(connection, Stage.LOCATIONS):
            if tenant := tenants.get(entry.cookie):
                frame = announcement(codec.read_match(entry.match)[ETH_DST.field])
                connection.send_frame(frame, resubmit(Stage.CLASSIFY), tenant.openflow_port)

"""Setting the host up for the rules, and keeping it so: the bridge, and the uplinks' devices.

An uplink can be deleted from the bridge. Its device can disappear and return, as when its driver is
reloaded, and then comes back down and with its defaults. So the set-up is declared, like the rules,
and is applied again whenever OVSDB or a network device changes.
"""

import asyncio
import contextlib
from collections.abc import Callable
from itertools import chain
from typing import NoReturn

from tpm.edge.bridge.devices import (
    Device,
    check_devices,
    raise_device,
    read_devices,
)
from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.offloads import CHECKSUMS, keep_offloads
from tpm.edge.bridge.ports import COLUMNS, Bridge, Ports
from tpm.edge.datapath import run_together
from tpm.edge.tc.interfaces import watch_interfaces
from tpm.errors import SetupError
from tpm.ovs.ovsdb import Unreachable, open_ovsdb

GRACE_S = 3.0
"""An uplink that is deleted from the bridge is put back after this long, so that whoever deleted it
can first add it again in another form."""
REST_S = 0.05
"""Between two passes, as changes come in bursts."""


async def check_uplinks(encapsulation: Encapsulation) -> None:
    """Raise `SetupError` unless the uplinks will do. Nothing is changed."""
    file = encapsulation.config.file
    devices = await read_devices(file.bridge.uplinks, None)
    if not all(devices.values()):  # only OVSDB knows the members of an OVS bond
        try:
            async with open_ovsdb(f"unix:{file.bridge.run_directory}/db.sock", COLUMNS) as database:
                devices = await read_devices(file.bridge.uplinks, Bridge(database, file))
        except Unreachable:
            if encapsulation.serves_bonds:
                return  # it is checked again once Open vSwitch is there
    check_devices(encapsulation, devices)


class HostSetup:
    """Applies the set-up for as long as one OpenFlow connection lasts."""

    def __init__(
        self, encapsulation: Encapsulation, bridge: Bridge, applied: Callable[[], None]
    ) -> None:
        self._encapsulation, self._bridge, self._applied = encapsulation, bridge, applied
        self._section = encapsulation.config.file.bridge
        self.devices: list[Device] = []
        self._raised: set[tuple[int, object]] = set()
        """The devices that have been set up, each as its index and OVS's opening of it."""
        self._gone: set[str] = set()
        """The devices that have gone while OVS had them open."""
        self._refusal: str | None = None
        self._changed = asyncio.Event()

    @property
    def active_members(self) -> list[int | None]:
        """Of the uplinks that are Linux bonds in active-backup mode."""
        return [device.active_member for device in self.devices]

    def trouble(self, ports: Ports) -> str | None:
        """What keeps tenants from other hosts, if anything does."""
        name = self._section.uplink
        if self._refusal:
            return self._refusal
        if not any(uplink.ports for uplink in ports.uplinks):
            return f"OVS has not opened the uplink {name}"
        if not any(device.up for device in self.devices):
            return f"the uplink {name} is down; run `ip link set {self.devices[0].name} up`"
        return None

    async def configure_bridge(self) -> None:
        await self._bridge.claim()
        await self._encapsulation.prepare(self._bridge)

    async def configure_devices(self, strict: bool = False) -> None:
        """An uplink that will not do raises `SetupError` if `strict`, and else is `trouble`."""
        try:
            await self._configure_devices()
            self._refusal = None
        except SetupError as error:
            if strict or isinstance(error, Unreachable):
                raise
            self._refusal = str(error)

    async def keep(self) -> None:
        with watch_interfaces(self._changed):
            await run_together(self._watch_database(), self._apply_changes())

    async def _watch_database(self) -> NoReturn:
        while True:
            self._changed.set()
            await self._bridge.database.changed(self._bridge.database.version)

    async def _apply_changes(self) -> NoReturn:
        while True:
            await self._changed.wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(GRACE_S):
                    while not all(map(self._bridge.port, self._section.uplinks)):
                        await self._bridge.database.changed(self._bridge.database.version)
            self._changed.clear()
            await self.configure_bridge()
            await self.configure_devices()
            self._applied()
            await asyncio.sleep(REST_S)

    async def _configure_devices(self) -> None:
        """Each device is set up once, when it appears. An operator may then take it down."""
        section, bridge = self._section, self._bridge
        devices = await read_devices(section.uplinks, bridge)
        present = {(d.index, bridge.opening_of(d.name)): d for d in chain(*devices.values())}
        indexes = {index for index, _ in present}
        self._gone |= {device.name for device in self.devices if device.index not in indexes}
        self.devices = [device for device in self.devices if device.index in indexes]
        self._raised &= present.keys()
        check_devices(self._encapsulation, devices)
        if new := present.keys() - self._raised:
            for index, opening in new:
                device = present[index, opening]
                # The kernel datapath takes up a device that returns. The userspace one does not.
                if bridge.userspace and opening and device.name in self._gone:
                    self._gone.remove(device.name)
                    await bridge.reopen(device.name)  # which prompts another pass
                else:
                    await raise_device(device, section.uplink_mtu)
                    self._raised.add((index, opening))
            devices = await read_devices(section.uplinks, bridge)
            check_devices(self._encapsulation, devices)
        self.devices = [*chain(*devices.values())]
        if self._encapsulation.allows_tso:
            await keep_offloads(bridge, [])
        elif bridge.userspace:
            await keep_offloads(bridge, bridge.internal_ports, CHECKSUMS)
        else:
            await keep_offloads(bridge, [device.name for device in self.devices])

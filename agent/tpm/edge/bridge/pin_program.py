"""Keeping the tc program that pins flows on the uplinks, with the settings that the rules imply."""

import logging
import zlib
from collections.abc import Sequence

from tpm.ebpf.programs import LoadedObject, Program
from tpm.ebpf.tc import Direction
from tpm.edge.bridge.devices import Device
from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.pins import Pins, PinSettings
from tpm.edge.tc.capabilities import require_kernel_and_capabilities
from tpm.edge.tc.filters import Filters, Hook
from tpm.edge.tc.interfaces import read_interfaces, require_room_for_clsact
from tpm.errors import TpmError
from tpm.schemes.base import PACKET_BITS
from tpm.schemes.registry import scheme_type

log = logging.getLogger(__name__)

# A pause is long enough to change paths in if it outlasts two full queues, or a deep buffer.
_PAUSE_PACKETS = 100
_LEAST_PAUSE_S = 0.05


def filters_of(bridge: str) -> Filters:
    """Each bridge has a handle of its own, as a host may run an agent for each."""
    return Filters("bridge", handle=zlib.crc32(bridge.encode()) | 1)


class PinProgram:
    """A host that cannot run it still forwards, by a hash over the paths for new flows."""

    def __init__(self, encapsulation: Encapsulation) -> None:
        self.pins: Pins | None = None
        self.trouble: str | None = None
        """Why flows are neither seen nor moved."""
        self._encapsulation = encapsulation
        self._loaded: LoadedObject | None = None
        self._devices: Sequence[Device] = ()
        config, rate_bps = encapsulation.config, encapsulation.rate_bps
        self._filters = filters_of(config.file.bridge.name)
        self._settings = PinSettings(
            config.settings.elephant_bytes,
            config.file.tenants.flow_timeout_s,
            max(_LEAST_PAUSE_S, _PAUSE_PACKETS * PACKET_BITS / rate_bps if rate_bps else 0),
            scheme_type(config.file.scheme).flowlets,
        )

    async def load(self) -> None:
        """Take over the pins of an earlier agent, if its program is still attached."""
        sizes = {"tpm_pins": self._encapsulation.config.file.tenants.max_flows}
        try:
            require_kernel_and_capabilities()
            self._loaded = self._filters.load(await read_interfaces([]), sizes)
        except TpmError as error:
            self._report(str(error))
        else:
            self.pins = Pins(self._loaded.maps)

    async def update(self, devices: Sequence[Device], audit: bool) -> None:
        """Call this before the rules change, so that no pin outlives a tree or an uplink."""
        if not (self._loaded and self.pins):
            return
        trees, ifindexes = self._encapsulation.usable_trees(), self._live_ifindexes(devices)
        self.pins.configure(self._settings._replace(uplink_ifindexes=ifindexes, trees=trees))
        program = self._loaded.programs["tpm_pin"]
        wanted = {(device.index, Direction.EGRESS): program for device in devices}
        if devices != self._devices or (audit and not self._filters.are_attached(wanted)):
            self._devices = devices
            await self._attach(wanted)

    async def _attach(self, wanted: dict[Hook, Program]) -> None:
        try:
            host = await read_interfaces([device.name for device in self._devices])
            for interface in host.uplinks:
                require_room_for_clsact(host, interface)
            self._filters.attach(wanted, host)
        except (TpmError, OSError) as error:  # a device may go at any moment
            self._report(str(error))
        else:
            self._report(None)

    def _live_ifindexes(self, devices: Sequence[Device]) -> tuple[int, ...]:
        names = self._encapsulation.config.file.bridge.uplinks
        if len(names) < 2:
            return 0, 0
        live, ifindexes = self._encapsulation.live_uplinks(), {d.name: d.index for d in devices}
        return tuple(ifindexes.get(name, 0) if n in live else 0 for n, name in enumerate(names))

    def _report(self, trouble: str | None) -> None:
        if trouble and trouble != self.trouble:
            log.warning("flows are hashed, and neither seen nor moved: %s", trouble)
        self.trouble = trouble

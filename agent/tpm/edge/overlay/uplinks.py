"""Keeping the tc programs on the uplinks while interfaces, addresses and bonds change."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NoReturn

from tpm.ebpf.programs import LoadedObject
from tpm.edge.overlay import attach
from tpm.edge.tc.interfaces import (
    HostInterfaces,
    read_interfaces,
    require_uplinks,
    watch_interfaces,
)
from tpm.errors import TpmError

AUDIT_S = 2.0
"""How often the filters are read back, in case someone has removed them."""
_SETTLE_S = 0.5


class Uplinks:
    """To the scheme each cable is an uplink, and so is each member of a bond."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.host = HostInterfaces((), frozenset(), {})
        self._numbers: dict[str, int] = {}

    @property
    def label_ifindexes(self) -> list[int]:
        """What labels can choose among: the routed uplinks, or only 0."""
        if not self.host.is_routed:
            return [0]
        plugged = [uplink for uplink in self.host.uplinks if uplink.has_carrier]
        return [uplink.ifindex for uplink in plugged or self.host.uplinks]

    @property
    def numbers(self) -> dict[int, int]:
        """The cables' numbers, by ifindex. A cable keeps its number while it is away."""
        return {cable.ifindex: self._numbers[cable.name] for cable in self.host.cables}

    @property
    def unplugged(self) -> list[str]:
        present = {uplink.name for uplink in self.host.uplinks}
        missing = [name for name in self.names if name not in present]
        return missing + [cable.name for cable in self.host.cables if not cable.has_carrier]

    def name_of(self, number: int) -> str:
        return next((name for name, n in self._numbers.items() if n == number), self.names[0])

    async def read(self) -> None:
        self.host = await read_interfaces(self.names)
        for cable in self.host.cables:
            self._numbers.setdefault(cable.name, len(self._numbers))

    async def keep(
        self,
        programs: LoadedObject,
        changed: Callable[[], None],
        report: Callable[[str | None], None],
        counters: Counter[str],
    ) -> NoReturn:
        """Attach the programs, and again when need be. `changed` follows each reading."""
        with watch_interfaces(stale := asyncio.Event()):
            stale.set()
            while True:
                # A filter may be gone because its qdisc was replaced, which no event tells.
                if was_stale := stale.is_set() or not attach.is_attached(programs, self.host):
                    stale.clear()
                    await self.read()
                    changed()
                    try:
                        require_uplinks(self.host, self.names)
                        counters["filter_changes"] += attach.attach(programs, self.host)
                    except (TpmError, OSError) as error:  # an interface may go at any moment
                        report(str(error))
                        stale.set()
                    else:
                        report(None)
                await asyncio.sleep(_SETTLE_S if was_stale else 0)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(AUDIT_S):
                        await stale.wait()

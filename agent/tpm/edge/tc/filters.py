"""Putting tc programs on interfaces, taking them over from an earlier agent, and off again."""

import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tpm.ebpf.maps import Map
from tpm.ebpf.programs import LoadedObject, Program, load_object
from tpm.ebpf.tc import Direction, Filter
from tpm.edge.tc.interfaces import HostInterfaces, read_interfaces, remove_empty_clsact
from tpm.errors import SetupError
from tpm.files import shipped

# Ours go first, as a filter before them could end the chain. A priority holds one kind of filter.
_PRIORITIES = range(1, 5)

Hook = tuple[int, Direction]
"""An interface's index, and a direction."""


@dataclass(frozen=True)
class Filters:
    """One datapath's filters. They are known on any interface by their handle."""

    name: str
    """Of the folder in bpf/ that has their source."""
    handle: int

    def load(self, host: HostInterfaces, sizes: Mapping[str, int] | None = None) -> LoadedObject:
        """Load this release's programs, over the maps of any that are attached."""
        maps: dict[str, Map] = {}
        for _, program_id in self._attached(host):
            maps |= Program.by_id(program_id).maps()
        maps = {name: m for name, m in maps.items() if (sizes or {}).get(name, m.size) == m.size}
        code = (shipped("bpf") / self.name / f"{self.name}.o").read_bytes()
        return load_object(f"the {self.name}'s programs", code, sizes=sizes, reuse=maps)

    def are_attached(self, wanted: Mapping[Hook, Program]) -> bool:
        return all(
            program.id in (place.program_id() for place in self._places(hook))
            for hook, program in wanted.items()
        )

    def attach(self, wanted: Mapping[Hook, Program], host: HostInterfaces) -> int:
        """Make the programs be there and nowhere else. Returns how many filters changed."""
        missing, changes = dict(wanted), 0
        for place, program_id in list(self._attached(host, *(ifindex for ifindex, _ in wanted))):
            program = missing.pop((place.ifindex, place.direction), None)
            if program is None:
                place.detach()
            elif program.id != program_id:
                place.attach(program)
            changes += program is None or program.id != program_id
        for hook, program in missing.items():
            if not any(place.attach(program) for place in self._places(hook)):
                raise SetupError(
                    f"other kinds of tc filter have priorities {_PRIORITIES[0]} to "
                    f"{_PRIORITIES[-1]} on {socket.if_indextoname(hook[0])}; "
                    "give those filters higher numbers"
                )
        return changes + len(missing)

    async def remove(self) -> list[str]:
        """Take the programs off every interface, and return a line for each."""
        places = [place for place, _ in self._attached(await read_interfaces([]))]
        for place in places:
            place.detach()
        ifindexes = sorted({place.ifindex for place in places})
        for ifindex in ifindexes:
            await remove_empty_clsact(ifindex)
        return [f"took the tc programs off {socket.if_indextoname(n)}" for n in ifindexes]

    def _places(self, hook: Hook) -> Iterator[Filter]:
        return (Filter(*hook, priority, self.handle) for priority in _PRIORITIES)

    def _attached(self, host: HostInterfaces, *more: int) -> Iterator[tuple[Filter, int]]:
        with_clsact = (ifindex for ifindex, kind in host.ingress_qdiscs.items() if kind == "clsact")
        for ifindex in {*with_clsact, *more}:
            for direction in Direction:
                for place in self._places((ifindex, direction)):
                    if (program_id := place.program_id()) is not None:
                        yield place, program_id
                        break

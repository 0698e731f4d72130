"""Putting the tc programs on the uplinks, taking them over from an earlier agent, and off again."""

import platform
import re
import socket
from collections.abc import Iterator

from tpm.ebpf.maps import Map
from tpm.ebpf.programs import LoadedObject, Program, load_object
from tpm.ebpf.tc import Direction, Filter
from tpm.edge.daemon import capabilities
from tpm.edge.overlay.interfaces import HostInterfaces, read_interfaces, remove_empty_clsact
from tpm.errors import SetupError
from tpm.files import shipped

OLDEST_KERNEL = 5, 10

_HANDLE = 0x74706D  # "tpm"
# Ours go first, as a filter before them could end the chain. A priority holds one kind of filter.
_PRIORITIES = range(1, 5)

_Hook = tuple[int, Direction]


def require_kernel_and_capabilities() -> None:
    release = platform.release()
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_KERNEL:
        oldest = ".".join(map(str, OLDEST_KERNEL))
        raise SetupError(f"steering needs Linux {oldest} or later, and this is {release}")
    if missing := [each.name for each in capabilities.missing(capabilities.Capability)]:
        raise SetupError(
            f"steering needs {' and '.join(missing)}; start tpm-agent anew as root, "
            "with that in its unit's CapabilityBoundingSet"
        )


def load(host: HostInterfaces) -> LoadedObject:
    """Load this release's programs, over the maps of any that are attached."""
    maps: dict[str, Map] = {}
    for _, program_id in _attached(host):
        maps |= Program.by_id(program_id).maps()
    code = (shipped("bpf") / "overlay" / "overlay.o").read_bytes()
    return load_object("the overlay's programs", code, reuse=maps)


def is_attached(loaded: LoadedObject, host: HostInterfaces) -> bool:
    wanted = {hook: program.id for hook, program in _wanted(loaded, host).items()}
    found = _attached(host, *(ifindex for ifindex, _ in wanted))
    return {(place.ifindex, place.direction): program_id for place, program_id in found} == wanted


def attach(loaded: LoadedObject, host: HostInterfaces) -> int:
    """Make the programs be on the uplinks and nowhere else. Returns how many filters changed."""
    wanted, changes = _wanted(loaded, host), 0
    for place, program_id in list(_attached(host, *(ifindex for ifindex, _ in wanted))):
        program = wanted.pop((place.ifindex, place.direction), None)
        if program is None:
            place.detach()
        elif program.id != program_id:
            place.attach(program)
        changes += program is None or program.id != program_id
    for hook, program in wanted.items():
        _attach_first(hook, program)
    return changes + len(wanted)


async def remove() -> list[str]:
    """Take the programs off every interface, and return a line for each."""
    require_kernel_and_capabilities()
    places = [place for place, _ in _attached(await read_interfaces([]))]
    for place in places:
        place.detach()
    ifindexes = sorted({place.ifindex for place in places})
    for ifindex in ifindexes:
        await remove_empty_clsact(ifindex)
    return [f"took the tc programs off {socket.if_indextoname(n)}" for n in ifindexes]


def _wanted(loaded: LoadedObject, host: HostInterfaces) -> dict[_Hook, Program]:
    wanted: dict[_Hook, Program] = {}
    for uplink in host.uplinks:
        wanted[uplink.ifindex, Direction.INGRESS] = loaded.programs["tpm_ingress"]
        wanted[uplink.ifindex, Direction.EGRESS] = loaded.programs["tpm_egress"]
        for member in uplink.members:
            wanted[member.ifindex, Direction.INGRESS] = loaded.programs["tpm_member_in"]
            wanted[member.ifindex, Direction.EGRESS] = loaded.programs["tpm_member_out"]
    return wanted


def _attached(host: HostInterfaces, *more_ifindexes: int) -> Iterator[tuple[Filter, int]]:
    for ifindex in {*host.ingress_qdiscs, *more_ifindexes}:
        for direction in Direction:
            for priority in _PRIORITIES:
                place = Filter(ifindex, direction, priority, _HANDLE)
                if (program_id := place.program_id()) is not None:
                    yield place, program_id
                    break


def _attach_first(hook: _Hook, program: Program) -> None:
    for priority in _PRIORITIES:
        if Filter(*hook, priority, _HANDLE).attach(program):
            return
    raise SetupError(
        f"other kinds of tc filter have priorities {_PRIORITIES[0]} to {_PRIORITIES[-1]} on "
        f"{socket.if_indextoname(hook[0])}; give those filters higher numbers"
    )

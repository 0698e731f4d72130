"""Which of the overlay's tc programs belongs where."""

from tpm.ebpf.programs import LoadedObject, Program
from tpm.ebpf.tc import Direction
from tpm.edge.tc.capabilities import require_kernel_and_capabilities
from tpm.edge.tc.filters import Filters, Hook
from tpm.edge.tc.interfaces import HostInterfaces

_FILTERS = Filters("overlay", handle=int.from_bytes(b"tpm"))


def load(host: HostInterfaces) -> LoadedObject:
    return _FILTERS.load(host)


def is_attached(loaded: LoadedObject, host: HostInterfaces) -> bool:
    return _FILTERS.are_attached(_wanted(loaded, host))


def attach(loaded: LoadedObject, host: HostInterfaces) -> int:
    return _FILTERS.attach(_wanted(loaded, host), host)


async def remove() -> list[str]:
    require_kernel_and_capabilities()
    return await _FILTERS.remove()


def _wanted(loaded: LoadedObject, host: HostInterfaces) -> dict[Hook, Program]:
    wanted: dict[Hook, Program] = {}
    for uplink in host.uplinks:
        wanted[uplink.ifindex, Direction.INGRESS] = loaded.programs["tpm_ingress"]
        wanted[uplink.ifindex, Direction.EGRESS] = loaded.programs["tpm_egress"]
        for member in uplink.members:
            wanted[member.ifindex, Direction.INGRESS] = loaded.programs["tpm_member_in"]
            wanted[member.ifindex, Direction.EGRESS] = loaded.programs["tpm_member_out"]
    return wanted

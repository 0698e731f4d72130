"""Loading a switch program of bpf/, and attaching it to a namespace's interfaces."""

import socket
from collections.abc import Iterable, Mapping

from tpm.ebpf.clang import compile_program
from tpm.ebpf.programs import load_object
from tpm.ebpf.tc import Direction, Filter
from tpm.errors import TpmError
from tpm.switches.namespace import call_in

_TC_PRIORITY = 100  # leaves room for filters that are to see a frame first


class SwitchProgram:
    """The one program of bpf/NAME.c, with these maps sized to so many entries and open."""

    def __init__(self, name: str, map_sizes: Mapping[str, int]) -> None:
        loaded = load_object(f"{name}.c", compile_program(name), sizes=map_sizes)
        (self._program,) = loaded.programs.values()
        self.maps = {key: loaded.maps[key] for key in map_sizes}

    def attach(self, namespace: str | None, ifindexes: Iterable[int]) -> None:
        """Give it every frame that arrives on these interfaces, in place of an earlier program."""

        def attach_all() -> None:
            for ifindex in ifindexes:
                Filter(ifindex, Direction.INGRESS, _TC_PRIORITY, 1).attach(self._program)

        call_in(namespace, attach_all)


def ifindexes(namespace: str | None, interfaces: Iterable[str]) -> dict[str, int]:
    """The index of each of these interfaces of a namespace."""
    known = {name: index for index, name in call_in(namespace, socket.if_nameindex)}
    try:
        return {name: known[name] for name in interfaces}
    except KeyError as error:
        raise TpmError(
            f"there is no interface {error} in {namespace or 'this namespace'}"
        ) from None

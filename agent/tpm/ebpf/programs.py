"""Loading an object file's programs and maps into the kernel.

Nothing is pinned. An interface keeps a program alive and the program its maps, so all of it
outlives this process. A later process finds the maps again through the attached program.
"""

import ctypes
import os
from collections.abc import Callable, Iterator, Mapping
from ctypes import c_uint32, c_uint64
from typing import NamedTuple, Self

from tpm.ebpf.libbpf import NAME_BYTES, check, library, read_info
from tpm.ebpf.maps import Map
from tpm.errors import SetupError, TpmError

_MAX_MAPS = 64
_LOG_BYTES = 2**20


class _ProgramInfo(ctypes.Structure):
    _fields_ = (
        ("type", c_uint32),
        ("id", c_uint32),
        ("unread", ctypes.c_char * 44),
        ("map_count", c_uint32),
        ("map_ids", c_uint64),
        ("name", ctypes.c_char * NAME_BYTES),
    )


class Program:
    """A program that the kernel has accepted. It owns its file descriptor."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        ids = (c_uint32 * _MAX_MAPS)()
        info = _ProgramInfo(map_count=_MAX_MAPS, map_ids=ctypes.addressof(ids))
        read_info(fd, info)
        self.id: int = info.id
        self.name: str = info.name.decode()
        self._map_ids: list[int] = ids[: info.map_count]

    @classmethod
    def by_id(cls, program_id: int) -> Self:
        return cls(check(library().bpf_prog_get_fd_by_id(program_id), "opening an eBPF program"))

    def __del__(self) -> None:
        os.close(self.fd)

    def maps(self) -> dict[str, Map]:
        return {found.name: found for found in map(Map.by_id, self._map_ids) if found}


class LoadedObject(NamedTuple):
    programs: dict[str, Program]
    maps: dict[str, Map]


def load_object(
    name: str,
    code: bytes,
    *,
    sizes: Mapping[str, int] | None = None,
    reuse: Mapping[str, Map] | None = None,
) -> LoadedObject:
    """Load all programs of an object file.

    `sizes` gives maps their number of entries. A map in `reuse` takes the place of the object's map
    of that name, if their keys and values are as large.
    """
    libbpf = library()
    elf = libbpf.bpf_object__open_mem(code, len(code), None)
    if not elf:
        raise TpmError(f"libbpf cannot read {name}: {os.strerror(ctypes.get_errno())}")
    try:
        maps = dict(_walk(elf, libbpf.bpf_object__next_map, libbpf.bpf_map__name))
        programs = dict(_walk(elf, libbpf.bpf_object__next_program, libbpf.bpf_program__name))
        for key, size in (sizes or {}).items():
            check(libbpf.bpf_map__set_max_entries(maps[key], max(1, size)), f"sizing {key}")
        shape = libbpf.bpf_map__type, libbpf.bpf_map__key_size, libbpf.bpf_map__value_size
        for key, old in (reuse or {}).items():
            if key in maps and old.shape == tuple(read(maps[key]) for read in shape):
                check(libbpf.bpf_map__reuse_fd(maps[key], old.fd), f"taking over {key}")
        log = ctypes.create_string_buffer(_LOG_BYTES)
        for program in programs.values():
            libbpf.bpf_program__set_log_buf(program, log, len(log))
        if (result := libbpf.bpf_object__load(elf)) and log.value:
            verdict = "\n".join(log.value.decode(errors="replace").splitlines()[-8:])
            raise SetupError(f"this kernel's eBPF verifier refuses {name}:\n{verdict}")
        check(result, f"loading {name} into the kernel")
        return LoadedObject(
            {key: Program(os.dup(libbpf.bpf_program__fd(it))) for key, it in programs.items()},
            {key: Map(os.dup(libbpf.bpf_map__fd(it))) for key, it in maps.items()},
        )
    finally:
        libbpf.bpf_object__close(elf)


def _walk(
    elf: int, following: Callable[[int, int | None], int | None], name_of: Callable[[int], bytes]
) -> Iterator[tuple[str, int]]:
    item = None
    while item := following(elf, item):
        yield name_of(item).decode(), item

"""Load a program of bpf/, attach it to tc ingress, and use its maps: libbpf through ctypes.

Nothing is pinned. The interfaces keep the program alive and the program its maps, so all of it
outlives this process and goes with the namespace. A later process finds a map by its id.
"""

import ctypes
import errno
import functools
import os
import socket
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from typing import Any, Self

from tpm.errors import SetupError, TpmError
from tpm.switches.clang import compile_program
from tpm.switches.namespace import call_in

_TC_INGRESS = 1
_TC_REPLACE = 1
_TC_PRIORITY = 100  # leaves room for filters that are to see a frame first
_NAME_BYTES = 16

_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "libbpf_set_print": (c_void_p, c_void_p),
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__next_program": (c_void_p, c_void_p, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_program__set_log_buf": (c_int, c_void_p, c_char_p, c_size_t),
    "bpf_map__fd": (c_int, c_void_p),
    "bpf_map__set_max_entries": (c_int, c_void_p, c_uint32),
    "bpf_map_get_fd_by_id": (c_int, c_uint32),
    "bpf_obj_get_info_by_fd": (c_int, c_int, c_void_p, c_void_p),
    "bpf_map_lookup_elem": (c_int, c_int, c_char_p, c_char_p),
    "bpf_map_update_elem": (c_int, c_int, c_char_p, c_char_p, c_uint64),
    "bpf_tc_hook_create": (c_int, c_void_p),
    "bpf_tc_attach": (c_int, c_void_p, c_void_p),
}


class _MapInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("type", "id", "key_size", "value_size", "size", "flags")),
        ("name", ctypes.c_char * _NAME_BYTES),
    )


class _TcHook(ctypes.Structure):
    _fields_ = (("sz", c_size_t), ("ifindex", c_int), ("point", c_int), ("parent", c_uint32))


class _TcOptions(ctypes.Structure):
    _fields_ = (
        ("sz", c_size_t),
        ("prog_fd", c_int),
        *((name, c_uint32) for name in ("flags", "prog_id", "handle", "priority")),
    )


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError:
        raise SetupError("the kernel switch is loaded by libbpf 1.x; install libbpf-dev") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    library.libbpf_set_print(None)
    return library


def _check(result: int, doing: str) -> int:
    if result == -errno.EPERM:
        raise SetupError(f"{doing} is not permitted; run this as root")
    if result < 0:
        raise TpmError(f"{doing} failed: {os.strerror(-result)}")
    return result


class Map:
    """A map whose keys and values are bytes. It owns its file descriptor."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._info = info = _MapInfo()
        size = c_uint32(ctypes.sizeof(info))
        _check(_library().bpf_obj_get_info_by_fd(fd, byref(info), byref(size)), "reading a map")
        self.id: int = info.id
        self.name: str = info.name.decode()

    @classmethod
    def reopen(cls, map_id: int, name: str) -> Self:
        """Open a map that another process loaded. The name guards against an id used again."""
        fd = _library().bpf_map_get_fd_by_id(map_id)
        if fd != -errno.ENOENT:
            found = cls(_check(fd, f"opening the eBPF map {name}"))
            if found.name == name[: _NAME_BYTES - 1]:
                return found
        raise TpmError(f"the eBPF map {name} is gone, as its switch is no longer loaded")

    def __del__(self) -> None:
        os.close(self._fd)

    def __getitem__(self, key: bytes) -> bytes:
        self._require_size(key, self._info.key_size)
        value = ctypes.create_string_buffer(self._info.value_size)
        result = _library().bpf_map_lookup_elem(self._fd, key, value)
        if result == -errno.ENOENT:
            raise KeyError(key)
        _check(result, f"reading the eBPF map {self.name}")
        return value.raw

    def __setitem__(self, key: bytes, value: bytes) -> None:
        """Zeros fill up a value that is shorter than the map's."""
        value = value.ljust(self._info.value_size, b"\0")
        self._require_size(key, self._info.key_size)
        self._require_size(value, self._info.value_size)
        result = _library().bpf_map_update_elem(self._fd, key, value, 0)
        _check(result, f"writing the eBPF map {self.name}")

    def _require_size(self, data: bytes, size: int) -> None:
        if len(data) != size:
            raise ValueError(f"the eBPF map {self.name} takes {size} bytes here, not {len(data)}")


class Program:
    """A program that the kernel has accepted, while `load_program` holds it open."""

    def __init__(self, fd: int, maps: Mapping[str, Map]) -> None:
        self._fd = fd
        self.maps = maps

    def attach(self, namespace: str | None, ifindexes: Iterable[int]) -> None:
        """Give it every frame that arrives on these interfaces, in place of an earlier program."""

        def attach_all() -> None:
            for ifindex in ifindexes:
                doing = f"attaching an eBPF program to {socket.if_indextoname(ifindex)}"
                hook = _TcHook(ctypes.sizeof(_TcHook), ifindex, _TC_INGRESS)
                if (result := _library().bpf_tc_hook_create(byref(hook))) != -errno.EEXIST:
                    _check(result, doing)
                size = ctypes.sizeof(_TcOptions)
                options = _TcOptions(size, self._fd, _TC_REPLACE, 0, 1, _TC_PRIORITY)
                _check(_library().bpf_tc_attach(byref(hook), byref(options)), doing)

        call_in(namespace, attach_all)


@contextmanager
def load_program(name: str, map_sizes: Mapping[str, int]) -> Iterator[Program]:
    """Load the one program of bpf/NAME.c, with these maps sized to so many entries and open."""
    library = _library()
    code = compile_program(name)
    elf = library.bpf_object__open_mem(code, len(code), None)
    if not elf:
        raise TpmError(f"libbpf cannot read {name}.o: {os.strerror(ctypes.get_errno())}")
    try:
        maps = {key: library.bpf_object__find_map_by_name(elf, key.encode()) for key in map_sizes}
        for key, size in map_sizes.items():
            if not maps[key]:
                raise ValueError(f"{name}.c has no map {key}")
            _check(library.bpf_map__set_max_entries(maps[key], max(1, size)), f"sizing {key}")
        program = library.bpf_object__next_program(elf, None)
        log = ctypes.create_string_buffer(2**22)
        library.bpf_program__set_log_buf(program, log, len(log))
        if (result := library.bpf_object__load(elf)) and log.value:
            verdict = "\n".join(log.value.decode(errors="replace").splitlines()[-8:])
            raise SetupError(f"this kernel's eBPF verifier refuses {name}.c:\n{verdict}")
        _check(result, f"loading {name}.c into the kernel")
        opened = {key: Map(os.dup(library.bpf_map__fd(found))) for key, found in maps.items()}
        yield Program(library.bpf_program__fd(program), opened)
    finally:
        library.bpf_object__close(elf)


def ifindexes(namespace: str | None, interfaces: Iterable[str]) -> dict[str, int]:
    """The index of each of these interfaces of a namespace."""
    known = {name: index for index, name in call_in(namespace, socket.if_nameindex)}
    try:
        return {name: known[name] for name in interfaces}
    except KeyError as error:
        raise TpmError(
            f"there is no interface {error} in {namespace or 'this namespace'}"
        ) from None

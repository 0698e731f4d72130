"""Attaching programs to an interface's `clsact` qdisc, beside whatever filters it has."""

import ctypes
import errno
import socket
from ctypes import byref, c_int, c_size_t, c_uint32
from enum import IntEnum
from typing import NamedTuple

from tpm.ebpf.libbpf import check, library
from tpm.ebpf.programs import Program

_REPLACE = 1


class Direction(IntEnum):
    INGRESS = 1
    EGRESS = 2


class _Hook(ctypes.Structure):
    _fields_ = (("sz", c_size_t), ("ifindex", c_int), ("point", c_int), ("parent", c_uint32))


class _Options(ctypes.Structure):
    _fields_ = (
        ("sz", c_size_t),
        ("prog_fd", c_int),
        *((name, c_uint32) for name in ("flags", "prog_id", "handle", "priority")),
    )


class Filter(NamedTuple):
    """A place for a program. Filters run by rising priority, and the newest first within one."""

    ifindex: int
    direction: Direction
    priority: int
    handle: int

    def attach(self, program: Program) -> bool:
        """Put the program here. Each packet meets either it or the one that it replaces.

        False if the priority is held by filters of another kind, or for another protocol.
        """
        doing = f"attaching an eBPF program to {socket.if_indextoname(self.ifindex)}"
        hook = self._hook()
        if (result := library().bpf_tc_hook_create(byref(hook))) != -errno.EEXIST:
            check(result, doing)
        options = self._options(prog_fd=program.fd, flags=_REPLACE)
        if (result := library().bpf_tc_attach(byref(hook), byref(options))) == -errno.EINVAL:
            return False
        check(result, doing)
        return True

    def program_id(self) -> int | None:
        """Of the program that is here, if any."""
        options = self._options()
        found = library().bpf_tc_query(byref(self._hook()), byref(options)) == 0
        return int(options.prog_id) if found else None

    def detach(self) -> None:
        result = library().bpf_tc_detach(byref(self._hook()), byref(self._options()))
        check(result, "detaching an eBPF program")

    def _hook(self) -> _Hook:
        return _Hook(ctypes.sizeof(_Hook), self.ifindex, self.direction)

    def _options(self, **values: int) -> _Options:
        size = ctypes.sizeof(_Options)
        return _Options(sz=size, handle=self.handle, priority=self.priority, **values)

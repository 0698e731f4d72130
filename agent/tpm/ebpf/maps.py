"""eBPF maps, with bytes for keys and values."""

import contextlib
import ctypes
import errno
import os
from collections.abc import Iterator
from ctypes import byref, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cached_property
from typing import Self

from tpm.ebpf.libbpf import NAME_BYTES, check, library, read_info
from tpm.errors import TpmError

_BATCH = 1024
_Sample = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)


class _MapInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("type", "id", "key_size", "value_size", "size", "flags")),
        ("name", ctypes.c_char * NAME_BYTES),
    )


class Map:
    """A map in the kernel. It owns its file descriptor."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        info = _MapInfo()
        read_info(fd, info)
        self.id: int = info.id
        self.name: str = info.name.decode()
        self.size: int = info.size
        self.shape: tuple[int, int, int] = info.type, info.key_size, info.value_size
        self._key_bytes: int = info.key_size
        self._value_bytes: int = info.value_size

    @classmethod
    def by_id(cls, map_id: int) -> Self | None:
        fd = library().bpf_map_get_fd_by_id(map_id)
        return None if fd == -errno.ENOENT else cls(check(fd, "opening an eBPF map"))

    @classmethod
    def reopen(cls, map_id: int, name: str) -> Self:
        """Open a map that another process loaded. The name guards against an id used again."""
        found = cls.by_id(map_id)
        if found is None or found.name != name[: NAME_BYTES - 1]:
            raise TpmError(f"the eBPF map {name} is gone, as its switch is no longer loaded")
        return found

    def __del__(self) -> None:
        os.close(self.fd)

    def __getitem__(self, key: bytes) -> bytes:
        self._require_size(key, self._key_bytes)
        value = ctypes.create_string_buffer(self._value_bytes)
        result = library().bpf_map_lookup_elem(self.fd, key, value)
        if result == -errno.ENOENT:
            raise KeyError(key)
        check(result, f"reading the eBPF map {self.name}")
        return value.raw

    def __setitem__(self, key: bytes, value: bytes) -> None:
        """Zeros fill up a value that is shorter than the map's."""
        value = value.ljust(self._value_bytes, b"\0")
        self._require_size(key, self._key_bytes)
        self._require_size(value, self._value_bytes)
        result = library().bpf_map_update_elem(self.fd, key, value, 0)
        check(result, f"writing the eBPF map {self.name}")

    def discard(self, key: bytes) -> None:
        self._require_size(key, self._key_bytes)
        if (result := library().bpf_map_delete_elem(self.fd, key)) != -errno.ENOENT:
            check(result, f"writing the eBPF map {self.name}")

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """Read in batches, which unlike a walk by keys is not thrown back by a deleted entry."""
        key_bytes, value_bytes, most = self._key_bytes, self._value_bytes, min(self.size, _BATCH)
        keys, values = self._batch_buffers
        position, start, result = c_uint64(), None, 0
        while result != -errno.ENOENT:
            count = c_uint32(most)
            result = library().bpf_map_lookup_batch(
                self.fd, start, byref(position), keys, values, byref(count), None
            )
            if result != -errno.ENOENT:
                check(result, f"reading the eBPF map {self.name}")
            start = byref(position)
            all_keys = ctypes.string_at(keys, count.value * key_bytes)
            all_values = ctypes.string_at(values, count.value * value_bytes)
            for n in range(count.value):
                key = all_keys[n * key_bytes : (n + 1) * key_bytes]
                yield key, all_values[n * value_bytes : (n + 1) * value_bytes]

    @cached_property
    def _batch_buffers(self) -> list[ctypes.Array[ctypes.c_char]]:
        sizes = self._key_bytes, self._value_bytes
        return [ctypes.create_string_buffer(min(self.size, _BATCH) * size) for size in sizes]

    def _require_size(self, data: bytes, size: int) -> None:
        if len(data) != size:
            raise ValueError(f"the eBPF map {self.name} takes {size} bytes here, not {len(data)}")


class RingBuffer(contextlib.AbstractContextManager["RingBuffer"]):
    """The reading end of a ring buffer. Its map's `fd` is readable while records wait."""

    def __init__(self, ring: Map) -> None:
        self.fd = ring.fd
        self._map = ring
        self._records: list[bytes] = []
        self._callback = _Sample(self._take)
        self._reader = library().ring_buffer__new(ring.fd, self._callback, None, None)
        if not self._reader:
            raise TpmError(f"cannot read {ring.name}: {os.strerror(ctypes.get_errno())}")

    def __exit__(self, *_: object) -> None:
        library().ring_buffer__free(self._reader)
        self._reader = None

    def read(self) -> list[bytes]:
        if self._reader:
            library().ring_buffer__consume(self._reader)
        records, self._records = self._records, []
        return records

    def _take(self, _: int, data: int, size: int) -> int:
        self._records.append(ctypes.string_at(data, size))
        return 0

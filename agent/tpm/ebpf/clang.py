"""Compile a program of bpf/ for this machine, once."""

import contextlib
import hashlib
import os
import shutil
import stat
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from tpm.errors import SetupError
from tpm.files import shipped

CACHE = Path("/var/cache/tpm-agent")

# Debian keeps the kernel's <asm/...> headers per architecture, where the BPF target does not look.
_ARCH_HEADERS = f"/usr/include/{sysconfig.get_config_var('MULTIARCH') or ''}"
_FLAGS = ["-target", "bpf", "-O2", "-g", "-Wall", "-idirafter", _ARCH_HEADERS]


def compile_program(name: str) -> bytes:
    """The object code of bpf/NAME.c."""
    source = shipped("bpf") / f"{name}.c"
    digest = hashlib.sha256(" ".join(_FLAGS).encode())
    for file in [source, *sorted(source.parent.glob("*.h"))]:
        digest.update(file.read_bytes())
    cached = CACHE / f"{name}-{digest.hexdigest()[:32]}.o"
    if not _cache_is_private():
        return compile_source(source)
    if cached.exists():
        return cached.read_bytes()
    code = compile_source(source)
    with contextlib.suppress(OSError):  # a full disk only costs the next caller a second
        with tempfile.NamedTemporaryFile(dir=CACHE, delete=False) as partial:
            partial.write(code)
        Path(partial.name).replace(cached)
    return code


def _cache_is_private() -> bool:
    """What is cached goes into the kernel, so nobody but root may have written it."""
    try:
        CACHE.mkdir(mode=0o700, exist_ok=True)
        status = CACHE.lstat()
    except OSError:
        return False
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() == 0 and not is_shared


def compile_source(source: Path, *flags: str) -> bytes:
    clang = shutil.which("clang")
    if clang is None:
        raise SetupError("the kernel switch is compiled with clang; install clang and libbpf-dev")
    command = [clang, *_FLAGS, *flags, "-c", source.name, "-o", "-"]
    result = subprocess.run(command, cwd=source.parent, capture_output=True, check=False)
    if result.returncode:
        complaint = result.stderr.decode(errors="replace").strip()
        if "file not found" in complaint:
            raise SetupError(f"{source.name} lacks a header; install libbpf-dev and linux-libc-dev")
        raise SetupError(f"clang cannot compile {source}:\n{complaint}")
    return result.stdout

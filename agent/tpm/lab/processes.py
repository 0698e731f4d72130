"""Running programs for a lab, and ending those and no others.

A daemon is known by its process id and its start time, so a reused id is never signalled.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sysconfig
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from tpm.errors import SetupError, TpmError

T = TypeVar("T")
Command = Sequence[str | Path]

OWNER_VARIABLE = "TPM_LAB_OWNER"
"""Set for all that a lab starts, so that `lab down` finds it even if `lab up` was killed."""

START_TIMEOUT_S = 120.0
_STOP_TIMEOUT_S = 5.0


def search_path() -> str:
    """PATH with our own commands first, and the system's daemons last."""
    scripts = sysconfig.get_path("scripts")
    return os.pathsep.join([scripts, *os.get_exec_path(), "/usr/local/sbin", "/usr/sbin", "/sbin"])


def require_programs(packages: Mapping[str, str]) -> None:
    """Name the Debian packages of the programs that are missing."""
    missing = [program for program in packages if not shutil.which(program, path=search_path())]
    if missing:
        wanted = " ".join(dict.fromkeys(packages[program] for program in missing))
        raise SetupError(f"{missing[0]} is not installed; run `make setup`, or install {wanted}")


def inside(namespace: str | None, command: Command) -> list[str]:
    return [*(("ip", "netns", "exec", namespace) if namespace else ()), *map(str, command)]


def run(command: Command, namespace: str | None = None, stdin: str = "", check: bool = True) -> str:
    """Return what a command prints. If it fails, raise an error with its message."""
    result = subprocess.run(
        inside(namespace, command),
        input=stdin,
        env=os.environ | {"PATH": search_path()},
        capture_output=True,
        text=True,
        check=False,
    )
    if check and result.returncode:
        complaint = " ".join((result.stderr or result.stdout).split())
        raise TpmError(f"{command[0]} failed{f' in {namespace}' if namespace else ''}: {complaint}")
    return result.stdout


def batch(program: str, namespace: str | None, lines: Iterable[str]) -> None:
    """Run many commands of `ip`, `tc` or `bridge` in one process."""
    if script := "".join(f"{line}\n" for line in lines):
        run([program, *(("-netns", namespace) if namespace else ()), "-batch", "-"], stdin=script)


def in_parallel(function: Callable[[T], object], items: Iterable[T]) -> None:
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(function, items))


class Process(NamedTuple):
    pid: int
    started_ticks: int

    @classmethod
    def find(cls, pid: int) -> Self | None:
        """None if it has ended, even if no one has reaped it yet."""
        try:
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            return None
        if fields[0] != b"Z" or int(fields[17]) > 1:  # a zombie's other threads may be running
            return cls(pid, int(fields[19]))
        with contextlib.suppress(ChildProcessError):
            os.waitpid(pid, os.WNOHANG)
        return None

    @property
    def running(self) -> bool:
        return self.find(self.pid) == self


def owned_by(owner: str) -> list[Process]:
    mark = f"{OWNER_VARIABLE}={owner}".encode()
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            process = Process.find(int(entry.name))
            if process and mark in (entry / "environ").read_bytes().split(b"\0"):
                found.append(process)
    return [process for process in found if process.pid != os.getpid()]


def end(processes: Iterable[Process], first: signal.Signals = signal.SIGTERM) -> None:
    """Ask them to end, and kill those that do not."""
    left = list(processes)
    for number in (first, signal.SIGKILL):
        for process in left:
            with contextlib.suppress(ProcessLookupError):
                if process.running:
                    os.kill(process.pid, number)
        deadline_s = time.monotonic() + _STOP_TIMEOUT_S
        while (left := [each for each in left if each.running]) and time.monotonic() < deadline_s:
            time.sleep(0.01)


@dataclass(frozen=True)
class Daemon:
    """A program that outlives the command that started it. Any later command can restart it."""

    name: str
    record: Path
    """The file that holds its command and process id. Its log lies beside it."""
    owner: str

    def start(
        self, command: Command, namespace: str, environment: Mapping[str, str] | None = None
    ) -> None:
        self.record.parent.mkdir(parents=True, exist_ok=True)
        self._spawn(inside(namespace, command), dict(environment or {}))

    def resume(self) -> None:
        """Start it again as it was started before, unless it is running."""
        if self.process is None:
            record = json.loads(self.record.read_text())
            self._spawn(record["command"], record["environment"])

    def stop(self, first: signal.Signals = signal.SIGTERM) -> None:
        if process := self.process:
            end([process], first)

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        """Wait for a condition. If the daemon ends first, raise the last line of its log."""
        deadline_s = time.monotonic() + START_TIMEOUT_S
        while not condition():
            if self.process is None:
                raise TpmError(f"{self.name} has ended: {self._last_log_line()}")
            if time.monotonic() > deadline_s:
                waited = f"waited {START_TIMEOUT_S:g} s for {self.name} to {what}"
                raise TpmError(f"{waited}: {self._last_log_line()}")
            time.sleep(0.05)

    @property
    def process(self) -> Process | None:
        try:
            process = Process(*json.loads(self.record.read_text())["process"])
        except (OSError, ValueError, TypeError):
            return None
        return process if process.running else None

    @property
    def log(self) -> Path:
        return self.record.with_suffix(".log")

    def _spawn(self, command: list[str], environment: dict[str, str]) -> None:
        ours = {"PATH": search_path(), OWNER_VARIABLE: self.owner}
        pid = os.posix_spawn(
            shutil.which(command[0], path=search_path()) or command[0],
            command,
            os.environ | ours | environment,
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, self.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644),
                (os.POSIX_SPAWN_DUP2, 1, 2),
            ],
            setsid=True,
        )
        record = {"command": command, "environment": environment, "process": Process.find(pid)}
        self.record.write_text(json.dumps(record))

    def _last_log_line(self) -> str:
        lines = self.log.read_text(errors="replace").strip().splitlines()
        return lines[-1] if lines else "it logged nothing"

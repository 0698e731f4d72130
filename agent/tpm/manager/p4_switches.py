"""Keep every P4 switch of a topology programmed. Each has a task, so none waits for another."""

import asyncio
import logging
import signal
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from tpm.edge.daemon import systemd
from tpm.errors import InputError
from tpm.switches.counters import Counters
from tpm.switches.p4runtime import Changes, P4Session, SwitchError, connect
from tpm.switches.settings import SwitchSettings, Tuning, settings_of
from tpm.topology import Control, Topology

T = TypeVar("T")

_RETRY_S = 0.5
_HEARTBEAT_S = 1.5  # a machine that vanishes closes no connection

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class P4Target:
    """A switch, where it listens, and what it should hold."""

    name: str
    address: str
    device_id: int
    settings: SwitchSettings

    def __str__(self) -> str:
        return f"{self.name} ({self.address}, device {self.device_id})"


def targets_of(topology: Topology, tuning: Tuning) -> list[P4Target]:
    targets: dict[tuple[str, int], P4Target] = {}
    for name, settings in settings_of(topology, tuning).items():
        control = topology.control.get(name, Control())
        if control.grpc is None:
            example = f"{{name: {name}, grpc: '127.0.0.1:9559', device_id: 0}}"
            raise InputError(f"{name} has no gRPC address; list it like {example}", topology.name)
        _, _, port = control.grpc.rpartition(":")
        if not control.grpc.startswith("unix:") and not (
            port.isdecimal() and 0 < int(port) < 2**16
        ):
            cause = f"{name}'s gRPC address {control.grpc!r} is neither HOST:PORT nor unix:PATH"
            raise InputError(cause, topology.name)
        target = P4Target(name, control.grpc, control.device_id or 0, settings)
        if target.device_id >= 2**64:
            raise InputError(f"{name}'s device id does not fit 64 bits", topology.name)
        if (twin := targets.setdefault((target.address, target.device_id), target)) is not target:
            raise InputError(f"{twin.name} and {target} are the same device", topology.name)
    return list(targets.values())


def describe(changes: Changes) -> str:
    if changes.pipeline:
        return f"loaded the pipeline and {changes.updates} entries"
    return f"changed {changes.updates} entries" if changes.updates else "already programmed"


async def program_all(
    targets: Sequence[P4Target], wait_s: float = 0
) -> tuple[dict[str, Changes], dict[str, str]]:
    """Reconcile each switch once. Returns what changed, and what went wrong, by switch.

    A switch that fails is tried again until `wait_s` have passed.
    """
    return await _visit_all(targets, _program, wait_s)


async def count_all(targets: Sequence[P4Target]) -> tuple[dict[str, Counters], dict[str, str]]:
    return await _visit_all(targets, lambda session, to: session.counters(to.settings.ports))


async def _program(session: P4Session, target: P4Target) -> Changes:
    await session.take_control()
    return await session.reconcile(target.settings)


async def _visit_all(
    targets: Sequence[P4Target],
    job: Callable[[P4Session, P4Target], Awaitable[T]],
    wait_s: float = 0,
) -> tuple[dict[str, T], dict[str, str]]:
    deadline = time.monotonic() + wait_s

    async def visit(target: P4Target) -> T | SwitchError:
        while True:
            try:
                async with connect(target.address, target.device_id) as session:
                    return await job(session, target)
            except SwitchError as error:
                if not time.monotonic() < deadline:
                    return error
            await asyncio.sleep(_RETRY_S)

    done, failed = {}, {}
    for target, result in zip(targets, await asyncio.gather(*map(visit, targets)), strict=True):
        if isinstance(result, SwitchError):
            failed[target.name] = f"{target}: {result}"
        else:
            done[target.name] = result
    return done, failed


async def serve(read_targets: Callable[[], Sequence[P4Target]]) -> None:
    """Run until SIGINT or SIGTERM, which leave the switches forwarding. SIGHUP reloads."""
    signals = asyncio.Queue[int]()
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    workers: dict[str, _SwitchTask] = {}
    targets = read_targets()
    async with asyncio.TaskGroup() as tasks:
        watchdog = tasks.create_task(systemd.feed_watchdog())
        while True:
            previous, workers = workers, {}
            for target in targets:
                place = f"{target.address} {target.device_id}"
                worker = previous.pop(place) if place in previous else _SwitchTask(target, tasks)
                worker.set_target(target)
                workers[place] = worker
            for worker in previous.values():
                worker.task.cancel()
            systemd.notify("READY=1", f"STATUS=serving {len(workers)} switches")
            if await signals.get() != signal.SIGHUP:
                break
            try:
                targets = read_targets()
            except InputError as error:
                _log.error("keeping the old topology: %s", error)
        for task in (watchdog, *(worker.task for worker in workers.values())):
            task.cancel()


class _SwitchTask:
    """Keeps one switch programmed, when it restarts and when its settings change."""

    def __init__(self, target: P4Target, tasks: asyncio.TaskGroup) -> None:
        self._target = target
        self._changed = asyncio.Queue[None]()
        self._last_error = ""
        self.task = tasks.create_task(self._keep())

    def set_target(self, target: P4Target) -> None:
        if target != self._target:
            self._target = target
            self._changed.put_nowait(None)

    async def _keep(self) -> None:
        while True:
            try:
                async with connect(self._target.address, self._target.device_id) as session:
                    await session.take_control()
                    await _first_failure(session.hold_control(), self._follow(session))
            except SwitchError as error:
                if str(error) != self._last_error:
                    _log.warning("%s: %s", self._target, error)
                self._last_error = str(error)
            await asyncio.sleep(_RETRY_S)

    async def _follow(self, session: P4Session) -> None:
        while True:
            changes = await session.reconcile(self._target.settings)
            _log.info("%s: %s", self._target, describe(changes))
            self._last_error = ""
            while not await self._changes_soon() and await session.runs_our_pipeline():
                pass

    async def _changes_soon(self) -> bool:
        try:
            async with asyncio.timeout(_HEARTBEAT_S):
                await self._changed.get()
        except TimeoutError:
            return False
        return True


async def _first_failure(*endless: Awaitable[None]) -> None:
    """Raise the first exception as it is, where a task group would wrap it."""
    tasks = [asyncio.ensure_future(each) for each in endless]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()

"""The agent as a service: its sockets, its signals, and reloading.

A reload puts a new agent in the old one's place, and the new one adopts the flows as after a
restart. If it is refused, or fails before it is ready, the old configuration goes on.
"""

import asyncio
import contextlib
import gc
import logging
import signal
import time
from pathlib import Path
from typing import NoReturn

from tpm.edge.agent import Agent
from tpm.edge.daemon import control, metrics, reports, systemd
from tpm.edge.daemon.config import BridgeConfig, OverlayConfig, load_config
from tpm.errors import TpmError

log = logging.getLogger(__name__)

START_S = 20.0
"""How long the start waits for the datapath. Units ordered after ours, such as libvirt's, wait
with it, and systemd would end the agent after 90 s. The agent itself waits for ever."""
STATUS_S = 1.0
"""How often the line that `systemctl status` shows is looked at."""


class Service:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._reload = asyncio.Event()
        self._fallback: BridgeConfig | OverlayConfig | None = None
        """The configuration before a reload, until the agent with the new one is ready."""

    async def run(self) -> NoReturn:
        """SIGTERM cancels this, and SIGHUP reloads."""
        loop, this_task = asyncio.get_running_loop(), asyncio.current_task()
        assert this_task
        loop.add_signal_handler(signal.SIGTERM, this_task.cancel)
        loop.add_signal_handler(signal.SIGHUP, self._reload.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        watchdog = asyncio.create_task(systemd.feed_watchdog())
        try:
            agent = await self._prepare()
            while True:
                successor = await self._run_or_fall_back(agent)
                successor.counters.update(agent.counters)
                agent = successor
        finally:
            watchdog.cancel()
            systemd.notify("STOPPING=1")

    async def _prepare(self) -> Agent:
        agent = Agent(await asyncio.to_thread(load_config, self._file))
        await agent.datapath.check()
        return agent

    async def _run_or_fall_back(self, agent: Agent) -> Agent:
        file = agent.config.file
        logging.getLogger("tpm").setLevel(file.log_level.upper())
        try:
            async with (
                control.serve(file.control_socket, reports.commands(agent)),
                metrics.serve(agent),
            ):
                return await self._run_until_replaced(agent)
        except TpmError as error:
            fallback, self._fallback = self._fallback, None
            if fallback is None:
                raise
            _refuse_reload(agent, error)
            return Agent(fallback)

    async def _run_until_replaced(self, agent: Agent) -> Agent:
        running = asyncio.create_task(agent.run())
        replacing = asyncio.create_task(self._await_successor(agent))
        tasks = [running, replacing, asyncio.create_task(self._announce(agent))]
        try:
            await asyncio.wait([running, replacing], return_when=asyncio.FIRST_COMPLETED)
            if running.done():
                running.result()
            self._fallback = self._fallback or agent.config
            return replacing.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _announce(self, agent: Agent) -> NoReturn:
        file = agent.config.file
        well = f"{agent.scheme.host} runs {file.scheme} on {agent.datapath.place}"
        deadline_s = time.monotonic() + START_S
        while not agent.ready.is_set():
            started = ["READY=1"] if time.monotonic() >= deadline_s else []
            systemd.notify(*started, f"STATUS={agent.trouble}")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(STATUS_S):
                    await agent.ready.wait()
        self._fallback = None
        systemd.notify("READY=1", f"STATUS={well}")
        if agent.counters["reloads"]:
            gc.collect()  # the replaced agent's parts refer to each other, and hold eBPF maps open
        while True:
            told = agent.trouble
            await asyncio.sleep(STATUS_S)
            if agent.trouble != told:
                systemd.notify(f"STATUS={agent.trouble or well}")

    async def _await_successor(self, agent: Agent) -> Agent:
        while True:
            await self._reload.wait()
            self._reload.clear()
            agent.counters["reloads"] += 1
            try:
                successor = await self._prepare()
            except TpmError as error:
                _refuse_reload(agent, error)
            else:
                log.info("reloading %s", self._file)
                return successor


def _refuse_reload(agent: Agent, error: TpmError) -> None:
    agent.counters["reloads_refused"] += 1
    log.error("keeping the old configuration: %s", error)

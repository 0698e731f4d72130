"""tpm-agent's entry point: arguments, signals, and reloading."""

import argparse
import asyncio
import logging
import os
import signal
import sys
from importlib.metadata import version
from pathlib import Path

from tpm.edge import control, reports, systemd
from tpm.edge.agent import Agent
from tpm.edge.config import DEFAULT_FILE, load_config
from tpm.errors import SetupError, TpmError

log = logging.getLogger(__name__)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="tpm-agent", description="Steer this host's tenants' flows from Open vSwitch."
    )
    parser.add_argument(
        "-c",
        "--config",
        type=Path,
        default=DEFAULT_FILE,
        metavar="FILE",
        help="default: %(default)s",
    )
    parser.add_argument(
        "--check", action="store_true", help="validate the file, and change nothing"
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('tpm-agent')}")
    arguments = parser.parse_args()
    logging.getLogger().addHandler(systemd.log_handler())
    try:
        if arguments.check:
            file = Agent(load_config(arguments.config)).config.file
            print(f"{arguments.config} is valid: {file.host} runs {file.scheme}")
        else:
            asyncio.run(_serve(arguments.config))
    except TpmError as error:
        print(f"tpm-agent: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except (KeyboardInterrupt, asyncio.CancelledError):
        pass


async def _serve(file: Path) -> None:
    """Run an agent; on SIGHUP, put one with the new configuration in its place."""
    loop, this_task, reload = asyncio.get_running_loop(), asyncio.current_task(), asyncio.Event()
    assert this_task
    loop.add_signal_handler(signal.SIGTERM, this_task.cancel)
    loop.add_signal_handler(signal.SIGHUP, reload.set)
    watchdog = asyncio.create_task(systemd.feed_watchdog())
    try:
        agent = await _prepare(file)
        while True:
            logging.getLogger("tpm").setLevel(agent.config.file.log_level.upper())
            async with control.serve(agent.config.file.control_socket, reports.commands(agent)):
                agent = await _run_until_replaced(agent, file, reload)
    finally:
        watchdog.cancel()
        systemd.notify("STOPPING=1")


async def _prepare(file: Path) -> Agent:
    agent = Agent(await asyncio.to_thread(load_config, file))
    directory = agent.config.file.bridge.run_directory
    if not os.access(directory, os.F_OK):
        raise SetupError(
            f"there is no {directory}: install and start Open vSwitch, or set bridge.run_directory"
        )
    if os.access(directory / "db.sock", os.F_OK) and not os.access(directory / "db.sock", os.W_OK):
        raise SetupError(f"{directory}/db.sock is closed to this user; run tpm-agent as root")
    await agent.check()
    return agent


async def _run_until_replaced(agent: Agent, file: Path, reload: asyncio.Event) -> Agent:
    running = asyncio.create_task(agent.run())
    announcing = asyncio.create_task(_announce(agent))
    replacing = asyncio.create_task(_await_successor(file, reload))
    tasks = [running, announcing, replacing]
    try:
        await asyncio.wait([running, replacing], return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()
        return replacing.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _announce(agent: Agent) -> None:
    await agent.ready.wait()
    file = agent.config.file
    systemd.notify("READY=1", f"STATUS={file.host} runs {file.scheme} on {file.bridge.name}")


async def _await_successor(file: Path, reload: asyncio.Event) -> Agent:
    while True:
        await reload.wait()
        reload.clear()
        systemd.notify_reloading()
        try:
            successor = await _prepare(file)
        except TpmError as error:
            log.error("keeping the old configuration: %s", error)
            systemd.notify("READY=1", f"STATUS=kept the old configuration: {error}")
        else:
            log.info("reloaded %s", file)
            return successor

"""tpm-agent's entry point: its arguments, and the one place where an error becomes a status."""

import argparse
import asyncio
import contextlib
import logging
import os
import signal
import sys
from importlib.metadata import version
from pathlib import Path

from tpm.edge.daemon import systemd
from tpm.errors import SetupError, TpmError


def main() -> None:
    # Loading the libraries takes a second, in which a reload must not end the agent.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    logging.getLogger().addHandler(systemd.log_handler())
    try:
        with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
            _run(make_parser().parse_args())
    except TpmError as error:
        print(f"tpm-agent: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


def make_parser() -> argparse.ArgumentParser:
    from tpm.edge.daemon.config import DEFAULT_FILE, FILE_VARIABLE

    parser = argparse.ArgumentParser(
        prog="tpm-agent",
        description="Steer this host's flows onto paths that are free and sound.",
        epilog="Example: tpm-agent --config agent.toml --check",
    )
    parser.add_argument(
        "-c",
        "--config",
        type=Path,
        default=os.environ.get(FILE_VARIABLE, DEFAULT_FILE),
        metavar="FILE",
        help="default: %(default)s",
    )
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--check", action="store_true", help="validate the file, and change nothing"
    )
    instead.add_argument(
        "--remove", action="store_true", help="undo what a stopped agent did to this host"
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('tpm-agent')}")
    return parser


def _run(arguments: argparse.Namespace) -> None:
    from tpm.edge.agent import Agent
    from tpm.edge.daemon.config import load_config
    from tpm.edge.daemon.service import Service

    if arguments.check:
        agent = Agent(load_config(arguments.config))
        print(f"{arguments.config} is valid: {agent.scheme.host} runs {agent.config.file.scheme}")
    elif arguments.remove:
        undone = _remove(arguments.config)
        print(*undone or ["there was nothing to remove"], sep="\n")
    else:
        asyncio.run(Service(arguments.config).run())


def _remove(path: Path) -> list[str]:
    from tpm.edge.bridge import removal
    from tpm.edge.daemon import control
    from tpm.edge.daemon.config import OverlayFile, read_config_file
    from tpm.edge.overlay import attach

    file = read_config_file(path)
    try:
        control.ask(file.control_socket, "status")
    except SetupError:
        return asyncio.run(
            attach.remove() if isinstance(file, OverlayFile) else removal.remove(file)
        )
    raise SetupError("the agent would put it all back; first run `systemctl stop tpm-agent`")

"""Listening for switches, and running until told to stop."""

import asyncio
import contextlib
import ipaddress
import logging
import signal
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from tpm.edge.daemon import control, systemd
from tpm.errors import InputError, SetupError
from tpm.manager.controller import status
from tpm.manager.controller.controller import Controller
from tpm.manager.controller.network import datapath_ids
from tpm.manager.controller.sessions import SwitchHandler
from tpm.manager.controller.settings import OPENFLOW_PORT
from tpm.tls import identify, trust
from tpm.topology import Topology, dump_topology, load_topology
from tpm.workload.demands import Demand, read_demands

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Listener:
    address: str
    port: int
    tls: ssl.SSLContext | None

    @classmethod
    def parse(cls, text: str, tls: ssl.SSLContext | None, *, allow_plaintext: bool) -> Self:
        address, _, port = text.rpartition(":")
        if not address or text.endswith("]"):
            address, port = text, str(OPENFLOW_PORT)
        try:
            ip = ipaddress.ip_address(address.strip("[]"))
        except ValueError:
            ip = None
        if ip is None or not (port.isdecimal() and 0 < int(port) < 65536):
            raise InputError(f"write --listen like 127.0.0.1:6653 or [::1]:6653, not {text!r}")
        if not (ip.is_loopback or tls or allow_plaintext):
            raise InputError(
                f"whoever reaches {text} could pose as a switch; "
                "give --certificate, --private-key and --ca, or else --plaintext"
            )
        return cls(str(ip), int(port), tls)


def tls_context(certificate: Path, private_key: Path, authority: Path) -> ssl.SSLContext:
    """Only switches with a certificate from this authority get in."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    trust(context, authority)
    identify(context, certificate, private_key)
    return context


@dataclass(frozen=True)
class Files:
    """What the operator says of the network. Both are read again on SIGHUP."""

    topology: str | None
    demands: Path | None

    def read(self) -> tuple[Topology | None, list[Demand]]:
        if self.topology is None:
            if self.demands:
                raise InputError("demands name sites, so they need --topology", self.demands)
            return None, []
        topology = load_topology(self.topology)
        if len(set(datapath_ids(topology).values())) < len(topology.switches):
            raise InputError("two switches have the same datapath_id", topology.name)
        return topology, read_demands(self.demands, topology) if self.demands else []


async def serve(controller: Controller, files: Files, listener: Listener, socket: Path) -> None:
    """Stopping leaves the switches' rules as they are."""
    commands: dict[str, Callable[[], object]] = {
        "status": partial(status.status, controller),
        "routes": partial(status.routes, controller),
        "topology": lambda: dump_topology(controller.network.whole()),
    }
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, _reload, controller, files)
    async with control.serve(socket, commands, "controller"):
        with contextlib.closing(await _listen(controller, listener)):
            log.info("listening for switches at %s port %d", listener.address, listener.port)
            systemd.notify("READY=1")
            async with asyncio.TaskGroup() as tasks:
                jobs = [tasks.create_task(j) for j in (controller.run(), systemd.feed_watchdog())]
                await stop.wait()
                for job in jobs:
                    job.cancel()


async def _listen(controller: Controller, listener: Listener) -> asyncio.Server:
    async def visit(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Before Python 3.13, asyncio logs a handler that shutdown cancels as if it had crashed.
        with contextlib.suppress(asyncio.CancelledError):
            await SwitchHandler(controller, reader, writer).run()

    try:
        return await asyncio.start_server(visit, listener.address, listener.port, ssl=listener.tls)
    except OSError as error:
        raise SetupError(f"cannot listen for switches: {error.strerror}") from None


def _reload(controller: Controller, files: Files) -> None:
    discovery = controller.network.discovery
    try:
        topology, demands = files.read()
        names = datapath_ids(topology) if topology else controller.network.datapath_ids
        if not controller.network.datapath_ids.items() <= names.items():
            raise InputError(
                "renaming or removing a connected switch needs a restart", files.topology
            )
    except InputError as error:
        log.error("not reloaded: %s", error)
        return
    discovery.expected = topology
    controller.declare(demands)
    log.info("reloaded")

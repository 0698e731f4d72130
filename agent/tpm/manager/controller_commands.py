"""tpm-manager control, and the commands that question a running controller."""

import asyncio
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from tpm.edge.daemon.control import ask
from tpm.errors import InputError
from tpm.manager.controller.settings import OPENFLOW_PORT, SOCKET_VARIABLE, ControllerSettings
from tpm.manager.options import JsonOption, RateOption
from tpm.schemes.controller.routing.registry import ROUTERS, create_router
from tpm.schemes.registry import SchemeChoice
from tpm.units import format_rate, parse_rate

DEFAULT_SOCKET = Path("/run/tpm-manager/control.sock")

SocketOption = Annotated[
    Path, typer.Option(envvar=SOCKET_VARIABLE, help="The controller's control socket.")
]


def control(
    scheme: Annotated[
        str, typer.Option(help=f"One of {', '.join(ROUTERS)}, with any :KEY=VALUE settings.")
    ] = "reroute",
    listen: Annotated[
        str, typer.Option(help="Where switches connect.")
    ] = f"127.0.0.1:{OPENFLOW_PORT}",
    topology: Annotated[
        str | None, typer.Option(help="Names and rates. No other switch or link is then used.")
    ] = None,
    demands: Annotated[Path | None, typer.Option(help="For dfsm: pairs, rates and bounds.")] = None,
    rate: RateOption = None,
    certificate: Annotated[Path | None, typer.Option(help="The controller's, for TLS.")] = None,
    private_key: Annotated[Path | None, typer.Option(help="Of that certificate.")] = None,
    ca: Annotated[Path | None, typer.Option(help="What signs the switches' certificates.")] = None,
    plaintext: Annotated[
        bool, typer.Option("--plaintext", help="Listen beyond loopback without TLS.")
    ] = False,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A timer or limit.")
    ] = None,
    socket: SocketOption = DEFAULT_SOCKET,
    seed: Annotated[
        int | None, typer.Option(help="Seeds the random choices, to repeat a run.")
    ] = None,
) -> None:
    """Be the OpenFlow controller of the switches that connect."""
    # Scapy and NetworkX take a second to load, which the other commands need not wait for.
    from tpm.manager.controller import server
    from tpm.manager.controller.controller import Controller

    router = create_router(scheme, seed)
    choice = SchemeChoice.split(":".join(["controller", *(overrides or [])]))
    settings = choice.fill(ControllerSettings, {"rate_bps": parse_rate(rate) if rate else None})
    tls = None
    if certificate and private_key and ca:
        tls = server.tls_context(certificate, private_key, ca)
    elif certificate or private_key or ca:
        raise InputError("TLS needs all of --certificate, --private-key and --ca")
    listener = server.Listener.parse(listen, tls, allow_plaintext=plaintext)
    files = server.Files(topology, demands)
    expected, declared = files.read()
    controller = Controller(router, settings, expected)
    controller.declare(declared)
    asyncio.run(server.serve(controller, files, listener, socket))


def status(socket: SocketOption = DEFAULT_SOCKET, as_json: JsonOption = False) -> None:
    """List the controller's switches, links and hosts."""
    found = _ask(socket, "status")
    if as_json:
        print(json.dumps(found, indent=2))
        return
    for switch in found["switches"]:
        state = "connected" if switch["connected"] else "disconnected"
        print(f"switch {switch['name']}: datapath id {switch['datapath_id']:#x}, {state}")
    for link in found["links"]:
        loads = " and ".join(format_rate(load_bps or 0) for load_bps in link["loads_bps"])
        ends = "{a} port {a_port} - {b} port {b_port}".format(**link)
        print(f"link {ends}: carries {loads} of {format_rate(link['rate_bps'])}")
    for host in found["hosts"]:
        print("host {mac}: at {switch} port {port}".format(**host), *host["addresses"], sep=", ")


def routes(socket: SocketOption = DEFAULT_SOCKET, as_json: JsonOption = False) -> None:
    """List the routes that the controller has installed."""
    found = _ask(socket, "routes")
    if as_json:
        print(json.dumps({"routes": found}, indent=2))
        return
    titles = {
        "default": "anywhere to {destination}",
        "pair": "{source} to {destination}",
        "flow": "{source_ip} port {source_port} to {destination_ip} port {destination_port}",
    }
    for route in found:
        hops = (
            f"{hop['at']} > {hop['to']}" + (f" ({hop['share']:.0%})" if hop["share"] < 1 else "")
            for hop in route["hops"]
        )
        print(f"{titles[route['kind']].format(**route)}: {', '.join(hops)}")


def topology(socket: SocketOption = DEFAULT_SOCKET) -> None:
    """Print the network that the controller has found, as a topology file."""
    print(_ask(socket, "topology"), end="")


def _ask(socket: Path, command: str) -> Any:
    return ask(socket, command, server="controller")

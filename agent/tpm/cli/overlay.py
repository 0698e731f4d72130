"""`tpmctl fabric`, and `tpmctl probe` of an overlay's peer: questions to this host's agent."""

import ipaddress
import os
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from tpm.cli.agent import SocketOption
from tpm.cli.options import JsonOption
from tpm.cli.output import print_json, print_table, stdout
from tpm.edge.daemon.control import DEFAULT_SOCKET, SOCKET_VARIABLE, ask
from tpm.errors import InputError, SetupError
from tpm.report.fabric_page import LINK_HEADINGS, link_rows, write_fabric_page

_LEAST_PROBES = 10
_PORTS_SHOWN = 3


def fabric(
    page: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it in a self-contained HTML page.")
    ] = None,
    socket: SocketOption = DEFAULT_SOCKET,
    as_json: JsonOption = False,
) -> None:
    """Show the routed fabric as this host has discovered it: each link's elephants and health."""
    _require_overlay(socket)
    report = ask(socket, "fabric")
    if page:
        write_fabric_page(report, page)
    if as_json:
        print_json(report)
    elif not report["links"]:
        stdout.print("No path has been traced yet. Send to a peer, or run `tpmctl probe PEER`.")
    elif page:
        stdout.print(f"wrote {page}")
    else:
        print_table(LINK_HEADINGS, link_rows(report["links"]))


def is_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def agent_socket(lab_host: str | None, config: Path | None, lab: str) -> Path:
    if lab_host:
        from tpm.lab.hosts import Host
        from tpm.lab.lab import Lab

        return Host(Lab.open(lab), lab_host).control_socket
    if config:
        from tpm.edge.daemon.config import read_config_file

        return read_config_file(config).control_socket
    return Path(os.environ.get(SOCKET_VARIABLE, DEFAULT_SOCKET))


def probe_peer(socket: Path, peer: str, count: int, as_json: bool) -> int:
    """Print each distinct path to a peer, and return the exit status: 1 if anything was lost."""
    if not count:
        raise InputError(
            "give --count a number of probes; an overlay's peer is not probed for ever"
        )
    _require_overlay(socket)
    count = count if count > 1 else _LEAST_PROBES
    probe = partial(ask, socket, "probe", peer=peer, count=count)
    if (report := probe())["progress"] == "tracing":
        print(f"tracing the paths to {peer}, as fast as the routers answer", file=sys.stderr)
    while report["progress"] == "tracing":
        report = probe()
    is_silent = report["progress"] == "opaque" and not report["has_agent"]
    paths = report["paths"]
    if as_json:
        print_json(report)
    elif is_silent:
        stdout.print(f"Neither {peer} nor any router on the way to it answers.")
    else:
        print_table(["hops", "uplink", "ports", "loss", "round trip", "queue"], map(_row, paths))
        if report["progress"] == "opaque":
            stdout.print("No router answers traceroute, so these ports may share paths.")
        if not report["has_agent"]:
            stdout.print(
                f"Loss and delay are unknown: {peer} does not answer, and may have no agent."
            )
    return int(is_silent or any(path["loss"] or path["carries_large"] is False for path in paths))


def _require_overlay(socket: Path) -> None:
    if ask(socket, "status").get("datapath") != "overlay":
        raise SetupError("this agent has a topology file and discovers nothing; see `tpmctl paths`")


def _row(path: dict[str, Any]) -> list[str | None]:
    ports = [
        *map(str, path["ports"][:_PORTS_SHOWN]),
        *["..."] * (len(path["ports"]) > _PORTS_SHOWN),
    ]
    loss = None if path["loss"] is None else f"{path['loss']:.0%}"
    delays_s = path["round_trip_s"], path["extra_delay_s"]
    return [
        " > ".join(hop or "*" for hop in path["hops"]) or None,
        path["uplink"],
        " ".join(ports),
        "all large packets" if path["carries_large"] is False else loss,
        *(None if delay_s is None else f"{1000 * delay_s:.2f} ms" for delay_s in delays_s),
    ]

"""`tpmctl status`, `flows` and `paths`: questions to the agent of this host."""

from pathlib import Path
from textwrap import fill
from typing import Annotated, Any

import typer
from rich.table import Table

from tpm.cli.options import JsonOption
from tpm.cli.output import make_table, print_json, print_table, stdout
from tpm.edge.daemon.control import DEFAULT_SOCKET, SOCKET_VARIABLE, ask
from tpm.units import format_rate

SocketOption = Annotated[
    Path, typer.Option("--socket", envvar=SOCKET_VARIABLE, help="The agent's control socket.")
]


def status(socket: SocketOption = DEFAULT_SOCKET, as_json: JsonOption = False) -> None:
    """Show the state of this host's agent."""
    report = ask(socket, "status")
    if as_json:
        print_json(report)
        return
    report["collisions"] = [
        f"{_flow_name(each)} on {each['link']}" for each in report.get("collisions", ())
    ]
    report["tenants"] = [
        tenant["name"] + (f" (VLAN {tenant['vlan']})" if tenant["vlan"] else "")
        for tenant in report.get("tenants", ())
    ]
    failed = report.pop("failed_links", [])
    width = max(map(len, report)) + 2
    for key, value in report.items():
        if value not in (None, [], {}):
            line = f"{key.replace('_', ' '):{width}}{_text(value)}"
            stdout.print(fill(line, min(stdout.width, 100), subsequent_indent=" " * width))
    if failed:
        stdout.print()
        keys = ["state", "fault", "loss", "finder", "age_s"]
        print_table(
            ["failed link", "state", "fault", "loss", "found by", "for seconds"],
            (
                [f"{link['a']} - {link['b']}", *(_text(link.get(key)) for key in keys)]
                for link in failed
            ),
        )


def flows(
    elephants: Annotated[
        bool, typer.Option("--elephants", help="List only the elephant flows.")
    ] = False,
    socket: SocketOption = DEFAULT_SOCKET,
    as_json: JsonOption = False,
) -> None:
    """List the flows that leave this host, and their paths."""
    report = ask(socket, "flows", elephants_only=elephants)
    if as_json:
        print_json(report)
    else:
        stdout.print(flow_table(report["flows"]))


def flow_table(listed: list[dict[str, Any]]) -> Table:
    network = "vni" if listed and "vni" in listed[0] else "vlan"
    return make_table(
        ["flow", network.upper(), "bytes", "rate", "elephant", "moves", "path"],
        (
            [
                _flow_name(flow),
                flow[network] or None,
                f"{flow['bytes']:,}",
                format_rate(flow["rate_bps"]),
                _text(flow["elephant"]),
                flow["moves"],
                " > ".join(flow["path"]),
            ]
            for flow in listed
        ),
    )


def paths(
    destination: Annotated[
        str | None,
        typer.Argument(metavar="[HOST]", help="A host, a ToR or a peer. Default: all in use."),
    ] = None,
    socket: SocketOption = DEFAULT_SOCKET,
    as_json: JsonOption = False,
) -> None:
    """List this host's paths, and what its scheme knows of them."""
    report = ask(socket, "paths", destination=destination)
    if as_json:
        print_json(report)
    else:
        stdout.print(path_table(report["paths"]))


def path_table(listed: list[dict[str, Any]]) -> Table:
    rows = [row | {"path": " > ".join(row["path"])} for row in listed]
    keys = list(dict.fromkeys(key for row in rows for key in row if key != "tor"))
    return make_table(
        [key.replace("_", " ") for key in keys],
        ([_text(row.get(key)) for key in keys] for row in rows),
    )


def _flow_name(flow: dict[str, Any]) -> str:
    return f"{flow['protocol']} {_endpoint(flow, 'src')} > {_endpoint(flow, 'dst')}"


def _endpoint(flow: dict[str, Any], end: str) -> str:
    address, port = str(flow[end]), flow[f"{end}_port"]
    if port is None:
        return address
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def _text(value: Any) -> str:
    match value:
        case None:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.0f}" if value >= 1000 else f"{value:.3g}"
        case dict():
            return " ".join(f"{key}={_text(item)}" for key, item in value.items())
        case list():
            return ", ".join(map(_text, value))
    return str(value)

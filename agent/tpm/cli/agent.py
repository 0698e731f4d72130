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

_PROGRESS = {"waiting": "not traced yet", "tracing": "being traced", "opaque": "untraceable"}

SocketOption = Annotated[
    Path, typer.Option("--socket", envvar=SOCKET_VARIABLE, help="The agent's control socket.")
]


def status(socket: SocketOption = DEFAULT_SOCKET, as_json: JsonOption = False) -> None:
    """Show the state of this host's agent."""
    report = ask(socket, "status")
    if as_json:
        print_json(report)
        return
    if report.get("datapath") == "overlay":
        report = _overlay_lines(report)
    report["tenants"] = [
        tenant["name"] + (f" (VLAN {tenant['vlan']})" if tenant["vlan"] else "")
        for tenant in report.get("tenants", ())
    ]
    failed = report.pop("failed_links", [])
    width = max(map(len, report)) + 2
    for key, value in sorted(report.items(), key=lambda item: item[0] in ("settings", "counters")):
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


def describe_mode(status: dict[str, Any]) -> str:
    return ", because ".join(filter(None, [status["mode"], status["mode_reason"]]))


def _overlay_lines(status: dict[str, Any]) -> dict[str, Any]:
    """The agent follows only elephants there, so its count of flows says nothing more."""
    lines = {k: v for k, v in status.items() if k not in ("flows", "mode_reason", "rate_bps")}
    if broker := status.get("broker"):
        lines["broker"] = broker["trouble"] or f"connected to {broker['address']}"
    return lines | {
        "mode": describe_mode(status),
        "uplinks": f"{_text(status['uplinks'])} at {format_rate(status['rate_bps'])}",
        "peers": [f"{n} {_PROGRESS.get(k, k)}" for k, n in status["peers"].items()] or "none yet",
        "collisions": [
            f"{_flow_name(each)} shares the link {each['a']} > {each['b']}"
            for each in status.get("collisions", ())
        ],
    }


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
                _flow_path(flow),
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
    elif report["paths"]:
        stdout.print(path_table(report["paths"]))
    else:
        stdout.print("No path is in use.")


def path_table(listed: list[dict[str, Any]]) -> Table:
    rows = [dict(_path_cell(*item) for item in row.items()) for row in listed]
    keys = list(dict.fromkeys(key for row in rows for key in row if key != "tor"))
    return make_table(
        [key.replace("_", " ") for key in keys],
        ([_text(row.get(key)) for key in keys] for row in rows),
    )


def _path_cell(key: str, value: Any) -> tuple[str, Any]:
    if key == "round_trip_s":
        return "round_trip", None if value is None else f"{1000 * value:.2f} ms"
    return key, " > ".join(value) if key == "path" else value


def _flow_path(flow: dict[str, Any]) -> str:
    """A tunnel's own source port takes a path that the agent has not traced."""
    is_untraced = "vni" in flow and len(flow["path"]) == 2
    return (" > ... > " if is_untraced else " > ").join(flow["path"])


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

"""tpmctl top: this host's elephants, their paths and the load on those, live."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Group, RenderableType
from rich.live import Live

from tpm.cli.agent import SocketOption, describe_mode, flow_table, path_table
from tpm.cli.options import JsonOption
from tpm.cli.output import print_json, stdout
from tpm.edge.daemon.control import DEFAULT_SOCKET, ask
from tpm.errors import InputError, SetupError
from tpm.units import format_rate

_OTHER_LINES = 11  # of the summary, the gaps and the tables' headings


def top(
    interval: Annotated[
        float, typer.Option(min=0.1, max=3600, help="Seconds between updates.")
    ] = 1,
    once: Annotated[bool, typer.Option("--once", help="Print once and exit.")] = False,
    socket: SocketOption = DEFAULT_SOCKET,
    as_json: JsonOption = False,
) -> None:
    """Watch this host's elephants, their paths and the load on those. Ctrl-C ends it."""
    if math.isnan(interval):
        raise InputError("--interval takes a number of seconds")
    seen = _snapshot(socket)
    if as_json:
        print_json(seen)
    elif once or not stdout.is_terminal:
        stdout.print(Group(*_view(seen, None)))
    else:
        with contextlib.suppress(KeyboardInterrupt):
            _watch(socket, interval)


def _watch(socket: Path, interval_s: float) -> None:
    with Live(console=stdout, screen=True, auto_refresh=False) as screen:
        while True:
            try:
                rows = max(1, (stdout.height - _OTHER_LINES) // 2)
                screen.update(Group(*_view(_snapshot(socket), rows)), refresh=True)
            except SetupError as error:  # the agent may be restarting
                screen.update(str(error), refresh=True)
            time.sleep(interval_s)


def _snapshot(socket: Path) -> dict[str, Any]:
    """The fastest elephants come first, and so do the paths that they load most."""
    status = ask(socket, "status")
    elephants = ask(socket, "flows", elephants_only=True)["flows"]
    elephants.sort(key=lambda flow: -flow["rate_bps"])
    rates_bps: Counter[object] = Counter()
    for flow in elephants:
        rates_bps[_way(flow, last_port=True)] += flow["rate_bps"]
    paths = ask(socket, "paths")["paths"] if status["flows"] else []
    for path in paths:
        path["elephants_bps"] = rates_bps[_way(path)]
    paths.sort(key=lambda path: -path["elephants_bps"])
    return {"status": status, "elephants": elephants, "paths": paths}


def _way(row: dict[str, Any], last_port: bool = False) -> object:
    """What a flow's row and its path's have in common. A flow's port address has one more port."""
    if "port_address" not in row:
        return row["path"][-1], row["port"]
    return tuple(row["port_address"][: -1 if last_port else None])


def _view(seen: dict[str, Any], rows: int | None) -> Iterator[RenderableType]:
    status, elephants = seen["status"], seen["elephants"]
    total = format_rate(sum(flow["rate_bps"] for flow in elephants))
    yield f"{status['host']} runs {status['scheme']}: {status['trouble'] or 'ready'}"
    if "mode" in status:
        yield f"mode: {describe_mode(status)}"
    flows = "" if "mode" in status else f"flows {status['flows']}, "
    yield (
        f"{flows}elephants {len(elephants)} at {total}, "
        f"moves {status['counters'].get('moves', 0)}, "
        f"failed links {len(status.get('failed_links', ()))}"
    )
    if elephants:
        yield from ("", flow_table(elephants[:rows]))
    if seen["paths"]:
        yield from ("", path_table([_shown(path) for path in seen["paths"][:rows]]))


def _shown(path: dict[str, Any]) -> dict[str, Any]:
    hidden = "port_address", "offered", "elephants_bps"
    known = {key: value for key, value in path.items() if key not in hidden}
    return {"path": path["path"], "our elephants": format_rate(path["elephants_bps"])} | known

"""tpmctl probe: send probes to a host, or a query to a switch, and show what each hop said."""

import itertools
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path as File
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from tpm.cli.decode import describe_hop
from tpm.cli.lab import NameOption
from tpm.cli.options import JsonOption
from tpm.cli.origin import Origin, find_origin
from tpm.cli.output import print_json
from tpm.errors import InputError, unknown
from tpm.switches.namespace import call_in
from tpm.topology import Path, shortest_paths
from tpm.wire.format import MAX_RECORDS, Locator, SignalKind

if TYPE_CHECKING:
    from tpm.wire import Template
    from tpm.wire.prober import Echo

MAX_PATHS = 64


class _Request(NamedTuple):
    number: int
    path: Path
    template: "Template"
    switches: tuple[str, ...]
    """Those that should stamp it, one for each record."""


def probe(
    target: Annotated[
        str, typer.Argument(metavar="HOST", help="A host to probe, or a switch to query.")
    ],
    path: Annotated[
        str | None,
        typer.Option(
            metavar="N|all",
            help="Which shortest path, from 0. Default: all to a host, and 0 to a switch.",
        ),
    ] = None,
    count: Annotated[int, typer.Option(min=0, help="Rounds to send; 0 goes on until Ctrl-C.")] = 1,
    interval: Annotated[float, typer.Option(min=0, max=3600, help="Seconds between rounds.")] = 1.0,
    timeout: Annotated[float, typer.Option(min=0.001, max=3600, help="Seconds to wait.")] = 1.0,
    pcap: Annotated[File | None, typer.Option(help="Write requests and replies here.")] = None,
    sender: Annotated[
        str | None,
        typer.Option("--from", help="The host that sends: one of the lab's, or of --topology."),
    ] = None,
    config: Annotated[File | None, typer.Option(help="The agent's configuration file.")] = None,
    name: NameOption = "lab",
    topology: Annotated[str | None, typer.Option(help="Where there is no agent or lab.")] = None,
    interface: Annotated[str | None, typer.Option(help="The one cabled to the ToR.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Probe the paths to a host, or query a switch. Exits with 1 if anything was lost."""
    # Scapy takes a second to import, which tpmctl's other commands should not pay.
    from tpm.wire.capture import CaptureWriter
    from tpm.wire.prober import Prober

    if math.isnan(interval + timeout):
        raise InputError("--interval and --timeout take numbers of seconds")
    origin = find_origin(sender, config, topology, interface, name)
    requests = [
        each for chosen in _paths(origin, target, path) for each in _requests(origin, *chosen)
    ]
    templates = [request.template for request in requests]
    results: list[dict[str, Any]] = []
    sent = lost = 0
    with ExitStack() as stack:
        prober = stack.enter_context(call_in(origin.namespace, lambda: Prober(origin.interface)))
        note = stack.enter_context(CaptureWriter(pcap)).write if pcap else lambda *_: None
        try:
            for round_ in range(count) if count else itertools.count():
                time.sleep(interval if round_ else 0)
                echoes = prober.exchange(templates, timeout, note)
                sent, lost = sent + len(echoes), lost + echoes.count(None)
                for request, echo in zip(requests, echoes, strict=True):
                    if as_json:
                        results.append({"round": round_} | _as_json(origin, request, echo))
                    else:
                        print(*_as_lines(origin, request, echo), sep="\n", flush=True)
        except KeyboardInterrupt:
            pass
    if as_json:
        print_json(
            {"from": origin.host, "to": target, "sent": sent, "lost": lost, "probes": results}
        )
    else:
        print(f"{sent} sent, {lost} lost")
    raise typer.Exit(1 if lost else 0)


def _paths(origin: Origin, target: str, choice: str | None) -> list[tuple[int, Path]]:
    topology = origin.topology
    if target not in topology:
        raise InputError(unknown("host or switch", target, topology.hosts + topology.switches))
    if target == origin.host:
        tor = topology.tor_of(target)
        raise InputError(f"{target} is the sender; name another host, or query its ToR {tor}")
    shortest = shortest_paths(topology, origin.host)
    count = shortest.count(target)
    choice = choice or ("all" if topology.is_host(target) else "0")
    if choice == "all":  # of very many, an even spread
        taken = min(count, MAX_PATHS)
        indices = [step * count // taken for step in range(taken)]
    elif choice.isdecimal() and int(choice) < count:
        indices = [int(choice)]
    else:
        raise InputError(f"--path is 'all' or from 0 to {count - 1} for {target}, not {choice!r}")
    return [(index, shortest.nth(target, index)) for index in indices]


def _requests(origin: Origin, index: int, path: Path) -> Iterator[_Request]:
    """Go to the last switch, ask it for the host's port or for all of its ports, and go back."""
    from tpm.wire import Template, query

    topology = origin.topology
    if topology.is_host(path.end):
        kind, ports, there = (
            SignalKind.PROBE,
            path.ports[-1:],
            Path(path.nodes[:-1], path.ports[:-1]),
        )
    else:
        kind, ports, there = SignalKind.QUERY, tuple(topology.peers(path.end)), path
    back = there.reversed(topology)
    room = MAX_RECORDS - len(there.ports[1:]) - len(back.ports)
    if room < 1:
        raise InputError(f"{path.end} is too far away for a probe's {MAX_RECORDS} records")
    mac = Locator.of(topology, origin.host).mac
    for start in range(0, len(ports), room):
        asked = ports[start : start + room]
        packet = query(
            mac, there.ports[1:], asked, back.ports, kind=kind, path_index=index & 0xFFFF
        )
        switches = (*there.nodes[1:-1], *[there.end] * len(asked), *back.nodes[:-1])
        yield _Request(index, path, Template(packet), switches)


def _as_json(origin: Origin, request: _Request, echo: "Echo | None") -> dict[str, Any]:
    from tpm.wire.explain import explain

    return {
        "index": request.number,
        "path": request.path.nodes,
        "port_address": request.path.ports,
        "round_trip_s": echo and echo.round_trip_s,
        "hops": list(map(asdict, explain(echo.frame, origin.topology).hops if echo else ())),
    }


def _as_lines(origin: Origin, request: _Request, echo: "Echo | None") -> Iterator[str]:
    from tpm.wire.explain import explain

    outcome = f"round trip {echo.round_trip_s * 1000:.2f} ms" if echo else "no reply"
    yield f"path {request.number}: {request.path}: {outcome}"
    hops = explain(echo.frame, origin.topology).hops if echo else ()
    for hop, expected in zip(hops, request.switches, strict=False):
        surprise = "" if hop.switch == expected else f" (the topology has {expected} here)"
        yield f"    {describe_hop(hop)}{surprise}"

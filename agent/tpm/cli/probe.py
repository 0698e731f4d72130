"""tpmctl probe: send probes to a host, or a query to a switch, and show what each hop said."""

import itertools
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tpm.cli.decode import describe_hop
from tpm.cli.lab import NameOption
from tpm.cli.options import JsonOption
from tpm.cli.origin import Origin, find_origin
from tpm.cli.output import print_json
from tpm.cli.overlay import agent_socket, is_address, probe_peer
from tpm.errors import InputError
from tpm.switches.namespace import call_in

if TYPE_CHECKING:
    from tpm.wire.prober import ReturnedFrame
    from tpm.wire.requests import ProbeRequest


def probe(
    target: Annotated[
        str,
        typer.Argument(
            metavar="HOST",
            help="A host to probe or a switch to query; under an overlay, a peer's address.",
        ),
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
    timeout: Annotated[
        float, typer.Option(min=0.001, max=3600, help="Seconds to wait for replies.")
    ] = 1.0,
    pcap: Annotated[Path | None, typer.Option(help="Write requests and replies here.")] = None,
    sender: Annotated[
        str | None,
        typer.Option("--from", help="The host that sends: one of the lab's, or of --topology."),
    ] = None,
    config: Annotated[Path | None, typer.Option(help="The agent's configuration file.")] = None,
    name: NameOption = "lab",
    topology: Annotated[
        str | None, typer.Option(help="Use this topology, where there is no agent or lab.")
    ] = None,
    interface: Annotated[
        str | None, typer.Option(help="The interface that is cabled to the ToR.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Probe the paths to a host, or query a switch. Exits with 1 if anything was lost."""
    if topology is None and is_address(target):
        if path or pcap or interface:
            raise InputError("--path, --pcap and --interface do not apply to an overlay's peer")
        raise typer.Exit(probe_peer(agent_socket(sender, config, name), target, count, as_json))
    # Scapy takes a second to import, which tpmctl's other commands should not pay.
    from tpm.wire.capture import CaptureWriter
    from tpm.wire.prober import Prober
    from tpm.wire.requests import build_requests

    if math.isnan(interval + timeout):
        raise InputError("--interval and --timeout take numbers of seconds")
    origin = find_origin(sender, config, topology, interface, name)
    requests = build_requests(origin.topology, origin.host, target, path)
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


def _as_json(
    origin: Origin, request: "ProbeRequest", echo: "ReturnedFrame | None"
) -> dict[str, Any]:
    from tpm.wire.explain import explain

    return {
        "index": request.number,
        "path": request.path.nodes,
        "port_address": request.path.ports,
        "round_trip_s": echo and echo.round_trip_s,
        "hops": list(map(asdict, explain(echo.frame, origin.topology).hops if echo else ())),
    }


def _as_lines(
    origin: Origin, request: "ProbeRequest", echo: "ReturnedFrame | None"
) -> Iterator[str]:
    from tpm.wire.explain import explain

    outcome = f"round trip {echo.round_trip_s * 1000:.2f} ms" if echo else "no reply"
    yield f"path {request.number}: {request.path}: {outcome}"
    hops = explain(echo.frame, origin.topology).hops if echo else ()
    for hop, expected in zip(hops, request.switches, strict=False):
        surprise = "" if hop.switch == expected else f" (the topology has {expected} here)"
        yield f"    {describe_hop(hop)}{surprise}"

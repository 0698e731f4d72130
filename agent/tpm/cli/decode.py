"""tpmctl decode: explain a capture frame by frame."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tpm.cli.options import JsonOption
from tpm.cli.output import print_json
from tpm.errors import InputError
from tpm.topology import Topology, load_topology
from tpm.units import format_rate

if TYPE_CHECKING:
    from tpm.wire.capture import Captured
    from tpm.wire.explanation import ExplainedHop, Explanation


def decode(
    file: Annotated[
        Path,
        typer.Argument(metavar="PCAP", help="pcap or pcapng, gzipped or not; - is standard input."),
    ],
    source: Annotated[
        str | None, typer.Option("--topology", help="Name hosts and switches from this topology.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Explain a capture frame by frame."""
    frames = _explained(file, None if source is None else load_topology(source))
    if as_json:
        _print_as_json(frames)
        return
    kinds = Counter[str]()
    start_s = None
    for number, (captured, said) in enumerate(frames, 1):
        kinds[said.kind] += 1
        start_s = captured.time_s if start_s is None else start_s
        time = "-" if captured.time_s is None else f"{captured.time_s - (start_s or 0):.6f}"
        cut = f" [{captured.missing_bytes} more bytes not captured]" * bool(captured.missing_bytes)
        print(f"{number} {time} {said.kind}: {said.summary}{cut}")
        for hop in said.hops:
            print(f"    {describe_hop(hop)}")
        sys.stdout.flush()  # the capture may be live
    print(f"{kinds.total()} frames" + "".join(f", {n} {kind}" for kind, n in kinds.most_common()))


def describe_hop(hop: "ExplainedHop") -> str:
    place = f"{hop.switch or '?'} port {hop.port}" + (f" to {hop.to}" if hop.to else "")
    if hop.elephants is None:
        state = "not stamped"
    elif hop.rate_bps is None:
        state = f"no rate configured, {hop.elephants} elephants"
    else:
        load = f"{hop.utilisation:.0%} of {format_rate(hop.rate_bps)}"
        state = f"{load}, queue {hop.queue_bytes} bytes, {hop.elephants} elephants"
    return f"{'asks ' if hop.asked else ''}{place}: {state}"


def _explained(file: Path, topology: Topology | None) -> Iterator[tuple["Captured", "Explanation"]]:
    # Scapy takes a second to import, which tpmctl's other commands should not pay.
    from tpm.wire.capture import ETHERNET, read_capture
    from tpm.wire.explain import explain
    from tpm.wire.explanation import Explanation

    for captured in read_capture(file):
        if captured.link_type == ETHERNET:
            yield captured, explain(captured.frame, topology)
        else:
            yield captured, Explanation("foreign", f"link type {captured.link_type}, not Ethernet")


def _print_as_json(frames: Iterable[tuple["Captured", "Explanation"]]) -> None:
    rows: list[dict[str, Any]] = []
    try:
        for captured, said in frames:
            row = {"time_s": captured.time_s, "kind": said.kind, "summary": said.summary}
            sizes = {"bytes": len(captured.frame), "missing_bytes": captured.missing_bytes}
            rows.append(row | sizes | said.fields | {"hops": list(map(asdict, said.hops))})
    except InputError:
        if rows:
            print_json({"frames": rows})
        raise
    print_json({"frames": rows})

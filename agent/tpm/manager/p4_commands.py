"""tpm-manager p4, and tpm-manager counters. gRPC is an extra, so it is imported on use."""

import asyncio
import json
from collections.abc import Mapping
from typing import Annotated

import typer

from tpm.errors import TpmError
from tpm.manager.options import JsonOption, RateOption, TopologyArgument
from tpm.switches.bmv2 import require_extra
from tpm.switches.settings import Tuning
from tpm.topology import load_topology
from tpm.units import parse_rate

_DEFAULT = Tuning()


def program(
    source: TopologyArgument,
    rate: RateOption = None,
    mtu: Annotated[int, typer.Option(help="The fabric's.")] = _DEFAULT.mtu,
    queue_bytes: Annotated[
        int, typer.Option(help="How much the real queue of a port holds.")
    ] = _DEFAULT.queue_bytes,
    elephant_timeout: Annotated[
        float, typer.Option(help="Seconds until a silent elephant is no longer counted.")
    ] = _DEFAULT.elephant_timeout_s,
    once: Annotated[bool, typer.Option("--once", help="Program the switches and exit.")] = False,
    wait: Annotated[
        float, typer.Option(min=0, help="With --once: seconds to wait for a switch to come up.")
    ] = 0,
    as_json: JsonOption = False,
) -> None:
    """Load the P4 pipeline and its entries into BMv2 switches, and keep them so.

    SIGHUP reads the topology file again.
    """
    require_extra()
    from tpm.manager import p4_switches

    tuning = Tuning(queue_bytes, mtu, elephant_timeout)
    rate_bps = None if rate is None else parse_rate(rate)

    def read_targets() -> list[p4_switches.P4Target]:
        return p4_switches.targets_of(load_topology(source, rate_bps), tuning)

    if not once:
        asyncio.run(p4_switches.serve(read_targets))
        return
    done, failed = asyncio.run(p4_switches.program_all(read_targets(), wait))
    if as_json:
        _print_json([{"name": name, **each._asdict()} for name, each in done.items()], failed)
    else:
        for name, changes in done.items():
            print(f"{name}: {p4_switches.describe(changes)}")
    _raise_any(failed)


def counters(source: TopologyArgument, as_json: JsonOption = False) -> None:
    """Show what each BMv2 switch has sent by each port, and dropped for each reason."""
    require_extra()
    from tpm.manager import p4_switches

    targets = p4_switches.targets_of(load_topology(source), _DEFAULT)
    done, failed = asyncio.run(p4_switches.count_all(targets))
    rows = []
    for name, counted in done.items():
        ports = [{"port": port, **sent._asdict()} for port, sent in counted.sent.items()]
        rows.append({"name": name, "sent": ports, "dropped": counted.dropped})
        if not as_json:
            for port, sent in counted.sent.items():
                print(f"{name} port {port}: sent {sent.frames} frames, {sent.bytes} bytes")
            drops = [f"{count} {reason}" for reason, count in counted.dropped.items() if count]
            print(f"{name} dropped: {', '.join(drops) or 'nothing'}")
    if as_json:
        _print_json(rows, failed)
    _raise_any(failed)


def _print_json(switches: object, failed: Mapping[str, str]) -> None:
    print(json.dumps({"switches": switches, "failed": failed}, indent=2))


def _raise_any(failed: Mapping[str, str]) -> None:
    if failed:
        raise TpmError("\n  ".join(["not every switch could be served:", *failed.values()]))

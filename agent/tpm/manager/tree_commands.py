"""tpm-manager trees: install a plan's VLAN trees."""

import asyncio
import json
from pathlib import Path
from typing import Annotated

import typer

from tpm.errors import InputError
from tpm.manager.options import JsonOption, TopologyArgument
from tpm.schemes.trees.plan import UNTAGGED, format_vlans, read_plan
from tpm.schemes.trees.planning import structural_plan
from tpm.topology import load_topology

_TlsOption = Annotated[Path | None, typer.Option(help="A PEM file, for switches at ssl:HOST:PORT.")]


def install(
    source: TopologyArgument,
    plan_file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PLAN]",
            help="From `tpmctl trees`. Without one, the trees that agents without one use.",
        ),
    ] = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Remove earlier plans' trees, once no agent uses them.")
    ] = False,
    private_key: _TlsOption = None,
    certificate: _TlsOption = None,
    ca_cert: _TlsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Set the trunks of each switch that has an OVSDB address, and print those of the others."""
    from tpm.manager.trunks import install_trees
    from tpm.ovs.remotes import check_remote, use_tls

    topology = load_topology(source)
    plan = read_plan(plan_file, topology) if plan_file else structural_plan(topology)
    if private_key and certificate and ca_cert:
        use_tls(private_key, certificate, ca_cert)
    elif private_key or certificate or ca_cert:
        raise InputError("give all of --private-key, --certificate and --ca-cert, or none")
    remotes = {name: control.ovsdb for name, control in topology.control.items() if control.ovsdb}
    for remote in remotes.values():
        check_remote(remote, has_tls=private_key is not None)
    outcome = asyncio.run(install_trees(topology, plan, prune=prune))

    trunks = plan.trunks(topology)
    if as_json:
        ports = [
            {"switch": port.node, "port": port.number, "peer": topology.peer(port).node}
            | {"untagged": UNTAGGED in vlans, "vlans": sorted(vlans - {UNTAGGED})}
            | {"installed": port.node in remotes, "changed": port in outcome.changed}
            for port, vlans in trunks.items()
        ]
        print(json.dumps({"ports": ports, "retiring": sorted(outcome.retiring)}, indent=2))
        return
    if remotes:
        print(f"changed {len(outcome.changed)} ports of {len(remotes)} switches through OVSDB")
    if outcome.retiring:
        vlans = format_vlans(outcome.retiring)
        print(f"VLANs {vlans} are of earlier plans; once every agent has this one, add --prune")
    if by_hand := [port for port in trunks if port.node not in remotes]:
        print("Set these by hand, as their switches have no OVSDB address:")
    for port in by_hand:
        tagged = format_vlans(trunks[port] - {UNTAGGED}) or "none"
        untagged = "passes" if UNTAGGED in trunks[port] else "blocked"
        place = f"{port.node} port {topology.port_name(port)} to {topology.peer(port).node}"
        print(f"{place}: VLANs {tagged}; untagged {untagged}")

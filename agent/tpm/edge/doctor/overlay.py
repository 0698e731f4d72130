"""The checks of a host that steers an overlay: what could bypass the port, hide it or ignore it."""

import asyncio
import json
import shutil
import subprocess
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from tpm.edge.daemon import control
from tpm.edge.daemon.config import OverlayConfig
from tpm.edge.doctor.results import CheckResult, Severity
from tpm.edge.tc.capabilities import require_kernel_and_capabilities
from tpm.edge.tc.interfaces import Interface, read_interfaces, require_uplinks
from tpm.errors import TpmError

_of_uplink, _of_steering = partial(CheckResult, "uplink"), partial(CheckResult, "steering")

NO_BROKER = CheckResult(
    "broker",
    Severity.WARNING,
    "none is set, so a path that one elephant fills looks free",
    "set overlay.broker",
)
_PORT_HASHES = ("layer3+4", "encap3+4")
_PEERS_TRIED = 3
_PATIENCE = 8
"""How many times a peer is asked for while it is still being traced."""


def check_overlay_host(config: OverlayConfig) -> Iterator[CheckResult]:
    section = config.file.overlay
    host = asyncio.run(read_interfaces(section.uplinks))
    try:
        require_kernel_and_capabilities()
        require_uplinks(host, section.uplinks)
    except TpmError as error:
        found, _, fix = str(error).partition("; ")
        yield CheckResult("host", Severity.PROBLEM, found, fix or "use a newer kernel")
        return
    for name in sorted({*section.uplinks} - {uplink.name for uplink in host.uplinks}):
        yield _of_uplink(Severity.WARNING, f"there is no {name}", "plug it in, or do not name it")
    links = _json("ip", "-json", "-details", "link")
    for uplink in host.uplinks:
        yield from list(_uplink(uplink, links)) or [_of_uplink(Severity.OK, f"{uplink.name} is up")]
    for link in links:
        info = link.get("linkinfo", {})
        kind, port = info.get("info_kind"), info.get("info_data", {}).get("port")
        if kind in ("vxlan", "geneve") and port and port not in section.tunnels:
            found = f"{link['ifname']} uses the UDP port {port}, which is not steered"
            yield CheckResult("tunnels", Severity.WARNING, found, f"add it to overlay.{kind}_ports")
    if "proto esp" in _output("ip", "xfrm", "policy"):
        found = "IPsec policies are set, and routers cannot see the port of an encrypted packet"
        yield CheckResult("tunnels", Severity.WARNING, found, "none; such tunnels are left alone")


def check_steering(config: OverlayConfig, status: dict[str, Any]) -> Iterator[CheckResult]:
    """Prove, with a peer in another rack, that a changed port changes the path."""
    if not status.get("ready"):
        yield _of_steering(Severity.SKIPPED, "only a running agent can probe")
        return
    ask = partial(control.ask, config.file.control_socket)
    if report := _probe_a_peer(ask):
        yield from _paths(report)
        if report["progress"] == "traced" and not ask("top_hop_decides", peer=report["peer"]):
            yield _answers_vary(report["peer"])
    else:
        yield _no_traffic(config.file.overlay.uplinks)
    for link in status["failed_links"]:
        found = f"the link {link['a']} > {link['b']} is avoided: {link['fault']}"
        yield CheckResult("fabric", Severity.PROBLEM, found, "see `tpmctl fabric`, and mend it")


def _probe_a_peer(ask: Callable[..., Any]) -> dict[str, Any] | None:
    """The farthest peers are tried first, as only they have a choice of paths."""
    farthest_first = sorted(ask("paths")["paths"], key=lambda path: -len(path["path"]))
    reports = []
    for peer in list(dict.fromkeys(path["path"][-1] for path in farthest_first))[:_PEERS_TRIED]:
        answers = (ask("probe", peer=peer) for _ in range(_PATIENCE))
        if report := next((each for each in answers if each["progress"] != "tracing"), None):
            if report["progress"] == "traced" and len(report["paths"]) > 1:
                return dict(report)
            reports.append(report)
    return reports[0] if reports else None


def _no_traffic(uplinks: Sequence[str]) -> CheckResult:
    routes = [r for family in "46" for r in _json("ip", "-json", f"-{family}", "route")]
    hops = (hop for route in routes for hop in route.get("nexthops", [route]))
    exits = {hop["dev"] for hop in hops if "gateway" in hop or "via" in hop}
    found = f"no tunnel packet has left by {' or '.join(uplinks)}"
    if exits and exits.isdisjoint(uplinks):
        found += f", and this host's routes lead out by {' and '.join(sorted(exits))}"
        return _of_steering(Severity.WARNING, found, "name the right interface in overlay.uplinks")
    fix = "run `tpmctl probe PEER` and try again; DPDK and hardware offload cannot be steered"
    return _of_steering(Severity.WARNING, found, fix)


def _answers_vary(peer: str) -> CheckResult:
    found = (
        f"routers on the way to {peer} answer from their outgoing interface, or have parallel "
        "links, so some collisions on the way down are missed"
    )
    fix = "on Linux routers, set icmp_errors_use_inbound_ifaddr=1; then reload the agents"
    return _of_steering(Severity.WARNING, found, fix)


def _paths(report: dict[str, Any]) -> Iterator[CheckResult]:
    peer, paths = report["peer"], report["paths"]
    if not report["probes_left_by_uplink"]:
        found = f"probes to {peer} never reach the agent's tc program"
        fix = "check overlay.uplinks, and for tcx programs that end the chain (`bpftool net`)"
        yield _of_steering(Severity.PROBLEM, found, fix)
    elif report["progress"] == "opaque":
        found = f"no router on the way to {peer} answers traceroute, so links cannot be counted"
        yield _of_steering(Severity.WARNING, found, "let routers send ICMP time exceeded to hosts")
    elif len(paths) > 1:
        ports = " and ".join(str(path["ports"][0]) for path in paths[:2])
        found = f"{len(paths)} paths lead to {peer}; the source ports {ports} take different ones"
        yield _of_steering(Severity.OK, found)
    elif len(paths[0]["hops"]) > 1:
        found = f"every source port takes the same path to {peer}"
        fix = "make the routers hash UDP ports for ECMP (on Linux, fib_multipath_hash_policy=1)"
        yield _of_steering(Severity.PROBLEM, found, fix)
    else:
        yield _of_steering(Severity.SKIPPED, f"{peer} is in this rack, with one path to it")
    if report["has_agent"] and all(path["carries_large"] is False for path in paths):
        found = f"no path to {peer} carries packets of {report['large_bytes']} bytes"
        yield CheckResult("fabric", Severity.WARNING, found, "give the fabric the uplink's MTU")


def _uplink(uplink: Interface, links: list[dict[str, Any]]) -> Iterator[CheckResult]:
    for cable in uplink.members or [uplink]:
        if not cable.has_carrier:
            yield _of_uplink(Severity.PROBLEM, f"{cable.name} has no carrier", "check the cable")
        if "hw-tc-offload: on" in _output("ethtool", "--show-features", cable.name):
            found = (
                f"{cable.name} offloads tc, and flows that its hardware forwards are not steered"
            )
            yield _of_uplink(Severity.WARNING, found, "turn Open vSwitch's hw-offload off")
    info: dict[str, Any] = next(
        (k.get("linkinfo", {}) for k in links if k["ifname"] == uplink.name), {}
    )
    policy = info.get("info_data", {}).get("xmit_hash_policy")
    if uplink.members and policy not in (None, *_PORT_HASHES):
        found = f"{uplink.name} picks a member by {policy}, which ignores the port"
        yield _of_uplink(Severity.WARNING, found, "set its xmit_hash_policy to layer3+4")


def _json(*command: str) -> list[dict[str, Any]]:
    return list(json.loads(_output(*command) or "[]"))


def _output(*command: str) -> str:
    if shutil.which(command[0]) is None:
        return ""
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout

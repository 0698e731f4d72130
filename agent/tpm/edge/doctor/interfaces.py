"""Whether the uplinks and the tenants' interfaces have the MTU and the offloads that they need."""

import json
import socket
import subprocess
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from tpm.edge.bridge.devices import Devices, check_bond
from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.offloads import SEGMENTATION, active_features
from tpm.edge.daemon.config import BridgeFile
from tpm.edge.doctor.results import CheckResult, Severity
from tpm.errors import SetupError
from tpm.switches.namespace import call_in

Interface = dict[str, Any]
"""As `ip -json address` describes it."""

_CHECKSUMS = ("tx-checksum-ip-generic", "tx-checksum-ipv4", "tx-checksum-ipv6")

_of_uplink, _of_mtu, _of_offloads = (partial(CheckResult, s) for s in ("uplink", "MTU", "offloads"))


def check_interfaces(
    encapsulation: Encapsulation, devices: Devices, names: Sequence[str]
) -> list[CheckResult]:
    """`names` are the tenants' interfaces."""
    file, overhead_bytes = encapsulation.config.file, encapsulation.overhead_bytes
    interfaces = {each["ifname"]: each for each in _ip("address")}
    results, uplinks = [], []
    for uplink, its_devices in devices.items():
        for name in [device.name for device in its_devices] or [uplink]:
            results.append(_uplink(file, name, interfaces.get(name)))
            uplinks += [interfaces[name]] if name in interfaces else []
        try:
            check_bond(encapsulation, uplink, its_devices)
        except SetupError as error:
            results.append(CheckResult.of_error("uplink", error))
    tenants = [interfaces[name] for name in names if name in interfaces]
    if uplinks:
        room = f"tenants' frames of {file.tenants.mtu} fit, with {overhead_bytes} bytes added"
        results += list(_mtus(file, overhead_bytes, uplinks, tenants)) or [
            _of_mtu(Severity.OK, room)
        ]
        results += list(_offloads(encapsulation, uplinks, tenants)) or [
            _of_offloads(Severity.OK, "none is in the way")
        ]
    return results


def _uplink(file: BridgeFile, name: str, uplink: Interface | None) -> CheckResult:
    if uplink is None:
        fix = "name the interface that is cabled to the ToR"
        return _of_uplink(Severity.PROBLEM, f"there is no interface {name}", fix)
    if addresses := [each["local"] for each in uplink["addr_info"] if each["scope"] == "global"]:
        found = f"{name} has the address {addresses[0]}, which does not work on a bridge's port"
        return _of_uplink(Severity.PROBLEM, found, f"move it to {file.bridge.name}")
    if "UP" not in uplink["flags"]:
        return _of_uplink(Severity.WARNING, f"{name} is down", "start the agent, which sets it up")
    if "LOWER_UP" not in uplink["flags"]:
        return _of_uplink(Severity.PROBLEM, f"{name} has no carrier", "check the cable and the ToR")
    return _of_uplink(Severity.OK, f"{name} is up")


def _mtus(
    file: BridgeFile, overhead_bytes: int, uplinks: list[Interface], tenants: list[Interface]
) -> Iterator[CheckResult]:
    allowed = file.tenants.mtu
    needed = allowed + overhead_bytes
    for uplink in uplinks:
        if (mtu := file.bridge.uplink_mtu or uplink["mtu"]) < needed:
            found = f"{uplink['ifname']} has MTU {mtu}, and {file.scheme} needs {needed}"
            fix = f"set bridge.uplink_mtu = {needed}, or tenants.mtu = {mtu - overhead_bytes}"
            yield _of_mtu(Severity.PROBLEM, found, fix)
    for tenant in tenants:
        name = tenant["ifname"]
        if tenant["mtu"] > allowed and "UP" in tenant["flags"]:
            found = f"{name} has MTU {tenant['mtu']}, and frames above {allowed} may be lost"
            fix = f"ovs-vsctl set Interface {name} mtu_request={allowed}, and so in the tenant"
            yield _of_mtu(Severity.WARNING, found, fix)


def _offloads(
    encapsulation: Encapsulation, uplinks: list[Interface], tenants: list[Interface]
) -> Iterator[CheckResult]:
    userspace = encapsulation.config.file.bridge.datapath == "netdev"
    for name in (uplink["ifname"] for uplink in uplinks):
        if active_features(name, ["rx-lro"]):
            found = f"{name} merges frames that are to be forwarded (LRO)"
            yield _of_offloads(Severity.PROBLEM, found, f"ethtool -K {name} lro off")
        if not (userspace or encapsulation.allows_tso) and active_features(name, SEGMENTATION):
            found = f"{name} offers to segment large frames (TSO), which stalls TCP inside NSH"
            yield _of_offloads(Severity.WARNING, found, "start the agent, which turns that off")
    if not userspace:
        return
    namespaces = {each.get("id"): each["name"] for each in _ip("netns", "list")}
    for tenant in tenants:
        if "link_netnsid" not in tenant or tenant["link_netnsid"] not in namespaces:
            continue  # no veth, or its other end is out of sight
        namespace = namespaces[tenant["link_netnsid"]]
        peer = call_in(namespace, partial(socket.if_indextoname, tenant["link_index"]))
        if call_in(namespace, partial(active_features, peer, _CHECKSUMS)):
            found = (
                f"the tenant behind {tenant['ifname']} leaves its checksums unfinished, "
                "so on the userspace datapath ping works and TCP hangs"
            )
            fix = f"ip netns exec {namespace} ethtool -K {peer} tx off"
            yield _of_offloads(Severity.PROBLEM, found, fix)


def _ip(*words: str) -> list[Interface]:
    try:
        output = subprocess.run(["ip", "-json", *words], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise SetupError(f"`ip {' '.join(words)}` failed; install iproute2") from None
    return list(json.loads(output or "[]"))

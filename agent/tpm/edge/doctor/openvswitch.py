"""Whether Open vSwitch runs, can do what the rules ask of it, and has a bridge that will do."""

import asyncio
import re
from collections.abc import Iterator
from functools import partial

from tpm.edge.bridge.devices import Devices, read_devices
from tpm.edge.bridge.ports import COLUMNS, FAIL_MODE, Bridge
from tpm.edge.daemon.config import BridgeFile, BridgeSection
from tpm.edge.doctor.results import CheckResult, Severity
from tpm.errors import SetupError
from tpm.ovs.codec import ofp
from tpm.ovs.openflow import Disconnected, Refused, openflow
from tpm.ovs.ovsdb import Row, Unreachable, open_ovsdb

OLDEST_VERSION = (3, 0)
"""The first whose flow monitors speak OpenFlow 1.5. NSH and limits on `learn` are older."""

_COLUMNS = COLUMNS | {
    "Open_vSwitch": [*COLUMNS["Open_vSwitch"], "ovs_version", "datapath_types"],
    "Bridge": [*COLUMNS["Bridge"], "protocols"],
}
_SOFTWARE = slice(512, 768)  # in a switch's description

_of_ovs, _of_bridge = partial(CheckResult, "Open vSwitch"), partial(CheckResult, "bridge")


async def check_openvswitch(file: BridgeFile) -> tuple[list[CheckResult], Devices, list[str]]:
    """Also return the uplinks' devices and the tenants' interfaces, which take OVSDB to find."""
    section = file.bridge
    remote = f"unix:{section.run_directory}/db.sock"
    try:
        async with open_ovsdb(remote, _COLUMNS) as database:
            bridge = Bridge(database, file)
            devices = await read_devices(section.uplinks, bridge)
            try:
                bridge.refuse_what_is_not_ours()
            except SetupError as error:
                return [CheckResult.of_error("bridge", error)], devices, []
            root = database.rows("Open_vSwitch")[0]
            results = [await _version(section, root, bridge.row), *_bridge(section, root, bridge)]
            return results, devices, [tenant.name for tenant in bridge.ports().tenants]
    except Unreachable:
        fix = "run this as root, start Open vSwitch, or set bridge.run_directory"
        problem = _of_ovs(Severity.PROBLEM, f"no OVSDB server answers at {remote}", fix)
        return [problem], await read_devices(section.uplinks, None), []


async def _version(section: BridgeSection, root: Row, bridge: Row | None) -> CheckResult:
    version = "".join(root.ovs_version)
    if bridge is not None and bridge.protocols and "OpenFlow15" not in bridge.protocols:
        fix = f"ovs-vsctl add Bridge {section.name} protocols OpenFlow15"
        return _of_ovs(Severity.PROBLEM, f"{section.name} has OpenFlow 1.5 turned off", fix)
    if bridge is not None:
        management = section.run_directory / f"{section.name}.mgmt"
        try:
            streams = await asyncio.open_unix_connection(management)
            async with openflow(*streams, lambda *_: None) as connection:
                description = await connection.multipart(ofp.OFPMP_DESC)
        except (OSError, Disconnected, Refused):
            found = f"ovs-vswitchd does not answer OpenFlow 1.5 at {management}"
            return _of_ovs(Severity.PROBLEM, found, "start it; if it runs, read its log")
        version = description[_SOFTWARE].rstrip(b"\0").decode(errors="replace")
    if not (numbers := re.match(r"(\d+)\.(\d+)", version)):
        return _of_ovs(Severity.SKIPPED, "its version will be known once the bridge exists")
    if tuple(map(int, numbers.groups())) < OLDEST_VERSION:
        fix = "upgrade to {}.{} or later".format(*OLDEST_VERSION)
        return _of_ovs(Severity.PROBLEM, f"version {version} is too old", fix)
    return _of_ovs(Severity.OK, f"version {version}")


def _bridge(section: BridgeSection, root: Row, bridge: Bridge) -> Iterator[CheckResult]:
    row, name = bridge.row, section.name
    datapath = section.datapath if row is None else row.datapath_type or "system"
    if root.datapath_types and datapath not in root.datapath_types:
        fix = "load the kernel's module: modprobe openvswitch"
        yield _of_bridge(Severity.PROBLEM, f"Open vSwitch has no {datapath} datapath", fix)
    if row is None:
        yield _of_bridge(Severity.OK, f"the agent will create {name}")
        return
    if datapath != section.datapath:
        fix = f'set bridge.datapath = "{datapath}"'
        yield _of_bridge(Severity.WARNING, f"{name} has the {datapath} datapath", fix)
    if row.fail_mode != ["secure"] and FAIL_MODE not in row.external_ids:
        found = f"the agent will take {name} over, and replace any OpenFlow rules on it"
        yield _of_bridge(Severity.WARNING, found, f"to keep a copy: ovs-ofctl dump-flows {name}")
    for interface in (each for port in row.ports for each in port.interfaces if each.error):
        verdict = Severity.PROBLEM if interface.name in section.uplinks else Severity.WARNING
        yield _of_bridge(verdict, interface.error[0], "create the interface, or remove its port")
    ports = bridge.ports()
    for port in ports.unserved:
        fix = f"make it an access port: ovs-vsctl set Port {port} vlan_mode=access tag=VLAN"
        yield _of_bridge(Severity.WARNING, f"{port} is a trunk or a bond, and is not served", fix)
    yield from _isolation(row, {tenant.name for tenant in ports.tenants})
    yield _of_bridge(Severity.OK, f"{name}: {datapath} datapath, {len(ports.tenants)} access ports")


def _isolation(bridge: Row, tenants: set[str]) -> Iterator[CheckResult]:
    """The ways in which OVS itself can carry frames past the agent's rules."""
    for mirror in (each for each in bridge.mirrors if each.output_vlan):
        found = f"the mirror {mirror.name} outputs to a VLAN, and so also to every untagged port"
        yield _of_bridge(Severity.WARNING, found, "give it an output_port instead")
    for port in bridge.ports:
        if port.name in tenants and port.interfaces[0].ofport_request:
            found = (
                f"{port.name} asks for its port number; while the agent is stopped, "
                "a port that asks for a former port's number joins that port's VLAN"
            )
            yield _of_bridge(Severity.WARNING, found, "let OVS number tenants' ports")

"""The agent's bridge as OVSDB has it: that it exists, its uplink, its tenants' ports and tags."""

import logging
from dataclasses import dataclass
from functools import partial

from tpm.edge.bridge.pipeline import Tenant
from tpm.edge.bridge.uplinks import Uplink
from tpm.edge.daemon.config import BridgeFile
from tpm.errors import SetupError
from tpm.ovs.ovsdb import Ovsdb, Row, Transaction

log = logging.getLogger(__name__)

COLUMNS = {
    "Open_vSwitch": ["bridges", "other_config"],
    "Bridge": [
        *("name", "ports", "mirrors", "controller", "fail_mode", "datapath_type", "external_ids")
    ],
    "Mirror": ["name", "output_port", "output_vlan"],
    "Controller": ["target"],
    "Port": [
        "name",
        "interfaces",
        "tag",
        "trunks",
        "vlan_mode",
        "bond_active_slave",
        "external_ids",
    ],
    "Interface": [
        *("name", "type", "ofport", "link_state", "error"),
        *("ofport_request", "mtu_request", "mac_in_use", "lacp_current", "external_ids"),
    ],
}

ADDED = "tpm-agent-added"
"""In `external_ids` of a bridge or port that the agent made."""
FAIL_MODE = "tpm-agent-fail-mode"
"""In `external_ids` of a bridge that it found: the `fail_mode` that the bridge had."""
VLAN_LIMIT = "tpm-agent-vlan-limit"
"""In `external_ids` of the bridge: the `vlan-limit` that Open vSwitch had, if it was changed."""
TRUNKS = "tpm-agent-trunks"
"""In `external_ids` of an uplink: the `trunks` that it had, if they were changed."""
MTU = "tpm-agent-mtu"
"""In `external_ids` of an internal interface: the `mtu_request` that the agent gave it."""

_LAST_PORT_NUMBER = 0xFEFF


@dataclass(frozen=True)
class Ports:
    """All that the rules depend on in OVSDB."""

    uplinks: tuple[Uplink, ...] = ()
    """In the configured order."""
    tenants: tuple[Tenant, ...] = ()
    unserved: tuple[str, ...] = ()
    """Trunks, and bonds that are no uplink: they have no one VLAN, or no one port number."""
    userspace: bool = False
    """Whether the bridge is on OVS's userspace datapath."""

    @property
    def unplugged(self) -> list[int]:
        """The places in `uplinks` of those that are not open, or have no carrier."""
        return [place for place, uplink in enumerate(self.uplinks) if not uplink.plugged]


class Bridge:
    """Reads the configured bridge from a replica of OVSDB, and sets it up there."""

    def __init__(self, database: Ovsdb, file: BridgeFile) -> None:
        self.database = database
        self._section = file.bridge
        self._tenant_mtu = file.tenants.mtu

    @property
    def row(self) -> Row | None:
        return self.database.find("Bridge", self._section.name)

    @property
    def userspace(self) -> bool:
        datapath = self.row.datapath_type if self.row else self._section.datapath
        return datapath not in ("", "system")

    async def claim(self) -> None:
        """Make the bridge and its uplinks exist. A bridge that is not ours to take is untouched."""
        if await self.database.transact(self._claim):
            log.info("set up the bridge %s", self._section.name)

    async def mark(self, key: str, value: str | None) -> None:
        """Set a key of the bridge's `external_ids`, or with None delete it."""

        def edit(_: Transaction) -> None:
            if self.row and value is None:
                self.row.delkey("external_ids", key)
            elif self.row:
                self.row.setkey("external_ids", key, value)

        await self.database.transact(edit)

    def port(self, name: str) -> Row | None:
        return next((p for p in (self.row.ports if self.row else ()) if p.name == name), None)

    def interfaces_of(self, uplink: str) -> list[str]:
        """The members of an OVS bond, or else the uplink's own name."""
        port = self.database.find("Port", uplink)
        return sorted(interface.name for interface in port.interfaces) if port else [uplink]

    def opening_of(self, device: str) -> object:
        """A value that changes whenever `ovs-vswitchd` opens the device anew."""
        interface = self.database.find("Interface", device)
        return interface and (interface.uuid, *interface.ofport)

    async def reopen(self, device: str) -> None:
        """Have `ovs-vswitchd` close a device and open it again, by asking for another number."""
        if (interface := self.database.find("Interface", device)) is None:
            return
        taken = {number for each in self.database.rows("Interface") for number in each.ofport}
        spare = next(n for n in range(_LAST_PORT_NUMBER, 0, -1) if n not in taken)
        before, opening = interface.ofport_request, self.opening_of(device)

        def request(numbers: list[int], _: Transaction) -> None:
            if row := self.database.find("Interface", device):
                row.ofport_request = numbers

        await self.database.transact(partial(request, [spare]))
        try:
            await self.database.until(lambda: self.opening_of(device) != opening, "ovs-vswitchd")
        finally:
            await self.database.transact(partial(request, before))

    def ports(self) -> Ports:
        row, tenants, unserved = self.row, [], []
        # OVS keeps a mirror's output port for the mirror alone, so it is no tenant.
        others = {port.name for each in (row.mirrors if row else ()) for port in each.output_port}
        others.update(self._section.uplinks)
        for port in row.ports if row else ():
            numbers = [n for interface in port.interfaces for n in interface.ofport if n > 0]
            if not numbers or port.name in others:
                continue
            if len(port.interfaces) == 1 and _is_access(port):
                tenants.append(Tenant(port.name, numbers[0], port.tag[0] if port.tag else 0))
            else:
                unserved.append(port.name)
        tenants.sort(key=lambda tenant: tenant.port)
        uplinks = tuple(_uplink(self.port(name)) for name in self._section.uplinks)
        return Ports(uplinks, tuple(tenants), tuple(sorted(unserved)), self.userspace)

    def _claim(self, transaction: Transaction) -> None:
        name = self._section.name
        self.refuse_what_is_not_ours()
        if (bridge := self.row) is not None:
            self._size_internal_ports(bridge)
        if bridge is None:
            mtu = {"mtu_request": [self._tenant_mtu], "external_ids": {MTU: str(self._tenant_mtu)}}
            own_port = self._new_port(transaction, name, type="internal", **mtu)
            bridge = self.database.insert(
                transaction,
                "Bridge",
                name=name,
                ports=[own_port],
                datapath_type=self._section.datapath,
                fail_mode=["secure"],
                external_ids={ADDED: "true"},
            )
            self.database.rows("Open_vSwitch")[0].addvalue("bridges", bridge)
        elif bridge.fail_mode != ["secure"]:
            # Otherwise OVS starts with a rule that floods tenants' bare frames into the fabric.
            bridge.setkey("external_ids", FAIL_MODE, "".join(bridge.fail_mode))
            bridge.fail_mode = ["secure"]
        for port in list(bridge.ports):
            if ADDED in port.external_ids and port.name not in (name, *self._section.uplinks):
                # An uplink of an earlier configuration would be served as a tenant, and loop.
                bridge.verify("ports")
                bridge.ports = [other for other in bridge.ports if other != port]
        for uplink in self._section.uplinks:
            if all(port.name != uplink for port in bridge.ports):
                bridge.verify("ports")
                bridge.ports = [*bridge.ports, self._new_port(transaction, uplink)]

    @property
    def internal_ports(self) -> list[str]:
        return [interface.name for interface in _internal_interfaces(self.row)] if self.row else []

    def _size_internal_ports(self, bridge: Row) -> None:
        """OVS would give them the uplink's MTU, which leaves no room for the added header.

        An `mtu_request` that is not the agent's own is left as it is.
        """
        for interface in _internal_interfaces(bridge):
            requested = "".join(map(str, interface.mtu_request))
            ours = requested in ("", interface.external_ids.get(MTU))
            if ours and requested != str(self._tenant_mtu):
                interface.mtu_request = [self._tenant_mtu]
                interface.setkey("external_ids", MTU, str(self._tenant_mtu))

    def refuse_what_is_not_ours(self) -> None:
        name, uplinks = self._section.name, self._section.uplinks
        if not self.database.rows("Open_vSwitch"):
            raise SetupError("OVSDB is empty; run `ovs-vsctl init`")
        for bridge in self.database.rows("Bridge"):
            if bridge.name == name and bridge.controller:
                raise SetupError(
                    f"the bridge {name} belongs to the controller {bridge.controller[0].target}; "
                    "name another bridge, or remove its controller"
                )
            taken = [port.name for port in bridge.ports if port.name in uplinks]
            if bridge.name != name and taken:
                raise SetupError(
                    f"the uplink {taken[0]} is a port of the bridge {bridge.name}; "
                    "name that bridge, or take the port out of it"
                )
        for port in self.database.rows("Port"):
            members = [each.name for each in port.interfaces if each.name in uplinks]
            if members and port.name not in uplinks:
                raise SetupError(
                    f"the uplink {members[0]} is a member of the OVS bond {port.name}; "
                    "name the bond as the uplink, or take the member out of it"
                )

    def _new_port(self, transaction: Transaction, name: str, **settings: object) -> Row:
        interface = self.database.insert(transaction, "Interface", name=name, **settings)
        return self.database.insert(
            transaction, "Port", name=name, interfaces=[interface], external_ids={ADDED: "true"}
        )


def _uplink(port: Row | None) -> Uplink:
    if port is None:
        return Uplink()
    members = [each for each in port.interfaces if each.ofport and each.ofport[0] > 0]
    members.sort(key=lambda each: (each.mac_in_use != port.bond_active_slave, each.name))
    return Uplink(
        ports=tuple(each.ofport[0] for each in members),
        plugged=any(each.link_state != ["down"] for each in members),
        aggregated=any(each.lacp_current == [True] for each in members),
    )


def _is_access(port: Row) -> bool:
    """OVS takes a port with neither tag nor trunks for a trunk of all; here it is in VLAN 0."""
    if port.vlan_mode:
        return bool(port.vlan_mode == ["access"])
    return bool(port.tag or not port.trunks)


def _internal_interfaces(bridge: Row) -> list[Row]:
    return [each for port in bridge.ports for each in port.interfaces if each.type == "internal"]

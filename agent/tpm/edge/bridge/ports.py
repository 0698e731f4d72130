"""The agent's bridge as OVSDB has it: that it exists, its uplink, its tenants' ports and tags."""

import logging
from dataclasses import dataclass

from tpm.edge.bridge.pipeline import Tenant
from tpm.edge.daemon.config import BridgeSection
from tpm.errors import SetupError
from tpm.ovs.ovsdb import Ovsdb, Row, Transaction

log = logging.getLogger(__name__)

COLUMNS = {
    "Open_vSwitch": ["bridges", "other_config"],
    "Bridge": ["name", "ports", "controller", "fail_mode", "datapath_type", "external_ids"],
    "Controller": ["target"],
    "Port": ["name", "interfaces", "tag", "trunks", "vlan_mode", "external_ids"],
    "Interface": ["name", "type", "ofport", "link_state", "error"],
}

ADDED = "tpm-agent-added"
"""In `external_ids` of a bridge or port that the agent made."""
FAIL_MODE = "tpm-agent-fail-mode"
"""In `external_ids` of a bridge that it found: the `fail_mode` that the bridge had."""
VLAN_LIMIT = "tpm-agent-vlan-limit"
"""In `external_ids` of the bridge: the `vlan-limit` that Open vSwitch had, if it was changed."""
TRUNKS = "tpm-agent-trunks"
"""In `external_ids` of an uplink: the `trunks` that it had, if they were changed."""


@dataclass(frozen=True)
class Ports:
    uplinks: tuple[int | None, ...] = ()
    """In the configured order. One is None until `ovs-vswitchd` has opened it."""
    tenants: tuple[Tenant, ...] = ()
    unserved: tuple[str, ...] = ()
    """Trunks and bonds: they belong to no one VLAN, or have no one port number."""
    unplugged: frozenset[int] = frozenset()
    """The places in `uplinks` of those that are not open, or have no carrier."""


class Bridge:
    def __init__(self, database: Ovsdb, section: BridgeSection) -> None:
        self.database = database
        self._section = section

    @property
    def row(self) -> Row | None:
        return self.database.find("Bridge", self._section.name)

    async def claim(self) -> None:
        """Make the bridge and its uplink exist. A bridge that is not ours to take is untouched."""
        if await self.database.transact(self._claim):
            log.info("took over the bridge %s", self._section.name)

    def ports(self) -> Ports:
        uplinks: dict[str, int | None] = dict.fromkeys(self._section.uplinks)
        plugged, tenants, unserved = set(), [], []
        for port in self.row.ports if self.row else ():
            numbers = [n for interface in port.interfaces for n in interface.ofport if n > 0]
            if not numbers:
                continue
            if port.name in uplinks:
                uplinks[port.name] = numbers[0]
                if port.interfaces[0].link_state != ["down"]:
                    plugged.add(port.name)
            elif len(port.interfaces) == 1 and _is_access(port):
                tenants.append(Tenant(port.name, numbers[0], port.tag[0] if port.tag else 0))
            else:
                unserved.append(port.name)
        tenants.sort(key=lambda tenant: tenant.port)
        unplugged = frozenset(place for place, name in enumerate(uplinks) if name not in plugged)
        return Ports(tuple(uplinks.values()), tuple(tenants), tuple(sorted(unserved)), unplugged)

    def _claim(self, transaction: Transaction) -> None:
        name = self._section.name
        self.refuse_what_is_not_ours()
        bridge = self.row
        if bridge is None:
            own_port = self._new_port(transaction, name, "internal")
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
                bridge.ports = [*bridge.ports, self._new_port(transaction, uplink, "")]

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

    def _new_port(self, transaction: Transaction, name: str, kind: str) -> Row:
        interface = self.database.insert(transaction, "Interface", name=name, type=kind)
        return self.database.insert(
            transaction, "Port", name=name, interfaces=[interface], external_ids={ADDED: "true"}
        )


def _is_access(port: Row) -> bool:
    """OVS takes a port with neither tag nor trunks for a trunk of all; here it is in VLAN 0."""
    if port.vlan_mode:
        return bool(port.vlan_mode == ["access"])
    return bool(port.tag or not port.trunks)

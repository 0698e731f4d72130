"""An encapsulation is one way of writing a path into a packet, with the OVS rules that it takes."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from tpm.edge.bridge.new_flows import set_label
from tpm.edge.bridge.pipeline import Stage
from tpm.edge.bridge.ports import Bridge, Ports
from tpm.edge.channels.base import Channel, Services
from tpm.edge.daemon.config import BridgeConfig
from tpm.errors import InputError
from tpm.ovs.monitor import TableChange
from tpm.ovs.openflow import OpenFlowConnection
from tpm.ovs.rules import Group, Rule
from tpm.schemes.base import Scheme
from tpm.schemes.registry import scheme_type
from tpm.topology import Path, Port
from tpm.wire.format import Locator

ENCAPSULATIONS = {
    "address-pair": "tpm.edge.bridge.encapsulations.address_pair:AddressPairs",
    "port-address": "tpm.edge.bridge.encapsulations.port_address:PortAddress",
    "vlan": "tpm.edge.bridge.encapsulations.vlan:VlanTrees",
}


class Encapsulation(ABC):
    """The part of the bridge's rules that faces the fabric, and the channels that go with it."""

    overhead_bytes: ClassVar[int]
    """How much larger than the tenants' MTU the fabric's must be."""
    allows_tso: ClassVar[bool] = False
    """Whether a network card can cut a large frame into segments once it is encapsulated."""
    serves_bonds: ClassVar[bool] = False
    """Whether an uplink may be a bond of several links."""
    serves_site_vlans: ClassVar[bool] = False
    """Whether tenants can share a VLAN with devices that run no agent."""
    channels: ClassVar[tuple[str, ...]] = ()
    """The channels that schemes on this encapsulation need, as `module:Class`."""
    watched: ClassVar[tuple[Stage, ...]] = ()
    """The tables whose changes OVS is to report at once."""

    def __init__(self, config: BridgeConfig, scheme: Scheme[Any]) -> None:
        self.config = config
        self.scheme = scheme
        self.topology = config.topology
        self.host = config.file.host
        self.locator = Locator.of(self.topology, self.host)
        self.rate_bps = self.topology.link_at(self.topology.attachment(self.host)).rate_bps
        if config.file.tenants.site_vlans and not self.serves_site_vlans:
            raise InputError(
                f"{config.file.scheme} reaches only hosts with an agent; "
                "remove tenants.site_vlans, or use the scheme tpm"
            )

    def create_channels(self, services: Services, outdated: Callable[[], None]) -> list[Channel]:
        """`outdated` is to be called when a channel has changed `basis`."""
        return [pkgutil.resolve_name(name)(services) for name in self.channels]

    async def prepare(self, bridge: Bridge) -> None:  # noqa: B027
        """Set whatever the encapsulation needs in OVSDB."""

    async def take_over(self, connection: OpenFlowConnection) -> None:  # noqa: B027
        """Find out whatever must be known before an earlier agent's rules are replaced."""

    def installed(self, ports: Ports) -> None:  # noqa: B027
        """The bridge now holds the rules for these ports."""

    def failed_over(self) -> None:  # noqa: B027
        """Frames now leave and arrive by another link than before."""

    def notice(self, change: TableChange) -> None:  # noqa: B027
        """Look at a change to one of the `watched` tables."""

    def usable_trees(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The VLANs that untagged tenants' flows may be pinned to, and tagged tenants'."""
        return (), ()

    def live_uplinks(self) -> list[int]:
        """The host's ports that the scheme does not avoid; all of them, if it avoids all."""
        ports = list(self.topology.peers(self.host))
        return [n for n in ports if Port(self.host, n) not in self.scheme.avoided] or ports

    def basis(self) -> object:
        """Whatever `rules` depends on besides the ports."""
        return self.scheme.avoided

    @abstractmethod
    def rules(self, ports: Ports) -> Iterable[Rule | Group]:
        """What takes frames from the uplinks to INBOUND, and from SEND and BROADCAST to them.

        They are asked for again when a port or `basis` changes.
        """

    @abstractmethod
    def label(self, path: Path, host_port: int) -> int:
        """The label of a path to a ToR, for a flow to the host on that ToR's `host_port`."""

    @abstractmethod
    def path(self, label: int, destination: str) -> Path | None:
        """The inverse of `label`; None if the label means nothing in this topology."""

    @abstractmethod
    def locate(self, address: bytes, vlan: int) -> Locator | None:
        """The host that frames with this outer destination go to, if that is known."""

    def choose(self, path: Path) -> bytes:
        """The actions that give a new flow this path's label."""
        return set_label(self.label(path, 0))


def create_encapsulation(config: BridgeConfig, scheme: Scheme[Any]) -> Encapsulation:
    name = scheme_type(config.file.scheme).encapsulation
    encapsulation: Encapsulation = pkgutil.resolve_name(ENCAPSULATIONS[name])(config, scheme)
    return encapsulation

"""The agent's TOML file, as docs/configuration.md describes it."""

import ipaddress
import re
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from tpm.edge.daemon.control import DEFAULT_SOCKET
from tpm.edge.daemon.toml_file import TomlFile
from tpm.edge.tc.interfaces import uplink_rate_bps
from tpm.errors import InputError, unknown
from tpm.schemes.base import Scheme, Settings
from tpm.schemes.broker import BrokerSettings
from tpm.schemes.paths import DiscoveredPaths, TopologyPaths
from tpm.schemes.registry import (
    DEFAULT_SCHEME,
    SCHEMES,
    check_runs_without_topology,
    check_scheme,
    create_scheme,
    scheme_type,
)
from tpm.topology import Topology, load_topology
from tpm.topology.loading import is_generated
from tpm.units import parse_rate
from tpm.wire.format import require_addressable
from tpm.wire.tunnel_format import GENEVE_PORTS, VXLAN_PORTS, TunnelKind

DEFAULT_FILE = Path("/etc/tpm-agent/agent.toml")
FILE_VARIABLE = "TPM_AGENT_CONFIG"

Rate = Annotated[int, BeforeValidator(lambda value: parse_rate(str(value)))]
InterfaceName = Annotated[str, Field(pattern=r"^[^\s/:]{1,15}$")]
UdpPort = Annotated[int, Field(ge=1, le=65535)]


def _parse_listen(text: object) -> tuple[str, int] | None:
    if text == "":
        return None
    address, _, port = str(text).rpartition(":")
    if not (address and port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError('write it like "127.0.0.1:9469" or "[::1]:9469", or "" for none')
    return str(ipaddress.ip_address(address.strip("[]"))), int(port)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class BridgeSection(Section):
    uplink: InterfaceName
    second_uplink: InterfaceName | None = None
    name: InterfaceName = "br-tpm"
    datapath: Literal["system", "netdev"] = "system"
    run_directory: Path = Path("/var/run/openvswitch")
    uplink_mtu: int | None = Field(default=None, ge=68, le=65535)

    @property
    def uplinks(self) -> tuple[str, ...]:
        """By their port numbers in the topology."""
        return (self.uplink, self.second_uplink) if self.second_uplink else (self.uplink,)


class TenantsSection(Section):
    mtu: int = Field(default=1500, ge=68, le=65535)
    max_addresses: int = Field(default=256, ge=1, le=10**6)
    max_flows: int = Field(default=32768, ge=1, le=10**6)
    max_remote_addresses: int = Field(default=262144, ge=1, le=10**7)
    address_timeout_s: int = Field(default=300, ge=1, le=65535)
    flow_timeout_s: int = Field(default=10, ge=1, le=65535)
    flood_rate: Rate | None = None
    site_vlans: tuple[Annotated[int, Field(ge=1, le=4094)], ...] = ()


class OverlaySection(BrokerSettings):
    uplinks: tuple[InterfaceName, ...] = Field(min_length=1, max_length=8)
    mode: Literal["steer", "observe"] = "steer"
    fabric_rate: Rate | None = None
    routers_answer_from: Literal["auto", "interface", "loopback", "outgoing"] = "auto"
    vxlan_ports: tuple[UdpPort, ...] = Field(default=VXLAN_PORTS, max_length=2)
    geneve_ports: tuple[UdpPort, ...] = Field(default=GENEVE_PORTS, max_length=2)

    @property
    def tunnels(self) -> dict[int, TunnelKind]:
        """By UDP destination port."""
        vxlan = dict.fromkeys(self.vxlan_ports, TunnelKind.VXLAN)
        return vxlan | dict.fromkeys(self.geneve_ports, TunnelKind.GENEVE)


class _CommonKeys(Section):
    version: Literal[1]
    rate: Rate | None = None
    scheme: str = DEFAULT_SCHEME
    seed: int | None = None
    control_socket: Path = DEFAULT_SOCKET
    metrics: Annotated[tuple[str, int] | None, BeforeValidator(_parse_listen)] = ("127.0.0.1", 9469)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    schemes: dict[str, dict[str, Any]] = {}


class BridgeFile(_CommonKeys):
    """The file of an agent that owns a bridge."""

    host: str
    topology: str
    bridge: BridgeSection
    tenants: TenantsSection = TenantsSection()


class OverlayFile(_CommonKeys):
    """The file of an agent that steers an overlay's tunnels."""

    host: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_.-]{1,100}$")
    overlay: OverlaySection


@dataclass(frozen=True)
class BridgeConfig:
    """A file that has passed every check, with the topology and settings that it names."""

    file: BridgeFile
    topology: Topology
    settings: Settings

    def create_scheme(self) -> Scheme[Any]:
        source = TopologyPaths(self.topology, self.file.host)
        return create_scheme(self.file.scheme, source, self.settings, self.file.seed)


@dataclass(frozen=True)
class OverlayConfig:
    """A file that has passed every check, with what it leaves to be taken from the host."""

    file: OverlayFile
    settings: Settings
    host: str
    rate_bps: int

    def create_scheme(self) -> Scheme[Any]:
        source = DiscoveredPaths(self.host, {0: self.rate_bps})
        return create_scheme(self.file.scheme, source, self.settings, self.file.seed)


def read_config_file(path: Path) -> BridgeFile | OverlayFile:
    """Check the keys alone, and nothing that they name."""
    return _validate(TomlFile(path))


def load_config(path: Path) -> BridgeConfig | OverlayConfig:
    source = TomlFile(path)
    file = _validate(source)
    if isinstance(file, OverlayFile):
        return _load_overlay(source, file)
    return _load_bridge(source, file, path)


def _validate(source: TomlFile) -> BridgeFile | OverlayFile:
    values = source.parse()
    if "overlay" not in values:
        return source.validate(BridgeFile, values)
    for key in ("bridge", "topology", "tenants"):
        if key in values:
            cause = f"{key} is for an agent that owns a bridge; remove it, or remove [overlay]"
            raise source.error(cause, key)
    return source.validate(OverlayFile, values)


def _settings(source: TomlFile, file: _CommonKeys, rate_bps: int | None = None) -> Settings:
    """Of the scheme that runs. The tables of the others are checked too."""
    for name in file.schemes:
        if name not in SCHEMES:
            raise source.error(unknown("scheme", name, SCHEMES), "schemes", name)
    if file.scheme not in SCHEMES:
        raise source.error(unknown("scheme", file.scheme, SCHEMES), "scheme")
    scaled = scheme_type(file.scheme).defaults_for_rate(rate_bps) if rate_bps else {}
    sections = file.schemes | {file.scheme: scaled | file.schemes.get(file.scheme, {})}
    return {
        name: source.validate(scheme_type(name).settings_type, values, "schemes", name)
        for name, values in sections.items()
    }[file.scheme]


def _load_overlay(source: TomlFile, file: OverlayFile) -> OverlayConfig:
    section = file.overlay
    if len(set(section.uplinks)) < len(section.uplinks):
        raise source.error("an uplink is named twice", "overlay", "uplinks")
    if {*section.vxlan_ports} & {*section.geneve_ports} or not section.tunnels:
        cause = "vxlan_ports and geneve_ports must have a port between them, and none in common"
        raise source.error(cause, "overlay", "geneve_ports")
    _settings(source, file)
    try:
        check_runs_without_topology(file.scheme)
    except InputError as error:
        raise source.error(error.cause, "scheme") from None
    rate_bps = file.rate or uplink_rate_bps(section.uplinks)
    host = file.host or re.sub(r"[^A-Za-z0-9_.-]", "-", socket.gethostname())
    return OverlayConfig(file, _settings(source, file, rate_bps), host, rate_bps)


def _load_bridge(source: TomlFile, file: BridgeFile, path: Path) -> BridgeConfig:
    settings = _settings(source, file)
    try:
        where = file.topology if is_generated(file.topology) else path.parent / file.topology
        topology = load_topology(where, file.rate)
        require_addressable(topology)
        check_scheme(file.scheme, topology, settings)
    except InputError as error:
        raise source.error(str(error), "topology") from None
    if not topology.is_host(file.host):
        raise source.error(unknown("host", file.host, topology.hosts), "host")
    if file.bridge.uplink == file.bridge.second_uplink:
        raise source.error("the two uplinks are the same interface", "bridge", "second_uplink")
    try:
        check_cabling(topology, file.host, file.scheme)
    except InputError as error:
        raise source.error(error.cause, "host") from None
    if (links := len(topology.peers(file.host))) != len(file.bridge.uplinks):
        advice = "two links; set" if links == 2 else "one link; remove"
        cause = f"the topology gives {file.host} {advice} bridge.second_uplink"
        raise source.error(cause, "bridge", "second_uplink")
    return BridgeConfig(file, topology, settings)


def check_cabling(topology: Topology, host: str, scheme: str) -> None:
    """Raise `InputError` unless an agent can serve a host that is cabled like this one."""
    ports = list(topology.peers(host))
    if ports not in ([0], [0, 1]):
        raise InputError(f"{host} must have one link at port 0, or two at ports 0 and 1")
    if len(ports) > 1 and scheme_type(scheme).encapsulation != "port-address":
        raise InputError(f"{host} has two links, and {scheme} can use only one")

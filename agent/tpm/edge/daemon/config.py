"""The agent's TOML file, as docs/configuration.md describes it."""

import ipaddress
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from tpm.edge.daemon.control import DEFAULT_SOCKET
from tpm.errors import InputError, unknown
from tpm.files import read_text
from tpm.schemes.base import Settings
from tpm.schemes.registry import DEFAULT_SCHEME, SCHEMES, check_scheme, scheme_type
from tpm.topology import Topology, load_topology
from tpm.topology.loading import is_generated
from tpm.units import parse_rate
from tpm.wire.format import require_addressable

DEFAULT_FILE = Path("/etc/tpm-agent/agent.toml")
FILE_VARIABLE = "TPM_AGENT_CONFIG"

Rate = Annotated[int, BeforeValidator(lambda value: parse_rate(str(value)))]
InterfaceName = Annotated[str, Field(pattern=r"^[^\s/:]{1,15}$")]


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


class ConfigFile(Section):
    version: Literal[1]
    host: str
    topology: str
    rate: Rate | None = None
    scheme: str = DEFAULT_SCHEME
    seed: int | None = None
    control_socket: Path = DEFAULT_SOCKET
    metrics: Annotated[tuple[str, int] | None, BeforeValidator(_parse_listen)] = ("127.0.0.1", 9469)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    bridge: BridgeSection
    tenants: TenantsSection = TenantsSection()
    schemes: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True)
class Config:
    """A file that has passed every check, with the topology and settings that it names."""

    file: ConfigFile
    topology: Topology
    settings: Settings


def load_config(path: Path) -> Config:
    source = _Source(path)
    file = source.validate(ConfigFile, source.parse())
    for name in file.schemes:
        if name not in SCHEMES:
            raise source.error(unknown("scheme", name, SCHEMES), "schemes", name)
    if file.scheme not in SCHEMES:
        raise source.error(unknown("scheme", file.scheme, SCHEMES), "scheme")
    sections: dict[str, dict[str, Any]] = {file.scheme: {}} | file.schemes
    settings = {
        name: source.validate(scheme_type(name).settings_type, values, "schemes", name)
        for name, values in sections.items()
    }[file.scheme]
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
    return Config(file, topology, settings)


def check_cabling(topology: Topology, host: str, scheme: str) -> None:
    """Raise `InputError` unless an agent can serve a host that is cabled like this one."""
    ports = list(topology.peers(host))
    if ports not in ([0], [0, 1]):
        raise InputError(f"{host} must have one link at port 0, or two at ports 0 and 1")
    if len(ports) > 1 and scheme_type(scheme).encapsulation != "port-address":
        raise InputError(f"{host} has two links, and {scheme} can use only one")


ModelT = TypeVar("ModelT", bound=BaseModel)


class _Source:
    """A TOML file that can tell the line of a key, which `tomllib` does not."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._text = read_text(path)

    def parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self._text)
        except RecursionError:
            raise InputError("values are nested too deeply", self._path) from None
        except ValueError as error:
            cause, _, place = str(error).partition(" (at ")
            found = re.search(r"line (\d+)", place)
            line = int(found[1]) if found else len(self._text.splitlines())
            raise InputError(f"not valid TOML: {cause}", self._path, line) from None

    def validate(self, model: type[ModelT], values: dict[str, Any], *table: str) -> ModelT:
        try:
            return model.model_validate(values, context={"directory": self._path.parent})
        except ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is the news.
            first = min(error.errors(), key=lambda item: item["type"] == "missing")
        keys = [*table, *map(str, first["loc"])]
        name = ".".join(keys)
        cause = {
            "missing": f"the key {name!r} is missing",
            "extra_forbidden": f"unknown key {name!r}",
            "value_error": f"{name}: {first['msg'].removeprefix('Value error, ')}",
            "string_pattern_mismatch": f"{name}: {first['input']!r} is no interface name",
        }.get(first["type"], f"{name} is {first['input']!r}. {first['msg']}")
        raise self.error(cause, *keys)

    def error(self, cause: str, *keys: str) -> InputError:
        return InputError(cause, self._path, self._line_of(keys))

    def _line_of(self, keys: Sequence[str]) -> int | None:
        """The line of the key, or else of the nearest table around it."""
        lines: dict[tuple[str, ...], int] = {}
        table: tuple[str, ...] = ()
        for number, line in enumerate(self._text.split("\n"), 1):
            if found := re.match(r"\s*\[+([^]]+)]", line):
                table = _split_key(found[1])
                lines.setdefault(table, number)
            elif found := re.match(r"([^=#]+)=", line):
                lines.setdefault(table + _split_key(found[1]), number)
        prefixes = (tuple(keys[:length]) for length in range(len(keys), 0, -1))
        return next((lines[prefix] for prefix in prefixes if prefix in lines), None)


def _split_key(dotted: str) -> tuple[str, ...]:
    return tuple(part.strip(" \t\"'") for part in dotted.split("."))

"""Where `tpmctl probe` sends from: an agent's host, or any host that the options describe."""

from pathlib import Path
from typing import NamedTuple

from tpm.errors import InputError, unknown
from tpm.topology import Topology, load_topology
from tpm.wire.format import require_addressable


class Origin(NamedTuple):
    topology: Topology
    host: str
    interface: str
    namespace: str | None = None


def find_origin(
    host: str | None, config: Path | None, source: str | None, interface: str | None
) -> Origin:
    if source is None:
        return _of_agent(host, config, interface)
    if host is None or interface is None or config is not None:
        raise InputError("--topology goes with --from and --interface, and without --config")
    topology = load_topology(source)
    require_addressable(topology)
    if not topology.is_host(host):
        raise InputError(unknown("host", host, topology.hosts))
    return Origin(topology, host, interface)


def _of_agent(host: str | None, file: Path | None, interface: str | None) -> Origin:
    from tpm.edge.config import DEFAULT_FILE, load_config

    if file is None and not DEFAULT_FILE.exists():
        raise InputError(
            f"there is no {DEFAULT_FILE}; give --config, or --topology, --from and --interface"
        )
    config = load_config(file or DEFAULT_FILE)
    if host not in (None, config.file.host):
        raise InputError(f"this host is {config.file.host}, not {host}", file or DEFAULT_FILE)
    return Origin(config.topology, config.file.host, interface or config.file.bridge.uplink)

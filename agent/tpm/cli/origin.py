"""Where `tpmctl probe` sends from: this agent's host, a host of the lab, or one described."""

import os
from pathlib import Path
from typing import NamedTuple

from tpm.errors import InputError, unknown
from tpm.topology import Port, Topology, load_topology
from tpm.wire.format import require_addressable


class Origin(NamedTuple):
    topology: Topology
    host: str
    interface: str
    namespace: str | None = None


def find_origin(
    host: str | None, config: Path | None, source: str | None, interface: str | None, lab: str
) -> Origin:
    if config is not None and (host or source):
        raise InputError("--config names the host and the topology; give it alone")
    if source is not None:
        if host is None or interface is None:
            raise InputError("--topology goes with --from and --interface")
        topology = load_topology(source)
        require_addressable(topology)
        _require_host(host, topology)
        return Origin(topology, host, interface)
    origin = _of_agent(config) if host is None else _in_lab(lab, host)
    return origin._replace(interface=interface or origin.interface)


def _of_agent(file: Path | None) -> Origin:
    from tpm.edge.daemon.config import DEFAULT_FILE, FILE_VARIABLE, OverlayConfig, load_config

    file = file or Path(os.environ.get(FILE_VARIABLE, DEFAULT_FILE))
    if file == DEFAULT_FILE and not file.exists():
        raise InputError(
            f"there is no {file}; give --config, or --from for a host of the lab, "
            "or --topology with --from and --interface"
        )
    config = load_config(file)
    if isinstance(config, OverlayConfig):
        raise InputError("this host steers an overlay; name the peer by its tunnel's IP address")
    return Origin(config.topology, config.file.host, config.file.bridge.uplink)


def _in_lab(name: str, host: str) -> Origin:
    from tpm.lab.building import require_root
    from tpm.lab.lab import Lab

    require_root()
    lab = Lab.open(name)
    _require_host(host, lab.topology)
    namespace, interface = lab.interface(Port(host, 0))
    return Origin(lab.topology, host, interface, namespace)


def _require_host(host: str, topology: Topology) -> None:
    if not topology.is_host(host):
        raise InputError(unknown("host", host, topology.hosts))

"""What the agent answers to `tpmctl status`, `flows` and `paths`."""

import os
import time
from collections import Counter
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from typing import Any

from tpm.edge.agent import Agent
from tpm.edge.daemon.control import Commands
from tpm.errors import InputError, unknown


def commands(agent: Agent) -> Commands:
    return {
        "status": partial(status, agent),
        "flows": partial(flows, agent),
        "paths": partial(paths, agent),
    }


def status(agent: Agent) -> dict[str, Any]:
    file = agent.config.file
    report = {
        "host": file.host,
        "scheme": file.scheme,
        "ready": agent.ready.is_set(),
        "trouble": agent.trouble,
        "version": version("tpm-agent"),
        "pid": os.getpid(),
        "topology": agent.config.topology.name,
        "bridge": file.bridge.name,
        "uplinks": file.bridge.uplinks,
        "unplugged_uplinks": [file.bridge.uplinks[n] for n in sorted(agent.ports.unplugged)],
        "tenants": [asdict(tenant) for tenant in agent.served.tenants],
        "unserved_ports": agent.served.unserved,
        "flows": len(agent.flows.flows),
        "elephants": sum(flow.elephant for flow in agent.flows.flows),
        "settings": agent.config.settings.model_dump(mode="json"),
        "counters": dict(sorted(agent.counters.items())),
    }
    for channel in agent.channels:
        report |= channel.status()
    return report | agent.scheme.status(time.monotonic())


def flows(agent: Agent, elephants_only: bool = False) -> dict[str, Any]:
    return {"flows": agent.flows.describe(elephants_only)}


def paths(agent: Agent, destination: str | None = None) -> dict[str, Any]:
    """The paths to one host or ToR; without one, to those in use, or to all if none is."""
    topology, scheme = agent.config.topology, agent.scheme
    carried = Counter(flow.path for flow in agent.flows.flows)
    if destination is None:
        in_use = {path.end for path in carried}
        targets = [tor for tor in topology.tors if tor in in_use] or list(topology.tors[:64])
    elif topology.is_host(destination) or destination in topology.tors:
        targets = [destination]
    else:
        raise InputError(unknown("host or ToR", destination, topology.hosts + topology.tors))
    rows = []
    for target in targets:
        tor, offered = topology.tor_of(target), scheme.new_flow_paths(target)
        taken = (path for path in carried if path.end == tor)
        rows += [
            {"tor": tor, "path": path.nodes, "port_address": path.ports}
            | {"offered": path in offered, "flows": carried[path]}
            | scheme.describe(path)
            for path in dict.fromkeys([*scheme.candidates(tor), *offered, *taken])
        ]
    return {"paths": rows}

"""What the agent answers on its control socket."""

import os
import time
from functools import partial
from importlib.metadata import version
from typing import Any

from tpm.edge.agent import Agent
from tpm.edge.daemon.control import Commands

_VERSION = version("tpm-agent")


def commands(agent: Agent) -> Commands:
    return {"status": partial(status, agent), **agent.datapath.commands()}


def status(agent: Agent) -> dict[str, Any]:
    file = agent.config.file
    report = {
        "host": agent.scheme.host,
        "scheme": file.scheme,
        "ready": agent.ready.is_set(),
        "trouble": agent.trouble,
        "version": _VERSION,
        "pid": os.getpid(),
        "flows": len(agent.datapath.flows),
        "elephants": sum(flow.elephant for flow in agent.datapath.flows),
        "settings": agent.config.settings.model_dump(mode="json"),
        "counters": dict(sorted(agent.counters.items())),
    }
    return report | agent.datapath.status() | agent.scheme.status(time.monotonic())

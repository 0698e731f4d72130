"""All checks of one host, in the order in which their problems are best put right."""

import asyncio
from collections.abc import Iterator
from functools import partial
from typing import Any

from tpm.edge.agent import Agent
from tpm.edge.bridge.datapath import BridgeDatapath
from tpm.edge.daemon import control
from tpm.edge.daemon.config import BridgeConfig, OverlayConfig
from tpm.edge.doctor.cabling import Walk
from tpm.edge.doctor.interfaces import check_interfaces
from tpm.edge.doctor.openvswitch import check_openvswitch
from tpm.edge.doctor.overlay import NO_BROKER, check_overlay_host, check_steering
from tpm.edge.doctor.results import CheckResult, Severity
from tpm.edge.doctor.trees import check_trees
from tpm.errors import SetupError, TpmError
from tpm.schemes.registry import scheme_type
from tpm.topology import Port
from tpm.wire.prober import Prober

Status = dict[str, Any]

_of_agent, _of_broker, _of_cabling = (
    partial(CheckResult, s) for s in ("agent", "broker", "cabling")
)


def examine(config: BridgeConfig | OverlayConfig) -> Iterator[CheckResult]:
    agent, file = Agent(config), config.file
    yield CheckResult("configuration", Severity.OK, f"{agent.scheme.host} runs {file.scheme}")
    if isinstance(config, OverlayConfig):
        yield from check_overlay_host(config)
        yield _agent(agent, status := _ask_status(config))
        yield _broker(status, "overlay") if config.file.overlay.broker else NO_BROKER
        yield from check_steering(config, status)
    else:
        yield from _examine_bridge(agent, config)


def _ask_status(config: BridgeConfig | OverlayConfig) -> Status:
    try:
        return dict(control.ask(config.file.control_socket, "status"))
    except SetupError:
        return {}


def _examine_bridge(agent: Agent, config: BridgeConfig) -> Iterator[CheckResult]:
    assert isinstance(agent.datapath, BridgeDatapath)
    file, encapsulation = config.file, agent.datapath.encapsulation
    results, devices, tenants = asyncio.run(check_openvswitch(file))
    yield from results
    yield from check_interfaces(encapsulation, devices, tenants)
    yield _agent(agent, status := _ask_status(config))
    if "broker" in agent.datapath.status():
        yield _broker(status, f"schemes.{file.scheme}")
    if scheme_type(file.scheme).encapsulation == "vlan":
        yield from check_trees(status)
    else:
        yield from _links(config)


def _agent(agent: Agent, status: Status) -> CheckResult:
    config, file = agent.config, agent.config.file
    if not status:
        found = f"none answers at {file.control_socket}"
        return _of_agent(Severity.WARNING, found, "systemctl start tpm-agent")
    if not status["ready"]:
        return _of_agent(Severity.PROBLEM, status["trouble"], "see `journalctl -u tpm-agent`")
    if (table := status.get("flow_table", "ok")) != "ok":
        return _of_agent(Severity.PROBLEM, "flows are hashed, and neither seen nor moved", table)
    running = status["host"], status["scheme"], status["settings"]
    if running != (agent.scheme.host, file.scheme, config.settings.model_dump(mode="json")):
        found = "it runs another configuration than the file's"
        return _of_agent(Severity.WARNING, found, "systemctl reload tpm-agent")
    followed = "elephants" if isinstance(config, OverlayConfig) else "flows"
    return _of_agent(Severity.OK, f"ready, with {status[followed]} {followed}")


def _broker(status: Status, table: str) -> CheckResult:
    if "broker" not in status:
        return _of_broker(Severity.SKIPPED, "only a running agent connects to it")
    broker = status["broker"]
    if broker["connected"]:
        return _of_broker(Severity.OK, f"connected to {broker['address']}, and messages come back")
    fix = f"start the broker, or correct its ACL, or its address and credentials in [{table}]"
    return _of_broker(Severity.PROBLEM, broker["trouble"], fix)


def _links(config: BridgeConfig) -> Iterator[CheckResult]:
    for number, interface in enumerate(config.file.bridge.uplinks):
        try:
            with Prober(interface) as prober:
                yield from Walk(config.topology, Port(config.file.host, number), prober).results()
        except TpmError as error:
            yield _of_cabling(Severity.SKIPPED, str(error))

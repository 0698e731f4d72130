"""The paper's route tracker: every flow's path, and when to change it."""

import random
from collections.abc import Collection
from typing import NamedTuple

from pydantic import Field

from tpm.schemes.controller.reroute.engine import Engine
from tpm.schemes.controller.routing.route import FlowKey, Pair, Route, Traffic, along
from tpm.schemes.controller.routing.router import Measurement, Router, RouterSettings
from tpm.topology import Path, Topology


class RerouteSettings(RouterSettings):
    elephant_bytes: int = Field(default=100_000, ge=0)
    """A flow that has sent more than this is large, and may be moved."""
    congested: float = Field(default=0.75, gt=0, le=1)
    """The utilisation above which a link sheds large flows (T)."""
    margin: float = Field(default=0.1, ge=0, lt=1)
    """By how much utilisation a move must improve on the links that it leaves."""
    new_flow_load: float = Field(default=0.05, ge=0, le=1)
    """The utilisation that a flow is taken to add until the next poll measures it."""
    max_paths: int = Field(default=64, ge=1, le=256)
    """How many of the shortest paths between two switches are used; a sample if there are more."""
    max_flows: int = Field(default=4096, ge=0)
    """Flows beyond this many stay on the default routes."""


class _Placed(NamedTuple):
    path: Path
    route: Route


class Reroute(Router[RerouteSettings]):
    settings_type = RerouteSettings

    def __init__(self, settings: RerouteSettings, rng: random.Random) -> None:
        super().__init__(settings, rng)
        self._engine = Engine(self.topology, settings.max_paths, rng)
        self._flows: dict[FlowKey, _Placed] = {}
        self._measurement = Measurement()

    @property
    def wants_flows(self) -> bool:
        return len(self._flows) < self.settings.max_flows

    def routes(self) -> dict[Traffic, Route]:
        return super().routes() | {flow: placed.route for flow, placed in self._flows.items()}

    def path(self, flow: FlowKey) -> Path | None:
        return self._flows[flow].path if flow in self._flows else None

    def rewire(self, topology: Topology, sites: Collection[str]) -> None:
        super().rewire(topology, sites)
        self._engine = Engine(topology, self.settings.max_paths, self.rng)
        self._engine.measure(self._measurement.loads_bps)
        for flow, (path, _) in list(self._flows.items()):
            if self._engine.working_links(path) < len(path.ports):
                if repaired := self._engine.repair(path):
                    self._move(flow, repaired)
                else:
                    self.forget(flow)

    def adopt(self, traffic: Traffic, route: Route) -> None:
        if isinstance(traffic, FlowKey):
            nodes = tuple(route)[::-1]
            path = Path(nodes, tuple(route[switch][0].port for switch in nodes[:-1]))
            if along(path) == route:
                self._flows[traffic] = _Placed(path, route)

    def admit(self, flow: FlowKey, pair: Pair) -> None:
        if (path := self.path(flow)) and (path.nodes[0], path.end) == pair:
            return
        self.forget(flow)
        if self.wants_flows and (path := self._engine.place(*pair)):
            self._flows[flow] = _Placed(path, along(path))
            self._engine.charge(path, self._guess_bps(path))

    def forget(self, flow: FlowKey) -> None:
        self._flows.pop(flow, None)

    def tick(self, measurement: Measurement) -> None:
        """Move large flows off congested links, the fastest first, each in sight of the last."""
        self._measurement = measurement
        self._engine.measure(measurement.loads_bps)
        settings = self.settings
        large = {
            flow: usage.rate_bps
            for flow in self._flows
            if (usage := measurement.usage.get(flow))
            and usage.sent_bytes > settings.elephant_bytes
            and usage.rate_bps > 0
        }
        for flow in sorted(large, key=large.__getitem__, reverse=True):
            path = self._flows[flow].path
            if self._engine.utilisation(path.exits) > settings.congested and (
                better := self._engine.relieve(
                    path, large[flow], settings.congested, settings.margin
                )
            ):
                self._move(flow, better)

    def _move(self, flow: FlowKey, path: Path) -> None:
        usage = self._measurement.usage.get(flow)
        rate_bps = usage.rate_bps if usage else self._guess_bps(path)
        self._engine.charge(self._flows[flow].path, -rate_bps)
        self._engine.charge(path, rate_bps)
        self._flows[flow] = _Placed(path, along(path))
        self.moves += 1

    def _guess_bps(self, path: Path) -> float:
        return self.settings.new_flow_load * self._engine.bottleneck_bps(path)

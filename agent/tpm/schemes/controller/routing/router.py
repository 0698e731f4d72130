"""A scheme as the controller drives it, and the two baselines.

The controller tells a router what the network looks like and what it carries, and then reads
`routes`. Every router gives each site a route from everywhere, so traffic is forwarded before any
decision about it, and while the controller is away. Schemes add routes for pairs or for flows.
"""

import random
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from tpm.schemes.controller.routing.route import (
    FlowKey,
    Pair,
    Route,
    Toward,
    Traffic,
    shortest,
    single,
)
from tpm.topology import Port, Topology
from tpm.workload.demands import Demand


class RouterSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    period_s: float = Field(default=5.0, ge=0.05)
    """How often statistics are polled, and `tick` is called."""


class Usage(NamedTuple):
    """What one flow or pair sends, counted at its first switch."""

    sent_bytes: int
    rate_bps: float


@dataclass(frozen=True)
class Measurement:
    """The difference between the two latest snapshots of the switches' counters."""

    loads_bps: Mapping[Port, float] = field(default_factory=dict)
    usage: Mapping[Traffic, Usage] = field(default_factory=dict)


SettingsT = TypeVar("SettingsT", bound=RouterSettings)


class Router(Generic[SettingsT]):
    """As it stands, ECMP: switches hash flows over their links that lead closer."""

    settings_type: ClassVar[type[RouterSettings]] = RouterSettings

    def __init__(self, settings: SettingsT, rng: random.Random) -> None:
        self.settings = settings
        self.rng = rng
        self.topology = Topology("nothing", (), (), ())
        self.moves = 0
        """How often traffic that had a route was given other links."""
        self._defaults: dict[Traffic, Route] = {}

    @classmethod
    def lab_settings(cls) -> dict[str, Any]:
        """The timers that replace the defaults in a lab."""
        return {"period_s": 1.0}

    @property
    def wants_flows(self) -> bool:
        """Whether new flows are to be reported to `admit`."""
        return False

    def routes(self) -> dict[Traffic, Route]:
        return dict(self._defaults)

    def rewire(self, topology: Topology, sites: Collection[str]) -> None:
        """Take the switches and links that work, all with rates, and the switches with hosts."""
        self.topology = topology
        self._defaults = {Toward(site): self.default_route(site) for site in sites}

    def default_route(self, site: str) -> Route:
        return shortest(self.topology, site)

    def declare(self, demands: Sequence[Demand]) -> None:
        """Take what the operator expects the sites to send. `rewire` follows."""

    def adopt(self, traffic: Traffic, route: Route) -> None:
        """Carry on with a route that an earlier run left in the switches. `rewire` follows."""

    def admit(self, flow: FlowKey, pair: Pair) -> None:
        """A flow was seen between two sites. It may be known already."""

    def forget(self, flow: FlowKey) -> None:
        """A flow has ended."""

    def tick(self, measurement: Measurement) -> None:
        """Called every `period_s`."""


class SinglePath(Router[RouterSettings]):
    """One shortest path between two sites, as routing without ECMP has."""

    def default_route(self, site: str) -> Route:
        return single(shortest(self.topology, site))

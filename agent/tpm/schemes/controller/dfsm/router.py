"""DFSM in the controller: a plan that follows the network, its sites and its counters."""

import random
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import permutations

from tpm.schemes.controller.dfsm.allocation import share_change
from tpm.schemes.controller.dfsm.planner import Planner
from tpm.schemes.controller.dfsm.settings import DfsmSettings
from tpm.schemes.controller.routing.route import (
    Pair,
    Route,
    Traffic,
    crossings,
    is_intact,
    shortest,
    single,
)
from tpm.schemes.controller.routing.router import Measurement, Router
from tpm.topology import Topology
from tpm.workload.demands import Demand

RESPLIT_STEP = 0.5


class Dfsm(Router[DfsmSettings]):
    """Plans for the declared demands, or without any for all pairs of sites."""

    settings_type = DfsmSettings

    def __init__(self, settings: DfsmSettings, rng: random.Random) -> None:
        super().__init__(settings, rng)
        self._planner = Planner(self.topology, (), settings)
        self._declared: Sequence[Demand] = ()
        self._rates_bps: dict[Pair, float] = {}
        self._published: dict[Pair, Route] = {}

    def routes(self) -> dict[Traffic, Route]:
        return dict([*super().routes().items(), *self._published.items()])

    def default_route(self, site: str) -> Route:
        """Only undeclared pairs take it, and they are not worth a group entry."""
        return single(shortest(self.topology, site))

    def declare(self, demands: Sequence[Demand]) -> None:
        self._declared = demands
        self._rates_bps.clear()

    def adopt(self, traffic: Traffic, route: Route) -> None:
        if isinstance(traffic, Pair):
            self._published[traffic] = route

    def rewire(self, topology: Topology, sites: Collection[str]) -> None:
        """Pairs keep what still works, unless there is a new link.

        Only an oversatisfied pair gives up a path, so a detour would else outlast its cause.
        """
        grown = bool(self.topology.links) and not set(topology.links) <= set(self.topology.links)
        super().rewire(topology, sites)
        settings = self.settings
        demands = [
            replace(d, rate_bps=self._rates_bps.get(Pair(d.source, d.destination)) or d.rate_bps)
            for d in self._declared or [Demand(*pair) for pair in permutations(sites, 2)]
        ]
        if settings.measure and self._published and not grown:
            earlier = self._planner.candidates
            self._planner = Planner(topology, demands, settings, self._published, earlier)
            self._planner.adjust(settings.max_trials)
            urgent = self._planner.relieve()
        else:
            self._planner = Planner(topology, demands, settings)
            self._planner.plan(settings.max_trials if settings.measure else None)
            urgent = self._planner.allocations.keys()
        self._publish(urgent)

    def tick(self, measurement: Measurement) -> None:
        if self.settings.measure:
            self._rates_bps = {
                pair: usage.rate_bps
                for pair, usage in measurement.usage.items()
                if isinstance(pair, Pair)
            }
            self._planner.measure(measurement.loads_bps, self._rates_bps, self._published)
            self._planner.adjust(self.settings.max_trials)
            self._planner.resplit(RESPLIT_STEP)
            self._publish(self._planner.relieve())

    def _publish(self, urgent: Collection[Pair]) -> None:
        """Small changes of shares are held back, except for the `urgent` pairs."""
        min_change = self.settings.min_share_change if self.settings.measure else 0.0
        published = {}
        for pair, allocation in self._planner.allocations.items():
            old, new = self._published.get(pair), allocation.route
            keepable = old and is_intact(old, self.topology) and pair not in urgent
            if old and keepable and share_change(old, new) <= min_change:
                new = old
            self.moves += bool(old and crossings(old).keys() != crossings(new).keys())
            published[pair] = new
        self._published = published

"""One host under `adaptive`: which ToRs it reviews, when, and what it offers meanwhile."""

import random
from collections.abc import Collection, Iterable, Sequence, Set
from typing import Any

from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Flow, Observation, ProbeLost, ProbeReply
from tpm.schemes.host.adaptive.offers import home_paths, uplinks_bps
from tpm.schemes.host.adaptive.outlook import fabric_exits, is_known
from tpm.schemes.host.adaptive.pacing import Pacing
from tpm.schemes.host.adaptive.review import Review, Target
from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.host.dard.queries import QueryLost, StateReply
from tpm.topology import Path, Port, Topology

_FORGET_S = 10.0


class Adaptive(Scheme[AdaptiveSettings]):
    settings_type = AdaptiveSettings

    def __init__(
        self, topology: Topology, host: str, settings: AdaptiveSettings, rng: random.Random
    ) -> None:
        super().__init__(topology, host, settings, rng)
        self._targets: dict[str, Target] = {}
        self._homes: dict[str, tuple[Path, ...]] = {}
        self._uplinks_bps = uplinks_bps(self)

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        tor = self.topology.tor_of(destination)
        if (target := self._targets.get(tor)) and target.offer:
            return target.offer
        return self._home(tor)

    def avoid(self, ports: Set[Port]) -> None:
        super().avoid(ports)
        self._homes.clear()
        self._uplinks_bps = uplinks_bps(self)
        for target in self._targets.values():
            target.review, target.offer = None, ()

    def describe(self, path: Path) -> dict[str, Any]:
        """The most that the latest review saw on any link."""
        target = self._targets.get(path.end)
        if not (target and target.review and is_known(path, target.review.links)):
            return {}
        links = [target.review.links[port] for port in fabric_exits(path)]
        return {
            figure: max((getattr(link, figure) for link in links), default=0)
            for figure in ("utilisation", "elephants", "queue_bytes")
        }

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._follow(now_s, flows)
        due = [
            target
            for target in self._targets.values()
            if target.arrivals or (target.elephants and target.due_s <= now_s)
            if not (target.review and target.review.awaited)
        ]
        due.sort(key=lambda target: target.due_s)
        decisions: list[Decision] = []
        for target in due[: self.settings.reviews_per_period]:
            young = now_s - target.newest_flow_s < self.settings.search_s
            target.due_s = now_s + (0 if young else self.settings.rest_interval_s)
            target.home = self._home(target.tor)
            if not target.home:
                continue
            target.review = Review(self, target, flows, self._uplinks_bps, now_s)
            decisions += target.review.advance()
        return decisions

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        review: Review | None = None
        if isinstance(observation, ProbeReply | ProbeLost):
            review = observation.probe.tag
        elif isinstance(observation, StateReply | QueryLost):
            target = self._targets.get(observation.query.path.end)
            if target and target.review and target.review.query is observation.query:
                review = target.review
        return review.hear(observation) if review and review.target.review is review else ()

    def _home(self, tor: str) -> tuple[Path, ...]:
        if tor not in self._homes:
            self._homes[tor] = home_paths(self, self._paths, tor)
        return self._homes[tor]

    def _follow(self, now_s: float, flows: Iterable[Flow]) -> None:
        """Keep a target for each ToR that is sent to and has a choice of paths."""
        targets = self._targets
        earlier = {tor: target.elephants for tor, target in targets.items()}
        for target in targets.values():
            target.elephants = {}
        for flow in flows:
            if not flow.rate_bps and now_s - flow.started_s > _FORGET_S:
                continue
            tor = flow.path.end
            if tor not in targets:
                if len(flow.path.ports) < 2 or self._paths.count(tor) < 2:
                    continue
                targets[tor], earlier[tor] = Target(tor), {}
            target = targets[tor]
            target.used_s = now_s
            if flow.started_s > target.newest_flow_s:
                target.newest_flow_s, target.arrivals = flow.started_s, True
            if flow.elephant and flow.rate_bps:
                pacing = earlier[tor].get(flow) or Pacing(flow.started_s, self.settings, self.rng)
                target.elephants[flow] = pacing
        for tor in earlier:
            if now_s - targets[tor].used_s > _FORGET_S:
                targets.pop(tor).review = None

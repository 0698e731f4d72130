"""One host under `adaptive`: which destinations it reviews, when, and where new flows go."""

import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from tpm.schemes.base import Scheme
from tpm.schemes.events import (
    Decision,
    ElephantFound,
    Flow,
    Observation,
    ProbeLost,
    ProbeReply,
    QueryLost,
    ReceiverReply,
)
from tpm.schemes.host.adaptive.costs import is_known
from tpm.schemes.host.adaptive.new_flows import home_paths
from tpm.schemes.host.adaptive.pacing import Pacing
from tpm.schemes.host.adaptive.review import Review, Target
from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.paths import PathSource
from tpm.topology import Path

_FORGET_S = 10.0


class Adaptive(Scheme[AdaptiveSettings]):
    settings_type = AdaptiveSettings

    def __init__(self, source: PathSource, settings: AdaptiveSettings, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self._targets: dict[str, Target] = {}
        self._homes: dict[str, tuple[Path, ...]] = {}
        self._flows: Collection[Flow] = ()

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        destination = self.source.destination_of(destination)
        if (target := self._targets.get(destination)) and target.detour:
            return target.detour
        return self._home(destination) or self.standby(destination)

    def paths_changed(self, destination: str | None) -> None:
        super().paths_changed(destination)
        for changed in {*self._homes, *self._targets} if destination is None else [destination]:
            self._homes.pop(changed, None)
            if target := self._targets.get(changed):
                target.review, target.detour = None, ()

    def describe(self, path: Path) -> dict[str, Any]:
        """The most that the latest review saw on any link."""
        target = self._targets.get(path.end)
        if not (target and target.review and path.links and is_known(path, target.review.links)):
            return {}
        links = [target.review.links[port] for port in path.links]
        return {
            figure: max((getattr(link, figure) for link in links), default=0)
            for figure in ("utilisation", "elephants", "queue_bytes")
        }

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._flows = flows
        self._follow(now_s, flows)
        idle = [target for target in self._targets.values() if not target.is_busy]
        urgent = [t for t in idle if not all(self.source.knows(f.path) for f in t.elephants)]
        due = [t for t in idle if t.arrivals or (t.elephants and t.due_s <= now_s)]
        due.sort(key=lambda target: target.due_s)
        targets = dict.fromkeys(urgent + due[: self.settings.reviews_per_period])
        return [decision for target in targets for decision in self._review(now_s, target)]

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        if isinstance(observation, ProbeReply | ProbeLost):
            review = observation.probe.owner
        elif isinstance(observation, ReceiverReply | QueryLost):
            review = observation.query.owner
        elif isinstance(observation, ElephantFound):
            target = self._note(now_s, observation.flow, {})
            return self._review(now_s, target) if target and not target.is_busy else ()
        else:
            return ()
        if isinstance(review, Review) and review.target.review is review:
            return review.hear(observation)
        return ()

    def _review(self, now_s: float, target: Target) -> Sequence[Decision]:
        young = now_s - target.newest_flow_s < self.settings.search_s
        target.due_s = now_s + (0 if young else self.settings.rest_interval_s)
        target.home = self._home(target.destination)
        if not self.source.count(target.destination):
            return ()
        target.review = Review(self, target, self._flows, now_s)
        return target.review.advance()

    def _home(self, destination: str) -> tuple[Path, ...]:
        if destination not in self._homes:
            self._homes[destination] = home_paths(self, destination)
        return self._homes[destination]

    def _follow(self, now_s: float, flows: Iterable[Flow]) -> None:
        """Bring the targets and their elephants up to date, and forget the targets long unused."""
        pacings: dict[Flow, Pacing] = {}
        for target in self._targets.values():
            pacings |= target.elephants
            target.elephants = {}
        for flow in flows:
            if flow.rate_bps or now_s - flow.started_s <= _FORGET_S:
                self._note(now_s, flow, pacings)
        for destination, target in list(self._targets.items()):
            if now_s - target.used_s > _FORGET_S:
                self._targets.pop(destination).review = None

    def _note(self, now_s: float, flow: Flow, pacings: Mapping[Flow, Pacing]) -> Target | None:
        """Enter a flow under its destination, unless it has no other path to go to."""
        destination, source = flow.path.end, self.source
        if (target := self._targets.get(destination)) is None:
            if source.count(destination) < (2 if source.knows(flow.path) else 1):
                return None
            target = self._targets[destination] = Target(destination)
        target.used_s = now_s
        if flow.started_s > target.newest_flow_s:
            target.newest_flow_s, target.arrivals = flow.started_s, bool(self._home(destination))
        if flow.elephant and flow.rate_bps and flow not in target.elephants:
            pacing = pacings.get(flow) or Pacing(flow.started_s, self.settings, self.rng)
            target.elephants[flow] = pacing
        return target

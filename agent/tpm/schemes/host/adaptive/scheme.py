"""One host under `adaptive`: which destinations it reviews, when, and what a review does.

A review starts when the datapath reports an elephant or a rival, and when an elephant's turn to
look for another path has come (see `pacing`). Where nobody announces rivals, there are three
reviews a step. Ticks keep the lists of flows up to date, and a timer starts the other reviews.
"""

import math
import random
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from tpm.schemes.base import PACKET_BITS, Scheme
from tpm.schemes.events import (
    Decision,
    ElephantFound,
    Flow,
    Move,
    Observation,
    ProbeLost,
    ProbeReply,
    QueryLost,
    ReceiverReply,
    RivalArrived,
    Timer,
)
from tpm.schemes.host.adaptive.costs import is_known
from tpm.schemes.host.adaptive.new_flows import home_paths, review_new_flows
from tpm.schemes.host.adaptive.opaque import find_path_without_queue, leave_queue
from tpm.schemes.host.adaptive.pacing import Pacing
from tpm.schemes.host.adaptive.placement import find_first_path, resolve_collision
from tpm.schemes.host.adaptive.review import MAX_PATHS_AT_ONCE, Review, Steps, Target
from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.paths import PathSource
from tpm.topology import Path

_FORGET_S = 10.0
_REVIEWS_PER_STEP = 3
_QUIET_REVIEW_S = 1.0

# A move shows once the switches' meters have followed, a full queue has drained, and a few round
# trips have passed. The longest of these is an elephant's first step.
_METER_S = 0.06
_QUEUE_PACKETS = 50
_ROUND_TRIPS = 2


class Adaptive(Scheme[AdaptiveSettings]):
    settings_type = AdaptiveSettings
    flowlets = True

    def __init__(self, source: PathSource, settings: AdaptiveSettings, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self._targets: dict[str, Target] = {}
        self._homes: dict[str, tuple[Path, ...]] = {}
        self._sending: dict[Flow, None] = {}  # a set that keeps its order, so that runs repeat
        self._queue_s = _QUEUE_PACKETS * PACKET_BITS / min(source.uplinks_bps.values())
        self._round_trip_s = 0.0
        self._timer: Timer | None = None
        self._timer_at_s = math.inf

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
        links = [target.review.links[link] for link in path.links]
        return {
            figure: max(getattr(link, figure) for link in links)
            for figure in ("utilisation", "elephants", "queue_bytes")
        }

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._follow(now_s, flows)
        urgent = [t for t in self._targets.values() if _unsteered(self.source, t) and not t.is_busy]
        due = self._due(now_s, new_flows=True)[: self.settings.reviews_per_period]
        return self._review(now_s, dict.fromkeys(urgent + due))

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        if isinstance(observation, ProbeReply):
            self._round_trip_s += (observation.round_trip_s - self._round_trip_s) / 8
        if isinstance(observation, ProbeReply | ProbeLost):
            return self._pass_on(now_s, observation.probe.owner, observation)
        if isinstance(observation, ReceiverReply | QueryLost):
            return self._pass_on(now_s, observation.query.owner, observation)
        if isinstance(observation, ElephantFound):
            self._sending[observation.flow] = None
            target = self._note(now_s, observation.flow, {})
            return self._review(now_s, [target] if target and not target.is_busy else [])
        if isinstance(observation, RivalArrived):
            return self._meet_rival(now_s, observation.flow)
        if observation is self._timer:
            due, self._timer_at_s = self._due(max(now_s, self._timer_at_s)), math.inf
            return self._review(now_s, due[:1])
        return ()

    def _pass_on(self, now_s: float, owner: object, outcome: Observation) -> Sequence[Decision]:
        """A review is dropped when its destination's paths change, and late answers with it."""
        if not (isinstance(owner, Review) and owner.target.review is owner):
            return ()
        decisions = owner.hear(outcome)
        if owner.awaited or not self._hears_of_rivals(owner.target):
            return decisions
        if owner.target.is_outdated:
            owner.target.due_s = now_s
            return [*decisions, *self._set_timer(now_s)]
        pacings = owner.target.elephants.values()
        turns_s = (pacing.next_survey_s for pacing in pacings if pacing.is_contended)
        owner.target.due_s = min([*turns_s, now_s + _QUIET_REVIEW_S])
        return [*decisions, *self._set_timer(now_s)]

    def _meet_rival(self, now_s: float, flow: Flow) -> Sequence[Decision]:
        target = self._targets.get(flow.path.end)
        if not (target and flow in target.elephants):
            return ()
        if target.is_busy:
            target.is_outdated = True
            return ()
        return self._review(now_s, [target])

    def _hears_of_rivals(self, target: Target) -> bool:
        return self.source.announces_rivals and not self.source.is_opaque(target.destination)

    def _least_step_s(self) -> float:
        return max(_METER_S, self._queue_s, _ROUND_TRIPS * self._round_trip_s)

    def _due(self, now_s: float, new_flows: bool = False) -> list[Target]:
        """Those that have waited longest come first."""
        due = [
            target
            for target in self._targets.values()
            if (target.elephants and target.due_s <= now_s) or (new_flows and target.arrivals)
            if not target.is_busy
        ]
        return sorted(due, key=lambda target: target.due_s)

    def _review(self, now_s: float, targets: Iterable[Target]) -> Sequence[Decision]:
        decisions: list[Decision] = []
        for target in targets:
            steps_s = (pacing.step_s(now_s) for pacing in target.elephants.values())
            per_step = 1 if self.source.is_opaque(target.destination) else _REVIEWS_PER_STEP
            target.due_s = now_s + min(steps_s, default=0) / per_step
            target.is_outdated = False
            target.home = self._home(target.destination)
            if self.source.count(target.destination):
                target.review = Review(self, target, self._sending, now_s, _steps)
                decisions += target.review.advance()
        return decisions + self._set_timer(now_s)

    def _set_timer(self, now_s: float) -> list[Decision]:
        """It rings at most three times a step, however many elephants the host has."""
        due_s = min((t.due_s for t in self._targets.values() if t.elephants), default=math.inf)
        at_s = max(due_s, now_s + self._least_step_s() / _REVIEWS_PER_STEP)
        if at_s >= now_s + self.settings.period_s or now_s <= self._timer_at_s <= at_s:
            return []
        self._timer, self._timer_at_s = Timer(at_s - now_s), at_s
        return [self._timer]

    def _home(self, destination: str) -> tuple[Path, ...]:
        if destination not in self._homes:
            self._homes[destination] = home_paths(self, destination)
        return self._homes[destination]

    def _follow(self, now_s: float, flows: Collection[Flow]) -> None:
        """Bring the targets and their elephants up to date, and forget the targets long unused."""
        self._sending = {flow: None for flow in flows if flow.rate_bps}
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
                self.forget_candidates(destination)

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
        if flow in pacings and flow.rate_bps:
            target.elephants[flow] = pacings[flow]
        elif flow.elephant and flow.rate_bps and flow not in target.elephants:
            target.elephants[flow] = Pacing(now_s, self._least_step_s, self.settings, self.rng)
            target.due_s = min(target.due_s, now_s)
        return target


def _steps(review: Review) -> Steps:
    scheme, target = review.scheme, review.target
    if unsteered := _unsteered(scheme.source, target):
        for flow, pacing in unsteered.items():  # until they are on known paths, nobody counts them
            if review.opaque:
                best = yield from find_path_without_queue(review, flow)
            else:
                best = yield from find_first_path(review, flow, pacing)
            best = best or scheme.rng.choice(scheme.candidates(target.destination))
            yield [Move(flow.id, best, "to a known path")]
        return
    if scheme.source.count(target.destination) < 2:
        target.arrivals = False
        return
    elephants = list(target.elephants)
    if len(elephants) > MAX_PATHS_AT_ONCE:
        elephants = scheme.rng.sample(elephants, MAX_PATHS_AT_ONCE)
    current = (target.detour or target.home)[:MAX_PATHS_AT_ONCE] if target.arrivals else ()
    target.arrivals = False
    yield review.probes(dict.fromkeys([*(flow.path for flow in elephants), *current]))
    if current:
        yield from review_new_flows(review, current)
    yield from (leave_queue if review.opaque else resolve_collision)(review, elephants)


def _unsteered(source: PathSource, target: Target) -> dict[Flow, Pacing]:
    return {f: pacing for f, pacing in target.elephants.items() if not source.knows(f.path)}

"""One look at the traffic to one ToR, which moves one elephant at most.

A review probes the paths in use. If an elephant shares a full link, it asks the far ToR whether the
receiver is the real limit, surveys the other paths, and may move the flow. If a flow has started
since the last review, it first sees whether new flows still get a good path.

Its steps are a generator, which yields what it needs to know and goes on when all answers are in.
Nothing is decided on the stamps of an earlier review.
"""

import math
from collections.abc import Collection, Generator, Iterable, Sequence
from dataclasses import dataclass, field

from tpm.schemes.base import Scheme, queue_threshold_s
from tpm.schemes.events import (
    Decision,
    Flow,
    LinkState,
    Move,
    Observation,
    Owner,
    Probe,
    ProbeLost,
    ProbeReply,
    ReceiverQuery,
    ReceiverReply,
)
from tpm.schemes.host.adaptive.costs import (
    FULL,
    CostModel,
    ElephantCosts,
    NewFlowCosts,
    is_known,
    share_bps,
)
from tpm.schemes.host.adaptive.new_flows import BUSY, cheapest_paths
from tpm.schemes.host.adaptive.pacing import Pacing
from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.host.adaptive.survey import FREE, Survey
from tpm.topology import Path
from tpm.topology.paths import LinkId

_TIMEOUT_S = 0.25
_MAX_PATHS_IN_USE = 8
_MAX_OPAQUE_PROBES = 8

# Differences of cost. One more link that is shared with an equal flow costs 1.
_NOISE = 0.25
_SLIGHTLY_WORSE = 1.25

_LASTING = 0.6
"""The strain that two reviews in a row reach, and one does not."""

Questions = Sequence[Decision]


@dataclass(eq=False)
class Target:
    """A destination that this host sends to."""

    destination: str
    home: tuple[Path, ...] = ()
    used_s: float = -math.inf
    newest_flow_s: float = -math.inf
    arrivals: bool = False
    """Whether a flow has started since the paths for new flows were last reviewed."""
    strain: float = 0.0
    """The share of recent reviews that found a queue on the paths for new flows."""
    due_s: float = -math.inf
    elephants: dict[Flow, Pacing] = field(default_factory=dict)
    detour: tuple[Path, ...] = ()
    """What new flows take in place of `home`, if anything."""
    review: "Review | None" = None

    @property
    def is_busy(self) -> bool:
        return bool(self.review and self.review.awaited)


class Review(Owner):
    def __init__(
        self,
        scheme: Scheme[AdaptiveSettings],
        target: Target,
        flows: Collection[Flow],
        now_s: float,
    ) -> None:
        self.target = target
        self.links: dict[LinkId, LinkState] = {}
        self.awaited = 0
        self._scheme = scheme
        self._flows = flows
        self._now_s = now_s
        self._uplinks_bps = scheme.source.uplinks_bps
        self._uplink_bps = min(self._uplinks_bps.values())
        self._receiver: ReceiverReply | None = None
        self._queued: dict[Path, bool] = {}  # whether each probed path met a queue or loss
        self._opaque = scheme.source.is_opaque(target.destination)
        self._steps = self._run()

    def advance(self) -> Sequence[Decision]:
        """Go on until an answer is needed, or to the end."""
        decisions: list[Decision] = []
        for step in self._steps:
            decisions += step
            self.awaited = sum(not isinstance(decision, Move) for decision in step)
            if self.awaited:
                break
        return decisions

    def hear(self, answer: Observation) -> Sequence[Decision]:
        """Take in the answer to a question of this review, or its loss."""
        if isinstance(answer, ReceiverReply):
            self._receiver = answer
        elif self._opaque and isinstance(answer, ProbeReply | ProbeLost):
            self._queued[answer.probe.path] = answer.met_queue(queue_threshold_s(self._uplink_bps))
        elif isinstance(answer, ProbeReply):
            for state in answer.links:
                self.links[state.link] = state if state.rate_bps else self._unmetered(state)
        self.awaited -= 1
        return () if self.awaited else self.advance()

    def _run(self) -> Generator[Questions, None, None]:
        target, elephants = self.target, list(self.target.elephants)
        if unsteered := [flow for flow in elephants if not self._scheme.source.knows(flow.path)]:
            for flow, pacing in [(flow, target.elephants[flow]) for flow in unsteered]:
                yield from self._steer(flow, pacing)
            return
        if len(elephants) > _MAX_PATHS_IN_USE:
            elephants = self._scheme.rng.sample(elephants, _MAX_PATHS_IN_USE)
        current = (target.detour or target.home)[:_MAX_PATHS_IN_USE] if target.arrivals else ()
        target.arrivals = False
        yield self._probes(dict.fromkeys([*(flow.path for flow in elephants), *current]))
        if current:
            yield from self._review_new_flows(current)
        if self._opaque:
            yield from self._leave_queue(elephants)
        elif model := self._pick(elephants):
            yield from self._place(model, target.elephants[model.flow])

    def _steer(self, flow: Flow, pacing: Pacing) -> Generator[Questions, None, None]:
        """Put an elephant on the best known path. Until it is on one, nobody can count it."""
        paths = self._scheme.candidates(self.target.destination)
        self.links.clear()  # they do not show the elephant that was steered before this one
        if self._opaque:
            best = yield from self._find_path_without_queue(paths)
        else:
            costs = yield from self._survey(paths, self._costs_for(flow, pacing))
            best = min(costs, key=costs.__getitem__, default=None)
        yield [Move(flow.id, best or self._scheme.rng.choice(paths), "to a known path")]

    def _leave_queue(self, elephants: Iterable[Flow]) -> Generator[Questions, None, None]:
        """On opaque paths: move an elephant that keeps meeting a queue to a path that has none.

        Each try doubles the wait for the next, so flows come to rest where no path is better.
        """
        now_s, ready = self._now_s, []
        for flow in elephants:
            pacing = self.target.elephants.get(flow)
            if pacing and pacing.note_probe(self._queued.get(flow.path, False)):
                ready += [(flow, pacing)] * pacing.may_survey(now_s)
        if not ready:
            return
        flow, pacing = self._scheme.rng.choice(ready)
        pacing.back_off(now_s)
        path = flow.path
        others = [other for other in self._scheme.candidates(path.end) if other != path]
        best = yield from self._find_path_without_queue(others, own=path)
        if best and self._queued[path] and pacing.may_go_sideways(now_s):
            pacing.note_move(now_s, frozenset(), gains=False)
            yield [Move(flow.id, best, "to a path with no queue")]

    def _find_path_without_queue(
        self, paths: Sequence[Path], own: Path | None = None
    ) -> Generator[Questions, None, Path | None]:
        """The flow's `own` path is probed with them, in case its rival has left meanwhile."""
        sample = self._scheme.rng.sample(paths, min(len(paths), _MAX_OPAQUE_PROBES))
        yield self._probes([*sample, own] if own else sample)
        return next((path for path in sample if not self._queued[path]), None)

    def _costs_for(self, flow: Flow, pacing: Pacing) -> ElephantCosts:
        return ElephantCosts(
            self.links,
            flow,
            [other for other in self._flows if other.rate_bps and other is not flow],
            self._uplinks_bps,
            self._scheme.settings.min_gain,
            outer_first=pacing.is_exploring(self._now_s),
        )

    def _pick(self, elephants: Iterable[Flow]) -> ElephantCosts | None:
        """One of the elephants that share a full link, and whose turn it is."""
        ready = []
        for flow in elephants:
            pacing = self.target.elephants.get(flow)
            if (
                not (pacing and flow.path.links and is_known(flow.path, self.links))
                or flow.path.ports[0] not in self._uplinks_bps
            ):
                continue
            model = self._costs_for(flow, pacing)
            if model.bottlenecked:
                pacing.note_bottlenecked(self._now_s, model.crowded(flow.path))
            elif not model.in_the_way:
                pacing.note_free(self._now_s)
                continue
            if pacing.may_survey(self._now_s):
                ready.append(model)
        return self._scheme.rng.choice(ready) if ready else None

    def _place(self, model: ElephantCosts, pacing: Pacing) -> Generator[Questions, None, None]:
        flow, path, now_s = model.flow, model.flow.path, self._now_s
        pacing.note_survey(now_s)
        incast = yield from self._ask_about_receiver(model)
        if not (bottlenecked := model.bottlenecked):
            pacing.note_content(now_s)
            if incast or not model.in_the_way or not pacing.may_go_sideways(now_s):
                return
            model.limit(model.rate_bps)
        others = [other for other in self._scheme.candidates(path.end) if other != path]
        costs = yield from self._survey(others, model)
        if not costs or flow.path != path:
            return

        def move(to: Path, reason: str, gains: bool = False) -> list[Move]:
            pacing.note_move(now_s, model.crowded(to), gains)
            return [Move(flow.id, to, reason)]

        ranking = sorted(costs, key=costs.__getitem__)
        here, best = model.cost(path), ranking[0]
        if not bottlenecked:
            if costs[best] <= FREE:
                moves = move(best, "to make room for another host's elephant")
                pacing.note_content(now_s)
                yield moves
        elif costs[best] < here - _NOISE:
            yield move(best, "to a path with more room", gains=True)
        elif way_out := next(filter(model.relieves, ranking), None):
            loss = costs[way_out] - here - (model.head_start if pacing.is_exploring(now_s) else 0)
            if loss <= _NOISE and pacing.may_go_sideways(now_s):
                yield move(way_out, "sideways, to pass a collision on")
            elif loss <= _SLIGHTLY_WORSE and pacing.may_go_worse(now_s, len(others) + 1):
                yield move(way_out, "to a slightly worse path, to end a deadlock")

    def _ask_about_receiver(self, model: ElephantCosts) -> Generator[Questions, None, bool]:
        """No path gives a flow more than its share of the receiver's link, which probes miss.

        Tells whether the receiver's own flows are all that fill the last link of the path.
        """
        path = model.flow.path
        yield [ReceiverQuery(path, model.flow.destination, timeout_s=_TIMEOUT_S, owner=self)]
        if self._receiver is None or not (link := self._receiver.link).rate_bps:
            return False
        others_bps = link.utilisation * link.rate_bps - model.rate_bps
        model.limit(share_bps(link.rate_bps, max(0, link.elephants - 1), others_bps))
        return self._receiver.neighbours_idle and self.links[path.links[-1]].utilisation >= FULL

    def _review_new_flows(self, current: Sequence[Path]) -> Generator[Questions, None, None]:
        """Only a lasting queue is worth leaving: a burst is over before any flow could avoid it."""
        scheme, target, links = self._scheme, self.target, self.links
        answered = [path for path in current if is_known(path, links)]
        strained = any(self._is_strained(links[p]) for path in answered for p in path.links)
        target.strain += (strained - target.strain) / 2
        leaves = strained and target.strain > _LASTING
        if not answered or not (leaves or target.detour):
            return
        sending = (flow for flow in self._flows if flow.rate_bps)
        model = NewFlowCosts(links, answered, sending, self._uplink_bps)
        costs = {path: model.cost(path) for path in answered}
        if leaves:
            others = [path for path in scheme.candidates(target.destination) if path not in costs]
            costs |= yield from self._survey(others, model)
            target.detour, target.strain = cheapest_paths(scheme.source, costs), 0.0
        elif (here := max(costs.values())) > BUSY:
            home = target.home[:_MAX_PATHS_IN_USE]
            if unknown := [path for path in home if not is_known(path, links)]:
                yield self._probes(unknown)
            back = all(is_known(p, links) and model.cost(p) <= here for p in home)
            target.detour = () if back else cheapest_paths(scheme.source, costs)

    def _is_strained(self, link: LinkState) -> bool:
        queued = link.queue_bytes > 0 and link.utilisation >= FULL
        return queued or link.rate_bps < self._uplink_bps

    def _survey(
        self, paths: Sequence[Path], model: CostModel
    ) -> Generator[Questions, None, dict[Path, float]]:
        survey = Survey(self.links, model)
        for batch in survey.batches(paths, self._scheme.settings.survey_probes, self._scheme.rng):
            yield self._probes(batch)
        return survey.costs

    def _probes(self, paths: Iterable[Path]) -> list[Probe]:
        return [Probe(path, timeout_s=_TIMEOUT_S, owner=self, timed=self._opaque) for path in paths]

    def _unmetered(self, link: LinkState) -> LinkState:
        """A switch that was told no rate only counts elephants, so suppose that two fill it."""
        return link._replace(rate_bps=self._uplink_bps, utilisation=min(1, link.elephants / 2))

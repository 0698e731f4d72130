"""One look at the traffic to one ToR, which ends in one move or one new offer at most.

A review probes the paths in use. If an elephant shares a full link, it asks the far ToR whether the
receiver is the real limit, surveys the other paths, and may move the flow. Otherwise it sees
whether new flows are still offered a good path.

Its steps are a generator, which yields what it needs to know and goes on when all answers are in.
Nothing is decided on the stamps of an earlier review.
"""

import math
from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from tpm.schemes.adaptive.outlook import (
    FULL,
    ElephantOutlook,
    Exit,
    NewcomerOutlook,
    Outlook,
    is_known,
    share_bps,
)
from tpm.schemes.adaptive.pacing import Pacing
from tpm.schemes.adaptive.settings import AdaptiveSettings
from tpm.schemes.adaptive.starting import is_narrow, uplink_bps
from tpm.schemes.adaptive.survey import FREE, Survey
from tpm.schemes.base import Scheme
from tpm.schemes.dard.queries import MAX_PORTS, PortState, StateQuery, StateReply
from tpm.schemes.events import Decision, Flow, LinkState, Move, Observation, Probe, ProbeReply
from tpm.topology import Path

NEWCOMERS_S = 5.0
"""A ToR's offer is kept up to date for this long after a flow to it has started."""

_TIMEOUT_S = 0.25
_MAX_PATHS_IN_USE = 8

# Differences of cost. One more link that is shared with an equal flow costs 1.
_NOISE = 0.25
_SLIGHTLY_WORSE = 1.25
_OFFER_MARGIN = 0.5

_OFFER_CHANCE = 0.5
"""Below 1, so that two hosts whose offers meet seldom both give way."""

Questions = Sequence[Decision]


@dataclass(eq=False)
class Target:
    """A ToR that this host sends to."""

    tor: str
    used_s: float = -math.inf
    newest_flow_s: float = -math.inf
    due_s: float = -math.inf
    elephants: dict[Flow, Pacing] = field(default_factory=dict)
    offer: tuple[Path, ...] = ()
    review: "Review | None" = None


class Review:
    def __init__(
        self,
        scheme: Scheme[AdaptiveSettings],
        target: Target,
        flows: Collection[Flow],
        now_s: float,
    ) -> None:
        self.target = target
        self.links: dict[Exit, LinkState] = {}
        self.awaited = 0
        self.query: StateQuery | None = None
        self._scheme = scheme
        self._flows = flows
        self._now_s = now_s
        self._uplink_bps = uplink_bps(scheme.topology, scheme.host)
        self._far_ports: Mapping[int, PortState] = {}
        self._steps = self._run()

    def advance(self) -> Sequence[Decision]:
        decisions = next(self._steps, ())
        self.awaited = sum(not isinstance(decision, Move) for decision in decisions)
        return decisions

    def hear(self, answer: Observation) -> Sequence[Decision]:
        """Take in the answer to a question of this review, or its loss."""
        if isinstance(answer, ProbeReply):
            for link in answer.links:
                self.links[link.port] = link if link.rate_bps else self._unmetered(link)
        elif isinstance(answer, StateReply):
            self._far_ports = answer.ports
        self.awaited -= 1
        return () if self.awaited else self.advance()

    def _run(self) -> Generator[Questions, None, None]:
        target, elephants = self.target, list(self.target.elephants)
        if len(elephants) > _MAX_PATHS_IN_USE:
            elephants = self._scheme.rng.sample(elephants, _MAX_PATHS_IN_USE)
        newcomers = self._now_s - target.newest_flow_s < NEWCOMERS_S
        offered = self._scheme.offer(target.tor)[:_MAX_PATHS_IN_USE] if newcomers else ()
        yield self._probes(dict.fromkeys([*(flow.path for flow in elephants), *offered]))
        if outlook := self._pick(elephants):
            yield from self._place(outlook, target.elephants[outlook.flow])
        elif offered:
            yield from self._renew_offer(offered)

    def _pick(self, elephants: Iterable[Flow]) -> ElephantOutlook | None:
        """One of the elephants that share a full link, and whose turn it is."""
        ready = []
        for flow in elephants:
            pacing = self.target.elephants.get(flow)
            if pacing is None or not is_known(flow.path, self.links):
                continue
            siblings = [other for other in self._flows if other.rate_bps and other is not flow]
            min_gain = self._scheme.settings.min_gain
            outlook = ElephantOutlook(self.links, flow, siblings, self._uplink_bps, min_gain)
            if not (outlook.hindered or outlook.in_the_way):
                pacing.note_free(self._now_s)
            elif pacing.may_survey(self._now_s):
                ready.append(outlook)
        return self._scheme.rng.choice(ready) if ready else None

    def _place(self, outlook: ElephantOutlook, pacing: Pacing) -> Generator[Questions, None, None]:
        flow, path, now_s = outlook.flow, outlook.flow.path, self._now_s
        pacing.note_survey(now_s)
        incast = yield from self._ask_about_receiver(outlook)
        if not (hindered := outlook.hindered):
            pacing.note_content(now_s)
            if incast or not outlook.in_the_way or not pacing.may_go_sideways(now_s):
                return
            outlook.limit(outlook.rate_bps)
        others = [other for other in self._scheme.candidates(path.end) if other != path]
        costs = yield from self._survey(others, outlook)
        if not costs or flow.path != path:
            return
        here, best = outlook.cost(path), min(costs, key=costs.__getitem__)
        if not hindered:
            if costs[best] <= FREE:
                pacing.note_move(now_s, gains=False)
                pacing.note_content(now_s)
                yield self._move(flow, best, "to make room for another host's elephant")
        elif costs[best] < here - _NOISE:
            pacing.note_move(now_s, gains=True)
            yield self._move(flow, best, "to a path with more room")
        elif ways_out := [other for other in costs if outlook.relieves(other)]:
            best = min(ways_out, key=costs.__getitem__)
            if costs[best] <= here + _NOISE and pacing.may_go_sideways(now_s):
                pacing.note_move(now_s, gains=False)
                yield self._move(flow, best, "sideways, to pass a collision on")
            elif costs[best] <= here + _SLIGHTLY_WORSE and pacing.may_go_worse(now_s):
                pacing.note_move(now_s, gains=False)
                yield self._move(flow, best, "to a slightly worse path, to end a deadlock")

    def _move(self, flow: Flow, path: Path, reason: str) -> list[Move]:
        """New flows follow, as they must share the host's link with this one anyway."""
        if not is_narrow(self._scheme.topology, path):
            self.target.offer = (path,)
        return [Move(flow.id, path, reason)]

    def _ask_about_receiver(self, outlook: ElephantOutlook) -> Generator[Questions, None, bool]:
        """No path gives a flow more than its share of the receiver's link, which probes miss.

        Tells whether the receiver's own flows are all that fill the last link of the path.
        """
        topology, path = self._scheme.topology, outlook.flow.path
        number = topology.attachment(outlook.flow.destination).number
        neighbours = [n for n in topology.down_ports(path.end) if n != number][: MAX_PORTS - 1]
        self.query = StateQuery(path, (number, *neighbours), _TIMEOUT_S)
        yield [self.query]
        port = self._far_ports.get(number)
        if port is None or not port.rate_bps:
            return False
        others_bps = port.utilisation * port.rate_bps - outlook.rate_bps
        outlook.limit(share_bps(port.rate_bps, max(0, port.elephants - 1), others_bps))
        alone = not any(state.elephants for n, state in self._far_ports.items() if n != number)
        return alone and self.links[path.exits[-1]].utilisation >= FULL

    def _renew_offer(self, offered: Sequence[Path]) -> Generator[Questions, None, None]:
        scheme = self._scheme
        answered = [path for path in offered if is_known(path, self.links)]
        sending = (flow for flow in self._flows if flow.rate_bps)
        outlook = NewcomerOutlook(self.links, answered, sending, self._uplink_bps)
        here = max(map(outlook.cost, answered), default=0.0)
        if here <= _OFFER_MARGIN or scheme.rng.random() >= _OFFER_CHANCE:
            return
        costs = yield from self._survey(scheme.candidates(self.target.tor), outlook)
        best = min(costs, key=costs.__getitem__, default=None)
        if best is None or costs[best] >= here - _OFFER_MARGIN:
            return
        self.target.offer = (best,)
        if is_narrow(scheme.topology, best):
            self.target.offer = tuple(p for p in costs if costs[p] <= costs[best] + _OFFER_MARGIN)

    def _survey(
        self, paths: Sequence[Path], outlook: Outlook
    ) -> Generator[Questions, None, dict[Path, float]]:
        survey = Survey(self.links, outlook)
        for batch in survey.batches(paths, self._scheme.settings.survey_probes, self._scheme.rng):
            yield self._probes(batch)
        return survey.costs

    def _probes(self, paths: Iterable[Path]) -> list[Probe]:
        return [Probe(path, timeout_s=_TIMEOUT_S, tag=self) for path in paths]

    def _unmetered(self, link: LinkState) -> LinkState:
        """A switch that was told no rate only counts elephants, so suppose that they fill it."""
        return replace(link, rate_bps=self._uplink_bps, utilisation=min(1, link.elephants))

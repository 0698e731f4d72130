"""One look at the traffic to one ToR, which moves one elephant at most.

A review probes the paths in use. If an elephant shares a full link, it asks the far ToR whether the
receiver is the real limit, surveys the other paths, and may move the flow. If a flow has started
since the last review, it first sees whether new flows are still offered a good path.

Its steps are a generator, which yields what it needs to know and goes on when all answers are in.
Nothing is decided on the stamps of an earlier review.
"""

import math
from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Flow, LinkState, Move, Observation, Probe, ProbeReply
from tpm.schemes.host.adaptive.offers import BUSY, cheapest_paths
from tpm.schemes.host.adaptive.outlook import (
    FULL,
    ElephantOutlook,
    Exit,
    NewcomerOutlook,
    Outlook,
    fabric_exits,
    is_known,
    share_bps,
)
from tpm.schemes.host.adaptive.pacing import Pacing
from tpm.schemes.host.adaptive.settings import AdaptiveSettings
from tpm.schemes.host.adaptive.survey import FREE, Survey
from tpm.schemes.host.dard.queries import MAX_PORTS, PortState, StateQuery, StateReply
from tpm.topology import Path

_TIMEOUT_S = 0.25
_MAX_PATHS_IN_USE = 8

# Differences of cost. One more link that is shared with an equal flow costs 1.
_NOISE = 0.25
_SLIGHTLY_WORSE = 1.25

_LASTING = 0.6
"""The strain that two reviews in a row reach, and one does not."""

Questions = Sequence[Decision]


@dataclass(eq=False)
class Target:
    """A ToR that this host sends to."""

    tor: str
    home: tuple[Path, ...] = ()
    used_s: float = -math.inf
    newest_flow_s: float = -math.inf
    arrivals: bool = False
    """Whether a flow has started since the offer was last reviewed."""
    strain: float = 0.0
    """The share of recent reviews that found a queue on the offered paths."""
    due_s: float = -math.inf
    elephants: dict[Flow, Pacing] = field(default_factory=dict)
    offer: tuple[Path, ...] = ()
    """What new flows take in place of `home`, if anything."""
    review: "Review | None" = None


class Review:
    def __init__(
        self,
        scheme: Scheme[AdaptiveSettings],
        target: Target,
        flows: Collection[Flow],
        uplinks_bps: Mapping[int, int],
        now_s: float,
    ) -> None:
        self.target = target
        self.links: dict[Exit, LinkState] = {}
        self.awaited = 0
        self.query: StateQuery | None = None
        self._scheme = scheme
        self._flows = flows
        self._now_s = now_s
        self._uplinks_bps = uplinks_bps
        self._uplink_bps = min(uplinks_bps.values())
        self._far_ports: Mapping[int, PortState] = {}
        self._steps = self._run()

    def advance(self) -> Sequence[Decision]:
        decisions = next(self._steps, ())
        self.awaited = sum(not isinstance(decision, Move) for decision in decisions)
        if not self.awaited:
            self._steps.close()  # or it and this review would keep each other in memory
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
        offered = (target.offer or target.home)[:_MAX_PATHS_IN_USE] if target.arrivals else ()
        target.arrivals = False
        yield self._probes(dict.fromkeys([*(flow.path for flow in elephants), *offered]))
        if offered:
            yield from self._renew_offer(offered)
        if outlook := self._pick(elephants):
            yield from self._place(outlook, target.elephants[outlook.flow])

    def _pick(self, elephants: Iterable[Flow]) -> ElephantOutlook | None:
        """One of the elephants that share a full link, and whose turn it is."""
        ready = []
        for flow in elephants:
            pacing = self.target.elephants.get(flow)
            if (
                not (pacing and is_known(flow.path, self.links))
                or flow.path.ports[0] not in self._uplinks_bps
            ):
                continue
            siblings = [other for other in self._flows if other.rate_bps and other is not flow]
            outlook = ElephantOutlook(
                self.links,
                flow,
                siblings,
                self._uplinks_bps,
                self._scheme.settings.min_gain,
                outer_first=pacing.is_exploring(self._now_s),
            )
            if outlook.hindered:
                pacing.note_hindered(self._now_s, outlook.crowded(flow.path))
            elif not outlook.in_the_way:
                pacing.note_free(self._now_s)
                continue
            if pacing.may_survey(self._now_s):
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
        others = [other for other in self._scheme.candidates(path.end) if other.ports != path.ports]
        costs = yield from self._survey(others, outlook)
        if not costs or flow.path != path:
            return

        def move(to: Path, reason: str, gains: bool = False) -> list[Move]:
            pacing.note_move(now_s, outlook.crowded(to), gains)
            return [Move(flow.id, to, reason)]

        ranking = sorted(costs, key=costs.__getitem__)
        here, best = outlook.cost(path), ranking[0]
        if not hindered:
            if costs[best] <= FREE:
                moves = move(best, "to make room for another host's elephant")
                pacing.note_content(now_s)
                yield moves
        elif costs[best] < here - _NOISE:
            yield move(best, "to a path with more room", gains=True)
        elif way_out := next(filter(outlook.relieves, ranking), None):
            loss = costs[way_out] - here - (outlook.head_start if pacing.is_exploring(now_s) else 0)
            if loss <= _NOISE and pacing.may_go_sideways(now_s):
                yield move(way_out, "sideways, to pass a collision on")
            elif loss <= _SLIGHTLY_WORSE and pacing.may_go_worse(now_s, len(others) + 1):
                yield move(way_out, "to a slightly worse path, to end a deadlock")

    def _ask_about_receiver(self, outlook: ElephantOutlook) -> Generator[Questions, None, bool]:
        """No path gives a flow more than its share of the receiver's link, which probes miss.

        Tells whether the receiver's own flows are all that fill the last link of the path.
        """
        topology, path = self._scheme.topology, outlook.flow.path
        number = dict(topology.peers(outlook.flow.destination).values())[path.end]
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
        """Only a lasting queue is worth leaving: a burst is over before any flow could avoid it."""
        scheme, target, links = self._scheme, self.target, self.links
        answered = [path for path in offered if is_known(path, links)]
        strained = any(self._is_strained(links[p]) for path in answered for p in fabric_exits(path))
        target.strain += (strained - target.strain) / 2
        leaves = strained and target.strain > _LASTING
        if not answered or not (leaves or target.offer):
            return
        sending = (flow for flow in self._flows if flow.rate_bps)
        outlook = NewcomerOutlook(links, answered, sending, self._uplink_bps)
        costs = {path: outlook.cost(path) for path in answered}
        if leaves:
            others = [path for path in scheme.candidates(target.tor) if path not in costs]
            costs |= yield from self._survey(others, outlook)
            target.offer, target.strain = cheapest_paths(scheme.topology, costs), 0.0
        elif (here := max(costs.values())) > BUSY:
            home = target.home[:_MAX_PATHS_IN_USE]
            if unknown := [path for path in home if not is_known(path, links)]:
                yield self._probes(unknown)
            back = all(is_known(p, links) and outlook.cost(p) <= here for p in home)
            target.offer = () if back else cheapest_paths(scheme.topology, costs)

    def _is_strained(self, link: LinkState) -> bool:
        queued = link.queue_bytes > 0 and link.utilisation >= FULL
        return queued or link.rate_bps < self._uplink_bps

    def _survey(
        self, paths: Sequence[Path], outlook: Outlook
    ) -> Generator[Questions, None, dict[Path, float]]:
        survey = Survey(self.links, outlook)
        for batch in survey.batches(paths, self._scheme.settings.survey_probes, self._scheme.rng):
            yield self._probes(batch)
        return survey.costs

    def _probes(self, paths: Iterable[Path]) -> list[Probe]:
        return [Probe(path, None, _TIMEOUT_S, self) for path in paths]

    def _unmetered(self, link: LinkState) -> LinkState:
        """A switch that was told no rate only counts elephants, so suppose that two fill it."""
        return replace(link, rate_bps=self._uplink_bps, utilisation=min(1, link.elephants / 2))

"""Finding links that drop packets, and keeping a scheme's traffic off them.

1. `Watch` probes the paths in use, and reports one that loses several probes.
2. A `Search` sends bursts of probes that turn back at each switch of that path, until it can name
   the link.
3. The link goes into the `FailureTable`. The scheme avoids it from then on, and its flows move.
4. The other hosts are notified. Each enters the link as unconfirmed, and checks for itself.
5. The table goes on probing the link, and releases it once it has lost nothing for a while.

A `Guard` wraps any scheme, and is driven just as the scheme alone would be. It adds the decisions
`Probe`, `Move` and `Notify`, and must be handed each `Notification` from another host.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence, Set
from dataclasses import replace
from functools import cache
from typing import Any

from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Flow, Move, Observation, Probe, ProbeReply
from tpm.schemes.failures.locating import FaultyLink, Search
from tpm.schemes.failures.notifications import TRANSMISSIONS, FanOut, Notification, Notify, Scope
from tpm.schemes.failures.probing import Outcome, ProbeBurst, Timeouts
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.failures.table import Failure, FailureTable, unavailable_prefixes
from tpm.schemes.failures.watch import Watch
from tpm.topology import Path, Port

_MAX_SEARCHES = 4
_FLOWS_REVIEWED_PER_S = 10_000  # so that a host with very many spends no more than one with few
_PREFIXES_SHOWN = 16


class Guard(Scheme[GuardedSettings]):
    """Its `settings` are the scheme's, with a period short enough for both."""

    needs_topology = True

    def __init__(self, scheme: Scheme[Any]) -> None:
        settings: GuardedSettings = scheme.settings
        period_s = min(settings.period_s, settings.watch_interval_s)
        shared = settings.model_copy(update={"period_s": period_s})
        super().__init__(scheme.source, shared, scheme.rng)
        self.scheme = scheme
        self.counters: Counter[str] = Counter(searches=0, located=0, news=0)
        self._timeouts = Timeouts(self.topology, settings.watch_timeout_s)
        self._watch = Watch(settings, period_s, self._timeouts)
        self._table = FailureTable(self.topology, self.host, settings, self._timeouts, self.rng)
        self._fan_out = FanOut(self.topology, self.host)
        self._searches: dict[ProbeBurst, Search] = {}
        self._retransmissions: list[tuple[float, Notification]] = []
        self._flows: Collection[Flow] = ()
        self._displaced: dict[int, tuple[Path, Path]] = {}  # from where, and to where
        self._failed: Set[Port] = frozenset()
        self._scheme_at_s = self._patrol_at_s = self._review_at_s = -math.inf

    def destinations(self) -> Iterable[str]:
        return self.scheme.destinations()

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        return self.scheme.new_flow_paths(destination)

    def candidates(self, destination: str) -> tuple[Path, ...]:
        return self.scheme.candidates(destination)

    def standby(self, destination: str) -> tuple[Path, ...]:
        return self.scheme.standby(destination)

    def describe(self, path: Path) -> dict[str, Any]:
        return self.scheme.describe(path)

    def avoid(self, ports: Set[Port]) -> None:
        """Avoid these ports as well as those of failed links."""
        self._table.bar(ports)
        self._update_avoided()

    def status(self, now_s: float) -> dict[str, Any]:
        ours = {"failed_links": self._failed_links(now_s), "failure_counters": dict(self.counters)}
        return self.scheme.status(now_s) | ours

    def _failed_links(self, now_s: float) -> list[dict[str, Any]]:
        return [
            {
                "a": failure.link.a,
                "a_port": failure.link.a_port,
                "b": failure.link.b,
                "b_port": failure.link.b_port,
                "state": failure.state,
                "loss": round(failure.loss, 2),
                "finder": failure.finder,
                "age_s": round(now_s - failure.since_s, 3),
                "hold_s": failure.hold_s,
                "prefixes": [
                    path.ports
                    for path in unavailable_prefixes(
                        self.topology, self.host, failure.link, _PREFIXES_SHOWN
                    )
                ],
            }
            for failure in self._table
        ]

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._flows = flows
        decisions: list[Decision] = [p for check in self._table.tick(now_s) for p in check.probes]
        while self._retransmissions and self._retransmissions[0][0] <= now_s:
            decisions += self._notify(now_s, self._retransmissions.pop(0)[1])
        moves = self._follow_table() or self._review_flows(now_s)
        # The scheme would not see these moves yet, so it waits for the next tick.
        if not moves and now_s >= self._scheme_at_s - self.settings.period_s / 2:
            period_s = self.scheme.settings.period_s
            self._scheme_at_s = max(self._scheme_at_s, now_s - period_s / 2) + period_s
            decisions += self._overhear(now_s, self.scheme.tick(now_s, flows))
        for step in self._watch.pursue(now_s):
            decisions += self._take(step)
        return [*moves, *decisions, *self._probe(self._watch.due(now_s) + self._patrol(now_s))]

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        if isinstance(observation, Notification):
            self.counters["news"] += 1
            return self._learn(now_s, observation)
        if not isinstance(observation, Outcome):
            return self._overhear(now_s, self.scheme.hear(now_s, observation))
        if isinstance(observation, ProbeReply):
            self._timeouts.learn(observation.round_trip_s)
        probe = observation.probe
        if isinstance(probe.owner, ProbeBurst):
            return self._conclude(now_s, probe.owner) if probe.owner.count(observation) else ()
        decisions = self._take(self._watch.hear(observation))
        if self._watch.owns(probe):
            return decisions
        return [*self._overhear(now_s, self.scheme.hear(now_s, observation)), *decisions]

    def _overhear(self, now_s: float, decisions: Sequence[Decision]) -> Sequence[Decision]:
        for decision in decisions:
            if isinstance(decision, Probe):
                self._watch.borrow(now_s, decision.path)
        return decisions

    def _take(self, step: Probe | Path | None) -> list[Probe]:
        if isinstance(step, Path):
            return self._search(step)
        return [] if step is None else [step]

    def _review_flows(self, now_s: float) -> list[Move]:
        if now_s < self._review_at_s:
            return []
        self._review_at_s = now_s + len(self._flows) / _FLOWS_REVIEWED_PER_S
        self._watch.follow(now_s, self._flows, self._table.spare_uplinks())
        # A flow can be pinned to a dead path just before new flows avoid it, so look each time.
        return self._evacuate() if self.avoided else []

    def _patrol(self, now_s: float) -> list[Path]:
        if now_s < self._patrol_at_s:
            return []
        self._patrol_at_s = now_s + self.settings.patrol_interval_s
        tor = self.rng.choice(self.topology.tors)
        return [path for path in self._table.paths.sample(tor, 1, self.rng) if len(path.ports) > 1]

    def _probe(self, paths: Iterable[Path]) -> list[Probe]:
        return [self._watch.probe(path) for path in paths if not self._table.blocks(path)]

    def _search(self, path: Path) -> list[Probe]:
        """Start one, if there is room; the watch will otherwise bring the path up again."""
        under_way = [search.path for search in self._searches.values()]
        if self._table.blocks(path) or path in under_way or len(under_way) >= _MAX_SEARCHES:
            return []
        witness = self._table.witness(path)
        if len(path.ports) < 2 and witness is None:
            return []  # a host's only link is never blamed
        self.counters["searches"] += 1
        return self._continue(Search(path, self._timeouts, witness))

    def _continue(self, search: Search) -> list[Probe]:
        burst = search.burst()
        self._searches[burst] = search
        return burst.probes

    def _conclude(self, now_s: float, burst: ProbeBurst) -> Sequence[Decision]:
        search = self._searches.pop(burst, None)
        if search is None:
            failure = self._table.judge(now_s, burst)
            return self._remind(now_s, failure) if failure else self._follow_table()
        if self._table.blocks(search.path):
            return ()
        if faulty := search.tally(burst):
            return self._announce(now_s, faulty)
        return () if search.fruitless else self._continue(search)

    def _announce(self, now_s: float, faulty: FaultyLink) -> list[Decision]:
        self.counters["located"] += 1
        notification = Notification(faulty.port, faulty.loss, self.host, Scope.FABRIC)
        for sequence in range(1, TRANSMISSIONS):
            at_s = now_s + sequence * self.settings.recheck_interval_s / 2
            self._retransmissions.append((at_s, replace(notification, sequence=sequence)))
        decisions = self._learn(now_s, notification)
        # If the switch beyond is dead, its other links should be found before flows try them.
        switch = self.topology.peer(faulty.port).node
        ways = (
            self._table.way_across(self.topology.link_at(far), into=switch)
            for far in self.topology.peers(switch).values()
            if not self.topology.is_host(far.node)
        )
        return [*decisions, *self._probe(way for way in ways if way)]

    def _remind(self, now_s: float, failure: Failure) -> list[Notify]:
        """Agents that start later must hear too. All hosts recheck, so each does this by chance."""
        rechecks = len(self.topology.hosts) * self.settings.reminder_interval_s / self._table.pace_s
        if self.rng.random() * rechecks >= 1:
            return []
        port, sequence = failure.link.ends[0], self.rng.randrange(TRANSMISSIONS)
        reminder = Notification(port, failure.loss, failure.finder, Scope.FABRIC, sequence)
        return self._notify(now_s, reminder)

    def _learn(self, now_s: float, notification: Notification) -> list[Decision]:
        link = self.topology.link_at(notification.port)
        # Our own finding counts as seen only when we make it, not when relays bring it back.
        seen = notification.scope is Scope.FABRIC
        self._table.add(now_s, link, notification.loss, notification.finder, seen)
        return [*self._follow_table(), *self._notify(now_s, notification)]

    def _notify(self, now_s: float, notification: Notification) -> list[Notify]:
        if self.host in (end.node for end in self.topology.link_at(notification.port).ends):
            return []  # others learn from our tenants' frames which uplink to send to
        return [
            Notify(path, onward)
            for host, onward in self._fan_out.relay(now_s, notification)
            for path in self._table.paths.sample(host, 1, self.rng)
        ]

    def _follow_table(self) -> list[Move]:
        """If the table has changed, tell the scheme and move the flows that are affected."""
        if self._failed == self._table.ports:
            return []
        self._failed = self._table.ports
        before = self.avoided
        self._update_avoided()
        return self._evacuate() + (self._bring_back() if before - self.avoided else [])

    def _update_avoided(self) -> None:
        avoided = self._table.to_avoid()
        if avoided != self.avoided:
            self.scheme.avoid(avoided)

    def _usable(self, path: Path) -> bool:
        return self.avoided.isdisjoint(path.exits)

    def _evacuate(self) -> list[Move]:
        moves = []
        displaced = {}
        usable = cache(self._usable)
        for flow in self._flows:
            if flow.id in self._displaced:
                displaced[flow.id] = self._displaced[flow.id]
            if not usable(flow.path) and (paths := self.new_flow_paths(flow.path.end)):
                home = displaced.get(flow.id, (flow.path,))[0]
                displaced[flow.id] = home, self.rng.choice(paths)
                moves.append(Move(flow.id, displaced[flow.id][1], "failed link"))
        self._displaced = displaced
        return moves

    def _bring_back(self) -> list[Move]:
        """Undo our moves, unless the scheme has since made its own, and end needless detours."""
        moves = []
        for flow in self._flows:
            if not self._usable(flow.path) or not (paths := self.new_flow_paths(flow.path.end)):
                continue
            home, refuge = self._displaced.get(flow.id, (None, None))
            if home and refuge == flow.path and self._usable(home):
                del self._displaced[flow.id]
                moves.append(Move(flow.id, home, "repaired link"))
            elif len(paths[0].ports) < len(flow.path.ports):
                moves.append(Move(flow.id, self.rng.choice(paths), "repaired link"))
        return moves

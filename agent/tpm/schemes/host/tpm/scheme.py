"""TPM's choice of a tree for each flow (section 4 of the paper).

For every destination one tree stands ready, the least used, and it is chosen anew whenever the
counts change. Counts from other hosts are always a little old, so hosts that start flows together
would all pick the same tree. Each host therefore ranks the trees differently and leans towards its
first. What collides all the same is moved, once it has proved to be an elephant.
"""

import math
import random
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from tpm.schemes.events import Decision, Flow, FlowEnded, FlowStarted, Move, Observation
from tpm.schemes.host.tpm.events import (
    Count,
    Echo,
    EchoResult,
    Share,
    UsageReport,
)
from tpm.schemes.host.tpm.health import TreeHealth
from tpm.schemes.host.tpm.routes import TreePath
from tpm.schemes.host.tpm.settings import TpmSettings
from tpm.schemes.host.tpm.stp import Stp
from tpm.schemes.host.tpm.tracking import Tracker
from tpm.schemes.host.tpm.usage import TreeUsage, path_key
from tpm.schemes.paths import PathSource
from tpm.schemes.trees.plan import UNTAGGED
from tpm.topology import Path, Port

# Where elephants are moved, new flows also avoid them: each counts as this many flows more.
ELEPHANT_WEIGHT = 4
ELEPHANTS_PER_TICK = 8
MISSED_REFRESHES = 3
_COLLIDED = "it collided with another elephant"

# The counters that a path is judged by, each with the cost of one flow.
Resources = tuple[tuple[Hashable, float], ...]


class _Trial(NamedTuple):
    """A move that is made if its echo comes back."""

    echo: Echo
    flow: Flow
    path: TreePath


class Tpm(Stp[TpmSettings]):
    settings_type = TpmSettings

    def __init__(self, source: PathSource, settings: TpmSettings, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self.usage = TreeUsage()
        """Give several hosts the same one for the paper's ideal GLOBAL, which costs no messages."""
        self._tracker = Tracker(settings)
        self._health = TreeHealth(self.topology, (*self.plan.vlans, UNTAGGED), settings)
        self._rate_bps = self.topology.link_at(self.topology.attachment(self.host)).rate_bps
        self._rankings: dict[str, dict[TreePath, Resources]] = {}
        self._shared: frozenset[Count] = frozenset()
        self._shared_s = -math.inf
        self._trial: _Trial | None = None
        self._sweep = self._other_racks()
        self._swept_s = -math.inf

    def candidates(self, destination: str) -> tuple[Path, ...]:
        return tuple(self._ranking(destination))

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        return (self._least_used(self.topology.tor_of(destination)),)

    def flood_vlans(self) -> tuple[int, int]:
        faults = self._health.faults()
        tagged = min(self.plan.vlans, key=faults.__getitem__)
        return tagged if faults[tagged] < faults[UNTAGGED] else UNTAGGED, tagged

    def describe(self, path: Path) -> dict[str, Any]:
        if not isinstance(path, TreePath):
            return {}
        links = path.exits[1:]
        return {
            "vlan": path.vlan,
            "flows": max((self.usage.flows[link] for link in links), default=0),
            "elephants": max((self.usage.elephants[link] for link in links), default=0),
            "blacklisted": path.vlan in self._health.blacklist(path.end),
        }

    def status(self, now_s: float) -> dict[str, Any]:
        parts = sorted(self.usage.parts.items())
        return super().status(now_s) | {
            "counted_flows": {host: sum(c.flows for c in counts) for host, counts in parts},
            "blacklists": self._health.blacklists(),
        }

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._tracker.review(now_s, flows)
        self.usage.forget_silent(now_s - MISSED_REFRESHES * self.settings.refresh_s)
        self._recount(now_s)
        moves = self._rescue(now_s, flows) or self._separate(now_s, flows)
        return [*moves, *self._test(now_s, flows), *self._share(now_s)]

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        match observation:
            case FlowStarted(Flow(id=flow_id, path=TreePath() as path)):
                self._tracker.place(now_s, flow_id, path)
                self._recount(now_s)
                return self._share(now_s)
            case FlowEnded(flow):
                self._tracker.end(flow.id)
                self._recount(now_s)
                return self._share(now_s)
            case UsageReport(host) if host != self.host and self.settings.database == "global":
                self.usage.accept(now_s, observation)
            case EchoResult(echo, answered) if self._trial and echo is self._trial.echo:
                trial, self._trial = self._trial, None
                if not answered:
                    return self._health.test(now_s, [(echo.host, echo.vlan)])
                return [self._move(now_s, trial.flow, trial.path, _COLLIDED), *self._share(now_s)]
            case EchoResult():
                return self._health.hear(now_s, observation)
        return ()

    def _recount(self, now_s: float) -> None:
        self._tracker.expire(now_s)
        self.usage.put(self.host, self._tracker.counts())

    def _share(self, now_s: float) -> list[Share]:
        """Our part of the database, if it has changed or the others may be about to forget it."""
        counts = self.usage.parts.get(self.host, frozenset())
        due = counts and now_s - self._shared_s >= self.settings.refresh_s
        if self.settings.database == "local" or (counts == self._shared and not due):
            return []
        self._shared, self._shared_s = counts, now_s
        return [Share(counts)]

    def _least_used(self, tor: str) -> TreePath:
        flows, elephants = self.usage.flows, self.usage.elephants
        weight = ELEPHANT_WEIGHT if self.settings.moves else 0
        options = self._usable(tor)
        step = self.settings.spread / len(options)
        best, least, worst, total = options[0][0], math.inf, math.inf, math.inf
        for rank, (path, resources) in enumerate(options):
            loads = [(flows[key] + weight * elephants[key]) * unit for key, unit in resources]
            bottleneck = max(loads, default=0)
            # Equal bottlenecks are often one shared link, so the other links break the tie.
            if bottleneck + rank * step < least or (bottleneck == worst and sum(loads) < total):
                best, worst, total = path, bottleneck, sum(loads)
                least = min(least, bottleneck + rank * step)
                if not bottleneck:
                    break
        return best

    def _rescue(self, now_s: float, flows: Collection[Flow]) -> list[Move]:
        """Move the flows whose tree is blacklisted, or is no longer in the plan."""
        moves = []
        vlans = set(self.plan.vlans)
        for flow in flows:
            tor, vlan = flow.path.end, getattr(flow.path, "vlan", None)
            if vlan in vlans and vlan not in self._health.blacklist(tor):
                continue
            if (path := self._least_used(tor)) != flow.path:
                reason = "its tree is blacklisted" if vlan in vlans else "its tree left the plan"
                moves.append(self._move(now_s, flow, path, reason))
        return moves

    def _separate(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        """Move one elephant at most that gets less than the host's link could give it.

        It goes to a better path, or else at times to an equal one, which may make room for another
        flow. Such sideways moves grow rarer for each move that a flow has made. A dead link
        carries no flows and so looks best of all, which is why an echo goes first.
        """
        if self._trial or not self.settings.moves or self.rng.random() >= self.settings.move_chance:
            return []
        elephants = [flow for flow in flows if flow.elephant and flow.rate_bps]
        for flow in self.rng.sample(elephants, min(len(elephants), ELEPHANTS_PER_TICK)):
            own = frozenset(flow.path.exits[1:])
            here = self._crowding(flow.path, own)
            if here[0] <= 1:
                continue
            usable = self._usable(flow.path.end)
            others = [path for path, _ in usable if path.ports != flow.path.ports]
            self.rng.shuffle(others)
            best = min(others, key=lambda path: self._crowding(path, own), default=None)
            if best is None:
                continue
            there = self._crowding(best, own)
            shared = self.settings.database == "global"
            sideways = shared and there[0] == here[0] and self.rng.random() < 2 / (2 + flow.moves)
            if there < here or (sideways and there[1] <= here[1]):
                if not self.settings.echo_s:
                    return [self._move(now_s, flow, best, _COLLIDED)]
                echo = Echo(flow.destination, best.vlan, self.settings.echo_timeout_s)
                self._trial = _Trial(echo, flow, best)
                return [echo]
        return []

    def _crowding(self, path: Path, own: Collection[Port]) -> tuple[float, float]:
        """The worst and the total load on a path's links with one elephant of ours on it.

        That elephant is counted already on the links in `own`.
        """
        loads = [
            (self.usage.elephants[link] + (link not in own)) * self._unit(link)
            for link in path.exits[1:]
        ]
        return max(loads, default=0), math.fsum(loads)

    def _move(self, now_s: float, flow: Flow, path: TreePath, reason: str) -> Move:
        self._tracker.place(now_s, flow.id, path)
        self._recount(now_s)
        return Move(flow.id, path, reason)

    def _test(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        """Echo the trees that carry flows, and the broadcast trees towards each ToR in turn."""
        if not self.settings.echo_s:
            return ()
        crossing = (flow for flow in flows if len(flow.path.ports) > 1)
        in_use = sorted(
            {(f.destination, f.path.vlan) for f in crossing if isinstance(f.path, TreePath)}
        )
        self.rng.shuffle(in_use)  # a dead host must not stand for its rack every time
        if now_s - self._swept_s >= self.settings.echo_s and (host := next(self._sweep, None)):
            in_use += [(host, vlan) for vlan in self.flood_vlans()]
            self._swept_s = now_s
        return self._health.test(now_s, in_use)

    def _other_racks(self) -> Iterator[str]:
        """One host of each, round and round."""
        topology, hosts = self.topology, list(self.topology.hosts)
        self.rng.shuffle(hosts)
        racks = {topology.tor_of(host): host for host in hosts}
        del racks[topology.tor_of(self.host)]
        while racks:
            yield from racks.values()

    def _usable(self, tor: str) -> list[tuple[TreePath, Resources]]:
        """The ranking without the trees that lose echoes, unless that leaves none."""
        ranking, suspects = self._ranking(tor).items(), self._health.suspects(tor)
        return [entry for entry in ranking if entry[0].vlan not in suspects] or list(ranking)

    def _ranking(self, tor: str) -> dict[TreePath, Resources]:
        """Shorter paths first, and among equals the plan's order from this host's own place on."""
        if tor not in self._rankings:
            vlans = self.plan.vlans
            first = self.topology.host_index[self.host] % len(vlans)
            paths = [self.routes.to(tor, vlan) for vlan in vlans[first:] + vlans[:first]]
            paths.sort(key=lambda path: len(path.ports))
            self._rankings[tor] = {path: self._resources(path) for path in paths}
        return self._rankings[tor]

    def _resources(self, path: TreePath) -> Resources:
        if self.settings.heuristic == "links":
            return tuple((link, self._unit(link)) for link in path.exits[1:])
        return ((path.vlan if self.settings.heuristic == "tree" else path_key(path), 1.0),)

    def _unit(self, link: Port) -> float:
        """1/r(e), scaled so that a flow on a link as fast as the host's costs 1."""
        rate_bps = self.topology.link_at(link).rate_bps
        return self._rate_bps / rate_bps if self._rate_bps and rate_bps else 1.0

"""Finding source ports that take different paths to a peer, by traceroute.

A router answers each host about six times at once, and then once a second. Tracing every hop of
every port would take minutes. But in a Clos fabric the top router decides the whole path. So each
port is asked only for its top hop, and the other hops are traced once for each distinct answer.
The two ToRs lie on every path, so their answers run out first; `Peer.infer_hop` stands in for them.

Peers with elephants, or with a path in trouble, are urgent. The others are traced slowly, so that
the routers have answers left when an urgent peer needs them.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from typing import NoReturn

from tpm.edge.overlay.layout import Label
from tpm.edge.overlay.peers import PORTS, PathState, Peer, Progress
from tpm.edge.overlay.prober import FULL_TTL, SentProbe, TunnelProber
from tpm.edge.overlay.uplinks import Uplinks
from tpm.wire.tunnel_format import MAX_HOPS, ProbeFlag

log = logging.getLogger(__name__)

_OPAQUE_PATHS = 8
_BATCH = 4
_MISS_CHANCE = 0.02
_RETRY_S = 0.3
_SILENT_TRIES = 5
"""So many tries span the second in which a router earns another answer."""
_HOP_PATIENCE_S = 8.0
_PEER_PATIENCE_S = 30.0
_SLOW_TRACES_PER_S = 3.0
_SLOW_BURST = 24
_VERIFY_S = 0.5
_LOOK_AGAIN_S = 30.0
_SAMPLES = 16
_ECHO = ProbeFlag.WANTS_ECHO | ProbeFlag.URGENT | ProbeFlag.REPORT_DEPARTURE

_Signature = tuple[int, str | None, int]
"""What tells paths apart: the uplink, the top router and the peer's interface."""


class Discovery:
    """Fills in peers' `paths`, and calls `changed` with each peer whose paths it has changed."""

    def __init__(
        self,
        prober: TunnelProber,
        uplinks: Uplinks,
        max_paths: int,
        changed: Callable[[Peer], None],
        counters: Counter[str],
    ) -> None:
        self._prober = prober
        self._uplinks = uplinks
        self._max_paths = max_paths
        self._changed = changed
        self._counters = counters
        self._running: dict[Peer, asyncio.Task[None]] = {}
        self._urgent: dict[Peer, asyncio.Event] = {}
        self._wanted: dict[Peer, list[Label]] = {}
        self._finished_s: dict[Peer, float] = {}
        self._usual_paths: dict[tuple[int, int], int] = {}
        self._slow_lane = asyncio.Lock()
        self._slow_full_s = 0.0
        self._samples_left = _SAMPLES
        self._tasks = asyncio.TaskGroup()

    async def run(self, peers: Mapping[str, Peer]) -> NoReturn:
        """Keep checking hops at random, as a port takes another path when routing changes."""
        async with self._tasks:
            while True:
                await asyncio.sleep(_VERIFY_S)
                now_s = time.monotonic()
                idle = [p for p in self._finished_s if p not in self._running]
                if active := [peer for peer in idle if peer.is_active(now_s)]:
                    await self._verify(active[0].rng.choice(active), now_s)
        raise AssertionError

    def start(self, peer: Peer, urgent: bool = False, label: Label | None = None) -> None:
        """Discover a peer's paths unless that is done, and which of them `label` takes."""
        if label and label not in peer.path_of:
            self._wanted.setdefault(peer, []).append(label)
            peer.has_unknown_labels = True
        is_due = peer.progress is Progress.WAITING or self._wanted.get(peer)
        if is_due and peer not in self._running:
            self._urgent[peer] = asyncio.Event()
            self._running[peer] = self._tasks.create_task(self._discover(peer))
        if urgent and peer in self._urgent:
            self._urgent[peer].set()

    def start_again(self, peer: Peer) -> None:
        """Its ports may take other paths now. Those that have failed stay, and stay out of use."""
        if peer.progress in (Progress.TRACED, Progress.OPAQUE) and peer not in self._running:
            self._wanted[peer] = [s.label for s in peer.paths if s.is_traced and not s.fault]
            peer.keep([state for state in peer.paths if state.fault])
            peer.progress, peer.hop_count = Progress.WAITING, None
            self.start(peer, urgent=peer.has_elephants)

    async def finished(self, peer: Peer) -> None:
        if task := self._running.get(peer):
            await asyncio.wait([task])

    def forget(self, peer: Peer) -> None:
        if task := self._running.pop(peer, None):
            task.cancel()
        for table in (self._urgent, self._wanted, self._finished_s):
            table.pop(peer, None)

    async def _discover(self, peer: Peer) -> None:
        if peer.progress is Progress.WAITING:
            peer.progress = Progress.TRACING
            await self._greet(peer)
            async with self._turn(peer):
                if peer.hop_count is None:
                    peer.hop_count = await self._count_hops(peer)
                await self._find_paths(peer)
        while self._wanted.get(peer):
            if (label := self._wanted[peer].pop()) not in peer.path_of:
                await self._identify(peer, label)
        del self._running[peer], self._urgent[peer]
        self._finished_s[peer] = time.monotonic()
        if peer.has_unknown_labels:
            peer.has_unknown_labels = False
            self._changed(peer)

    async def _greet(self, peer: Peer) -> None:
        """Take some ports to go on with. If the peer has an agent, it tells how far away it is."""
        labels = self._fresh_labels(peer)
        while len(peer.paths) < min(_OPAQUE_PATHS, self._max_paths):
            peer.add(PathState(next(labels)))
        probes = {state: self._prober.send(peer, state.label, _ECHO) for state in peer.paths}
        sent, timeout_s = probes.values(), 2 * self._prober.timeout_s
        await self._prober.wait(sent, lambda: any(probe.echo for probe in sent), timeout_s)
        for state, probe in probes.items():
            state.uplink = self._uplink_of(probe)
        if echoes := [probe.echo for probe in probes.values() if probe.echo]:
            peer.has_agent = True
            peer.hop_count = min(max(0, FULL_TTL - max(echo.ttl for echo in echoes)), MAX_HOPS)
        self._changed(peer)

    async def _count_hops(self, peer: Peer) -> int:
        """A peer with no agent says nothing, so it lies behind the last router that answers."""
        labels = [state.label for state in peer.paths]
        for ttl in range(1, MAX_HOPS + 1):
            for _ in range(_SILENT_TRIES):
                if await self._ask(peer, peer.rng.choice(labels), ttl):
                    break
            else:
                return ttl - 1
        return MAX_HOPS

    async def _find_paths(self, peer: Peer) -> None:
        """Try ports until one more path is unlikely, or as many are found as such peers have."""
        found: dict[_Signature, PathState] = {_signature(s): s for s in peer.paths if s.is_traced}
        labels, repeats, silent_batches = self._fresh_labels(peer), 0, 0
        deadline_s = time.monotonic() + _PEER_PATIENCE_S * (1 if self._is_urgent(peer) else 4)
        async with asyncio.TaskGroup() as tracing:
            while peer.hop_count and not self._has_enough(peer, len(found), repeats):
                wanted = [k for k in self._wanted.get(peer, []) if k not in peer.path_of]
                batch = [wanted.pop() if wanted else next(labels) for _ in range(_BATCH)]
                silent_batches += 1
                looks = [tracing.create_task(self._look(peer, label)) for label in batch]
                for look in asyncio.as_completed(looks):  # a silent router holds up no other
                    if not (state := await look):
                        continue
                    known, silent_batches = found.get(_signature(state)), 0
                    repeats = repeats + 1 if known else 0
                    if known:
                        peer.path_of[state.label] = known
                    elif len(found) < self._max_paths:
                        found[_signature(state)] = peer.add(state)
                        tracing.create_task(self._trace(peer, state))
                if silent_batches >= _SILENT_TRIES * (3 if found else 1):
                    break
                if time.monotonic() > deadline_s:
                    break
        peer.progress = Progress.TRACED if found else Progress.OPAQUE
        if found:  # of the first ports, those that fail show where traces cannot go
            peer.keep([state for state in peer.paths if state.is_traced or state.fault])
        self._counters["peers_discovered"] += 1
        self._changed(peer)

    def _has_enough(self, peer: Peer, found: int, repeats: int) -> bool:
        kind = peer.hop_count or 0, peer.far_interfaces()
        if found and (found / (found + 1)) ** repeats < _MISS_CHANCE:
            self._usual_paths[kind] = max(found, self._usual_paths.get(kind, 0))
            return True
        # The peer may have a second interface, which a few more ports would show.
        usual = self._usual_paths.get(kind, math.inf) if repeats >= _BATCH // 2 else math.inf
        return found >= min(self._max_paths, usual)

    async def _look(self, peer: Peer, label: Label) -> PathState | None:
        """The path that a label takes, with only its top hop; None if that does not answer."""
        top = _top(peer.hop_count or 0)
        await self._spend(peer)
        echo = self._prober.send(peer, label, _ECHO) if peer.has_agent else None
        trace = self._prober.send(peer, label, ProbeFlag.REPORT_DEPARTURE, ttl=top + 1)
        await self._prober.wait([trace, echo] if echo else [trace], timeout_s=self._patience_s())
        if trace.router is None or (echo and not echo.echo):
            return None
        hops: list[str | None] = [None] * (peer.hop_count or 0)
        hops[top] = trace.router
        far_interface = echo.echo.interface if echo and echo.echo else 0
        return PathState(label, self._uplink_of(trace), far_interface, hops)

    async def _trace(self, peer: Peer, state: PathState) -> None:
        """Fill in the hops. The way up to a top router is the same whoever the peer is."""
        top = _top(len(state.hops))
        for other in self._all_paths():
            same_top = len(other.hops) == len(state.hops) and other.hops[top] == state.hops[top]
            if same_top and other.is_traced and other.uplink == state.uplink:
                state.hops[:top] = other.hops[:top]
                break

        async def fill(hop: int) -> None:
            for _ in range(round(_HOP_PATIENCE_S / _RETRY_S)):
                if state.hops[hop]:
                    return
                answer = await self._ask(peer, state.label, hop + 1)
                state.hops[hop] = answer or peer.infer_hop(state, hop)

        await asyncio.gather(*map(fill, range(len(state.hops))))
        state.is_traced = True
        self._changed(peer)

    async def _identify(self, peer: Peer, label: Label, wanted: bool = True) -> None:
        """Find which path one more label takes, which may be a new one."""
        tries = 2 * _SILENT_TRIES if wanted else 1
        for _ in range(tries if peer.progress is Progress.TRACED else 0):
            if state := await self._look(peer, label):
                same = (s for s in peer.paths if s.is_traced and _signature(s) == _signature(state))
                known = next(same, None)
                if known and wanted:
                    peer.path_of[label] = known
                    self._changed(peer)
                elif not known and len(peer.paths) < self._max_paths:
                    await self._trace(peer, peer.add(state))
                return

    async def _verify(self, peer: Peer, now_s: float) -> None:
        traced = [state for state in peer.paths if state.is_traced]
        can_sample = peer.has_agent and peer.hop_count == 3 and len(traced) > 1
        if now_s - self._finished_s[peer] > _LOOK_AGAIN_S:
            self._finished_s[peer] = now_s
            await self._look_again(peer)
        elif can_sample and self._samples_left and peer.rng.random() < 0.5:
            await self._sample(peer)
        elif traced:
            state = peer.rng.choice(traced)
            missing = [hop for hop, router in enumerate(state.hops) if router is None]
            any_hop = peer.rng.choice(missing or range(len(state.hops)))
            hop = peer.rng.choice([any_hop, _top(len(state.hops))])
            probe = self._prober.send(peer, state.label, 0, ttl=hop + 1)
            await self._prober.wait([probe], timeout_s=self._patience_s())
            if probe.router and state.hops[hop] is None:
                state.hops[hop] = probe.router
                self._changed(peer)
            elif probe.router not in (None, state.hops[hop]) and peer not in self._running:
                log.info("routing to %s has changed; finding its paths again", peer.address)
                self._counters["routing_changes"] += 1
                self._usual_paths.clear()
                peer.is_regular &= hop not in (0, len(state.hops) - 1)
                self.start_again(peer)

    async def _sample(self, peer: Peer) -> None:
        """Trace one more port through a spine, to see how the peer's ToR picks its address."""
        label = next(self._fresh_labels(peer))
        spine, tor = probes = [self._prober.send(peer, label, 0, ttl=ttl) for ttl in (2, 3)]
        await self._prober.wait(probes, timeout_s=self._patience_s())
        if spine.router and tor.router:
            self._samples_left -= 1
            peer.spines_and_tors.append((spine.router, tor.router))
            self._changed(peer)

    async def _look_again(self, peer: Peer) -> None:
        """The peer may have gained an agent, the routers a voice, or the fabric a path."""
        label = next(self._fresh_labels(peer))
        if not peer.has_agent:
            echoes = [self._prober.send(peer, state.label, _ECHO) for state in peer.paths]
            await self._prober.wait(echoes)
            if any(probe.echo for probe in echoes):
                return self.start_again(peer)
        if peer.progress is Progress.TRACED:
            await self._identify(peer, label, wanted=False)
        elif await self._ask(peer, label, _top(peer.hop_count or 0) + 1):
            self.start_again(peer)
        return None

    async def _ask(self, peer: Peer, label: Label, ttl: int) -> str | None:
        await self._spend(peer)
        probe = self._prober.send(peer, label, 0, ttl=ttl)
        await self._prober.wait([probe], timeout_s=self._patience_s())
        return probe.router

    @contextlib.asynccontextmanager
    async def _turn(self, peer: Peer) -> AsyncIterator[None]:
        """Peers that are not urgent are traced one at a time, until they become urgent."""
        urgent = asyncio.ensure_future(self._urgent[peer].wait())
        lane = asyncio.ensure_future(self._slow_lane.acquire())
        try:
            await asyncio.wait([urgent, lane], return_when=asyncio.FIRST_COMPLETED)
            lane.cancel()
            yield
        finally:
            urgent.cancel()
            if not lane.cancel() and not lane.cancelled():
                self._slow_lane.release()

    async def _spend(self, peer: Peer) -> None:
        """Wait until one more trace may be sent."""
        while not self._is_urgent(peer):
            now_s = time.monotonic()
            has_budget = self._slow_full_s - now_s < _SLOW_BURST / _SLOW_TRACES_PER_S
            if has_budget and not any(event.is_set() for event in self._urgent.values()):
                self._slow_full_s = max(now_s, self._slow_full_s) + 1 / _SLOW_TRACES_PER_S
                return
            await asyncio.sleep(_RETRY_S)

    def _is_urgent(self, peer: Peer) -> bool:
        return peer not in self._urgent or self._urgent[peer].is_set()

    def _patience_s(self) -> float:
        return max(_RETRY_S, self._prober.timeout_s)

    def _uplink_of(self, probe: SentProbe) -> int:
        return self._uplinks.numbers.get(probe.left_by or probe.label.ifindex, 0)

    def _all_paths(self) -> Iterator[PathState]:
        return (state for peer in (*self._running, *self._finished_s) for state in peer.paths)

    def _fresh_labels(self, peer: Peer) -> Iterator[Label]:
        while True:
            for ifindex in self._uplinks.label_ifindexes:
                while (label := Label(peer.rng.choice(PORTS), ifindex)) in peer.path_of:
                    pass
                yield label


def _top(hop_count: int) -> int:
    """The index of the middle hop."""
    return hop_count // 2


def _signature(state: PathState) -> _Signature:
    return state.uplink, state.hops[_top(len(state.hops))], state.far_interface

"""Probing every path to the peers that this host sends to, within a fixed budget.

Small flows take whichever path their own port gives them, so all paths matter, not only those of
elephants. The watch passes no verdict. It hands each loss on to be looked into.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import NoReturn

from tpm.edge.datapath import run_together
from tpm.edge.overlay.peers import PathState, Peer
from tpm.edge.overlay.prober import SentProbe, TunnelProber, delay_spread_s
from tpm.edge.overlay.timers import Timers
from tpm.edge.overlay.trials import Trials
from tpm.schemes.failures.tomography import Fault
from tpm.wire.tunnel_format import ProbeFlag

_IDLE_S = 0.25
_STEP_S = 0.02
"""How often rounds that still await echoes are looked at, unless queues make them slower."""
_PROBES_PER_LARGE = 16
_BATCH_S_PER_PEER, _MAX_BATCH_S = 0.001, 0.1
"""Waking up costs more than probing, so a host with many peers probes several at once."""

_Round = dict[PathState, SentProbe]


class PathWatch:
    def __init__(
        self,
        peers: Mapping[str, Peer],
        prober: TunnelProber,
        trials: Trials,
        timers: Timers,
        suspect: Callable[[Peer, PathState, Fault, SentProbe | None], None],
    ) -> None:
        self._peers = peers
        self._prober = prober
        self._trials = trials
        self._timers = timers
        self._suspect = suspect
        self._silent: set[Peer] = set()
        self._closed: deque[list[SentProbe]] = deque()

    async def run(self) -> None:
        await run_together(self._watch_small(), self._watch_large())

    async def _watch_small(self) -> NoReturn:
        """Peers take turns, each with one probe on each of its paths."""
        timers, waiting = self._timers, deque[Peer]()
        open_rounds: list[tuple[Peer, _Round]] = []
        send_at_s = batch_s = 0.0
        while True:
            if (now_s := time.monotonic()) >= send_at_s - _STEP_S / 4:
                if not waiting:
                    waiting.extend(self._watched())
                    self._silent &= {*waiting}
                    batch_s = self._batch_s(len(waiting))
                sent = 0
                while waiting and sent < timers.probes_per_s * batch_s:
                    open_rounds.append((peer := waiting.popleft(), self._send_round(peer)))
                    sent += len(open_rounds[-1][1])
                gap_s = max(sent / timers.probes_per_s, timers.timeout_s) if sent else _IDLE_S
                send_at_s = now_s + gap_s
            rest_s = send_at_s - now_s
            step_s = max(_STEP_S, self._prober.round_trip.value_s)
            await self._prober.sleep(min(rest_s, step_s) if open_rounds else rest_s)
            open_rounds = [each for each in open_rounds if not self._close(*each)]
            while self._closed and self._closed[0][0].sent_s < now_s - self._prober.timeout_s:
                self._prober.spread.note(delay_spread_s(self._closed.popleft()))  # with late echoes

    async def _watch_large(self) -> NoReturn:
        gap_s = _PROBES_PER_LARGE / self._timers.probes_per_s
        while True:
            turns = [(peer, state) for peer in self._watched() for state in peer.sound_paths()]
            for peer, state in turns:
                large, small = self._trials.send_large(peer, state, 1, ProbeFlag.WANTS_ECHO)
                await self._prober.sleep(max(gap_s, self._prober.timeout_s))
                if small.echo and not large.arrived:
                    self._suspect(peer, state, Fault.LARGE_PACKETS, None)
            if not turns:
                await self._prober.sleep(_IDLE_S)

    def _batch_s(self, peers: int) -> float:
        return max(self._timers.timeout_s, min(peers * _BATCH_S_PER_PEER, _MAX_BATCH_S))

    def _watched(self) -> Iterator[Peer]:
        """A peer with no agent does not answer, and with one path there is nowhere else to go."""
        now_s = time.monotonic()
        for peer in self._peers.values():
            if peer.has_agent and len(peer.paths) > 1 and peer.is_active(now_s):
                yield peer

    def _send_round(self, peer: Peer) -> _Round:
        probes = {}
        for state in peer.sound_paths() or peer.paths:
            state.echo_port = state.echo_port or peer.rng.choice(peer.echo_ports)
            probes[state] = self._prober.send(peer, state.label, echo_port=state.echo_port)
        return probes

    def _close(self, peer: Peer, probes: _Round) -> bool:
        """Judge a round, unless its missing echoes may yet come.

        If nothing at all came back twice in a row, it is the peer that is gone.
        """
        prober, sent = self._prober, list(probes.values())
        trips_s = [probe.echo.round_trip_s for probe in sent if probe.echo]
        is_heard = bool(trips_s)
        if len(trips_s) < len(sent):
            slowest_s = min(trips_s, default=math.inf) + prober.spread.value_s
            due_s = max(slowest_s, prober.round_trip.value_s) + _STEP_S / 2
            if time.monotonic() - sent[0].sent_s < min(due_s, prober.timeout_s):
                return False
        self._closed.append(sent)
        for state, probe in probes.items():
            if probe.echo:
                state.round_trip_s = probe.echo.round_trip_s
                continue
            state.echo_port = 0  # it may be the way back that has failed
            if not probe.arrived and (is_heard or peer not in self._silent):
                self._suspect(peer, state, Fault.DEAD, probe)
        (self._silent.discard if is_heard else self._silent.add)(peer)
        return True

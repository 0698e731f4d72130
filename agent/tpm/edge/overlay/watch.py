"""Probing every path to the peers that this host sends to, within a fixed budget.

Small flows take whichever path their own port gives them, so all paths matter, not only those of
elephants. The watch passes no verdict. It hands each loss on to be looked into.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import NoReturn

from tpm.edge.datapath import run_together
from tpm.edge.overlay.peers import PathState, Peer
from tpm.edge.overlay.prober import Prober, SentProbe
from tpm.edge.overlay.timers import Timers
from tpm.edge.overlay.trials import Trials
from tpm.schemes.failures.tomography import Fault
from tpm.wire.tunnel_format import ProbeFlag

_IDLE_S = 0.25
_PROBES_PER_LARGE = 16

_Round = dict[PathState, SentProbe]


class Watch:
    def __init__(
        self,
        peers: Mapping[str, Peer],
        prober: Prober,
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

    async def run(self) -> None:
        await run_together(self._watch_small(), self._watch_large())

    async def _watch_small(self) -> NoReturn:
        """Peers take turns, each with one probe on each of its paths."""
        prober, budget_per_s, waiting = self._prober, self._timers.probes_per_s, deque[Peer]()
        while True:
            if not waiting:
                waiting.extend(self._watched())
                self._silent &= {*waiting}
            timeout_s, rounds, sent = prober.timeout_s, {}, 0
            while waiting and sent < budget_per_s * timeout_s:
                peer = waiting.popleft()
                rounds[peer] = self._send_round(peer)
                sent += len(rounds[peer])
            await prober.sleep(timeout_s if rounds else _IDLE_S)
            for peer, probes in rounds.items():
                self._judge(peer, probes)
            if (rest_s := sent / budget_per_s - timeout_s) > 0:
                await prober.sleep(rest_s)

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

    def _judge(self, peer: Peer, probes: _Round) -> None:
        """If nothing came back twice in a row, it is the peer that is gone."""
        is_heard = any(probe.echo for probe in probes.values())
        for state, probe in probes.items():
            if probe.echo:
                state.round_trip_s = probe.echo.round_trip_s
                continue
            state.echo_port = 0  # it may be the way back that has failed
            if not probe.arrived and (is_heard or peer not in self._silent):
                self._suspect(peer, state, Fault.DEAD, probe)
        (self._silent.discard if is_heard else self._silent.add)(peer)

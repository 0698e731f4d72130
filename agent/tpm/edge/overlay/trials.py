"""The tests that tell whether a path has a fault, rather than a full queue or a dead peer.

Each sends probes over the path and over a *witness*, another path to the same peer. A path fails
only if it loses probes that the witness carries. Otherwise the trouble is at one of the hosts, and
there is no verdict.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from tpm.edge.overlay.peers import PathState, Peer
from tpm.edge.overlay.prober import SentProbe, TunnelProber, extra_delay_s
from tpm.schemes.failures.tomography import Fault
from tpm.wire.tunnel_format import ProbeFlag

ECHO_AT_ONCE = ProbeFlag.WANTS_ECHO | ProbeFlag.URGENT

_PROBES = 3

# A path that drops 1% passes 600 probes once in 400 tries.
_CLEAN_PROBES = 600
_LOSSES_TO_FAIL = 6
_PLAIN_LOSSES = 4  # times as many end the count early
_LEAST_LOSS = 0.003
_BATCH = 10
_BATCH_GAP_S = 0.08
_MAX_BATCHES = 200


class Verdict(NamedTuple):
    passed: bool
    loss: float = 0.0
    witness: PathState | None = None
    """A path that passed while this one failed."""


PASSED, FAILED = Verdict(True), Verdict(False, 1.0)


class Trials:
    def __init__(self, prober: TunnelProber, queue_s: float) -> None:
        self.large_bytes = 1500
        """The size of a large probe: the uplink's MTU."""
        self._prober = prober
        self._queue_s = queue_s

    async def run(
        self, peer: Peer, state: PathState, fault: Fault, lost: SentProbe | None = None
    ) -> Verdict | None:
        """`lost` is a probe of the watch that is overdue on the path, if there is one."""
        others = peer.least_alike(state, peer.paths)
        witnesses = [other for other in others if not other.is_avoided] or others
        if not witnesses:
            return None
        if fault is Fault.DEAD:
            return await self._is_alive(peer, state, witnesses, lost)
        if fault is Fault.LARGE_PACKETS:
            return await self._carries_large(peer, state, witnesses[0])
        return await self._is_lossless(peer, state, witnesses[0])

    def met_queue(self, probe: SentProbe, others: Sequence[SentProbe]) -> bool:
        return extra_delay_s(probe, others) > self._queue_s

    def send_large(self, peer: Peer, state: PathState, count: int, flags: int) -> list[SentProbe]:
        """Large probes ask for no echo. A small one follows them, whose echo tells their fate."""
        send, size = self._prober.send, self.large_bytes
        large = [send(peer, state.label, 0, ip_bytes=size) for _ in range(count)]
        return [*large, send(peer, state.label, flags, echo_port=state.echo_port)]

    async def _is_alive(
        self, peer: Peer, state: PathState, witnesses: Sequence[PathState], lost: SentProbe | None
    ) -> Verdict | None:
        """The witnesses leave later than the path's probes by as much as a queue could hold those.

        Their echoes then tell whether those had arrived. They go back by many ports, as the failure
        may be on their way too.
        """
        prober, ports = self._prober, iter(peer.rng.sample(peer.echo_ports, 2 * _PROBES + 1))

        def send(way: PathState) -> SentProbe:
            return prober.send(peer, way.label, ECHO_AT_ONCE, echo_port=next(ports))

        def has_arrived() -> bool:
            return any(probe.arrived for probe in ours)

        ours = [send(state) for _ in range(_PROBES)] + ([lost] if lost else [])
        await prober.wait(ours, has_arrived, prober.queue_timeout_s)
        if has_arrived():
            return PASSED
        turns = itertools.islice(itertools.cycle(witnesses), _PROBES + 1)
        theirs = [(send(witness), witness) for witness in turns]

        def answered() -> PathState | None:
            return next((witness for probe, witness in theirs if probe.echo), None)

        sent = ours + [probe for probe, _ in theirs]
        await prober.wait(sent, lambda: has_arrived() or bool(answered()))
        if has_arrived():
            return PASSED
        return Verdict(False, 1.0, witness) if (witness := answered()) else None

    async def _carries_large(
        self, peer: Peer, state: PathState, witness: PathState
    ) -> Verdict | None:
        """A queue that is nearly full drops only large packets too, but it delays the small."""
        *ours, our_small = self.send_large(peer, state, _PROBES, ECHO_AT_ONCE)
        *theirs, their_small = self.send_large(peer, witness, 1, ECHO_AT_ONCE)
        await self._prober.wait([our_small, their_small])
        if any(probe.arrived for probe in ours):
            return PASSED
        is_sure = our_small.echo and their_small.echo and theirs[0].arrived
        return FAILED if is_sure and not self.met_queue(our_small, [their_small]) else None

    async def _is_lossless(
        self, peer: Peer, state: PathState, witness: PathState
    ) -> Verdict | None:
        """Batches that met a queue, or came next to one that did, are left out of the count.

        If most do, the path is congested, and there is no verdict.
        """
        batches: list[tuple[list[SentProbe], list[SentProbe]]] = []
        sent = lost = witness_lost = queued = 0
        for _ in range(_MAX_BATCHES):
            batches = [*batches[-2:], (self._batch(peer, state), self._batch(peer, witness))]
            await self._prober.sleep(max(_BATCH_GAP_S, self._prober.timeout_s))
            queued += self.met_queue(batches[-1][0][-1], batches[-1][1][-1:])
            if queued > sent // _BATCH:
                return None
            if len(batches) < 3 or any(self.met_queue(a[-1], b[-1:]) for a, b in batches):
                continue
            ours, theirs = batches[1]
            if not all(probe.arrived or probe.missed_by_s for probe in ours + theirs):
                continue  # the echoes were lost
            sent += len(ours)
            lost += sum(not probe.arrived for probe in ours)
            witness_lost += sum(not probe.arrived for probe in theirs)
            if not lost and sent >= _CLEAN_PROBES:
                return PASSED
            if lost >= _LOSSES_TO_FAIL * (1 if sent >= _CLEAN_PROBES else _PLAIN_LOSSES):
                is_sure = witness_lost * _LOSSES_TO_FAIL <= lost and lost >= _LEAST_LOSS * sent
                clean = None if witness_lost or sent < _CLEAN_PROBES else witness
                return Verdict(False, lost / sent, clean) if is_sure else None
        return None

    def _batch(self, peer: Peer, state: PathState) -> list[SentProbe]:
        flags = [0] * (_BATCH - 1) + [ProbeFlag.WANTS_ECHO]
        return [self._prober.send(peer, state.label, each) for each in flags]

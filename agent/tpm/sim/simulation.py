"""One run: a seed's transfers over one network, under one scheme."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from tpm.schemes.base import Scheme
from tpm.sim.changes import LinkChange
from tpm.sim.clock import Clock, Delays
from tpm.sim.host import Connection, SimulatedHost
from tpm.sim.network import Network
from tpm.sim.routed import Routed, RoutedHost, Routers
from tpm.sim.signalling import Signalling
from tpm.topology import Topology
from tpm.workload import Outcome, Run, Transfer
from tpm.workload.steps import Barriers

SETTLED_FROM = 0.75
"""Endless flows are measured from this share of the way between their start and the run's end."""

MAX_OVERTIME_S = 3600
"""Transfers get this long after the run's end to finish, while any makes headway."""

_HEADWAY_S = 30
_TIMELINE_STEPS = 100


class Simulation:
    def __init__(
        self,
        topology: Topology,
        schemes: Iterable[Scheme[Any]],
        delays: Delays,
        seed: int,
        routed: Routed | None = None,
    ) -> None:
        self.clock = Clock()
        self.network = Network(topology, ceilings=delays.tcp_lag)
        self.signalling = Signalling(self.network, self.clock, delays)
        phases = random.Random(f"{seed}/phases")
        self.hosts: dict[str, SimulatedHost]
        if routed:
            routers = Routers(self.signalling, seed, routed.broker)
            self.hosts = {s.host: RoutedHost(s, routers, phases.random()) for s in schemes}
        else:
            self.hosts = {
                s.host: SimulatedHost(s, self.signalling, phases.random()) for s in schemes
            }
        self._seed = seed
        self._hashes = random.Random(f"{seed}/hashes")
        self._transfers: Sequence[Transfer] = ()
        self._outcomes: dict[int, Outcome] = {}
        self._connections: dict[int, Connection] = {}  # by slot
        self._places: dict[int, int] = {}  # of the flows' present transfers, by flow id
        self._kept: dict[tuple[str, str], Connection] = {}  # a job's, between its steps
        self._barriers = Barriers(())
        self._unfinished = 0

    def schedule(self, change: LinkChange) -> None:
        for port in change.link.ends:
            arguments = port, change.rate_bps, change.alive, change.at_s
            self.clock.after(change.at_s, self.network.set_link, *arguments)

    def run(self, name: str, transfers: Sequence[Transfer], duration_s: float) -> Run:
        """`transfers` are in the order of their starts."""
        self._transfers = transfers
        self._barriers = Barriers(transfer.step for transfer in transfers)
        self._unfinished = sum(transfer.size_bytes is not None for transfer in transfers)
        if transfers:
            self.clock.after(transfers[0].start_s, self._arrive, 0)
        endless_starts_s = [t.start_s for t in transfers if t.size_bytes is None]
        if endless_starts_s:
            settled_s = endless_starts_s[-1] + SETTLED_FROM * (duration_s - endless_starts_s[-1])
        else:
            settled_s = transfers[0].start_s if transfers else 0.0
        run = self._measure(name, settled_s, duration_s, endless=bool(endless_starts_s))
        self._note_progress(self._connections.values())
        self._run_overtime()
        self._note_progress(c for c in self._connections.values() if c.transfer.size_bytes)
        if self._barriers.any:  # a job is measured to its end
            now_s = self.clock.now_s
            run = replace(run, throughput_bps=self.network.delivered_bits(now_s) / now_s)
        outcomes = [self._outcomes.get(n) or Outcome(t, 0) for n, t in enumerate(transfers)]
        notes = ["some transfers never finished, and the mean FCT leaves them out"]
        return replace(run, outcomes=outcomes, notes=notes if self._unfinished else [])

    def _measure(self, name: str, settled_s: float, end_s: float, endless: bool) -> Run:
        """Run to the end, or until the last transfer has finished if that is sooner."""
        network, clock = self.network, self.clock
        delivered, queued = [(0.0, 0.0)], []

        def sample() -> None:
            delivered.append((clock.now_s, network.delivered_bits(clock.now_s)))
            if clock.now_s >= settled_s:
                queued.append(network.queued())

        for step in range(1, _TIMELINE_STEPS):
            clock.after(end_s * step / _TIMELINE_STEPS, sample)
        self._advance(settled_s)
        bits, link_bits = network.delivered_bits(settled_s), network.link_bits(settled_s)
        moves = self._moves()
        self._advance(end_s, stop_when_finished=not endless and bool(self._transfers))
        sample()
        now_s, window_s = clock.now_s, clock.now_s - settled_s or end_s
        loads = (network.link_bits(now_s) - link_bits) / window_s / network.rates_bps
        return Run(
            scheme=name,
            seed=self._seed,
            throughput_bps=(network.delivered_bits(now_s) - bits) / window_s,
            outcomes=(),
            timeline=[
                (end, (after - before) / (end - start))
                for (start, before), (end, after) in pairwise(delivered)
                if end > start
            ],
            link_loads=dict(zip(network.ports, loads.clip(0, 1).tolist(), strict=True)),
            link_queues=dict(zip(network.ports, np.mean(queued, axis=0).tolist(), strict=True)),
            settled_moves_per_s=(self._moves() - moves) / window_s,
            control_bps=8 * self.signalling.sent_bytes / (now_s or end_s) / len(self.hosts),
        )

    def _run_overtime(self) -> None:
        for host in self.hosts.values():
            host.draining = not self._barriers.any
        limit_s, before = self.clock.now_s + MAX_OVERTIME_S, None
        while self._unfinished and self.clock.now_s < limit_s:
            finite = (slot for slot, c in self._connections.items() if c.transfer.size_bytes)
            progress = [self.network.sent_bytes(slot, self.clock.now_s) for slot in finite]
            if (progress, self._unfinished) == before or not progress:
                return
            before = progress, self._unfinished
            self._advance(self.clock.now_s + _HEADWAY_S, stop_when_finished=True)

    def _advance(self, until_s: float, stop_when_finished: bool = False) -> None:
        network, clock = self.network, self.clock
        while self._unfinished or not stop_when_finished:
            next_s = clock.next_s
            if next_s < network.next_end_s and next_s <= until_s:
                clock.step()
            elif network.next_end_s <= until_s:
                clock.now_s = network.next_end_s
                self._finish(self._connections.pop(network.next_to_end))
            else:
                clock.now_s = until_s
                return

    def _arrive(self, index: int) -> None:
        self._start(index, self._transfers[index])
        if index + 1 < len(self._transfers) and not self._barriers.holds(index + 1):
            gap_s = max(0.0, self._transfers[index + 1].start_s - self.clock.now_s)
            self.clock.after(gap_s, self._arrive, index + 1)

    def _start(self, index: int, transfer: Transfer) -> None:
        host, connection = self.hosts[transfer.source], None
        if earlier := self._kept.pop((transfer.source, transfer.destination), None):
            connection = host.resume(earlier, transfer)
        if connection := connection or host.open(index, transfer, self._hashes.random()):
            self._connections[connection.slot] = connection
            self._places[connection.flow.id] = index

    def _finish(self, connection: Connection) -> None:
        transfer, flow, now_s = connection.transfer, connection.flow, self.clock.now_s
        size_bytes = transfer.size_bytes or 0
        rates_bps, route = self.network.rates_bps, connection.route
        ideal_fct_s = 8 * size_bytes / min(rates_bps[route[0]], rates_bps[route[-1]])
        fct_s = now_s - (transfer.start_s if transfer.step else flow.started_s)
        index, moves = self._places.pop(flow.id), flow.moves - connection.earlier_moves
        self._outcomes[index] = Outcome(transfer, size_bytes, fct_s, moves, ideal_fct_s)
        self._unfinished -= 1
        self.hosts[transfer.source].close(connection)
        if transfer.step:
            self._kept[transfer.source, transfer.destination] = connection
        for released in self._barriers.finish(index):
            self._start(released, replace(self._transfers[released], start_s=now_s))

    def _note_progress(self, connections: Iterable[Connection]) -> None:
        for connection in connections:
            sent_bytes = self.network.sent_bytes(connection.slot, self.clock.now_s)
            flow = connection.flow
            moves = flow.moves - connection.earlier_moves
            self._outcomes[self._places[flow.id]] = Outcome(
                connection.transfer, sent_bytes, moves=moves
            )

    def _moves(self) -> int:
        return sum(host.moves for host in self.hosts.values())

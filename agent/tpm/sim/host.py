"""One simulated host: it does for a scheme what the agent does."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Flow, FlowEnded, FlowStarted, Move, Observation, Timer
from tpm.sim.fairshare import Array
from tpm.sim.signalling import Signalling
from tpm.sim.tcp import Window
from tpm.topology import Path
from tpm.workload import Transfer


@dataclass(slots=True, eq=False)
class Connection:
    """A transfer under way: what its scheme sees of it, and where it really is."""

    transfer: Transfer
    flow: Flow
    slot: int
    route: Array
    counted_s: float
    earlier_bytes: int = 0
    earlier_moves: int = 0
    """These two are of the flow's earlier transfers, if a job has kept its connection."""
    window: Window | None = None


class SimulatedHost:
    def __init__(self, scheme: Scheme[Any], signalling: Signalling, phase: float) -> None:
        """`phase`, from 0 to 1, keeps hosts from acting in step."""
        self.scheme = scheme
        self.connections: dict[int, Connection] = {}
        self.moves = 0
        self.draining = False
        """No more transfers will come, so the host stops once its last has ended."""
        self._signalling = signalling
        self._switches = signalling.switches
        self._network = signalling.network
        self._clock = signalling.clock
        self._flows: dict[int, Flow] = {}
        self._counters_s = signalling.delays.counters_s
        self._count_at_s = phase * self._counters_s
        signalling.listeners[scheme.host] = self.hear
        self._clock.after(phase * scheme.settings.period_s, self._tick)

    def open(self, flow_id: int, transfer: Transfer, flow_hash: float) -> Connection | None:
        """Start a transfer on the path that its hash, from 0 to 1, picks; if there is a path."""
        now_s = self._clock.now_s
        paths = self._first_paths(transfer.destination, flow_hash)
        if paths is None:
            return None
        flow = Flow(flow_id, transfer.destination, paths[0], now_s)
        route = self._network.route(paths[1], flow.destination)
        slot = self._network.start(route, transfer.size_bytes or math.inf, now_s)
        self._enter(Connection(transfer, flow, slot, route, now_s))
        self._announce(flow)
        return self.connections[flow_id]

    def resume(self, earlier: Connection, transfer: Transfer) -> Connection:
        """Send a job's next transfer as the same flow as one that has ended, and on its path."""
        flow, now_s = earlier.flow, self._clock.now_s
        slot = self._network.start(earlier.route, transfer.size_bytes or math.inf, now_s)
        sent_bytes = earlier.earlier_bytes + (earlier.transfer.size_bytes or 0)
        counted_s = earlier.counted_s
        if forgotten := flow.id not in self._flows:  # the scheme has seen it end
            flow.sent_bytes, counted_s = sent_bytes, now_s
        elif now_s > counted_s:
            flow.rate_bps = 8 * (sent_bytes - flow.sent_bytes) / (now_s - counted_s)
        connection = Connection(
            transfer, flow, slot, earlier.route, counted_s, sent_bytes, flow.moves
        )
        self._enter(connection)
        if flow.elephant:
            self._elephant_arrived(connection)
        if forgotten:
            self._announce(flow)
        return connection

    def _enter(self, connection: Connection) -> None:
        flow = connection.flow
        self._flows[flow.id], self.connections[flow.id] = flow, connection
        if self._signalling.delays.tcp_lag:
            connection.window = Window(
                connection.slot, connection.route, self._network, self._clock
            )

    def close(self, connection: Connection) -> None:
        """The next tick is the last to show the flow, as idle."""
        flow = connection.flow
        self._network.end(connection.slot, self._clock.now_s)
        if flow.elephant:
            self._elephant_left(connection)
        if connection.window:
            connection.window.close()
        flow.rate_bps = 0.0
        del self.connections[flow.id]
        if self._signalling.delays.instant_flows:
            del self._flows[flow.id]
            self.hear(FlowEnded(flow))

    def move(self, flow_id: int, path: Path) -> None:
        connection = self.connections.get(flow_id)
        if connection is None or connection.flow.path == path:
            return
        flow = connection.flow
        route = self._network.route(self._real_path(path), flow.destination)
        if flow.elephant:
            self._elephant_left(connection)
        if connection.window:
            connection.window.move(route)
        else:
            self._network.move(connection.slot, route, self._clock.now_s)
        flow.path, connection.route = path, route
        if flow.elephant:
            self._elephant_arrived(connection)
        flow.moves += 1
        self.moves += 1

    def hear(self, observation: Observation) -> None:
        self._act(self.scheme.hear(self._clock.now_s, observation))

    def _announce(self, flow: Flow) -> None:
        if self._signalling.delays.instant_flows:
            self.hear(FlowStarted(flow))
        elif self.scheme.encapsulation == "vlan":  # whose agent monitors OVS's flow table
            self._clock.after(self._signalling.delays.agent_s, self.hear, FlowStarted(flow))

    def _tick(self) -> None:
        now_s = self._clock.now_s
        if now_s >= self._count_at_s:
            self._count_at_s += self._counters_s
            self._count(now_s)
        self._act(self.scheme.tick(now_s, list(self._flows.values())))
        if self.draining and not self._flows:
            return
        if len(self._flows) > len(self.connections):
            self._flows = {key: connection.flow for key, connection in self.connections.items()}
        self._clock.after(self.scheme.settings.period_s, self._tick)

    def _count(self, now_s: float) -> None:
        for connection in self.connections.values():
            flow, elapsed_s = connection.flow, now_s - connection.counted_s
            if elapsed_s:
                sent_bytes = self._network.sent_bytes(connection.slot, now_s)
                sent_bytes += connection.earlier_bytes
                flow.rate_bps = 8 * (sent_bytes - flow.sent_bytes) / elapsed_s
                flow.sent_bytes, connection.counted_s = sent_bytes, now_s
            age_s = now_s - flow.started_s
            if flow.elephant:
                self._elephant_counted(connection)
            elif self.scheme.settings.is_elephant(flow.sent_bytes, age_s):
                flow.elephant = True
                self._elephant_arrived(connection)

    def _act(self, decisions: Iterable[Decision]) -> None:
        for decision in decisions:
            if isinstance(decision, Move):
                self.move(decision.flow_id, decision.path)
            elif isinstance(decision, Timer):
                self._clock.after(decision.delay_s, self.hear, decision)
            else:
                self._send(decision)

    # What follows is for switches that stamp, and a `RoutedHost` does it differently.

    def _first_paths(self, destination: str, flow_hash: float) -> tuple[Path, Path] | None:
        """A new flow's path as the scheme sees it, and as it really is."""
        paths = self.scheme.new_flow_paths(destination)
        return (path := paths[int(flow_hash * len(paths))], path) if paths else None

    def _real_path(self, path: Path) -> Path:
        return path

    def _elephant_arrived(self, connection: Connection) -> None:
        """On its present route: it has become an elephant, or has moved."""
        self._switches.see_elephant(connection.flow.id, connection.route)

    def _elephant_counted(self, connection: Connection) -> None:
        """Its rate has been measured anew."""

    def _elephant_left(self, connection: Connection) -> None:
        self._switches.miss_elephant(connection.flow.id, connection.route)

    def _send(self, decision: Decision) -> None:
        self._signalling.send(self.scheme, decision)

"""What switches tell the hosts that ask, and how long that takes."""

import math
from typing import NamedTuple

import numpy as np

from tpm.schemes.events import LinkState, Observation, Request
from tpm.sim.clock import Clock, Delays
from tpm.sim.fairshare import NONE, QUEUED, Array
from tpm.sim.network import Network
from tpm.switches.settings import Tuning
from tpm.topology import Path

# A signalling frame's headers, and what each switch or queried port adds to it.
HEADER_BYTES = 30
RECORD_BYTES = 16

_CACHED = 2**20
_QUEUE_BYTES = Tuning().queue_bytes


class _Trip(NamedTuple):
    links: list[int]
    stamped: Array
    """The links whose stamps schemes are given: those from switches, on the way out."""
    duration_s: float


class Switches:
    def __init__(self, network: Network, clock: Clock, delays: Delays) -> None:
        self.signal_bytes = 0
        """Of all signalling frames so far, each at its largest."""
        self._network = network
        self._clock = clock
        self._delays = delays
        self._cables_s = [network.topology.link_at(port).delay_s for port in network.ports]
        # On each link, until when each elephant is counted.
        self._elephants: list[dict[int, float]] = [{} for _ in network.ports]
        self._trips: dict[tuple[str, tuple[int, ...]], _Trip] = {}
        self._stamps = [NONE] * len(network.ports)
        self._states = [LinkState(port, 0, 0.0, 0, 0) for port in network.ports]

    def see_elephant(self, flow_id: int, route: Array) -> None:
        for link in route.tolist():
            self._elephants[link][flow_id] = math.inf

    def miss_elephant(self, flow_id: int, route: Array) -> None:
        """It has ended or moved, which the switches only notice after their time-out."""
        links, timeout_s = route.tolist(), self._delays.elephant_timeout_s
        for link in links:
            self._elephants[link][flow_id] = self._clock.now_s + timeout_s
        self._clock.after(timeout_s, self._forget, flow_id, links)

    def answer(self, request: Request) -> tuple[float, Observation]:
        """What the sender of a probe or a query hears, and after how long."""
        network, path = self._network, request.path
        links, stamped, duration_s = self._trip(path)
        asked = request.asked_ports(network.topology)
        self.signal_bytes += HEADER_BYTES + RECORD_BYTES * (len(links) - 1 + len(asked))
        if (network.dead and not network.dead.isdisjoint(links)) or duration_s > request.timeout_s:
            return request.timeout_s, request.lost()
        if asked:
            stamped = np.array([network.numbers[path.end, number] for number in asked])
        states = map(self._state, stamped.tolist(), network.stamps(stamped, self._clock.now_s))
        return duration_s, request.reply(tuple(states), duration_s)

    def round_trip_s(self, path: Path, beyond: str | None = None) -> float | None:
        """Send a frame along a path, or on to a host `beyond`, and back. None if it is lost."""
        links, _, duration_s = self._trip(path)
        self.signal_bytes += HEADER_BYTES + RECORD_BYTES * (len(links) - 1)
        dead = self._network.dead
        if beyond and self._network.numbers[self._network.topology.attachment(beyond)] in dead:
            return None
        return duration_s if dead.isdisjoint(links) else None

    def _forget(self, flow_id: int, links: list[int]) -> None:
        for link in links:
            if self._elephants[link].get(flow_id, math.inf) <= self._clock.now_s:
                del self._elephants[link][flow_id]

    def _trip(self, path: Path) -> _Trip:
        key = path.nodes[0], path.ports
        if (trip := self._trips.get(key)) is None:
            if len(self._trips) == _CACHED:
                self._trips.clear()
            trip = self._trips[key] = self._plan_trip(path)
        return trip

    def _plan_trip(self, path: Path) -> _Trip:
        """Signalling has priority, so it waits in no queue."""
        links = self._network.links_of(path)
        links += [link ^ 1 for link in reversed(links)]
        bits = 8 * (HEADER_BYTES + RECORD_BYTES * len(links))
        rates_bps = self._network.rates_bps
        wire_s = sum([self._cables_s[link] + bits / rates_bps[link] for link in links])
        stamped = np.array(links[1 : len(path.ports)], np.int64)
        return _Trip(links, stamped, wire_s + self._delays.agent_s)

    def _state(self, link: int, stamp: int) -> LinkState:
        """Most probes find a link as the one before did, so its latest state is kept."""
        state = self._states[link]
        rate_bps, elephants = self._network.rates_bps[link], len(self._elephants[link])
        if (
            self._stamps[link] != stamp
            or state.elephants != elephants
            or state.rate_bps != rate_bps
        ):
            queued, per_cent = divmod(max(stamp, 0), QUEUED)
            port = self._network.ports[link]
            state = LinkState(port, rate_bps, per_cent / 100, queued * _QUEUE_BYTES, elephants)
            self._stamps[link], self._states[link] = stamp, state
        return state

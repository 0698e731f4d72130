"""The time that TCP takes to reach its share, for runs that ask for it.

Each flow gets a ceiling, as its congestion window would set. A move out of a queue reorders
packets, and one into a queue loses some, so either halves the flow's rate. Behind a full queue the
ceiling then rises by a packet in each round trip, and the flow that was there first keeps the rest.
On a free path it doubles.
"""

import numpy as np

from tpm.schemes.base import PACKET_BITS
from tpm.sim.clock import Clock
from tpm.sim.fairshare import QUEUED, Array
from tpm.sim.network import Network

QUEUE_PACKETS = 50
"""A full queue's, which is most of a round trip: 60 ms at 10 Mbit/s."""


class Window:
    def __init__(self, slot: int, route: Array, network: Network, clock: Clock) -> None:
        self._slot, self._route = slot, route
        self._network = network
        self._clock = clock
        self._uplink_bps = network.rates_bps[route[0]]
        self._round_trip_s = QUEUE_PACKETS * PACKET_BITS / self._uplink_bps
        self._ceiling_bps = float(self._uplink_bps)
        self._growing = False
        self._set(self._ceiling_bps)

    def move(self, route: Array) -> None:
        network, slot, old = self._network, self._slot, self._route
        rate_bps, overtakes = network.rate_bps(slot), self._is_queued(old[1:-1])
        network.move(slot, route, self._clock.now_s)
        self._route = route
        if np.array_equal(old, route) or not (overtakes or self._is_queued(route[1:-1])):
            return
        self._set(max(rate_bps / 2, self._uplink_bps / QUEUE_PACKETS))
        if not self._growing:
            self._growing = True
            self._clock.after(self._round_trip_s, self._grow)

    def close(self) -> None:
        self._growing = False

    def _grow(self) -> None:
        if not self._growing:
            return
        queued = self._is_queued(self._route)
        step_bps = self._uplink_bps / QUEUE_PACKETS if queued else self._ceiling_bps
        self._set(self._ceiling_bps + step_bps)
        self._growing = self._ceiling_bps < self._uplink_bps
        if self._growing:
            self._clock.after(self._round_trip_s, self._grow)

    def _is_queued(self, links: Array) -> bool:
        return any(stamp >= QUEUED for stamp in self._network.stamps(links, self._clock.now_s))

    def _set(self, ceiling_bps: float) -> None:
        self._ceiling_bps = ceiling_bps
        self._network.limit(self._slot, ceiling_bps, self._clock.now_s)

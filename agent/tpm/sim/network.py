"""A fluid network: flows take their max-min fair rates at once, and nothing is lost or delayed."""

import math
from functools import lru_cache

import numpy as np

from tpm.errors import InputError
from tpm.sim import fairshare
from tpm.sim.fairshare import MAX_HOPS, Array
from tpm.topology import Path, Port, Topology

_NO_ROUTE = np.empty(0, np.int64)
_CACHED_ROUTES = 2**17


class Network:
    """A flow is known by the slot that it holds while it lasts.

    Each direction of a link has a number, and `number ^ 1` is the other direction. With
    `ceilings`, each slot also has a link of its own after those, whose rate `limit` sets.
    """

    def __init__(self, topology: Topology, ceilings: bool = False) -> None:
        self._ceilings = ceilings
        self.topology = topology
        self.ports = [port for link in topology.links for port in link.ends]
        self.numbers: dict[tuple[str, int], int] = {port: n for n, port in enumerate(self.ports)}
        self.rates_bps = [link.rate_bps or 0 for link in topology.links for _ in link.ends]
        self.dead: set[int] = set()
        self.next_end_s = math.inf
        self.next_to_end = 0
        self.route = lru_cache(_CACHED_ROUTES)(self._route)

        self._links = np.zeros(len(self.ports), fairshare.LINK)
        self._links["capacity_bps"] = self._links["level_bps"] = self.rates_bps
        self._links["first_hop"] = fairshare.NONE
        self._flows = np.zeros(1, fairshare.FLOW)
        self._hops = np.zeros(MAX_HOPS, fairshare.HOP)
        self._ends = np.full(2, math.inf)
        self._free = [0]
        self._ended_bits = 0.0
        self._add_ceilings(1)

    def links_of(self, path: Path) -> list[int]:
        return list(map(self.numbers.__getitem__, zip(path.nodes, path.ports, strict=False)))

    def _route(self, path: Path, destination: str) -> Array:
        """The links of a path to a ToR, and then the one down to a host."""
        if len(path.ports) + self._ceilings >= MAX_HOPS:
            raise InputError(f"the simulator's paths have {MAX_HOPS} links at most, unlike {path}")
        return np.array([*self.links_of(path), self.numbers[self.topology.attachment(destination)]])

    def start(self, route: Array, size_bytes: float, now_s: float) -> int:
        if not self._free:
            self._grow()
        slot = self._free.pop()
        self._flows[slot] = (8 * size_bytes, 0, 0, now_s, 0)
        self.move(slot, route, now_s)
        return slot

    def move(self, slot: int, route: Array, now_s: float) -> None:
        if self._ceilings and len(route):
            route = np.append(route, len(self.ports) + slot)
        self.next_end_s, self.next_to_end = fairshare.place(
            self._links, self._flows, self._hops, self._ends, slot, route, now_s
        )

    def end(self, slot: int, now_s: float) -> None:
        self._ended_bits += fairshare.sent_bits(self._flows, slot, now_s)
        self.move(slot, _NO_ROUTE, now_s)
        self._flows[slot] = (0, 0, 0, 0, 0)
        self._free.append(slot)

    def set_link(self, port: Port, rate_bps: int | None, alive: bool, now_s: float) -> None:
        """Change one direction of a link. A dead link keeps its rate for when it returns."""
        link = self.numbers[port]
        self.rates_bps[link] = rate_bps or self.rates_bps[link]
        self.dead = self.dead - {link} if alive else self.dead | {link}
        self._resize(link, float(self.rates_bps[link] if alive else 0), now_s)

    def limit(self, slot: int, ceiling_bps: float, now_s: float) -> None:
        self._resize(len(self.ports) + slot, ceiling_bps, now_s)

    def _resize(self, link: int, capacity_bps: float, now_s: float) -> None:
        self.next_end_s, self.next_to_end = fairshare.resize(
            self._links, self._flows, self._hops, self._ends, link, capacity_bps, now_s
        )

    def sent_bytes(self, slot: int, now_s: float) -> int:
        return round(fairshare.sent_bits(self._flows, slot, now_s) / 8)

    def rate_bps(self, slot: int) -> float:
        return float(self._flows[slot].rate_bps)

    def stamps(self, route: Array, now_s: float) -> list[int]:
        return fairshare.stamps(self._links, self._hops, route, now_s)

    def queued(self) -> Array:
        """For each link, whether flows queue for it."""
        return fairshare.queued(self._links, self._hops)[: len(self.ports)]

    def delivered_bits(self, now_s: float) -> float:
        """By all flows since the start."""
        flows = self._flows
        under_way = flows["sent_bits"] + flows["rate_bps"] * (now_s - flows["updated_s"])
        return self._ended_bits + float(under_way.sum())

    def link_bits(self, now_s: float) -> Array:
        """What each link has carried since the start."""
        links = self._links[: len(self.ports)]
        bits: Array = links["sent_bits"] + links["load_bps"] * (now_s - links["updated_s"])
        return bits

    def _add_ceilings(self, count: int) -> None:
        if self._ceilings:
            links = np.zeros(count, fairshare.LINK)
            links["first_hop"] = fairshare.NONE
            self._links = np.concatenate([self._links, links])

    def _grow(self) -> None:
        """Double the slots. The old tournament becomes the left half of the new."""
        slots = len(self._flows)
        self._add_ceilings(slots)
        self._flows = np.concatenate([self._flows, np.zeros_like(self._flows)])
        self._hops = np.concatenate([self._hops, np.zeros_like(self._hops)])
        self._free = list(reversed(range(slots, 2 * slots)))
        ends = np.full(4 * slots, math.inf)
        ends[1] = self._ends[1]
        for width in (2**depth for depth in range(slots.bit_length())):
            ends[2 * width : 3 * width] = self._ends[width : 2 * width]
        self._ends = ends

"""Max-min fair rates, kept up to date as flows come, go and move.

Each link has a *level*: the most that it grants any flow. A flow runs at the least level on its
path. Given what the other links grant its flows, a link's level is the one that just fills it, or
its whole capacity if nothing does. When that holds on every link, each flow is among the fastest on
some full link, which is what max-min fair means.

So a change is worked off locally: a link finds its level anew, and where that alters a flow's rate,
the flow's other full links follow. An event costs what it affects, not what the network holds.

These functions are the simulator's hot loop. They work on plain arrays so that Numba can compile
them, and run as they stand, only slower, where it is not installed.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Array = np.ndarray[Any, Any]
FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

try:
    import numba
except ImportError:
    COMPILED = False
else:
    COMPILED = True

TOLERANCE = 1e-4
"""A level is left as it is while it is wrong by less than this share."""

METER_S = 0.033
"""The mean age of the bytes in a switch's utilisation, whose window is twice as long."""

NONE = -1
MAX_HOPS = 32
QUEUED = 128
"""Added to a stamp's per cent where flows compete for the link, so that TCP fills its queue."""

_Real, _Index = np.float64, np.int64


def _record(**fields: type) -> np.dtype[Any]:
    return np.dtype((np.record, list(fields.items())))


LINK = _record(
    capacity_bps=_Real,
    level_bps=_Real,
    load_bps=_Real,
    metered_bps=_Real,
    sent_bits=_Real,
    updated_s=_Real,  # when `metered_bps` and `sent_bits` were true
    first_hop=_Index,
    next_pending=_Index,  # the links that wait to be levelled form a queue
    pending=_Index,
)
FLOW = _record(size_bits=_Real, sent_bits=_Real, rate_bps=_Real, updated_s=_Real, hops=_Index)
# A flow's hops are at `slot * MAX_HOPS` and on. The hops over one link form a doubly linked list.
HOP = _record(link=np.int32, previous=np.int32, next=np.int32)


def _compiled(function: FunctionT) -> FunctionT:
    return numba.njit(cache=True)(function) if COMPILED else function


@_compiled
def place(
    links: Array, flows: Array, hops: Array, ends: Array, slot: int, route: Array, now_s: float
) -> tuple[float, int]:
    """Put a flow on these links, or on none to end it. Returns when which flow ends next."""
    flow = flows[slot]
    start = slot * MAX_HOPS
    last = _set_rate(links, flows, hops, ends, slot, 0.0, NONE, NONE, now_s)
    for index in range(start, start + flow.hops):
        hop = hops[index]
        if hop.previous == NONE:
            links[hop.link].first_hop = hop.next
        else:
            hops[hop.previous].next = hop.next
        if hop.next != NONE:
            hops[hop.next].previous = hop.previous
    flow.hops = len(route)
    for step in range(len(route)):
        hop, link = hops[start + step], links[route[step]]
        hop.link, hop.previous, hop.next = route[step], NONE, link.first_hop
        if link.first_hop != NONE:
            hops[link.first_hop].previous = start + step
        link.first_hop = start + step
    if len(route):
        rate_bps = _granted(links, flows, hops, slot, NONE)
        last = _set_rate(links, flows, hops, ends, slot, rate_bps, NONE, last, now_s)
    return _level_all(links, flows, hops, ends, last, now_s)


@_compiled
def resize(
    links: Array, flows: Array, hops: Array, ends: Array, index: int, bps: float, now_s: float
) -> tuple[float, int]:
    """Give a link another capacity. Returns when which flow ends next."""
    links[index].capacity_bps = bps
    return _level_all(links, flows, hops, ends, _enqueue(links, index, NONE), now_s)


@_compiled
def sent_bits(flows: Array, slot: int, now_s: float) -> float:
    flow = flows[slot]
    bits: float = flow.sent_bits + flow.rate_bps * (now_s - flow.updated_s)
    return bits


@_compiled
def stamps(links: Array, hops: Array, route: Array, now_s: float) -> list[int]:
    """Each link's utilisation in per cent, with `QUEUED`; or `NONE` if it is dead."""
    found = []
    for index in route:
        link = links[index]
        _account(link, now_s)
        if link.capacity_bps == 0:
            found.append(NONE)
        else:
            per_cent = min(100, round(100 * link.metered_bps / link.capacity_bps))
            found.append(per_cent + QUEUED * _is_queued(links, hops, index))
    return found


@_compiled
def queued(links: Array, hops: Array) -> Array:
    """For each link, whether flows queue for it."""
    found = np.zeros(len(links), np.bool_)
    for index in range(len(links)):
        found[index] = links[index].load_bps > 0 and _is_queued(links, hops, index)
    return found


@_compiled
def _level_all(
    links: Array, flows: Array, hops: Array, ends: Array, last: int, now_s: float
) -> tuple[float, int]:
    """Work off the queue of links, a ring in which `last` points to the first."""
    grants = np.empty(64)
    while last != NONE:
        index = links[last].next_pending
        link = links[index]
        links[last].next_pending, link.pending = link.next_pending, False
        if index == last:
            last = NONE

        count, hop = 0, link.first_hop
        while hop != NONE:
            if count == len(grants):
                grants = np.concatenate((grants, grants))
            grants[count] = _granted(links, flows, hops, hop // MAX_HOPS, index)
            count, hop = count + 1, hops[hop].next
        level_bps = _filling_level(link.capacity_bps, grants, count)
        if abs(level_bps - link.level_bps) <= TOLERANCE * level_bps:
            continue

        link.level_bps = level_bps
        hop = link.first_hop
        for position in range(count):
            slot, rate_bps = hop // MAX_HOPS, min(level_bps, grants[position])
            if rate_bps != flows[slot].rate_bps:
                last = _set_rate(links, flows, hops, ends, slot, rate_bps, index, last, now_s)
            hop = hops[hop].next
    return _next_end(ends)


@_compiled
def _granted(links: Array, flows: Array, hops: Array, slot: int, without: int) -> float:
    """The least level on a flow's path, leaving one link out."""
    least_bps = math.inf
    for index in range(slot * MAX_HOPS, slot * MAX_HOPS + flows[slot].hops):
        if hops[index].link != without:
            least_bps = min(least_bps, links[hops[index].link].level_bps)
    return least_bps


@_compiled
def _filling_level(capacity_bps: float, grants: Array, count: int) -> float:
    """Flows that get less elsewhere leave the rest to the others, in equal parts."""
    level_bps, held = capacity_bps / max(count, 1), 0
    while True:
        below, below_bps = 0, 0.0
        for position in range(count):
            if grants[position] < level_bps:
                below, below_bps = below + 1, below_bps + grants[position]
        if below == count:
            return capacity_bps
        if below <= held:
            return level_bps
        level_bps, held = (capacity_bps - below_bps) / (count - below), below


@_compiled
def _set_rate(
    links: Array,
    flows: Array,
    hops: Array,
    ends: Array,
    slot: int,
    rate_bps: float,
    cause: int,
    last: int,
    now_s: float,
) -> int:
    """Change a flow's rate, and queue each link but `cause` whose level that may alter."""
    flow = flows[slot]
    for index in range(slot * MAX_HOPS, slot * MAX_HOPS + flow.hops):
        link = links[hops[index].link]
        _account(link, now_s)
        link.load_bps += rate_bps - flow.rate_bps
        overloaded = link.load_bps > link.capacity_bps * (1 + TOLERANCE)
        if hops[index].link != cause and (overloaded or link.level_bps < link.capacity_bps):
            last = _enqueue(links, hops[index].link, last)
    flow.sent_bits = sent_bits(flows, slot, now_s)
    flow.rate_bps, flow.updated_s = rate_bps, now_s
    left_bits = max(0.0, flow.size_bits - flow.sent_bits)
    _set_end(ends, slot, now_s + left_bits / rate_bps if rate_bps else math.inf)
    return last


@_compiled
def _enqueue(links: Array, index: int, last: int) -> int:
    link = links[index]
    if link.pending:
        return last
    link.pending, link.next_pending = True, index
    if last != NONE:
        link.next_pending, links[last].next_pending = links[last].next_pending, index
    return index


@_compiled
def _is_queued(links: Array, hops: Array, index: int) -> bool:
    """A full link has a queue, unless all its flows come paced by one link that is no faster."""
    link = links[index]
    if link.load_bps < link.capacity_bps * (1 - 10 * TOLERANCE):
        return False
    hop, feeder = link.first_hop, NONE
    while hop != NONE:
        if hop % MAX_HOPS == 0 or (feeder != NONE and feeder != hops[hop - 1].link):
            return True
        feeder, hop = hops[hop - 1].link, hops[hop].next
    return bool(links[feeder].capacity_bps > link.capacity_bps)


@_compiled
def _account(link: Any, now_s: float) -> None:
    elapsed_s = now_s - link.updated_s
    if elapsed_s > 0:
        link.sent_bits += link.load_bps * elapsed_s
        link.metered_bps += (link.metered_bps - link.load_bps) * math.expm1(-elapsed_s / METER_S)
        link.updated_s = now_s


@_compiled
def _set_end(ends: Array, slot: int, end_s: float) -> None:
    """`ends` is a tournament: its second half are the flows; node n is the least of 2n, 2n+1."""
    node = len(ends) // 2 + slot
    while node and ends[node] != end_s:
        ends[node] = end_s
        end_s = min(end_s, ends[node ^ 1])
        node //= 2


@_compiled
def _next_end(ends: Array) -> tuple[float, int]:
    node, leaves = 1, len(ends) // 2
    while node < leaves:
        node = 2 * node + int(ends[2 * node] != ends[node])
    return float(ends[1]), node - leaves

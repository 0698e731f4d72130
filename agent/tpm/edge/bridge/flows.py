"""The flows that the agent follows: which exist, how fast, and which are elephants.

It follows every elephant, and the first few dozen small flows. Further ones stay in the kernel
alone, so the agent's work does not grow with the number of connections. For each path that those
take, one is followed all the same, so that a failure under them is noticed.
"""

import itertools
import logging
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.pins import Pin, PinEvent, Pins, receiver_of
from tpm.edge.bridge.pipeline import ELEPHANT, FLOW_ID
from tpm.edge.tc.flow_key import InnerFlowKey
from tpm.schemes.events import ElephantFound, Flow, FlowStarted, Move, Observation
from tpm.topology import Path
from tpm.wire.format import Locator

log = logging.getLogger(__name__)

MAX_SMALL_FLOWS = 64
RATE_WINDOW_S = 0.35
IDLE_S = 1.25
"""A flow that has sent nothing for this long has a rate of 0."""
CLOSED_S = 1.0
"""A TCP flow is forgotten this long after its FIN or reset."""


class _Way(NamedTuple):
    """Where a pin leads."""

    locator: Locator
    destination: str
    path: Path


@dataclass(slots=True, eq=False)
class _Followed:
    flow: Flow
    key: bytes
    receiver: tuple[bytes, int]
    locator: Locator
    packed_label: bytes
    steps: deque[tuple[float, int]]
    """The time and its bytes, each time that they were seen to have risen."""


class FlowTable:
    """Keeps the flows that the scheme sees in step with the pins that the kernel holds."""

    def __init__(self, encapsulation: Encapsulation, pins: Pins, counters: Counter[str]) -> None:
        self._encapsulation = encapsulation
        self._pins = pins
        self._counters = counters
        self._ids = itertools.count(1)
        self._by_key: dict[bytes, _Followed] = {}
        self._by_id: dict[int, _Followed] = {}
        self._flows: dict[int, Flow] = {}
        self._small_by_path: Counter[Path] = Counter()
        self._flows_seen = pins.flows_seen()
        self._timeout_s = encapsulation.config.file.tenants.flow_timeout_s
        self.busy = False
        """Some flow is sending, or has just begun."""

    @property
    def flows(self) -> Collection[Flow]:
        return self._flows.values()

    def hear(self, now_s: float, event: PinEvent) -> Iterator[Observation]:
        """Take up a flow that the kernel has reported, and yield what the scheme is to be told."""
        followed = self._by_key.get(event.key)
        if followed and followed.flow.started_s != event.pin.started_ns / 1e9:
            self._forget(followed)  # a new connection has the ports of an old one
            followed = None
        if followed is None and (followed := self._follow(now_s, event)):
            self.busy = True
            yield FlowStarted(followed.flow)
        if followed and event.is_elephant and not followed.flow.elephant:
            self._count(now_s, followed, event.pin)
            self._promote(followed)
            yield ElephantFound(followed.flow)

    def poll(self, now_s: float) -> None:
        """Read the followed pins, those of an earlier agent too. What they hold is the truth."""
        pins, settings = self._pins.followed(), self._encapsulation.config.settings
        for key in self._by_key.keys() - pins.keys():
            self._forget(self._by_key[key])
        for key, pin in pins.items():
            followed = self._by_key.get(key) or self._adopt(key, pin)
            if followed is None or self._has_ended(now_s, pin) or not self._reread(followed, pin):
                self._drop(key)
                continue
            flow = followed.flow
            self._count(now_s, followed, pin)
            is_old = 0 < settings.elephant_age_s <= now_s - flow.started_s
            if is_old and flow.rate_bps and pin.payload_bytes and not flow.elephant:
                self._promote(followed)
        self._small_by_path = Counter(flow.path for flow in self.flows if not flow.elephant)
        self.busy = any(flow.rate_bps for flow in self.flows)
        before, self._flows_seen = self._flows_seen, self._pins.flows_seen()
        self._counters["flows"] += self._flows_seen - before

    def move(self, move: Move) -> Flow | None:
        """Return the flow, unless it has ended meanwhile or was on that path already."""
        followed = self._by_id.get(move.flow_id)
        if followed is None or followed.flow.path == move.path:
            return None
        flow = followed.flow
        log.info("flow %d to %s moves to %s: %s", flow.id, flow.destination, move.path, move.reason)
        flow.path = move.path
        flow.moves += 1
        self._counters["moves"] += 1
        self._relabel(followed)
        return flow

    def count(self, now_s: float) -> int:
        """Of all flows, followed or not."""
        return len(self._flows) + sum(1 for _ in self._others(now_s))

    def describe(self, now_s: float, elephants_only: bool = False) -> list[dict[str, Any]]:
        rows = [
            _describe(now_s, followed.key, followed.locator, followed.flow)
            for followed in self._by_key.values()
            if followed.flow.elephant or not elephants_only
        ]
        for key, pin in () if elephants_only else self._others(now_s):
            if way := self._way(key, pin):
                started_s = pin.started_ns / 1e9
                rate_bps = 8 * pin.sent_bytes / max(now_s - started_s, 1.0)
                flow = Flow(0, way.destination, way.path, started_s, pin.sent_bytes, rate_bps)
                rows.append(_describe(now_s, key, way.locator, flow))
        return sorted(rows, key=lambda row: -row["bytes"])

    def _others(self, now_s: float) -> Iterator[tuple[bytes, Pin]]:
        return ((key, pin) for key, pin in self._pins.others() if not self._has_ended(now_s, pin))

    def _has_ended(self, now_s: float, pin: Pin) -> bool:
        return now_s - pin.last_ns / 1e9 > (CLOSED_S if pin.closed else self._timeout_s)

    def _way(self, key: bytes, pin: Pin) -> _Way | None:
        """None if its receiver is not known, or its label is of another topology."""
        locator = self._encapsulation.locate(*receiver_of(key))
        destination = locator and locator.host(self._encapsulation.topology)
        path = destination and self._encapsulation.path(pin.label, destination)
        return _Way(locator, destination, path) if locator and destination and path else None

    def _follow(self, now_s: float, event: PinEvent) -> _Followed | None:
        way = self._way(event.key, event.pin)
        if way is None or self._has_ended(now_s, event.pin):
            return None
        is_full = self._small_by_path.total() >= MAX_SMALL_FLOWS and way.path in self._small_by_path
        if is_full and not event.is_elephant:
            return None
        if len(self._by_key) >= self._pins.max_followed:
            if not event.is_elephant:
                return None
            self._make_room()
        pin = self._pins.follow(event.key)
        if followed := pin and self._adopt(event.key, pin):
            self._small_by_path[followed.flow.path] += 1
        return followed

    def _make_room(self) -> None:
        """The network that has most flows gives up its slowest, so none can crowd out another."""
        by_vlan = Counter(followed.receiver[1] for followed in self._by_key.values())
        ((vlan, _),) = by_vlan.most_common(1)
        of_vlan = (followed for followed in self._by_key.values() if followed.receiver[1] == vlan)
        self._drop(min(of_vlan, key=lambda followed: followed.flow.rate_bps).key)

    def _adopt(self, key: bytes, pin: Pin) -> _Followed | None:
        if (way := self._way(key, pin)) is None:
            return None
        flow = Flow(next(self._ids), way.destination, way.path, pin.started_ns / 1e9)
        steps = deque([(flow.started_s, 0)])
        followed = _Followed(flow, key, receiver_of(key), way.locator, pin.packed_label, steps)
        self._by_key[key] = self._by_id[flow.id] = followed
        self._flows[flow.id] = flow
        if ELEPHANT.get(pin.label):
            flow.elephant = True
            self._relabel(followed)  # with its new id
        return followed

    def _reread(self, followed: _Followed, pin: Pin) -> bool:
        """False if the receiver has moved to another host, or the label means nothing."""
        if self._encapsulation.locate(*followed.receiver) not in (None, followed.locator):
            return False
        if pin.packed_label != followed.packed_label:
            if (path := self._encapsulation.path(pin.label, followed.flow.destination)) is None:
                return False
            followed.packed_label, followed.flow.path = pin.packed_label, path
        return True

    def _count(self, now_s: float, followed: _Followed, pin: Pin) -> None:
        flow, steps, last_s = followed.flow, followed.steps, pin.last_ns / 1e9
        if pin.sent_bytes > flow.sent_bytes:
            if last_s - steps[-1][0] > IDLE_S and flow.sent_bytes:  # it has woken from a pause
                followed.steps = steps = deque([(last_s - RATE_WINDOW_S / 2, flow.sent_bytes)])
            flow.sent_bytes = pin.sent_bytes
            steps.append((last_s, pin.sent_bytes))
        while len(steps) > 2 and now_s - steps[1][0] >= RATE_WINDOW_S:
            steps.popleft()
        if pin.closed or now_s - last_s > IDLE_S:
            flow.rate_bps = 0.0
            return
        then_s, then_bytes = steps[0]
        rate_bps = 8 * (flow.sent_bytes - then_bytes) / max(now_s - then_s, 1e-4)
        flow.rate_bps = min(rate_bps, self._encapsulation.rate_bps or rate_bps)

    def _promote(self, followed: _Followed) -> None:
        followed.flow.elephant = True
        self._counters["elephants"] += 1
        self._relabel(followed)

    def _relabel(self, followed: _Followed) -> None:
        flow = followed.flow
        label = self._encapsulation.label(flow.path, followed.locator.port)
        if flow.elephant:
            label |= ELEPHANT.put(1) | flow.id & FLOW_ID.mask
        followed.packed_label = self._pins.relabel(followed.key, label)

    def _drop(self, key: bytes) -> None:
        self._pins.discard(key)
        if followed := self._by_key.get(key):
            self._forget(followed)

    def _forget(self, followed: _Followed) -> None:
        del self._by_key[followed.key], self._by_id[followed.flow.id], self._flows[followed.flow.id]


def _describe(now_s: float, key: bytes, locator: Locator, flow: Flow) -> dict[str, Any]:
    """A flow that is not followed has the id 0."""
    name = InnerFlowKey.unpack(key)
    return {"id": flow.id, "vlan": name.vni, **name.five_tuple()} | {
        "host": flow.destination,
        "path": [*flow.path.nodes, flow.destination],
        "port_address": [*flow.path.ports, locator.port],
        "bytes": flow.sent_bytes,
        "rate_bps": round(flow.rate_bps),
        "age_s": round(now_s - flow.started_s, 3),
        "elephant": flow.elephant,
        "moves": flow.moves,
    }

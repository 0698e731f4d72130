"""The host's elephants: the flows that have an entry of their own, and can be given a label."""

import itertools
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from tpm.edge.overlay.layout import ElephantEvent, Label
from tpm.edge.overlay.steering import Steering
from tpm.edge.overlay.timers import ELEPHANT_SHARE
from tpm.edge.tc.flow_key import InnerFlowKey
from tpm.schemes.events import Flow
from tpm.schemes.paths import DEMAND_HEADROOM, TunnelPath

FORGET_S = 10.0
"""A flow that has been slower than an elephant for this long goes back to its own port."""

_TENANT_SHARE = 8
"""One VNI may fill this part of the table."""
_RATE_WINDOW_S = 0.35
_PEAK_HALF_LIFE_S = 2.0


@dataclass(eq=False)
class Elephant:
    packed_key: bytes
    key: InnerFlowKey
    flow: Flow
    own_label: Label | None
    """What its tunnel gave it; unknown if an earlier agent found it."""
    label: Label
    """What the agent gave it, if anything."""
    fast_s: float
    """When it last sent at an elephant's rate."""
    counts: deque[tuple[float, int]]
    peak_bps: float = 0.0
    """Its highest rate lately."""


class Elephants:
    def __init__(
        self, steering: Steering, host: str, rate_bps: int, counters: Counter[str]
    ) -> None:
        self._steering = steering
        self._host = host
        self._least_bps = ELEPHANT_SHARE * rate_bps / 2
        self._rate_bps = rate_bps
        self._counters = counters
        self._ids = itertools.count(1)
        self._by_key: dict[bytes, Elephant] = {}
        self._by_id: dict[int, Elephant] = {}
        self._flows: dict[int, Flow] = {}

    def __iter__(self) -> Iterator[Elephant]:
        return iter(self._by_id.values())

    @property
    def flows(self) -> Collection[Flow]:
        return self._flows.values()

    def get(self, flow_id: int) -> Elephant | None:
        return self._by_id.get(flow_id)

    def demands_bps(self) -> dict[Flow, int]:
        """What each elephant that is sending would take of a link that it had to itself.

        Its rate says too little: a collision holds it down, and TCP takes a while to recover.
        So one that lately took a fair part of its uplink is supposed to want all of it.
        """
        wishes_bps = {
            each.flow: DEMAND_HEADROOM * max(each.peak_bps, each.flow.rate_bps)
            for each in self
            if each.flow.rate_bps
        }
        demands_bps = {}
        for uplink in {flow.path.ports[0] for flow in wishes_bps}:
            flows = sorted(
                (f for f in wishes_bps if f.path.ports[0] == uplink), key=wishes_bps.__getitem__
            )
            left_bps = self._rate_bps
            for place, flow in enumerate(flows):
                demands_bps[flow] = round(min(wishes_bps[flow], left_bps / (len(flows) - place)))
                left_bps -= demands_bps[flow]
        return demands_bps

    def adopt(self, now_s: float) -> None:
        """Take up the elephants of an earlier agent, which keep their labels."""
        for key, (label, sent_bytes) in self._steering.elephants().items():
            self._enter(now_s, key, now_s, sent_bytes, None).label = label

    def add(self, now_s: float, event: ElephantEvent, label: Label) -> Elephant | None:
        """Give a flow an entry, unless it has one or its tenant has too many."""
        if event.key in self._by_key or not self._make_room(InnerFlowKey.unpack(event.key).vni):
            return None
        counts = event.counts
        self._steering.add_elephant(event.key, counts.sent_bytes)
        elephant = self._enter(now_s, event.key, counts.started_ns / 1e9, counts.sent_bytes, label)
        window_s = max(counts.last_ns - counts.window_ns, 1) / 1e9
        elephant.flow.rate_bps = min(8 * counts.window_bytes / window_s, self._rate_bps)
        self._counters["elephants"] += 1
        return elephant

    def relabel(self, elephant: Elephant, label: Label) -> None:
        self._steering.label_elephant(elephant.packed_key, label)
        elephant.label = label

    def unknown_path(self, peer: str) -> TunnelPath:
        """Stands for whichever way a flow's own port takes it."""
        return TunnelPath.of(self._host, peer, 0, 0, ())

    def poll(self, now_s: float) -> None:
        """Bring the rates up to date. A flow that has all but stopped counts as idle."""
        if not self._by_key:
            return
        entries = self._steering.elephants()
        for elephant in list(self):
            flow, counts = elephant.flow, elephant.counts
            if elephant.packed_key not in entries or now_s - elephant.fast_s > FORGET_S:
                self._remove(elephant)
                continue
            flow.sent_bytes = entries[elephant.packed_key][1]
            elephant.peak_bps *= 0.5 ** ((now_s - counts[-1][0]) / _PEAK_HALF_LIFE_S)
            while len(counts) > 1 and now_s - counts[1][0] >= _RATE_WINDOW_S:
                counts.popleft()
            then_s, then_bytes = counts[0]
            counts.append((now_s, flow.sent_bytes))
            if now_s - then_s < _RATE_WINDOW_S / 4:
                continue
            rate_bps = 8 * (flow.sent_bytes - then_bytes) / (now_s - then_s)
            flow.rate_bps = min(rate_bps, self._rate_bps) if rate_bps >= self._least_bps else 0.0
            if flow.rate_bps:
                elephant.fast_s = now_s
                elephant.peak_bps = max(elephant.peak_bps, flow.rate_bps)

    def _enter(
        self, now_s: float, packed: bytes, started_s: float, sent_bytes: int, own: Label | None
    ) -> Elephant:
        key = InnerFlowKey.unpack(packed)
        path = self.unknown_path(key.peer)
        flow = Flow(next(self._ids), key.peer, path, started_s, sent_bytes, elephant=True)
        elephant = Elephant(packed, key, flow, own, Label(), now_s, deque([(now_s, sent_bytes)]))
        self._by_key[packed] = self._by_id[flow.id] = elephant
        self._flows[flow.id] = flow
        return elephant

    def _make_room(self, vni: int) -> bool:
        """Only an idle elephant of the same tenant is ever evicted."""
        size = self._steering.max_elephants
        ours = [elephant for elephant in self if elephant.key.vni == vni]
        if len(ours) < size // _TENANT_SHARE and len(self._by_id) < size:
            return True
        if idle := [elephant for elephant in ours if not elephant.flow.rate_bps]:
            self._remove(min(idle, key=lambda elephant: elephant.fast_s))
            return True
        self._counters["elephants_refused"] += 1
        return False

    def _remove(self, elephant: Elephant) -> None:
        self._steering.remove_elephant(elephant.packed_key)
        del self._by_key[elephant.packed_key], self._by_id[elephant.flow.id]
        del self._flows[elephant.flow.id]

"""The monitor: each switch's two latest snapshots of counters, and the rates between them."""

from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tpm.schemes.controller.routing.route import Traffic
from tpm.schemes.controller.routing.router import Measurement, Usage
from tpm.topology import Port

# Counters lag, so over less time than this they tell nothing.
MIN_AGE_S = 0.05


class Counter(NamedTuple):
    sent_bytes: int
    age_s: float | None
    """How long it has counted, if the switch says."""


class TableCounters(NamedTuple):
    entries: int
    lookups: int
    matches: int


@dataclass(frozen=True)
class Snapshot:
    sequence: int
    taken_s: float
    tables: Mapping[int, TableCounters]
    traffic: Mapping[Traffic, Counter]
    """Of the flows and pairs that enter the network at this switch."""
    ports: Mapping[int, Counter]


class Monitor:
    """Turns switches' byte counters into the rates of links, flows and pairs."""

    def __init__(self) -> None:
        self.snapshots: defaultdict[str, deque[Snapshot]] = defaultdict(lambda: deque(maxlen=2))

    def record(self, switch: str, snapshot: Snapshot) -> None:
        self.snapshots[switch].append(snapshot)

    def forget(self, switch: str) -> None:
        self.snapshots.pop(switch, None)

    @property
    def is_ready(self) -> bool:
        return any(len(snapshots) == 2 for snapshots in self.snapshots.values())

    def measurement(self) -> Measurement:
        loads_bps, usage = {}, {}
        for switch, snapshots in self.snapshots.items():
            if len(snapshots) < 2:
                continue
            old, new = snapshots
            period_s = new.taken_s - old.taken_s
            for number, counter in new.ports.items():
                loads_bps[Port(switch, number)] = _rate_bps(
                    old.ports.get(number), counter, period_s
                )
            for traffic, counter in new.traffic.items():
                rate_bps = _rate_bps(old.traffic.get(traffic), counter, period_s)
                usage[traffic] = Usage(counter.sent_bytes, rate_bps)
        return Measurement(loads_bps, usage)


def _rate_bps(old: Counter | None, new: Counter, period_s: float) -> float:
    """The paper's equation 2. A counter that is new or was reset has counted from 0 since."""
    if old and new.sent_bytes >= old.sent_bytes:
        return 8 * (new.sent_bytes - old.sent_bytes) / max(period_s, MIN_AGE_S)
    age_s = period_s if new.age_s is None else new.age_s
    if old:
        age_s = min(age_s, period_s)
    return 8 * new.sent_bytes / max(age_s, MIN_AGE_S)

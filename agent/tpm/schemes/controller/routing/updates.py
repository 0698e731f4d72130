"""From one set of routes to the next, without a loop or a drop on the way.

Switches cannot change at the same instant, so an update is a series of steps. The changes of one
step may take effect in any order, and the next step starts when all have.

1. A switch takes its new hops only after every switch beyond it on the new route has. A packet
   therefore follows the old route, which has no cycle, until it meets the new one, and then stays
   on that to the end.
2. Switches that left a route lose their rule last, from the source onwards.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from tpm.schemes.controller.routing.route import Hop, Route, Traffic


class Change(NamedTuple):
    switch: str
    traffic: Traffic
    hops: tuple[Hop, ...] | None
    """None takes the rule away."""


@dataclass
class Step:
    changes: list[Change] = field(default_factory=list)
    drain: bool = False
    """Packets that were sent on before the last step must arrive first.

    They could find their rule gone, or be sent back out of the port they came in by, which
    OpenFlow refuses.
    """


def steps(old: Mapping[Traffic, Route], new: Mapping[Traffic, Route]) -> list[Step]:
    setting: defaultdict[int, Step] = defaultdict(Step)
    clearing: defaultdict[int, Step] = defaultdict(Step)
    for traffic in {**old, **new}:
        before, after = old.get(traffic, {}), new.get(traffic, {})
        if before is after:
            continue
        for rank, switch in _to_set(before, after):
            setting[rank].changes.append(Change(switch, traffic, after[switch]))
            setting[rank].drain |= rank > 0 and bool(before)
        for rank, switch in _to_clear(before, after):
            clearing[rank].changes.append(Change(switch, traffic, None))
            clearing[rank].drain |= bool(after)
    return [phase[rank] for phase in (setting, clearing) for rank in sorted(phase)]


def _to_set(before: Route, after: Route) -> Iterator[tuple[int, str]]:
    """Each switch that changes, with the number of changes that must come before it in a row."""
    done_after: dict[str, int] = {}
    for switch, hops in after.items():
        rank = max((done_after[hop.to] for hop in hops), default=0)
        old = before.get(switch)
        turns = old is None or [hop.port for hop in old] != [hop.port for hop in hops]
        done_after[switch] = rank + turns
        if old != hops:
            yield rank if turns else 0, switch  # new shares of the same links can harm nothing


def _to_clear(before: Route, after: Route) -> Iterator[tuple[int, str]]:
    ranks: defaultdict[str, int] = defaultdict(int)
    for switch in reversed(list(before)):
        if switch not in after:
            yield ranks[switch], switch
            for hop in before[switch]:
                ranks[hop.to] = max(ranks[hop.to], ranks[switch] + 1)

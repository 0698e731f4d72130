"""What a path would cost a flow, from the states of its links. 0 is a path with room to spare.

A link that is not known yet is taken as free. So a cost never falls as more probes return, and a
survey can skip the paths that already cost too much.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Protocol

from tpm.schemes.events import Flow, LinkState
from tpm.topology import Path
from tpm.topology.paths import LinkId

FULL = 0.85
"""The utilisation from which a link may be what limits its flows."""

_UNCOUNTED_RIVAL = 0.3
"""So much of a link stands for an elephant, even if none has been marked there yet."""

_INNER_WEIGHT = 0.1

Links = Mapping[LinkId, LinkState]


def is_known(path: Path, links: Links) -> bool:
    return all(map(links.__contains__, path.links))


def load_bps(link: LinkState) -> float:
    return link.utilisation * link.rate_bps


def share_bps(rate_bps: float, rivals: int, others_bps: float) -> float:
    """What an elephant gets of a link: its fair part, or all that others leave if that is more.

    The latter sees through rivals that are held back elsewhere, or have left but are still counted.
    """
    return max(rate_bps / (rivals + 1), rate_bps - others_bps)


def _rivals(rate_bps: float, elephants: int, others_bps: float) -> int:
    return max(elephants, others_bps > _UNCOUNTED_RIVAL * rate_bps)


def _crowding(demand_bps: float, available_bps: float, min_gain: float) -> float:
    return demand_bps / available_bps - 1 if available_bps < (1 - min_gain) * demand_bps else 0.0


@lru_cache(4096)
def _crowding_and_harm(
    rate_bps: int, elephants: int, others_bps: float, demand_bps: float, min_gain: float
) -> tuple[float, float]:
    """A flow's crowding and harm among these others. Stamps are coarse, so the same ones recur."""
    rivals = _rivals(rate_bps, elephants, others_bps)
    crowding = _crowding(demand_bps, share_bps(rate_bps, rivals, others_bps), min_gain)
    if others_bps <= min_gain * rate_bps:
        return crowding, 0.0
    overflow = (others_bps + min(demand_bps, rate_bps) - rate_bps) / demand_bps
    return crowding, max(crowding, overflow if overflow > min_gain else 0.0)


class CostModel(Protocol):
    def cost(self, path: Path) -> float: ...


class ElephantCosts:
    """A link's *crowding* is the flow's demand over its share there, less one.

    So one rival of equal demand gives 1, and so does a link of half the rate. A path costs the
    crowding of its bottleneck, which the flow suffers, plus the harm to others on each link.

    A path's *outer* links are those at its two ToRs. They decide which part of the core a flow can
    use, so settling them unsettles the inner links, but never the reverse. With `outer_first`,
    harm on inner links therefore counts for little.
    """

    def __init__(
        self,
        links: Links,
        flow: Flow,
        siblings: Sequence[Flow],
        uplinks_bps: Mapping[int, float],
        min_gain: float,
        outer_first: bool = False,
    ) -> None:
        """`siblings` are the host's other flows that are sending; its uplinks are given by port."""
        self.flow = flow
        self._links = links
        self._siblings = siblings
        self._min_gain = min_gain
        self._outer_first = outer_first
        self._crossed = {link_id: links[link_id] for link_id in flow.path.links if link_id in links}
        self._judged: dict[LinkId, tuple[float, float]] = {}
        self._uplinks_bps = uplinks_bps
        self.demand_bps = max(map(self._uplink_share_bps, uplinks_bps))
        # Counters lag by up to a second. A link that carries no other elephant shows the rate now.
        self.rate_bps = min(map(load_bps, self._crossed.values()), default=flow.rate_bps)
        if all(link.elephants > 1 for link in self._crossed.values()):
            self.rate_bps = min(self.rate_bps, flow.rate_bps)

    def share_of(self, link: LinkState) -> float:
        """What the flow can get of a link that it crosses."""
        others_bps = load_bps(link) - self.rate_bps
        rivals = _rivals(link.rate_bps, link.elephants - 1, others_bps)
        return share_bps(link.rate_bps, rivals, others_bps)

    def limit(self, demand_bps: float) -> None:
        self.demand_bps = min(self.demand_bps, demand_bps)
        self._judged.clear()

    @property
    def bottlenecked(self) -> bool:
        """Whether a full link holds the flow back. One far below its share there wants no more."""
        crowding = self._uplink_crowding(self.flow.path)
        for link_id, link in self._crossed.items():
            if link.utilisation >= FULL:
                crowding = max(crowding, self._judge(link_id)[0])
        return crowding > 0 and self.rate_bps >= self.demand_bps / (1 + crowding) / 2

    @property
    def in_the_way(self) -> bool:
        """Whether it takes a real part of a full link, which another host's elephant might use."""
        return any(map(self._obstructs, self._crossed))

    def cost(self, path: Path) -> float:
        worst = harm = self._uplink_crowding(path)
        links = path.links
        for hop, link_id in enumerate(links, 1):
            if link_id in self._links:
                crowding, link_harm = self._judged.get(link_id) or self._judge(link_id)
                if self._outer_first and 1 < hop < len(links):
                    link_harm *= _INNER_WEIGHT
                harm += link_harm
                if crowding > worst:
                    worst = crowding
        return worst + harm

    def relieves(self, path: Path) -> bool:
        """Whether the path has room at a hop where the flow's own is crowded."""
        hops = list(zip(self._crossed, path.links, strict=False))
        outer = [hops[0], hops[-1]]
        if self._outer_first and any(self._is_crowded(here) for here, _ in outer):
            hops = outer
        return any(self._is_crowded(here) and not self._is_crowded(there) for here, there in hops)

    def crowded(self, path: Path) -> set[LinkId]:
        return set(filter(self._is_crowded, path.links))

    def _is_crowded(self, link_id: LinkId) -> bool:
        return self._judge(link_id)[0] > 0

    def _uplink_share_bps(self, number: int) -> float:
        """No switch stamps the host's own links, but the host knows what it sends over them."""
        rivals, others_bps = 0, 0.0
        for flow in self._siblings:
            if flow.path.ports[0] == number:
                rivals, others_bps = rivals + flow.elephant, others_bps + flow.rate_bps
        return share_bps(self._uplinks_bps[number], rivals, others_bps)

    def _uplink_crowding(self, path: Path) -> float:
        if len(self._uplinks_bps) == 1:
            return 0.0
        return _crowding(self.demand_bps, self._uplink_share_bps(path.ports[0]), self._min_gain)

    def _obstructs(self, link_id: LinkId) -> bool:
        link = self._links[link_id]
        if link.elephants < 2 or link.utilisation < FULL:
            return False
        least_bps = self._min_gain * link.rate_bps
        if not least_bps < self.rate_bps < load_bps(link) - least_bps:
            return False
        ours = 1 + sum(f.elephant and link_id in f.path.links for f in self._siblings)
        return link.elephants > ours

    def _judge(self, link_id: LinkId) -> tuple[float, float]:
        """The link's crowding, and the harm that the flow does there."""
        if known := self._judged.get(link_id):
            return known
        link, crossed = self._links[link_id], link_id in self._crossed
        others_bps = load_bps(link) - crossed * self.rate_bps
        crowding, harm = _crowding_and_harm(
            link.rate_bps, link.elephants - crossed, others_bps, self.demand_bps, self._min_gain
        )
        if crossed and self._obstructs(link_id):
            harm = max(crowding, 1.0)  # how much more the others want cannot be seen
        self._judged[link_id] = crowding, harm
        return crowding, harm

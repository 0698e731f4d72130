"""The paths for new flows, most of which are small and end before any review.

They start on the host's *home* paths, which differ from its neighbours'. If a queue lasts there,
they take a *detour* over the path with the least load and queue, until home is as good again.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tpm.schemes.base import Scheme
from tpm.schemes.events import Flow, LinkState
from tpm.schemes.host.adaptive.costs import FULL, Links, is_known, load_bps
from tpm.schemes.host.adaptive.review import MAX_PATHS_AT_ONCE, Review, Steps
from tpm.schemes.paths import PathSource, by_uplink
from tpm.schemes.streak import Streak
from tpm.topology import Path
from tpm.topology.paths import LinkId

BUSY = 0.5
"""The cost for a new flow from which a path is worth comparing with others."""

_QUEUED_REVIEWS = 2
_LONG_QUEUE_BYTES = 60_000
_LONG_QUEUE_COST = 0.25


def home_paths(scheme: Scheme[Any], destination: str) -> tuple[Path, ...]:
    """The source's preferred paths. If one could not carry the host's rate, flows are hashed."""
    paths = scheme.source.preferred(destination)
    return scheme.standby(destination) if any(map(scheme.source.is_narrow, paths)) else paths


def review_new_flows(review: Review, current: Sequence[Path]) -> Steps:
    """Leave a path only when two reviews in a row find a queue on it: a burst is over too soon."""
    scheme, target, links = review.scheme, review.target, review.links
    answered = [path for path in current if is_known(path, links)]
    states = (links[link] for path in answered for link in path.links)
    queued = any(_is_queued(state) or state.rate_bps < review.uplink_bps for state in states)
    leaves = target.queued_reviews.note(queued) >= _QUEUED_REVIEWS
    if not answered or not (leaves or target.detour):
        return
    model = NewFlowCosts(links, answered, review.sending, review.uplink_bps)
    costs = {path: model.cost(path) for path in answered}
    if leaves:
        others = [path for path in scheme.candidates(target.destination) if path not in costs]
        costs |= yield from review.survey(others, model)
        target.detour, target.queued_reviews = _cheapest_paths(scheme.source, costs), Streak()
    elif (here := max(costs.values())) > BUSY:
        home = target.home[:MAX_PATHS_AT_ONCE]
        yield review.probes(path for path in home if not is_known(path, links))
        back = all(is_known(path, links) and model.cost(path) <= here for path in home)
        target.detour = () if back else _cheapest_paths(scheme.source, costs)


def _is_queued(link: LinkState) -> bool:
    return link.queue_bytes > 0 and link.utilisation >= FULL


def _cheapest_paths(source: PathSource, costs: Mapping[Path, float]) -> tuple[Path, ...]:
    """The best for each uplink. If that is busy too, two share the load; if narrow, all as good."""
    chosen: list[Path] = []
    for ranking in by_uplink(sorted(costs, key=costs.__getitem__)):
        least = costs[ranking[0]]
        if source.is_narrow(ranking[0]):
            chosen += (path for path in ranking if costs[path] <= least + BUSY)
        else:
            chosen += ranking[: 2 if least > BUSY else 1]
    return tuple(chosen)


class NewFlowCosts:
    """For flows yet to start, most of them small: the load and the queues that they would meet.

    This host's own load is left out, as they meet that on its uplink whichever path they take.
    """

    def __init__(
        self, links: Links, current: Iterable[Path], flows: Iterable[Flow], uplink_bps: float
    ) -> None:
        self._links = links
        self._uplink_bps = uplink_bps
        self._own_bps: dict[LinkId, float] = defaultdict(float)
        for flow in flows:
            for link_id in flow.path.links:
                self._own_bps[link_id] += flow.rate_bps
        # Counters miss short flows, so what a current path carries all along is taken as ours.
        for path in current:
            through_bps = min(load_bps(links[link_id]) for link_id in path.links)
            for link_id in path.links:
                self._own_bps[link_id] = max(self._own_bps[link_id], through_bps)

    def cost(self, path: Path) -> float:
        cost = 0.0
        for link_id in path.links:
            if link := self._links.get(link_id):
                others_bps = max(0.0, load_bps(link) - self._own_bps.get(link_id, 0.0))
                cost += max(0.0, 1 - (link.rate_bps - others_bps) / self._uplink_bps)
                cost += _LONG_QUEUE_COST * min(1.0, link.queue_bytes / _LONG_QUEUE_BYTES)
        return cost

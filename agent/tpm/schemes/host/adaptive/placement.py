"""Placing elephants by the states of links. A review moves one that has a path, at most."""

from collections.abc import Generator, Iterable

from tpm.schemes.events import Flow, Move
from tpm.schemes.host.adaptive.costs import FULL, ElephantCosts, is_known
from tpm.schemes.host.adaptive.pacing import Pacing
from tpm.schemes.host.adaptive.review import Review, Step, Steps
from tpm.schemes.host.adaptive.survey import FREE
from tpm.topology import Path

_NOISE = 0.25
"""A difference of cost that means nothing. One more link shared with an equal flow costs 1."""


def find_first_path(
    review: Review, flow: Flow, pacing: Pacing
) -> Generator[Step, None, Path | None]:
    """The cheapest path for an elephant that is on none of the known ones."""
    review.links.clear()  # they do not show an elephant that was placed just before this one
    paths = review.scheme.candidates(review.target.destination)
    costs = yield from review.survey(paths, _cost_model(review, flow, pacing))
    return min(costs, key=costs.__getitem__, default=None)


def resolve_collision(review: Review, elephants: Iterable[Flow]) -> Steps:
    """Pick one of the elephants that share a full link and whose turn it is, and try to move it."""
    ready, uplinks = [], review.scheme.source.uplinks_bps
    for flow in elephants:
        pacing, path = review.target.elephants.get(flow), flow.path
        if pacing and path.links and is_known(path, review.links) and path.ports[0] in uplinks:
            model = _cost_model(review, flow, pacing)
            if not (model.bottlenecked or model.in_the_way):
                pacing.note_free(review.now_s)
                continue
            pacing.note_crowded(review.now_s, model.crowded(path))
            if pacing.may_survey(review.now_s):
                ready.append((model, pacing))
    if ready:
        yield from _look_for_room(review, *review.scheme.rng.choice(ready))


def _look_for_room(review: Review, model: ElephantCosts, pacing: Pacing) -> Steps:
    flow, path, now_s = model.flow, model.flow.path, review.now_s
    pacing.note_survey(now_s)
    incast = yield from _limit_by_receiver(review, model, path)
    if not (bottlenecked := model.bottlenecked):
        pacing.back_off(now_s)
        if incast or not model.in_the_way or not pacing.may_make_room(now_s):
            return
        model.limit(model.rate_bps)
    others = [other for other in review.scheme.candidates(path.end) if other != path]
    costs = yield from review.survey(others, model)
    if not costs or flow.path != path:
        return

    ranking = sorted(costs, key=costs.__getitem__)
    here, best = model.cost(path), ranking[0]
    if not bottlenecked:
        if costs[best] <= FREE:
            pacing.note_move(now_s, model.crowded(best), gains=False)
            pacing.back_off(now_s)
            yield [Move(flow.id, best, "to make room for another host's elephant")]
    elif costs[best] < here - _NOISE:
        pacing.note_move(now_s, model.crowded(best), gains=True)
        yield [Move(flow.id, best, "to a path with more room")]
    elif pacing.may_go_sideways(now_s):
        way_out = next(filter(model.relieves, ranking), None)
        if way_out and costs[way_out] <= here + _NOISE:
            pacing.note_move(now_s, model.crowded(way_out), gains=False)
            yield [Move(flow.id, way_out, "sideways, to pass a collision on")]


def _limit_by_receiver(
    review: Review, model: ElephantCosts, path: Path
) -> Generator[Step, None, bool]:
    """No path gives a flow more than its share of the receiver's link, which probes miss.

    Returns whether the receiver's own flows are all that fill the last link of the path.
    """
    reply = yield from review.ask_about_receiver(model.flow)
    if reply is None or not reply.link.rate_bps:
        return False
    model.limit(model.share_of(reply.link))
    return reply.neighbours_idle and review.links[path.links[-1]].utilisation >= FULL


def _cost_model(review: Review, flow: Flow, pacing: Pacing) -> ElephantCosts:
    return ElephantCosts(
        review.links,
        flow,
        [other for other in review.sending if other is not flow],
        review.scheme.source.uplinks_bps,
        review.scheme.settings.min_gain,
        outer_first=pacing.is_exploring(review.now_s),
    )

"""Placing elephants by delay and loss alone, where nothing is known of links.

A path that one elephant fills has no queue, so it looks like a free one. This therefore finds room
where there is plenty, and does little better than a hash on a full fabric.
"""

from collections.abc import Generator, Iterable

from tpm.schemes.events import Flow, Move
from tpm.schemes.host.adaptive.review import MAX_PATHS_AT_ONCE, Review, Step, Steps
from tpm.topology import Path

_QUEUED_PROBES = 2


def leave_queue(review: Review, elephants: Iterable[Flow]) -> Steps:
    """Move one elephant whose probes keep meeting a queue to a path that has none.

    Each try doubles the wait for the next, so flows come to rest where no path is better. A flow
    that all but fills its uplink stays: its queue is its own, and a move could only meet a rival.
    """
    now_s, ready = review.now_s, []
    content_bps = (1 - review.scheme.settings.min_gain) * review.uplink_bps
    for flow in elephants:
        if pacing := review.target.elephants.get(flow):
            in_a_row = pacing.queued_probes.note(review.queued.get(flow.path, False))
            is_held_back = in_a_row >= _QUEUED_PROBES and flow.rate_bps < content_bps
            if is_held_back and pacing.may_survey(now_s):
                ready.append((flow, pacing))
    if not ready:
        return
    flow, pacing = review.scheme.rng.choice(ready)
    own = flow.path
    best = yield from find_path_without_queue(review, flow)
    if best and review.queued[own] and pacing.may_go_sideways(now_s):
        pacing.note_move(now_s, frozenset(), gains=False)  # whether it gains cannot be known
        yield [Move(flow.id, best, "to a path with no queue")]
    pacing.back_off(now_s)


def find_path_without_queue(review: Review, flow: Flow) -> Generator[Step, None, Path | None]:
    """The flow's own path is probed along with the others, in case its rival has just left."""
    own, source = flow.path, review.scheme.source
    others = [p for p in review.scheme.candidates(review.target.destination) if p != own]
    sample = review.scheme.rng.sample(others, min(len(others), MAX_PATHS_AT_ONCE))
    yield review.probes([*sample, own] if source.knows(own) else sample)
    roomy = _roomiest_uplinks(review, flow)
    return next((p for p in sample if not review.queued[p] and p.ports[0] in roomy), None)


def _roomiest_uplinks(review: Review, flow: Flow) -> set[int]:
    """No probe shows an uplink that one elephant fills, but the host knows its own flows."""
    source = review.scheme.source
    room_bps: dict[int, float] = dict(source.uplinks_bps)
    for other in review.sending:
        if other is not flow and other.path.ports[0] in room_bps and source.knows(other.path):
            room_bps[other.path.ports[0]] -= other.rate_bps
    enough_bps = room_bps.get(flow.path.ports[0]) if source.knows(flow.path) else None
    if enough_bps is None:
        enough_bps = max(room_bps.values())
    slack_bps = review.scheme.settings.min_gain * review.uplink_bps
    return {uplink for uplink, bps in room_bps.items() if bps >= enough_bps - slack_bps}

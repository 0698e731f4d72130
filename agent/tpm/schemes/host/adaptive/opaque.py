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

    Each try doubles the wait for the next, so flows come to rest where no path is better.
    """
    now_s, ready = review.now_s, []
    for flow in elephants:
        if pacing := review.target.elephants.get(flow):
            in_a_row = pacing.queued_probes.note(review.queued.get(flow.path, False))
            if in_a_row >= _QUEUED_PROBES and pacing.may_survey(now_s):
                ready.append((flow, pacing))
    if not ready:
        return
    flow, pacing = review.scheme.rng.choice(ready)
    own = flow.path
    best = yield from find_path_without_queue(review, own)
    if best and review.queued[own] and pacing.may_go_sideways(now_s):
        pacing.note_move(now_s, frozenset(), gains=False)  # whether it gains cannot be known
        yield [Move(flow.id, best, "to a path with no queue")]
    pacing.back_off(now_s)


def find_path_without_queue(
    review: Review, own: Path | None = None
) -> Generator[Step, None, Path | None]:
    """The flow's `own` path is probed along with the others, in case its rival has just left."""
    others = [p for p in review.scheme.candidates(review.target.destination) if p != own]
    sample = review.scheme.rng.sample(others, min(len(others), MAX_PATHS_AT_ONCE))
    yield review.probes([*sample, own] if own else sample)
    return next((path for path in sample if not review.queued[path]), None)

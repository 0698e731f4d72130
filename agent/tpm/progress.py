"""How long work tells its caller how far it has come."""

from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

T = TypeVar("T")

Progress = Callable[[str, float], None]
"""Takes the name of the current step, and the share of that step which is done."""


def silent(step: str, share: float) -> None:
    """For a caller that does not watch."""


def tracked(items: Collection[T], step: str, progress: Progress) -> Iterator[T]:
    """Yield the items, and report about a hundred times on the way."""
    stride = max(1, len(items) // 100)
    for done, item in enumerate(items):
        if done % stride == 0:
            progress(step, done / len(items))
        yield item

"""Finding a cheap path among hundreds with a few probes.

Paths share links, so one probe tells of many paths. The next to be probed are those that cost least
by the links known so far, and the search ends when none of the rest has a chance. So the first
probes show all links at the two ToRs, and the others go to paths that pass both.
"""

import heapq
import math
import random
from collections.abc import Iterator, Sequence

from tpm.schemes.host.adaptive.costs import CostModel, Links, is_known
from tpm.topology import Path

FREE = 0.1
"""A path that costs no more ends the search."""

_BATCH = 4


class Survey:
    def __init__(self, links: Links, model: CostModel) -> None:
        self.costs: dict[Path, float] = {}
        """Of the paths whose links are all known, and that had a chance when their turn came."""
        self._links = links
        self._model = model
        self._least = math.inf

    def batches(
        self, paths: Sequence[Path], probes: int, rng: random.Random
    ) -> Iterator[list[Path]]:
        """The paths to probe. Put each batch's stamps into `links` before asking for the next."""
        # A heap of what each path cost when last looked at. It cannot have become cheaper.
        waiting = [(0.0, *each) for each in enumerate(rng.sample(paths, len(paths)))]
        while probes and self._has_chance(waiting):
            batch: list[Path] = []
            while len(batch) < min(_BATCH, probes) and self._has_chance(waiting):
                before, turn, path = heapq.heappop(waiting)
                if (cost := self._model.cost(path)) > before:
                    heapq.heappush(waiting, (cost, turn, path))
                elif is_known(path, self._links):
                    self._note(path, cost)
                else:
                    batch.append(path)
            if batch and self._least > FREE:
                probes -= len(batch)
                yield batch
                for path in batch:
                    if is_known(path, self._links):
                        self._note(path, self._model.cost(path))

    def _has_chance(self, waiting: list[tuple[float, int, Path]]) -> bool:
        return bool(waiting) and self._least > FREE and waiting[0][0] <= self._least

    def _note(self, path: Path, cost: float) -> None:
        self.costs[path], self._least = cost, min(self._least, cost)

"""Finding a cheap path among hundreds with a few probes.

Paths share links, so one probe tells of many paths. They are taken in random order, and one is
probed only if the links known so far leave it a chance. A few probes show all links at the two
ToRs, and the rest go to paths that pass both.
"""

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
        waiting = rng.sample(paths, len(paths))
        while waiting and probes and self._least > FREE:
            batch: list[Path] = []
            while waiting and len(batch) < min(_BATCH, probes) and self._least > FREE:
                path = waiting.pop()
                if (cost := self._model.cost(path)) > self._least:
                    continue
                if is_known(path, self._links):
                    self._note(path, cost)
                else:
                    batch.append(path)
            if batch and self._least > FREE:
                probes -= len(batch)
                yield batch
                for path in batch:
                    if is_known(path, self._links):
                        self._note(path, self._model.cost(path))

    def _note(self, path: Path, cost: float) -> None:
        self.costs[path], self._least = cost, min(self._least, cost)

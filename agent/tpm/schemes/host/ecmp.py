"""ECMP, the baseline: a hash picks among the shortest paths, and no flow ever moves."""

from collections.abc import Collection, Sequence

from tpm.schemes.base import Scheme, Settings
from tpm.schemes.events import Decision, Flow
from tpm.topology import Path


class Ecmp(Scheme[Settings]):
    """Where only a few paths are held ready, a destination gets all of its own while in use."""

    _in_use: frozenset[str] = frozenset()

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        end = self.source.destination_of(destination)
        return self.candidates(end) if end in self._in_use else self.standby(end)

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._in_use = frozenset(flow.path.end for flow in flows)
        return ()

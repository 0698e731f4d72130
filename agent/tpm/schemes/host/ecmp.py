"""ECMP, the baseline: a hash picks among the shortest paths, and no flow ever moves."""

from collections.abc import Collection, Sequence

from tpm.schemes.base import Scheme, Settings
from tpm.schemes.events import Decision, Flow
from tpm.topology import Path


class Ecmp(Scheme[Settings]):
    """Where only a few paths are held ready, a ToR gets all of its paths while it is talked to."""

    _in_use: frozenset[str] = frozenset()

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        tor = self.topology.tor_of(destination)
        return self.candidates(tor) if tor in self._in_use else self.standby(tor)

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        self._in_use = frozenset(flow.path.end for flow in flows)
        return ()

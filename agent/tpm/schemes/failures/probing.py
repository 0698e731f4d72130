"""Probes that test links, and how long they are waited for.

Every probe comes home over the links that it went out by. It therefore tests both directions, and
a link that fails one way is found, and avoided, like any other.
"""

from collections import Counter
from collections.abc import Iterable

from tpm.schemes.events import Owner, Probe, ProbeLost, ProbeReply
from tpm.topology import Path, Topology

Outcome = ProbeReply | ProbeLost

_MAX_TIMEOUT_S = 1.0


class Timeouts:
    """TCP's estimator (RFC 6298), so that a slow fabric or a busy host is given more time."""

    def __init__(self, topology: Topology, least_s: float) -> None:
        self._topology = topology
        self._least_s = least_s
        self._mean_s = 0.0
        self._deviation_s = 0.0

    def learn(self, round_trip_s: float) -> None:
        self._deviation_s += (abs(round_trip_s - self._mean_s) - self._deviation_s) / 4
        self._mean_s += (round_trip_s - self._mean_s) / 8

    def of(self, path: Path, patient: bool = False) -> float:
        """A `patient` probe, whose loss is evidence against a link, gets twice the estimate."""
        cables_s = 2 * sum(self._topology.link_at(port).delay_s for port in path.exits)
        estimate_s = min(self._mean_s + 4 * self._deviation_s, _MAX_TIMEOUT_S)
        return max(self._least_s + cables_s, 2 * estimate_s if patient else estimate_s)


class ProbeBurst(Owner):
    """Probes sent together along one path, each turning back after its own number of links.

    Send a shorter one last. If it comes home it shows that the host was awake, and that the longer
    ones were lost further out. Nothing is shorter than the host's own link, so a length of 0 stands
    for the `witness`: its other uplink, if it has one.
    """

    def __init__(
        self, path: Path, lengths: Iterable[int], timeout_s: float, witness: Path | None = None
    ) -> None:
        self.path = path
        self._witness = witness
        ways = (path.prefix(length) if length else witness for length in lengths)
        self.probes = [Probe(way, timeout_s=timeout_s, owner=self) for way in ways if way]
        self.lost: Counter[int] = Counter()
        """By the number of the path's links that a probe was to go out over."""
        self._awaited = len(self.probes)

    def count(self, outcome: Outcome) -> bool:
        """Note one probe's fate, and tell whether it was the last."""
        if isinstance(outcome, ProbeLost):
            way = outcome.probe.path
            self.lost[0 if way is self._witness else len(way.ports)] += 1
        self._awaited -= 1
        return self._awaited == 0

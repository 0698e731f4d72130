"""The usage database: how many flows each link, path and tree carries.

It is a sum over hosts, and a host's part is only ever replaced whole. So a repeated report changes
nothing, the next report makes up for a lost one, and a late one is known by its serial number. A
host that falls silent drops out, which leaves LOCAL counts when the broker is gone.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from tpm.schemes.host.tpm.events import Count, UsageReport
from tpm.schemes.host.tpm.routes import TreePath


class _Heard(NamedTuple):
    serial: int
    at_s: float


def path_key(path: TreePath) -> Hashable:
    """The path from ToR to ToR, which a rack's hosts have in common."""
    return path.nodes[1], path.ports[1:]


class TreeUsage:
    """`flows` and `elephants` are keyed by a link's exit port, by `path_key`, and by VLAN."""

    def __init__(self) -> None:
        self.flows: Counter[Hashable] = Counter()
        self.elephants: Counter[Hashable] = Counter()
        self._parts: dict[str, frozenset[Count]] = {}
        self._heard: dict[str, _Heard] = {}

    @property
    def parts(self) -> Mapping[str, frozenset[Count]]:
        """The counts of each host that has flows."""
        return self._parts

    def put(self, host: str, counts: Iterable[Count]) -> None:
        old, new = self._parts.pop(host, frozenset()), frozenset(counts)
        for sign, changed in ((-1, old - new), (1, new - old)):
            for path, flows, elephants in changed:
                for key in (path.vlan, path_key(path), *path.exits[1:]):
                    self.flows[key] += sign * flows
                    self.elephants[key] += sign * elephants
                    if not self.flows[key]:
                        del self.flows[key], self.elephants[key]
        if new:
            self._parts[host] = new

    def accept(self, now_s: float, report: UsageReport) -> None:
        heard = self._heard.get(report.host)
        if heard is None or report.serial > heard.serial:
            self._heard[report.host] = _Heard(report.serial, now_s)
            self.put(report.host, report.counts)

    def forget_silent(self, since_s: float) -> None:
        """Their serial numbers go too, in case a host comes back with its clock set back."""
        for host in [host for host, heard in self._heard.items() if heard.at_s < since_s]:
            del self._heard[host]
            self.put(host, ())

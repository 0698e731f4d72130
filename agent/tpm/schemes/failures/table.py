"""The links that a host holds to have failed, and how they come back.

A failed link is rechecked with a probe across it and one that turns just short of it. If the
second is lost, the check says nothing about the link. Once probes cross again the link is on
probation: it must pass a row of checks spread over its hold time, which one that still drops a
fifth of its packets does once in 7,000 tries.
"""

import random
from collections.abc import Iterator, Set
from dataclasses import dataclass

from tpm.schemes.failures.hold_down import HoldDown
from tpm.schemes.failures.probing import ProbeBurst, Timeouts
from tpm.schemes.failures.settings import GuardedSettings
from tpm.topology import Link, Path, Port, Topology, shortest_paths

_CHECKS_TO_PASS = 8
_PROBES_PER_CHECK = 5
# Every host checks for itself. Beyond this many hosts each checks less often, to spare the link.
_HOSTS_AT_FULL_PACE = 256


@dataclass(slots=True)
class Failure:
    link: Link
    loss: float
    """The share of round trips that its finder lost."""
    finder: str
    since_s: float
    hold_s: float
    confirmed: bool
    """Whether probes of our own were lost on it."""
    check_at_s: float
    passes: int = 0
    check: ProbeBurst | None = None

    @property
    def state(self) -> str:
        return "reported" if not self.confirmed else "probation" if self.passes else "failed"


class FailureTable:
    def __init__(
        self,
        topology: Topology,
        host: str,
        settings: GuardedSettings,
        timeouts: Timeouts,
        rng: random.Random,
    ) -> None:
        self._topology = topology
        self._host = host
        self._settings = settings
        self._timeouts = timeouts
        self._rng = rng
        self._slowdown = max(1.0, len(topology.hosts) / _HOSTS_AT_FULL_PACE)
        self.pace_s = settings.recheck_interval_s * self._slowdown
        """The time between two checks of a link that stays failed."""
        self._failures: dict[Link, Failure] = {}
        self._hold_down = HoldDown(settings)
        self.ports: frozenset[Port] = frozenset()
        """Both ends of every failed link."""
        self.paths = shortest_paths(topology, host)
        """The shortest paths that cross no failed link, and leave by no barred port."""
        self._barred: frozenset[Port] = frozenset()
        self._closed: frozenset[Port] = frozenset()
        self._uplinks = [Path.follow(topology, host, [port]) for port in topology.peers(host)]

    def __iter__(self) -> Iterator[Failure]:
        return iter(self._failures.values())

    def blocks(self, path: Path) -> bool:
        return bool(self._closed) and not self._closed.isdisjoint(path.exits)

    def bar(self, ports: Set[Port]) -> None:
        """Keep off these ports too, which are known to be down without any probe."""
        self._barred = frozenset(ports)
        self._changed()

    def spare_uplinks(self) -> list[Path]:
        """The host's links that it could do without."""
        return [uplink for uplink in self._uplinks if self.witness(uplink)]

    def witness(self, path: Path) -> Path | None:
        """A sound uplink of the host, other than the one that the path begins with."""
        others = (uplink for uplink in self._uplinks if uplink.ports[0] != path.ports[0])
        return next((uplink for uplink in others if not self.blocks(uplink)), None)

    def add(self, now_s: float, link: Link, loss: float, finder: str, seen: bool) -> None:
        """Enter a link that we have `seen` fail, or were told of. A known one stays as it is."""
        if link in self._failures:
            return
        hold_s = self._hold_down.hold_s(now_s, link)
        self._failures[link] = Failure(link, loss, finder, now_s, hold_s, seen, now_s)
        self._changed()

    def tick(self, now_s: float) -> list[ProbeBurst]:
        """Drop notifications that stayed unconfirmed, and start the checks that are due."""
        checks = []
        for failure in list(self):
            if not failure.confirmed and now_s - failure.since_s >= self._settings.unconfirmed_s:
                self._remove(now_s, failure)
            elif failure.check is None and now_s >= failure.check_at_s:
                failure.check_at_s = now_s + self.pace_s
                if path := self.way_across(failure.link):
                    failure.check = self._check(failure, path)
                    checks.append(failure.check)
        return checks

    def judge(self, now_s: float, check: ProbeBurst) -> Failure | None:
        """Take in a finished check, and return the failure if the check bears it out."""
        failure = self._failures.get(self._topology.link_at(check.path.exits[-1]))
        if failure is None or failure.check is not check:
            return None
        failure.check = None
        if check.lost[len(check.path.ports) - 1]:
            return None
        if check.lost:
            failure.confirmed, failure.passes = True, 0
            return failure
        failure.passes += 1
        # A relapse lengthens the hold only once we have seen it ourselves.
        hold_s = (
            failure.hold_s * self._slowdown if failure.confirmed else self._settings.link_hold_s
        )
        failure.check_at_s = now_s + hold_s / _CHECKS_TO_PASS
        if failure.passes > _CHECKS_TO_PASS:
            self._remove(now_s, failure)
        return None

    def way_across(self, link: Link, into: str | None = None) -> Path | None:
        """A path that ends by crossing a link, from its nearer end or `into` one of its switches.

        It crosses no failed link before that.
        """
        ways = [
            Path((*approach.nodes, far.node), (*approach.ports, near.number))
            for near, far in (link.ends, link.ends[::-1])
            for approach in self.paths.sample(near.node, 1, self._rng)
            if into in (None, far.node) and far.node not in approach.nodes
        ]
        return min(ways, key=lambda path: len(path.ports), default=None)

    def to_avoid(self) -> frozenset[Port]:
        """The barred ports and those of failed links, less the fewest that some ToR depends on.

        A link that drops a share of its packets is better than none, and a dead one no worse.
        """
        ports, paths = self._closed, self.paths
        spare = sorted(self, key=lambda failure: failure.loss)
        while spare and not all(map(paths.count, self._topology.tors)):
            links = (each.link for each in spare if self._barred.isdisjoint(each.link.ends))
            bridges = (k for k in links if bool(paths.count(k.a)) != bool(paths.count(k.b)))
            if (bridge := next(bridges, None)) is None:
                break
            ports -= set(bridge.ends)
            paths = shortest_paths(self._topology, self._host, ports)
        return ports

    def _check(self, failure: Failure, path: Path) -> ProbeBurst:
        length = len(path.ports)
        crossing = 1 if failure.confirmed and not failure.passes else _PROBES_PER_CHECK
        lengths = [length] * crossing + [length - 1]
        return ProbeBurst(path, lengths, self._timeouts.of(path, patient=True), self.witness(path))

    def _remove(self, now_s: float, failure: Failure) -> None:
        del self._failures[failure.link]
        if failure.confirmed:
            self._hold_down.note_repair(now_s, failure.link, failure.hold_s)
        self._changed()

    def _changed(self) -> None:
        self.ports = frozenset(port for link in self._failures for port in link.ends)
        self._closed = self.ports | self._barred
        self.paths = shortest_paths(self._topology, self._host, self._closed)


def unavailable_prefixes(topology: Topology, host: str, link: Link, limit: int) -> list[Path]:
    """A link as the PFLBS paper stores it: how the port addresses that lead across it begin."""
    paths = shortest_paths(topology, host)
    near = min(link.ends, key=lambda end: len(paths.nth(end.node, 0).ports))
    approaches = (paths.nth(near.node, n) for n in range(min(limit, paths.count(near.node))))
    return [Path.follow(topology, host, (*path.ports, near.number)) for path in approaches]

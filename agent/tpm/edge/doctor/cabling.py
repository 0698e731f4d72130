"""Whether the switches are cabled as the topology says, found out with probes.

The walk goes outwards from this host, so each link is tried over links that are known to be right:
a probe crosses it, and is to come back by the port that the topology names. If it does not, it is
tried with every other port, and the one that brings it back tells where the cable really ends.
"""

from collections.abc import Iterator, Sequence
from functools import partial

from tpm.edge.doctor.results import CheckResult, Severity
from tpm.topology import Path, Port, Topology
from tpm.wire.format import MAX_RECORDS, Locator
from tpm.wire.prober import Prober
from tpm.wire.signalling import Template, read_probe

MAX_LINKS = 2048
MAX_FAULTS = 10
TIMEOUT_S = 0.5
TRIES = 3
_AT_ONCE = 64

_result = partial(CheckResult, "cabling")


class Walk:
    """Tries the links that one uplink leads to, nearest first."""

    def __init__(self, topology: Topology, uplink: Port, prober: Prober) -> None:
        self._topology = topology
        self._uplink = uplink
        self._prober = prober
        self._mac = Locator.of(topology, uplink.node).mac
        self._ports = sorted({n for switch in topology.switches for n in topology.peers(switch)})

    def results(self) -> list[CheckResult]:
        faults: list[CheckResult] = []
        sound = 0
        for crossing, end in self._crossings():
            if end == self._topology.peer(crossing.exits[-1]):
                sound += 1
            else:
                faults.append(self._fault(crossing, end))
            if len(faults) == MAX_FAULTS:
                break
        found = f"the {sound} nearest links" if sound >= MAX_LINKS else f"{sound} links"
        return faults or [_result(Severity.OK, f"{found} are as the topology says")]

    def _crossings(self) -> Iterator[tuple[Path, Port | None]]:
        """Paths whose last link is on trial, each with where that link turned out to end."""
        topology = self._topology
        frontier = [Path.follow(topology, self._uplink.node, [self._uplink.number])]
        tried, reached = {topology.link_at(self._uplink)}, set()
        while frontier:
            crossings, frontier = frontier, []
            expected = [topology.peer(crossing.exits[-1]) for crossing in crossings]
            ends = self._try([(c, end.number) for c, end in zip(crossings, expected, strict=True)])
            for crossing, wanted, end in zip(crossings, expected, ends, strict=True):
                yield crossing, end
                if end != wanted or wanted.node in reached:
                    continue
                reached.add(wanted.node)
                for number, far in topology.peers(wanted.node).items():
                    link = topology.link_at(far)
                    fits = len(tried) < MAX_LINKS and 2 * len(crossing.ports) < MAX_RECORDS
                    if fits and link not in tried and not topology.is_host(far.node):
                        tried.add(link)
                        frontier.append(
                            Path((*crossing.nodes, far.node), (*crossing.ports, number))
                        )

    def _fault(self, crossing: Path, end: Port | None) -> CheckResult:
        near = crossing.exits[-1]
        if end is None:
            end = next(filter(None, self._try([(crossing, n) for n in self._ports], 1)), None)
        wanted = self._name(self._topology.peer(near))
        if end is None:
            found = f"nothing comes back from {wanted} by way of {self._name(near)}"
            fix = "check that link, and that the switch runs the program (`tpm-manager p4`)"
            return _result(Severity.PROBLEM, found, fix)
        if end == self._topology.peer(near):
            return _result(Severity.WARNING, f"the link to {wanted} loses probes", "check it")
        found = f"{self._name(near)} is cabled to {self._name(end)}, and the topology says {wanted}"
        fix = "move the cable, or correct the topology"
        return _result(
            Severity.PROBLEM, found, fix + (" or `host`" if near == self._uplink else "")
        )

    def _try(self, trials: Sequence[tuple[Path, int]], tries: int = TRIES) -> list[Port | None]:
        """Send a probe along each path and back by the given port, and see who stamps that."""
        ends: dict[int, Port] = {}
        templates = [self._template(*trial) for trial in trials]
        for _ in range(tries):
            waiting = [index for index in range(len(trials)) if index not in ends]
            for start in range(0, len(waiting), _AT_ONCE):
                batch = waiting[start : start + _AT_ONCE]
                frames = [templates[index] for index in batch]
                echoes = self._prober.exchange(frames, TIMEOUT_S, lambda *_: None)
                for index, echo in zip(batch, echoes, strict=True):
                    if echo:
                        ends[index] = self._turning_point(trials[index][0], echo.frame)
        return [ends.get(index) for index in range(len(trials))]

    def _template(self, crossing: Path, port: int) -> Template:
        home = crossing.reversed(self._topology).ports[1:]
        return Template.probe(self._mac, [*crossing.ports[1:], port, *home])

    def _turning_point(self, crossing: Path, frame: bytes) -> Port:
        stamp, names = read_probe(frame).stamps[len(crossing.ports) - 1], self._topology.switches
        known = stamp.switch < len(names)
        return Port(names[stamp.switch] if known else f"the switch {stamp.switch}", stamp.port)

    def _name(self, port: Port) -> str:
        return f"{port.node} port {self._topology.port_name(port)}"

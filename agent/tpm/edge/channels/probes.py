"""Sending probes and queries out of the uplink, and reading what the switches wrote into them."""

from functools import lru_cache
from typing import ClassVar, NamedTuple

from tpm.edge.channels.base import Outstanding, Services
from tpm.edge.channels.signalling import SignalChannel
from tpm.schemes.events import LinkState, Probe, ReceiverQuery, Request, StateQuery
from tpm.topology import Path, Port
from tpm.wire.format import SignalKind
from tpm.wire.signalling import Reply, Template

_FRAMES_KEPT = 4096


class _Frame(NamedTuple):
    template: Template
    expected: list[tuple[int, int]]
    """The switch id and the port that each of the reply's records must show."""
    links: tuple[Port, ...]
    """The links whose states the scheme is given. Their records come first."""


class _Requests(SignalChannel):
    """A request goes to the switch where its path ends, and comes home over the same links."""

    counter: ClassVar[str]
    """What the names of the channel's counters begin with."""

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._outstanding = Outstanding[Request](self._lose)
        self._cached_frame = lru_cache(_FRAMES_KEPT)(self._build_frame)

    def carry_out(self, request: Request) -> None:
        nonce = self._outstanding.open(request, request.timeout_s)
        if self.services.send_frame(self._frame(request).template.frame(nonce)):
            self._count("sent")

    def _read(self, reply: Reply) -> None:
        request = self._outstanding.get(reply.nonce)
        if request is None:
            self._count("late_or_unasked")
            return
        frame = self._frame(request)
        stamps = reply.stamps if isinstance(request, Probe) else reply.answers
        if [stamp[:2] for stamp in stamps] != frame.expected:
            self._count("astray")  # the cabling is not the topology's
            return
        links = (LinkState(k, *stamp[2:]) for k, stamp in zip(frame.links, stamps, strict=False))
        self.services.tell_scheme(request.reply(tuple(links), self._outstanding.close(reply.nonce)))

    def _frame(self, request: Request) -> _Frame:
        return self._cached_frame(request.path, request.asked_ports(self._topology))

    def _build_frame(self, path: Path, asked: tuple[int, ...]) -> _Frame:
        source, there, back = self._source(path), path.ports[1:], path.reversed(self._topology)
        if asked:
            template = Template.query(source, there, asked, back.ports)
            links = recorded = tuple(Port(path.end, number) for number in asked)
        else:
            template = Template.probe(source, there + back.ports)
            links, recorded = path.exits[1:], path.exits[1:] + back.exits
        ids = self._topology.switch_index
        return _Frame(template, [(ids[port.node], port.number) for port in recorded], links)

    def _lose(self, request: Request) -> None:
        self._count("lost")
        self.services.tell_scheme(request.lost())

    def _count(self, event: str) -> None:
        self.services.counters[f"{self.counter}_{event}"] += 1


class Probes(_Requests):
    kind = SignalKind.PROBE
    decisions = (Probe,)
    counter = "probes"


class Queries(_Requests):
    kind = SignalKind.QUERY
    decisions = (StateQuery, ReceiverQuery)
    counter = "queries"

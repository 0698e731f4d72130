"""Sending state queries out of the uplink, and reading the switches' answers."""

from functools import lru_cache
from typing import NamedTuple

from tpm.edge.channels.base import Outstanding, Services
from tpm.edge.channels.signalling import SignalChannel
from tpm.schemes.host.dard.queries import PortState, QueryLost, StateQuery, StateReply
from tpm.topology import Path
from tpm.wire.format import SignalKind
from tpm.wire.signalling import Reply, Template

_QUESTIONS_KEPT = 4096


class _Question(NamedTuple):
    template: Template
    on_the_wire: list[tuple[int, int]]
    """The switch id and the port that each answer must show."""


class Queries(SignalChannel):
    kind = SignalKind.QUERY
    decisions = (StateQuery,)

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._outstanding = Outstanding[StateQuery](self._lose)
        self._question = lru_cache(_QUESTIONS_KEPT)(self._build_question)

    def carry_out(self, query: StateQuery) -> None:
        nonce = self._outstanding.open(query, query.timeout_s)
        if self.services.send_frame(self._question(query.path, query.ports).template.frame(nonce)):
            self.services.counters["queries_sent"] += 1

    def _read(self, reply: Reply) -> None:
        query = self._outstanding.get(reply.nonce)
        if query is None:
            self.services.counters["queries_late_or_unasked"] += 1
            return
        question = self._question(query.path, query.ports)
        if [answer[:2] for answer in reply.answers] != question.on_the_wire:
            self.services.counters["queries_astray"] += 1  # the cabling is not the topology's
            return
        self._outstanding.close(reply.nonce)
        ports = {a.port: PortState(a.rate_bps, a.elephants, a.utilisation) for a in reply.answers}
        self.services.tell_scheme(StateReply(query, ports))

    def _build_question(self, path: Path, ports: tuple[int, ...]) -> _Question:
        back = path.reversed(self._topology)
        switch = self._topology.switch_index[path.end]
        return _Question(
            Template.query(self._source(path), path.ports[1:], ports, back.ports),
            [(switch, port) for port in ports],
        )

    def _lose(self, query: StateQuery) -> None:
        self.services.counters["queries_lost"] += 1
        self.services.tell_scheme(QueryLost(query))

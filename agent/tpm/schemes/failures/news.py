"""Telling the other hosts: one in each pod, who tells one in each rack, who tells the rest.

Who relays depends only on the link and the edition. So when many hosts find one failure their
news meets at the same relays, which pass it on once. A second edition goes by other relays, in
case a frame was lost or an agent is down.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

from tpm.schemes.events import Decision, Observation
from tpm.topology import Link, Path, Port, Topology

EDITIONS = 2
_REPEAT_WITHIN_S = 1.0


class Scope(IntEnum):
    """Whom the receiver is to inform."""

    HOST = 0
    RACK = 1
    POD = 2
    FABRIC = 3


@dataclass(frozen=True, slots=True)
class News(Observation):
    """The link at `port` has failed, says `finder`."""

    port: Port
    loss: float
    finder: str
    scope: Scope
    edition: int = 0


@dataclass(frozen=True, slots=True)
class Tell(Decision):
    """Hand `news` to the scheme of the host where `path` ends. Nothing comes back."""

    path: Path
    news: News


class FanOut:
    def __init__(self, topology: Topology, host: str) -> None:
        self._topology = topology
        self._host = host
        self._relayed_s: dict[tuple[Link, Scope, int], float] = {}

    def relay(self, now_s: float, news: News) -> list[tuple[str, News]]:
        """The hosts that this one must tell, and what."""
        link = self._topology.link_at(news.port)
        self._relayed_s = {
            key: at_s for key, at_s in self._relayed_s.items() if now_s - at_s < _REPEAT_WITHIN_S
        }
        if news.scope is Scope.HOST or (link, news.scope, news.edition) in self._relayed_s:
            return []
        self._relayed_s[link, news.scope, news.edition] = now_s
        onward = replace(news, scope=Scope(news.scope - 1))
        turn = self._topology.switch_index[link.a] + link.a_port + news.edition
        messages = []
        for group in self._groups(news.scope):
            receiver = group[turn % len(group)]
            messages += (
                self.relay(now_s, onward) if receiver == self._host else [(receiver, onward)]
            )
        return messages

    def _groups(self, scope: Scope) -> Iterable[Sequence[str]]:
        topology = self._topology
        if scope is Scope.FABRIC:
            return topology.pods
        racks: dict[str, list[str]] = {}
        for host in next(pod for pod in topology.pods if self._host in pod):
            racks.setdefault(topology.tor_of(host), []).append(host)
        if scope is Scope.POD:
            return racks.values()
        return [[host] for host in racks[topology.tor_of(self._host)]]

"""Notifying the other hosts of a failed link.

The finder notifies one host in each pod, which notifies one in each rack, which notifies the rest.
Who relays depends only on the link and the sequence number. So when many hosts find one failure,
their notifications meet at the same relays, which pass on only one. A notification is sent twice,
by different relays, in case a frame was lost or an agent is down.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

from tpm.schemes.events import Decision, Observation
from tpm.topology import Link, Path, Port, Topology

TRANSMISSIONS = 2
_REPEAT_WITHIN_S = 1.0


class Scope(IntEnum):
    """Whom the receiver is to inform."""

    HOST = 0
    RACK = 1
    POD = 2
    FABRIC = 3


@dataclass(frozen=True, slots=True)
class Notification(Observation):
    """The link at `port` has failed, says `finder`."""

    port: Port
    loss: float
    finder: str
    scope: Scope
    sequence: int = 0


@dataclass(frozen=True, slots=True)
class Notify(Decision):
    """Hand `notification` to the scheme of the host where `path` ends. Nothing comes back."""

    path: Path
    notification: Notification


class FanOut:
    def __init__(self, topology: Topology, host: str) -> None:
        self._topology = topology
        self._host = host
        self._relayed_s: dict[tuple[Link, Scope, int], float] = {}

    def relay(self, now_s: float, notification: Notification) -> list[tuple[str, Notification]]:
        """The hosts that this one must tell, and what."""
        link = self._topology.link_at(notification.port)
        self._relayed_s = {
            k: at_s for k, at_s in self._relayed_s.items() if now_s - at_s < _REPEAT_WITHIN_S
        }
        key = link, notification.scope, notification.sequence
        if notification.scope is Scope.HOST or key in self._relayed_s:
            return []
        self._relayed_s[key] = now_s
        onward = replace(notification, scope=Scope(notification.scope - 1))
        turn = self._topology.switch_index[link.a] + link.a_port + notification.sequence
        messages = []
        for group in self._groups(notification.scope):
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

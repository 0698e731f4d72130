"""Carries what schemes send, to switches and to each other, and brings the answers."""

from collections.abc import Callable
from typing import Any

from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Observation, Request
from tpm.schemes.failures.notifications import Notify
from tpm.sim.clock import Clock, Delays
from tpm.sim.network import Network
from tpm.sim.switches import Switches
from tpm.sim.trees import TreeChannels


class Signalling:
    def __init__(self, network: Network, clock: Clock, delays: Delays) -> None:
        self.network = network
        self.clock = clock
        self.delays = delays
        self.switches = Switches(network, clock, delays)
        self.listeners: dict[str, Callable[[Observation], None]] = {}
        self.message_bytes = 0
        """Of what goes by way of a broker or a controller."""
        self._trees = TreeChannels(self)

    @property
    def sent_bytes(self) -> int:
        return self.switches.signal_bytes + self.message_bytes

    def send(self, scheme: Scheme[Any], decision: Decision) -> None:
        after, hear = self.clock.after, self.listeners[scheme.host]
        match decision:
            case Request():
                delay_s, answer = self.switches.answer(decision)
                after(delay_s, hear, answer)
            case Notify(path, notification):
                if round_trip_s := self.switches.round_trip_s(path):
                    after(round_trip_s / 2, self.listeners[path.end], notification)
            case _:
                self._trees.send(scheme, decision)

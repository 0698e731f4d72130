"""Carries what schemes send, to switches and to each other, and brings the answers."""

import itertools
from collections.abc import Callable
from typing import Any

from tpm.errors import InputError
from tpm.schemes.base import Scheme
from tpm.schemes.events import Decision, Observation, Request
from tpm.schemes.failures.notifications import Notify
from tpm.schemes.host.tpm.events import Echo, EchoResult, Report, Share
from tpm.schemes.host.tpm.stp import Stp
from tpm.sim.clock import Clock, Delays
from tpm.sim.network import Network
from tpm.sim.switches import Switches

# About what a report takes over MQTT, and each count in it.
_REPORT_BYTES = 120
_COUNT_BYTES = 40


class Signalling:
    def __init__(self, network: Network, clock: Clock, delays: Delays) -> None:
        self.network = network
        self.clock = clock
        self.delays = delays
        self.switches = Switches(network, clock, delays)
        self.listeners: dict[str, Callable[[Observation], None]] = {}
        self.message_bytes = 0
        """Of what goes by way of a broker or a controller."""
        self._serials = itertools.count()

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
            case Share(counts):
                self.message_bytes += _REPORT_BYTES + _COUNT_BYTES * len(counts)
                report = Report(scheme.host, next(self._serials), counts)
                after(self.delays.broker_s, self._publish, report)
            case Echo(host, vlan, timeout_s) if isinstance(scheme, Stp):
                path = scheme.routes.to(scheme.topology.tor_of(host), vlan)
                round_trip_s = self.switches.round_trip_s(path, beyond=host)
                after(round_trip_s or timeout_s, hear, EchoResult(decision, bool(round_trip_s)))
            case _:
                raise InputError(f"the simulator cannot carry a {type(decision).__name__}")

    def _publish(self, report: Report) -> None:
        for hear in self.listeners.values():
            hear(report)

"""Sharing elephants' links through the broker, which stands in for switches that count them.

A path that one elephant fills has no queue, so no probe can tell it from a free one. Each host
therefore says which links its elephants cross. A report is sent when it changes and repeated now
and then, and others forget it if it is not. The broker keeps no state, and nothing waits for it.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping, Set
from typing import NoReturn

from tpm.edge.channels.mqtt import MqttConnection
from tpm.edge.channels.mqtt_socket import Message
from tpm.edge.datapath import run_together
from tpm.edge.overlay.messages import AskForLoad, LoadReport, Report, Topics
from tpm.schemes.broker import BrokerSettings

log = logging.getLogger(__name__)

REPEAT_S = 5.0
EXPIRY_S = 2.4 * REPEAT_S

_RATE_STEP = 0.15
"""A change of rate is worth a report from this share of the link."""
_MAX_SENDERS = 1024
_NO_LOAD = LoadReport(elephants=0, rate_bps=0)

Subscription = tuple[type[Report], str]


class Sharing:
    def __init__(
        self,
        settings: BrokerSettings,
        sender: str,
        rate_bps: int,
        hear: Callable[[str, str, Report], None],
        changed: Callable[[], None],
        counters: Counter[str],
    ) -> None:
        """`hear` gets each report, but of those of load only the ones that add an elephant.

        `changed` follows the connection's state.
        """
        self.round_trip_s = 0.0
        """How long this host's own reports take to come back, and so to reach the others."""
        self._timed: tuple[str, float] | None = None
        self._topics = Topics(settings.topic, sender)
        self._rate_bps = rate_bps
        self._hear = hear
        self._changed = changed
        self._counters = counters
        self._is_configured = settings.broker is not None
        self.connection = MqttConnection(
            settings, heartbeat=self._topics.heartbeat, receive=self._receive, changed=self._follow
        )
        self._subscribed: Set[Subscription] = frozenset()
        self._own: Mapping[str, LoadReport] = {}
        self._told: dict[str, LoadReport] = {}
        self._others: dict[str, dict[str, tuple[LoadReport, float]]] = {}
        self._answering: set[str] = set()
        """The links on which this host hears `AskForLoad`s: those that it loads, or lately did."""
        self.connection.subscribe(self._topics.answers)

    async def run(self) -> None:
        if self._is_configured:
            await run_together(self.connection.run(), self._repeat())

    def subscribe(self, wanted: Set[Subscription]) -> None:
        """Hear these, and no others."""
        added, removed = wanted - self._subscribed, self._subscribed - wanted
        self._subscribed = wanted
        if removed:
            self.connection.unsubscribe(*(self._topics.filter(*each) for each in removed))
        if added:
            self.connection.subscribe(*(self._topics.filter(*each) for each in added))
        for link in (subject for kind, subject in removed if kind is LoadReport):
            del self._others[link]
        for link in (subject for kind, subject in added if kind is LoadReport):
            self._others[link] = {}
            self.publish(link, AskForLoad())

    def publish(self, subject: str, report: Report) -> None:
        self._counters["reports_sent"] += self.connection.publish(
            self._topics.encode(subject, report)
        )

    def set_own(self, loads: Mapping[str, LoadReport]) -> None:
        """This host's elephants are now on these links."""
        self._own = loads
        for link in loads.keys() - self._answering:
            self._answering.add(link)
            self.connection.subscribe(self._topics.filter(AskForLoad, link))
        for link in {*loads, *self._told}:
            now, told = loads.get(link, _NO_LOAD), self._told.get(link, _NO_LOAD)
            moved_bps = abs(now.rate_bps - told.rate_bps)
            if now.elephants != told.elephants or moved_bps > _RATE_STEP * self._rate_bps:
                self._tell(link)

    def load(self, link: str) -> tuple[int, int]:
        """The elephants of all hosts on a link, and the sum of their rates."""
        own = self._own.get(link, _NO_LOAD)
        loads = [own, *(load for load, _ in self._others.get(link, {}).values())]
        return sum(load.elephants for load in loads), sum(load.rate_bps for load in loads)

    def hears_load(self, link: str) -> bool:
        return self.connection.connected and link in self._others

    def _tell(self, link: str) -> None:
        load = self._told[link] = self._own.get(link, _NO_LOAD)
        if not load.elephants:
            del self._told[link]
        self.publish(link, load)
        now_s = time.monotonic()
        if link in self._others and (not self._timed or now_s - self._timed[1] > REPEAT_S):
            self._timed = self._topics.encode(link, load).topic, now_s

    def _receive(self, message: Message) -> None:
        if self._timed and message.topic == self._timed[0]:
            self.round_trip_s, self._timed = time.monotonic() - self._timed[1], None
        try:
            decoded = self._topics.decode(message)
        except ValueError as error:
            self._counters["reports_malformed"] += 1
            level = logging.WARNING if self._counters["reports_malformed"] == 1 else logging.DEBUG
            log.log(level, "dropped a message on %.200r: %.200r", message.topic, str(error))
            return
        if decoded is None:
            return
        self._counters["reports_received"] += 1
        subject, sender, report = decoded
        if isinstance(report, AskForLoad):
            if load := self._own.get(subject):
                answer = self._topics.encode_answer(sender, subject, load)
                self._counters["reports_sent"] += self.connection.publish(answer)
        elif not isinstance(report, LoadReport):
            if (type(report), subject) in self._subscribed:
                self._hear(subject, sender, report)
        elif (senders := self._others.get(subject)) is not None:
            before, _ = senders.pop(sender, (_NO_LOAD, 0))
            if report.elephants and len(senders) < _MAX_SENDERS:
                senders[sender] = report, time.monotonic()
                if report.elephants > before.elephants:
                    self._hear(subject, sender, report)

    async def _repeat(self) -> NoReturn:
        while True:
            await asyncio.sleep(REPEAT_S)
            for link in self._own:
                self._tell(link)
            for link in self._answering - self._own.keys():
                self._answering.remove(link)
                self.connection.unsubscribe(self._topics.filter(AskForLoad, link))
            since_s = time.monotonic() - EXPIRY_S
            for link, senders in self._others.items():
                self._others[link] = {k: v for k, v in senders.items() if v[1] >= since_s}

    def _follow(self, trouble: str | None) -> None:
        self._timed = None
        if trouble:
            log.warning("steering by probes alone: %s", trouble)
        else:
            log.info("sharing elephants' links through the broker")
            for link in self._own:
                self._tell(link)
            for link in self._others:
                self.publish(link, AskForLoad())
        self._changed()

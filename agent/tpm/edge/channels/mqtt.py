"""A connection to an MQTT broker that nothing has to wait for.

Callers subscribe and publish whenever they like, and `run` carries that to the broker, connecting
again as often as it takes. Messages are states, not events: they have QoS 0, the latest one for a
topic replaces any that has not left yet, and those published with no connection are dropped.

A broker's consent proves little. With Mosquitto's `acl_file`, every subscription and publication
is accepted, and then what the rules forbid is silently not delivered. So the connection counts as
working only while it hears its own heartbeat come back.
"""

import asyncio
import contextlib
import random
from collections.abc import Callable
from typing import Any, NoReturn

from paho.mqtt.client import topic_matches_sub

from tpm.edge.channels.mqtt_socket import (
    KEEPALIVE_S,
    TIMEOUT_S,
    BrokerLogin,
    BrokerSocket,
    Message,
    open_broker,
)
from tpm.edge.datapath import run_together
from tpm.schemes.broker import BrokerSettings

RETRY_S = 1.0
"""On average, so that hosts do not all come back at the same moment."""
HEARTBEAT_S = 30.0


class MqttConnection:
    """One client of a broker, with the subscriptions that it is meant to have.

    `heartbeat` makes a message that this client may both write and read, always on the same topic.
    It is sent after connecting and every `HEARTBEAT_S`. `receive` is given the messages on all
    other topics. `changed` is given each new value of `trouble`; None is the moment to publish
    again what the broker may have missed.
    """

    def __init__(
        self,
        settings: BrokerSettings,
        *,
        heartbeat: Callable[[], Message],
        receive: Callable[[Message], None],
        changed: Callable[[str | None], None],
    ) -> None:
        self.trouble: str | None = "not connected yet"
        """Why messages do not pass, or None while they do."""
        self._address = settings.broker
        self._login = BrokerLogin(settings) if settings.broker else None
        self._heartbeat, self._receive, self._changed = heartbeat, receive, changed
        self._own_topic = heartbeat().topic
        self._filters: set[str] = set()
        self._covering: set[str] = set()
        """Those of the filters that match the heartbeat's topic."""
        self._unsent: dict[str, Message] | None = None
        self._work, self._heard_self = asyncio.Event(), asyncio.Event()

    @property
    def connected(self) -> bool:
        return self.trouble is None

    def status(self) -> dict[str, Any]:
        return {"address": self._address, "connected": self.connected, "trouble": self.trouble}

    def subscribe(self, *filters: str) -> None:
        self._filters.update(filters)
        self._covering.update(each for each in filters if topic_matches_sub(each, self._own_topic))
        self._work.set()

    def unsubscribe(self, *filters: str) -> None:
        self._filters.difference_update(filters)
        self._covering.difference_update(filters)
        self._work.set()

    def publish(self, message: Message) -> bool:
        """Return False if the message is dropped, for want of a connection."""
        if self._unsent is None:
            return False
        self._unsent[message.topic] = message
        self._work.set()
        return True

    async def run(self) -> None:
        if self._login is None:
            self._report("no broker is set")
            return
        while True:
            try:
                async with open_broker(self._login, self._hear, self._work) as broker:
                    self._unsent = {}
                    await run_together(self._send(broker, self._unsent), self._check(broker))
            except OSError as error:
                self._unsent = None
                self._report(f"{self._address}: {error}")
            finally:
                self._unsent = None
            await asyncio.sleep(RETRY_S * random.uniform(0.5, 1.5))

    async def _send(self, broker: BrokerSocket, unsent: dict[str, Message]) -> NoReturn:
        subscribed: set[str] = set()
        while True:
            self._work.clear()
            broker.client.loop_misc()  # the keep-alive
            broker.raise_failure()
            if broker.is_accepted and broker.has_room():
                wanted = self._filters if self._covering else {*self._filters, self._own_topic}
                if added := sorted(wanted - subscribed):
                    broker.client.subscribe([(topic, 0) for topic in added])
                if removed := sorted(subscribed - wanted):
                    broker.client.unsubscribe(removed)
                subscribed = set(wanted)
                for message in unsent.values():
                    broker.client.publish(message.topic, message.payload, retain=message.retain)
                unsent.clear()
                broker.has_room()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(KEEPALIVE_S / 3):
                    await self._work.wait()

    def _hear(self, message: Message) -> None:
        if message.topic != self._own_topic:
            self._receive(message)
        elif not message.retain:  # a retained one dates from an earlier connection
            self._heard_self.set()

    async def _check(self, broker: BrokerSocket) -> NoReturn:
        while True:
            self._heard_self.clear()
            self.publish(self._heartbeat())
            try:
                async with asyncio.timeout(TIMEOUT_S):
                    await self._heard_self.wait()
            except TimeoutError:
                if not broker.is_accepted:
                    raise ConnectionError(f"it did not answer within {TIMEOUT_S:g} s") from None
                self._report(
                    f"{self._address}: this host's own message on {self._own_topic} does not come "
                    "back; the broker's ACL must let it both write and read that topic"
                )
            else:
                self._report(None)
                await asyncio.sleep(HEARTBEAT_S)

    def _report(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self._changed(trouble)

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
import socket
import ssl
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import aiomqtt

from tpm.files import read_text
from tpm.schemes.broker import BrokerAddress, BrokerSettings
from tpm.tls import identify, trust

RETRY_S = 1.0
"""On average, so that hosts do not all come back at the same moment."""
HEARTBEAT_S = 30.0
KEEPALIVE_S = 2
TIMEOUT_S = 3.0
MAX_QUEUED = 8192


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class MqttConnection:
    """One client of a broker, with the subscriptions that it is meant to have.

    `heartbeat` makes a message that this client may both write and read, always on the same topic.
    It is sent after connecting and every `HEARTBEAT_S`. `receive` is given the messages on all
    other topics. `changed` is given each new value of `trouble`; None is the moment to publish
    again what the broker may have missed. `will` is published when the connection ends, by the
    broker if this client cannot.
    """

    def __init__(
        self,
        settings: BrokerSettings,
        *,
        heartbeat: Callable[[], Message],
        receive: Callable[[Message], None],
        changed: Callable[[str | None], None],
        will: Message | None = None,
    ) -> None:
        self.trouble: str | None = "not connected yet"
        """Why messages do not pass, or None while they do."""
        self._address = settings.broker
        self._options = client_options(settings)
        self._heartbeat, self._receive, self._changed = heartbeat, receive, changed
        self._own_topic = heartbeat().topic
        self._will = will
        if will:
            self._options["will"] = aiomqtt.Will(will.topic, will.payload, retain=will.retain)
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
        self._covering.update(filter(aiomqtt.Topic(self._own_topic).matches, filters))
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
        if self._address is None:
            self._report("no broker is set")
            return
        while True:
            try:
                async with aiomqtt.Client(**self._options) as client:
                    _raise_if_cancelled()
                    # In a task, as Python 3.11's failed task group leaves its own `cancelling`.
                    await asyncio.create_task(self._serve(client))
            except* (aiomqtt.MqttError, OSError) as errors:
                self._report(f"{self._address}: {errors.exceptions[0]}")
            _raise_if_cancelled()
            await asyncio.sleep(RETRY_S * random.uniform(0.5, 1.5))

    async def _serve(self, client: aiomqtt.Client) -> None:
        self._unsent = {}
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._send(client, self._unsent))
                group.create_task(self._listen(client))
                group.create_task(self._check())
        except asyncio.CancelledError:
            if will := self._will:  # a broker discards the will of a client that says goodbye
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.publish(will.topic, will.payload, retain=will.retain)
            raise
        finally:
            self._unsent = None

    async def _send(self, client: aiomqtt.Client, unsent: dict[str, Message]) -> NoReturn:
        subscribed: set[str] = set()
        while True:
            self._work.clear()
            wanted, messages = set(self._filters), list(unsent.values())
            unsent.clear()
            if not self._covering:
                wanted.add(self._own_topic)
            if added := sorted(wanted - subscribed):
                await _subscribe(client, added)
            if removed := sorted(subscribed - wanted):
                await client.unsubscribe(removed)
            subscribed = wanted
            for message in messages:
                await client.publish(message.topic, message.payload, retain=message.retain)
            _raise_if_cancelled()
            await self._work.wait()

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if message.topic.value != self._own_topic:
                self._receive(Message(message.topic.value, message.payload, message.retain))
            elif not message.retain:  # a retained one dates from an earlier connection
                self._heard_self.set()

    async def _check(self) -> NoReturn:
        while True:
            self._heard_self.clear()
            self.publish(self._heartbeat())
            try:
                async with asyncio.timeout(TIMEOUT_S):
                    await self._heard_self.wait()
            except TimeoutError:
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


def _raise_if_cancelled() -> None:
    """aiomqtt waits with `asyncio.wait_for`. In Python 3.11 that loses a cancellation which comes
    together with the broker's answer, and the agent would then never stop or reload."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


async def _subscribe(client: aiomqtt.Client, filters: list[str]) -> None:
    codes = await client.subscribe([(topic, 0) for topic in filters])
    for topic, code in zip(filters, codes, strict=False):
        if getattr(code, "is_failure", False):
            raise aiomqtt.MqttError(f"the subscription to {topic} was refused: {code}")


def client_options(settings: BrokerSettings) -> dict[str, Any]:
    """Files are read now, so that a bad one is refused with the rest of the configuration."""
    if settings.broker is None:
        return {}
    address = BrokerAddress.parse(settings.broker)
    options: dict[str, Any] = {
        "hostname": address.host,
        "username": settings.username,
        "keepalive": KEEPALIVE_S,
        "timeout": TIMEOUT_S,
        "max_queued_incoming_messages": MAX_QUEUED,
    }
    if address.port is None:
        options["transport"] = "unix"
    else:
        options["port"] = address.port
        options["socket_options"] = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    if settings.password_file:
        options["password"] = read_text(settings.password_file).removesuffix("\n")
    if address.tls:
        options["tls_context"] = _tls_context(settings)
    return options


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.ca_file:
        trust(context, settings.ca_file)
    else:
        context.load_default_certs()
    if settings.certificate_file:
        identify(context, settings.certificate_file, settings.key_file)
    return context

"""Sharing flow counts through an MQTT broker: TPM's GLOBAL database.

Each message holds all of a host's counts and is soon repeated, so none needs to be acknowledged or
retained, and the broker keeps no state. Nothing waits for it: while it is away the others' counts
expire, which leaves LOCAL.
"""

import asyncio
import logging
import random
import socket
import ssl
import time
from typing import Any, NoReturn

import aiomqtt

from tpm.edge.channels.base import Channel, Services
from tpm.edge.channels.trees.messages import Messages
from tpm.files import read_text
from tpm.schemes.host.tpm.events import Count, Share
from tpm.schemes.host.tpm.settings import BrokerAddress, TpmSettings
from tpm.tls import identify, trust

log = logging.getLogger(__name__)

RETRY_S = 1.0
"""On average, so that hosts do not all come back at the same moment."""
KEEPALIVE_S = 2
TIMEOUT_S = 3.0
MAX_QUEUED = 8192


class Broker(Channel):
    decisions = (Share,)

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        settings = services.config.settings
        self._settings: TpmSettings | None = None
        if isinstance(settings, TpmSettings) and settings.database == "global":
            self._settings = settings
        self._options = _client_options(self._settings) if self._settings else None
        self._counts: frozenset[Count] = frozenset()
        self._changed = asyncio.Event()
        self._serial = 0
        self._trouble: str | None = "not connected yet"

    def carry_out(self, share: Share) -> None:
        self._counts = share.counts
        self._changed.set()

    def status(self) -> dict[str, Any]:
        if self._settings is None:
            return {}
        state = {"connected": self._trouble is None, "trouble": self._trouble}
        return {"broker": {"address": self._settings.broker, **state}}

    async def run(self) -> None:
        if self._settings is None:
            return
        if self._options is None:
            self._report("schemes.tpm.broker is not set")
            return
        messages = Messages(self.services.config.topology, self._settings.topic)
        while True:
            try:
                async with aiomqtt.Client(**self._options) as client, asyncio.TaskGroup() as group:
                    await _subscribe(client, messages.every_topic)
                    self._report(None)
                    group.create_task(self._publish(client, messages, self._settings.share_s))
                    group.create_task(self._listen(client, messages))
            except* (aiomqtt.MqttError, OSError) as errors:
                self._report(f"{self._settings.broker}: {errors.exceptions[0]}")
            await asyncio.sleep(RETRY_S * random.uniform(0.5, 1.5))

    async def _publish(self, client: aiomqtt.Client, messages: Messages, gap_s: float) -> NoReturn:
        topic = messages.topic(self.services.config.file.host)
        while True:
            self._changed.clear()
            # The clock makes a restarted agent's reports count as later than its old ones.
            self._serial = max(self._serial + 1, time.time_ns() // 1000)
            await client.publish(topic, messages.encode(self._serial, self._counts))
            self.services.counters["reports_sent"] += 1
            await asyncio.sleep(gap_s)
            await self._changed.wait()

    async def _listen(self, client: aiomqtt.Client, messages: Messages) -> None:
        counters = self.services.counters
        own = messages.topic(self.services.config.file.host)
        async for message in client.messages:
            if message.topic.value == own:
                continue
            try:
                report = messages.decode(message.topic.value, message.payload)
            except ValueError as error:
                counters["reports_malformed"] += 1
                level = logging.WARNING if counters["reports_malformed"] == 1 else logging.DEBUG
                log.log(
                    level, "dropped a message on %.200r: %.200r", message.topic.value, str(error)
                )
            else:
                counters["reports_received"] += 1
                self.services.tell_scheme(report)

    def _report(self, trouble: str | None) -> None:
        if trouble is None:
            log.info("sharing counts through the broker")
        elif trouble != self._trouble:
            log.warning("choosing trees by this host's counts alone: %s", trouble)
        self._trouble = trouble


async def _subscribe(client: aiomqtt.Client, topic: str) -> None:
    for code in await client.subscribe(topic):
        if getattr(code, "is_failure", False):
            raise aiomqtt.MqttError(f"the subscription to {topic} was refused: {code}")


def _client_options(settings: TpmSettings) -> dict[str, Any] | None:
    """Files are read now, so that a bad one is refused with the rest of the configuration."""
    if settings.broker is None:
        return None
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


def _tls_context(settings: TpmSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.ca_file:
        trust(context, settings.ca_file)
    else:
        context.load_default_certs()
    if settings.certificate_file:
        identify(context, settings.certificate_file, settings.key_file)
    return context

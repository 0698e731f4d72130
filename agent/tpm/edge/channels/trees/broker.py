"""Sharing flow counts through an MQTT broker: TPM's GLOBAL database.

Each message holds all of a host's counts and is soon repeated, so none needs to be acknowledged or
retained, and the broker keeps no state. Nothing waits for it: while it is away the others' counts
expire, which leaves LOCAL.
"""

import asyncio
import logging
import time
from typing import Any, NoReturn

from tpm.edge.channels.base import Channel, Services
from tpm.edge.channels.mqtt import MqttConnection
from tpm.edge.channels.mqtt_socket import Message
from tpm.edge.channels.trees.messages import Messages
from tpm.schemes.host.tpm.events import Count, Share
from tpm.schemes.host.tpm.settings import TpmSettings

log = logging.getLogger(__name__)


class UsageSharing(Channel):
    """Publishes this host's counts, and hands the scheme those of the others."""

    decisions = (Share,)

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        self._counts: frozenset[Count] = frozenset()
        self._changed = asyncio.Event()
        self._serial = 0
        self._connection: MqttConnection | None = None
        settings = services.config.settings
        if isinstance(settings, TpmSettings) and settings.database == "global":
            self._gap_s = settings.share_s
            self._messages = Messages(services.config.topology, settings.topic)
            self._connection = MqttConnection(
                settings, heartbeat=self._heartbeat, receive=self._read, changed=_log_state
            )
            self._connection.subscribe(self._messages.every_topic)

    def carry_out(self, share: Share) -> None:
        self._counts = share.counts
        self._changed.set()

    def status(self) -> dict[str, Any]:
        return {"broker": self._connection.status()} if self._connection else {}

    async def run(self) -> None:
        if self._connection:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._connection.run())
                group.create_task(self._publish(self._connection))

    async def _publish(self, connection: MqttConnection) -> NoReturn:
        while True:
            await self._changed.wait()
            self._changed.clear()
            self.services.counters["reports_sent"] += connection.publish(self._report())
            await asyncio.sleep(self._gap_s)

    def _heartbeat(self) -> Message:
        if self._connection:  # while it is being made, it asks only to learn the topic
            self.services.counters["reports_sent"] += 1
        return self._report()

    def _report(self) -> Message:
        # The clock makes a restarted agent's reports count as later than its old ones.
        self._serial = max(self._serial + 1, time.time_ns() // 1000)
        topic = self._messages.topic(self.services.config.file.host)
        return Message(topic, self._messages.encode(self._serial, self._counts))

    def _read(self, message: Message) -> None:
        counters = self.services.counters
        try:
            report = self._messages.decode(message.topic, message.payload)
        except ValueError as error:
            counters["reports_malformed"] += 1
            level = logging.WARNING if counters["reports_malformed"] == 1 else logging.DEBUG
            log.log(level, "dropped a message on %.200r: %.200r", message.topic, str(error))
        else:
            counters["reports_received"] += 1
            self.services.tell_scheme(report)


def _log_state(trouble: str | None) -> None:
    if trouble is None:
        log.info("sharing counts through the broker")
    else:
        log.warning("choosing trees by this host's counts alone: %s", trouble)

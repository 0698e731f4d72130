"""One connection of Paho's MQTT client, driven by the event loop.

A message is handed on as it is read, with no task, future or queue of its own. A move sends several
to many hosts, so that is much of what an agent costs while flows are being placed.
"""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple, cast

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from tpm.files import read_text
from tpm.schemes.broker import BrokerAddress, BrokerSettings
from tpm.tls import identify, trust

KEEPALIVE_S = 2
TIMEOUT_S = 3.0

_MESSAGES_AT_ONCE = 256


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class BrokerLogin:
    """Files are read at once, so that a bad one is refused with the rest of the configuration."""

    def __init__(self, settings: BrokerSettings) -> None:
        assert settings.broker
        self._address = BrokerAddress.parse(settings.broker)
        self._username, file = settings.username, settings.password_file
        self._password = read_text(file).removesuffix("\n") if file else None
        self._tls = _tls_context(settings) if self._address.tls else None

    def connect(self) -> Client:
        """This blocks, to look the name up and to shake hands."""
        host, port, _ = self._address
        client = Client(CallbackAPIVersion.VERSION2, transport="tcp" if port else "unix")
        client.connect_timeout = TIMEOUT_S
        client.username_pw_set(self._username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        client.connect(host, port or 1, KEEPALIVE_S)
        if isinstance(opened := client.socket(), socket.socket) and port:
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return client


class BrokerSocket:
    """`client` is for publishing and subscribing. `changed` is set when there is room to send
    again, and when the connection has ended."""

    def __init__(
        self, client: Client, receive: Callable[[Message], None], changed: asyncio.Event
    ) -> None:
        self.client = client
        self.is_accepted = False
        self._failure: str | None = None
        self._receive, self._changed = receive, changed
        self._received = 0
        self._loop = asyncio.get_running_loop()
        self._socket = cast(socket.socket, client.socket())
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe, client.on_socket_close = self._on_subscribe, self._on_close
        self._loop.add_reader(self._socket, self._read)

    def raise_failure(self) -> None:
        if self._failure:
            raise ConnectionError(self._failure)

    def has_room(self) -> bool:
        """Whether all that was sent has left. If not, `changed` is set once it has."""
        if self._failure or not self.client.want_write():
            return not self._failure
        self._loop.add_writer(self._socket, self._write)
        return False

    def close(self) -> None:
        if self.client.socket():
            self.client.disconnect()
        if opened := self.client.socket():  # the goodbye did not fit
            self._on_close()
            opened.close()
        self.client.on_socket_close = None

    def _read(self) -> None:
        for _ in range(_MESSAGES_AT_ONCE):
            before = self._received
            self.client.loop_read()
            if self._failure or (self._received == before and not self._is_buffered()):
                return
        self._loop.call_soon(self._read)

    def _is_buffered(self) -> bool:
        return isinstance(self._socket, ssl.SSLSocket) and self._socket.pending() > 0

    def _write(self) -> None:
        self._loop.remove_writer(self._socket)
        self.client.loop_write()
        self._changed.set()

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, code: Any, _more: Any) -> None:
        self.is_accepted = not code.is_failure
        self._failure = str(code) if code.is_failure else None
        self._changed.set()

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, codes: Any, _more: Any) -> None:
        if any(code.is_failure for code in codes):
            self._fail("a subscription was refused")

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._received += 1
        with contextlib.suppress(UnicodeDecodeError):  # of the topic
            self._receive(Message(message.topic, bytes(message.payload), message.retain))

    def _on_close(self, *_: Any) -> None:
        self._loop.remove_reader(self._socket)
        self._loop.remove_writer(self._socket)
        self._fail("the connection has ended")

    def _fail(self, cause: str) -> None:
        self._failure = self._failure or cause
        self._changed.set()


@contextlib.asynccontextmanager
async def open_broker(
    login: BrokerLogin, receive: Callable[[Message], None], changed: asyncio.Event
) -> AsyncIterator[BrokerSocket]:
    """Raises `OSError` if the broker cannot be reached."""
    client = await asyncio.to_thread(login.connect)
    with contextlib.closing(BrokerSocket(client, receive, changed)) as opened:
        yield opened


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.ca_file:
        trust(context, settings.ca_file)
    else:
        context.load_default_certs()
    if settings.certificate_file:
        identify(context, settings.certificate_file, settings.key_file)
    return context

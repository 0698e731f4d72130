"""One OpenFlow 1.5 connection, over any asyncio stream.

A connection is not reopened. When it ends, whatever waits on it gets `Disconnected`, and its owner
makes a new one.
"""

import asyncio
import contextlib
import itertools
import logging
import struct
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass, field

from tpm.errors import TpmError
from tpm.ovs import codec
from tpm.ovs.codec import DATAPATH, HEADER, ofp, parser

log = logging.getLogger(__name__)

TIMEOUT_S = 30.0
MAX_BACKLOG_BYTES = 4 * 2**20

_MULTIPART_HEADER = struct.Struct("!HH4x")

Listener = Callable[[int, bytes], None]
"""Takes the type and the whole of each message that is no reply."""


class Disconnected(TpmError):
    """The switch closed the connection, stopped answering, or sent nonsense."""


class Refused(TpmError):
    """The switch answered with an OpenFlow error."""


@dataclass
class _Request:
    done: asyncio.Future[list[bytes]]
    parts: list[bytes] = field(default_factory=list)


@contextlib.asynccontextmanager
async def openflow(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener: Listener
) -> AsyncIterator["OpenFlowConnection"]:
    """Greet the switch, and read its messages until the block ends."""
    connection = OpenFlowConnection(reader, writer, listener)
    reading = asyncio.create_task(connection._read())
    try:
        await connection._greet()
        yield connection
    finally:
        reading.cancel()
        writer.close()
        await asyncio.wait([reading])
        if not reading.cancelled():
            reading.result()  # a listener's bug is not to pass for a disconnection


class OpenFlowConnection:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener: Listener
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._listener = listener
        self._ids = itertools.count()
        self._requests: dict[int, _Request] = {}
        self._ended = asyncio.Event()
        self._cause = "the connection is closed"

    def send(self, message: bytes) -> bool:
        """Send without waiting for an answer. False if it was dropped, as the switch is behind."""
        if (
            self._ended.is_set()
            or self._writer.transport.get_write_buffer_size() > MAX_BACKLOG_BYTES
        ):
            return False
        self._writer.write(_with_id(message, 0))
        return True

    def send_frame(self, frame: bytes, actions: bytes, in_port: int | None = None) -> bool:
        """Have the switch run `actions` on a frame of ours, or on one that came by `in_port`."""
        origin = _FROM_CONTROLLER if in_port is None else codec.match(in_port=in_port)
        head = struct.pack("!IH2x", ofp.OFP_NO_BUFFER, len(actions)) + origin
        return self.send(codec.message(ofp.OFPT_PACKET_OUT, head + actions + frame))

    async def request(self, *messages: bytes) -> list[bytes]:
        """Send messages of which the last is answered, and return that reply's whole messages.

        An error about any of them raises `Refused`.
        """
        return await self._exchange(lambda xid: (_with_id(message, xid) for message in messages))

    async def multipart(self, kind: int, body: bytes = b"") -> bytes:
        """Ask for statistics or descriptions, and join the bodies of the replies."""
        query = codec.message(ofp.OFPT_MULTIPART_REQUEST, _MULTIPART_HEADER.pack(kind, 0) + body)
        skipped = HEADER.size + _MULTIPART_HEADER.size
        return b"".join(part[skipped:] for part in await self.request(query))

    async def commit(self, messages: Sequence[bytes]) -> None:
        """Apply changes to rules and groups in order, and all of them or none."""
        flags = ofp.OFPBF_ATOMIC | ofp.OFPBF_ORDERED

        def bundle(xid: int) -> list[bytes]:
            # The first addition opens the bundle. After a refused one the commit must not be sent.
            head = struct.pack("!I2xH", bundle_id, flags)
            additions = (
                codec.message(ofp.OFPT_BUNDLE_ADD_MESSAGE, head + _with_id(message, xid))
                for message in messages
            )
            barrier = codec.message(ofp.OFPT_BARRIER_REQUEST)
            return [_with_id(message, xid) for message in (*additions, barrier)]

        def control(command: int) -> bytes:
            return codec.encode(parser.OFPBundleCtrlMsg(DATAPATH, bundle_id, command, flags, []))

        bundle_id = self._next_id()
        try:
            await self._exchange(bundle)
        except Refused:
            self.send(control(ofp.OFPBCT_DISCARD_REQUEST))
            raise
        await self.request(control(ofp.OFPBCT_COMMIT_REQUEST))

    async def ended(self) -> None:
        """Wait for the connection's end, and raise `Disconnected` with its cause."""
        await self._ended.wait()
        raise Disconnected(self._cause)

    async def _greet(self) -> None:
        # A management socket gets no packets until it asks for them by setting this length.
        config = parser.OFPSetConfig(DATAPATH, ofp.OFPC_FRAG_NORMAL, ofp.OFPCML_NO_BUFFER)
        hello, barrier = codec.message(ofp.OFPT_HELLO), codec.message(ofp.OFPT_BARRIER_REQUEST)
        await self.request(hello, codec.encode(config), barrier)

    def _next_id(self) -> int:
        return next(self._ids) % 0xFFFF_FFFF + 1

    async def _exchange(self, messages: Callable[[int], Iterable[bytes]]) -> list[bytes]:
        if self._ended.is_set():
            raise Disconnected(self._cause)
        xid = self._next_id()
        request = self._requests[xid] = _Request(asyncio.get_running_loop().create_future())
        try:
            self._writer.write(b"".join(messages(xid)))
            async with asyncio.timeout(TIMEOUT_S):
                return await request.done
        except TimeoutError:
            raise Disconnected(f"no answer for {TIMEOUT_S:g} s") from None
        finally:
            del self._requests[xid]

    async def _read(self) -> None:
        try:
            while True:
                header = await self._reader.readexactly(HEADER.size)
                version, kind, length, xid = HEADER.unpack(header)
                if length < HEADER.size or (kind != ofp.OFPT_HELLO and version != ofp.OFP_VERSION):
                    raise Disconnected("the peer does not speak OpenFlow 1.5")
                body = await self._reader.readexactly(length - HEADER.size)
                self._dispatch(kind, xid, header + body)
        except (asyncio.IncompleteReadError, OSError):
            self._cause = "the switch closed the connection"
        except struct.error:
            self._cause = "the switch sent a truncated message"
        except Disconnected as error:
            self._cause = str(error)
        finally:
            self._ended.set()
            for request in self._requests.values():
                if not request.done.done():
                    request.done.set_exception(Disconnected(self._cause))

    def _dispatch(self, kind: int, xid: int, message: bytes) -> None:
        request = self._requests.get(xid)
        if kind == ofp.OFPT_ECHO_REQUEST:
            reply = codec.message(ofp.OFPT_ECHO_REPLY, message[HEADER.size :])
            self._writer.write(_with_id(reply, xid))
        elif kind == ofp.OFPT_HELLO:
            pass
        elif request is None or request.done.done():
            if kind == ofp.OFPT_ERROR:
                log.warning("%s", _refusal(message))
            else:
                self._listener(kind, message)
        elif kind == ofp.OFPT_ERROR:
            request.done.set_exception(_refusal(message))
        else:
            request.parts.append(message)
            if not (kind == ofp.OFPT_MULTIPART_REPLY and _more_follows(message)):
                request.done.set_result(request.parts)


def packet_in_frame(message: bytes) -> bytes:
    """The frame of a packet-in, without the cost of parsing its match."""
    (match_length,) = struct.unpack_from("!H", message, 26)
    return message[24 + codec.padded(match_length) + 2 :]


_FROM_CONTROLLER = codec.match(in_port=ofp.OFPP_CONTROLLER)


def _with_id(message: bytes, xid: int) -> bytes:
    return message[:4] + xid.to_bytes(4) + message[8:]


def _more_follows(message: bytes) -> bool:
    return bool(_MULTIPART_HEADER.unpack_from(message, HEADER.size)[1] & ofp.OFPMPF_REPLY_MORE)


def _refusal(message: bytes) -> Refused:
    kind, code = struct.unpack_from("!HH", message, HEADER.size)
    return Refused(f"the switch refused a request with {ofp.ofp_error_code_to_str(kind, code)}")

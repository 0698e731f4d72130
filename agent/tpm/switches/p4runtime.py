"""A P4Runtime session with one switch, in which every call has a deadline.

p4runtime-shell gives us names for the P4Info's ids and words for a failed write. Its client
blocks, sets no deadline and ends the process when a switch is down, so the calls are made here.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import NamedTuple

import grpc
from google.rpc import code_pb2
from p4.v1 import p4runtime_pb2 as p4rt
from p4.v1.p4runtime_pb2_grpc import P4RuntimeStub
from p4runtime_sh.p4runtime import P4RuntimeErrorFormatException, P4RuntimeWriteException

from tpm.errors import TpmError
from tpm.switches.counters import Counters
from tpm.switches.pipeline import Message, difference, shipped_pipeline
from tpm.switches.settings import SwitchSettings

DEADLINE_S = 3.0

_FIRST_ELECTION_ID = 1  # the lowest there is: we never take a switch from another client
_UPDATES_PER_WRITE = 500
_CHANNEL_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", -1),
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel inherits an old one's back-off
]
_TAKEN = "another P4Runtime client controls it; stop that client"


class SwitchError(TpmError):
    """One switch cannot be served. The message does not name it."""


class Changes(NamedTuple):
    """What reconciling had to do."""

    pipeline: bool
    updates: int


class P4Session:
    """Programs and reads one device. Writing needs `take_control` first."""

    def __init__(self, channel: grpc.aio.Channel, device_id: int) -> None:
        self._stub = P4RuntimeStub(channel)
        self._device_id = device_id
        self._pipeline = shipped_pipeline()
        self._stream: grpc.aio.StreamStreamCall = None
        self._election_id = p4rt.Uint128(low=_FIRST_ELECTION_ID)

    async def take_control(self) -> None:
        """Become the switch's primary client, as writing needs, until the session ends.

        A switch may remember the highest election id that it has seen, and let no lower one lead.
        If it then has no primary, we claim that very id: a higher one could displace a client
        that has arrived meanwhile.
        """
        self._stream = self._stub.StreamChannel()
        try:
            async with asyncio.timeout(DEADLINE_S):
                answer = await self._claim()
                if answer.status.code == code_pb2.NOT_FOUND:
                    self._election_id = answer.election_id
                    answer = await self._claim()
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:  # it has our election id
                raise SwitchError(_TAKEN) from None
            raise
        if answer.status.code != code_pb2.OK:
            raise SwitchError(_TAKEN)

    async def hold_control(self) -> None:
        """Wait for the switch to go away or another client to take it, and raise that."""
        while (await self._read_arbitration()).status.code == code_pb2.OK:
            pass
        raise SwitchError(_TAKEN)

    async def runs_our_pipeline(self) -> bool:
        request = p4rt.GetForwardingPipelineConfigRequest(
            device_id=self._device_id, response_type="COOKIE_ONLY"
        )
        try:
            reply = await self._stub.GetForwardingPipelineConfig(request, timeout=DEADLINE_S)
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.FAILED_PRECONDITION:  # it has no pipeline yet
                return False
            raise
        return bool(reply.config.cookie.cookie == self._pipeline.cookie)

    async def reconcile(self, settings: SwitchSettings) -> Changes:
        """Send what the switch lacks. One that lacks nothing is only read, and keeps forwarding."""
        ours = {"device_id": self._device_id, "election_id": self._election_id}
        loads = not await self.runs_our_pipeline()
        if loads:
            request = p4rt.SetForwardingPipelineConfigRequest(
                **ours, action="VERIFY_AND_COMMIT", config=self._pipeline.config
            )
            await self._stub.SetForwardingPipelineConfig(request, timeout=DEADLINE_S)
        installed = await self._read(self._pipeline.wildcards())
        updates = difference(installed, self._pipeline.entities(settings))
        for start in range(0, len(updates), _UPDATES_PER_WRITE):
            batch = updates[start : start + _UPDATES_PER_WRITE]
            await self._stub.Write(p4rt.WriteRequest(**ours, updates=batch), timeout=DEADLINE_S)
        return Changes(loads, len(updates))

    async def counters(self, ports: Iterable[int]) -> Counters:
        """Reading needs no control, so this works beside a running manager."""
        if not await self.runs_our_pipeline():
            raise SwitchError(
                "it does not run this release's pipeline; load it with tpm-manager p4"
            )
        return self._pipeline.counters(await self._read(self._pipeline.counter_cells(ports)))

    async def _read(self, entities: list[Message]) -> list[Message]:
        request = p4rt.ReadRequest(device_id=self._device_id, entities=entities)
        replies = self._stub.Read(request, timeout=DEADLINE_S)
        return [entity async for reply in replies for entity in reply.entities]

    async def _claim(self) -> Message:
        claim = {"device_id": self._device_id, "election_id": self._election_id}
        await self._stream.write(p4rt.StreamMessageRequest(arbitration=claim))
        return await self._read_arbitration()

    async def _read_arbitration(self) -> Message:
        while (message := await self._stream.read()) is not grpc.aio.EOF:
            if message.HasField("arbitration"):
                return message.arbitration
        raise SwitchError("it closed the connection")


@asynccontextmanager
async def connect(address: str, device_id: int) -> AsyncIterator[P4Session]:
    """Open a session. Whatever then goes wrong with the switch leaves as a `SwitchError`."""
    silent = f"it did not answer within {DEADLINE_S:g} s"
    async with grpc.aio.insecure_channel(address, _CHANNEL_OPTIONS) as channel:
        try:
            yield P4Session(channel, device_id)
        except TimeoutError:
            raise SwitchError(silent) from None
        except grpc.aio.AioRpcError as error:
            timed_out = error.code() == grpc.StatusCode.DEADLINE_EXCEEDED
            raise SwitchError(silent if timed_out else _explain(error)) from None


def _explain(error: grpc.aio.AioRpcError) -> str:
    match error.code():
        case grpc.StatusCode.UNAVAILABLE:
            return "it is unreachable; is simple_switch_grpc listening there?"
        case grpc.StatusCode.PERMISSION_DENIED:
            return _TAKEN
        case grpc.StatusCode.UNKNOWN:
            try:
                _, first = P4RuntimeWriteException(error).errors[0]
            except (P4RuntimeErrorFormatException, IndexError):
                pass
            else:
                return f"it refused an entry: {first.message}"
    return f"it answered {error.code().name}: {error.details()}"

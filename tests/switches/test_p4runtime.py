"""Becoming a switch's primary client, on BMv2 and on a server that arbitrates as specified.

BMv2 forgets a client that has left. By the P4Runtime specification (section 5.3), a server
remembers the highest election id that it has ever seen, and no lower one leads again.
"""

import asyncio
import contextlib

import pytest

from tests.support import needs_root
from tests.switches.rig import cabled
from tests.switches.testbed import Bmv2Switches, needs_bmv2
from tpm.switches.settings import Tuning, settings_of
from tpm.topology import load_topology

pytest.importorskip("p4runtime_sh", reason="the extra bmv2 is absent")

import grpc
from google.rpc import code_pb2
from p4.v1 import p4runtime_pb2 as p4rt
from p4.v1 import p4runtime_pb2_grpc as p4rt_grpc

from tpm.switches.p4runtime import SwitchError, connect

TOPOLOGY = load_topology("star:2", 10**7)
(SETTINGS,) = settings_of(TOPOLOGY, Tuning()).values()


def number(election_id):
    return election_id.high << 64 | election_id.low


def arbitration(election_id, **fields):
    return {"election_id": {"high": election_id >> 64, "low": election_id % 2**64}, **fields}


class SpecifiedServer(p4rt_grpc.P4RuntimeServicer):
    """It holds no tables, but takes writes from its primary client alone."""

    def __init__(self):
        self.clients, self.highest = {}, 0

    async def StreamChannel(self, requests, context):
        try:
            async for request in requests:
                claimed = number(request.arbitration.election_id)
                self.clients.pop(context, None)
                if claimed in self.clients.values():
                    await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the id is in use")
                self.clients[context], self.highest = claimed, max(claimed, self.highest)
                for client in list(self.clients) if claimed == self.highest else [context]:
                    await self.advise(client)
        finally:
            if self.clients.pop(context, None) == self.highest:
                for client in list(self.clients):
                    await self.advise(client)

    async def advise(self, client):
        code = code_pb2.NOT_FOUND
        if self.highest in self.clients.values():
            code = code_pb2.OK if self.clients[client] == self.highest else code_pb2.ALREADY_EXISTS
        advice = arbitration(self.highest, status={"code": code})
        with contextlib.suppress(Exception):  # it may have left just now
            await client.write(p4rt.StreamMessageResponse(arbitration=advice))

    async def Write(self, request, context):
        if not number(request.election_id) == self.highest in self.clients.values():
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "not the primary")
        return p4rt.WriteResponse()

    async def SetForwardingPipelineConfig(self, request, context):
        await self.Write(request, context)
        return p4rt.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(self, request, context):
        return p4rt.GetForwardingPipelineConfigResponse()

    async def Read(self, request, context):
        yield p4rt.ReadResponse()


@contextlib.asynccontextmanager
async def specified_server(directory):
    server, address = grpc.aio.server(), f"unix:{directory}/server"
    p4rt_grpc.add_P4RuntimeServicer_to_server(SpecifiedServer(), server)
    server.add_insecure_port(address)
    await server.start()
    try:
        yield address
    finally:
        await server.stop(None)


@contextlib.asynccontextmanager
async def bmv2(directory):
    with (
        cabled(TOPOLOGY) as namespace,
        Bmv2Switches(TOPOLOGY, namespace, directory, Tuning()) as switches,
    ):
        yield switches.topology.control[TOPOLOGY.switches[0]].grpc


@contextlib.asynccontextmanager
async def other_client(address, election_id):
    async with grpc.aio.insecure_channel(address) as channel:
        stream = p4rt_grpc.P4RuntimeStub(channel).StreamChannel()
        await stream.write(p4rt.StreamMessageRequest(arbitration=arbitration(election_id)))
        assert (await stream.read()).arbitration.status.code == code_pb2.OK
        yield
        await stream.done_writing()
        assert await stream.read() is grpc.aio.EOF, "it was told of another primary"


async def program(address):
    async with connect(address, 0) as session:
        await session.take_control()
        return await session.reconcile(SETTINGS)


@pytest.mark.parametrize("election_id", [7, 2**128 - 1])
@pytest.mark.parametrize(
    "switch", [specified_server, pytest.param(bmv2, marks=[needs_root, needs_bmv2])]
)
def test_a_switch_is_left_to_another_client_and_programmed_once_that_has_gone(
    tmp_path, switch, election_id
):
    async def story():
        async with asyncio.timeout(60), switch(tmp_path) as address:
            async with other_client(address, election_id):
                with pytest.raises(SwitchError, match="another P4Runtime client controls it"):
                    await program(address)
            return await program(address)

    changes = asyncio.run(story())
    assert changes.pipeline and changes.updates

"""The connection against a peer that misbehaves, which real OVS does not."""

import asyncio
import contextlib
import socket
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpm.ovs import codec
from tpm.ovs.codec import HEADER, ofp
from tpm.ovs.dumps import read_rules
from tpm.ovs.openflow import Disconnected, Refused, openflow, packet_in_frame


def message(kind, body=b"", xid=1):
    return HEADER.pack(ofp.OFP_VERSION, kind, HEADER.size + len(body), xid) + body


GREETING = message(ofp.OFPT_HELLO) + message(ofp.OFPT_BARRIER_REPLY)


def converse(script):
    """Let a peer say `script` and hang up. Returns the frames that it sent up."""
    frames = []

    def listen(kind, whole):
        if kind == ofp.OFPT_PACKET_IN:
            frames.append(packet_in_frame(whole))

    async def talk():
        ours, theirs = socket.socketpair()
        with theirs:
            theirs.sendall(script)
            theirs.shutdown(socket.SHUT_WR)
            async with openflow(*await asyncio.open_connection(sock=ours), listen) as connection:
                await connection.ended()

    with pytest.raises((Disconnected, Refused)) as caught:
        asyncio.run(talk())
    return frames, str(caught.value)


def test_frames_are_handed_up_until_the_peer_hangs_up():
    packet_in = message(ofp.OFPT_PACKET_IN, bytes(16) + codec.match(in_port=3) + b"\0\0frame", 0)
    assert converse(GREETING + packet_in) == ([b"frame"], "the switch closed the connection")


def test_another_protocol_is_named():
    assert "does not speak OpenFlow 1.5" in converse(b"HTTP/1.1 400 Bad Request\r\n\r\n")[1]


def test_a_refusal_is_named():
    error = message(ofp.OFPT_ERROR, struct.pack("!HH", ofp.OFPET_HELLO_FAILED, 0))
    assert "OFPHFC_INCOMPATIBLE" in converse(error)[1]


messages = st.builds(message, st.integers(0, 35), st.binary(max_size=40), st.integers(0, 2))


@given(st.booleans(), st.lists(messages | st.binary(max_size=12), max_size=4))
def test_damaged_messages_end_the_connection_and_nothing_else(greets, script):
    assert converse(GREETING * greets + b"".join(script))[1]


@given(st.integers(0, 120), st.binary(max_size=120))
def test_damaged_statistics_are_read_or_refused(length, rest):
    with contextlib.suppress(Disconnected):
        assert len(read_rules(length.to_bytes(2) + rest)) <= 2

"""The channels for queries and notification, given frames as switches would have stamped them."""

import asyncio
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.l2 import Ether

from tpm.edge.channels.base import Services
from tpm.edge.channels.notifications import Notifications
from tpm.edge.channels.probes import Queries
from tpm.edge.daemon.config import BridgeConfig, BridgeFile
from tpm.schemes.events import (
    LinkState,
    QueryLost,
    ReceiverQuery,
    ReceiverReply,
    StateQuery,
    StateReply,
)
from tpm.schemes.failures.notifications import Notification, Notify, Scope
from tpm.schemes.host.dard.scheme import DardSettings
from tpm.topology import Path, Port, load_topology
from tpm.wire import Signal

FATTREE = load_topology("fattree:4")
TO_C1 = Path.follow(FATTREE, "h0", [0, 2, 3])
NOTIFICATION = Notification(Port("a0", 2), 0.2, "h0", Scope.RACK)
NOTIFY = Notify(Path.follow(FATTREE, "h0", [0, 2, 1, 1]), NOTIFICATION)


class Host:
    def __init__(self, channel_type):
        self.sent, self.heard, self.counters = [], [], Counter()
        file = BridgeFile(version=1, host="h0", topology="fattree:4", bridge={"uplink": "eth0"})
        config = BridgeConfig(file, FATTREE, DardSettings())
        self.channel = channel_type(Services(config, self._send, self.heard.append, self.counters))

    def send(self, decision):
        self.channel.carry_out(decision)
        return self.sent[-1]

    def _send(self, frame):
        self.sent.append(frame)
        return True


def forwarded(frame, node="e0"):
    """The frame as it leaves the fabric, and the host that gets it. Port n has n elephants."""
    packet = Ether(frame)
    for record in packet[Signal].records:
        record.switch = FATTREE.switch_index[node]
        record.rate_kbps, record.elephants = 10_000, record.port
        node = node if record.stay else FATTREE.peers(node)[record.port].node
    packet[Signal].cursor = len(packet[Signal].records)
    return bytes(packet), node


def in_loop(test):
    return lambda: asyncio.run(test())


@in_loop
async def test_a_query_comes_home_with_the_state_of_the_ports_it_named():
    host, query = Host(Queries), StateQuery(TO_C1, (1, 3))
    reply, receiver = forwarded(host.send(query))
    assert receiver == "h0"
    assert host.channel.receive(reply)
    links = tuple(LinkState(("c1", port), 10**7, elephants=port) for port in (1, 3))
    assert host.heard == [StateReply(query, links)]


@in_loop
async def test_a_query_about_a_receiver_asks_its_tor_about_it_and_its_neighbours():
    host, query = Host(Queries), ReceiverQuery(Path.follow(FATTREE, "h0", [0, 2, 1]), "h3")
    assert host.channel.receive(forwarded(host.send(query))[0])
    link = LinkState(("e1", 1), 10**7, elephants=1)
    assert host.heard == [ReceiverReply(query, link, neighbours_idle=True)]


@in_loop
async def test_repeated_unasked_and_late_replies_are_counted_and_change_nothing():
    host = Host(Queries)
    reply, _ = forwarded(host.send(StateQuery(TO_C1, (1,))))
    unasked, _ = forwarded(Host(Queries).send(StateQuery(TO_C1, (1,))))
    hasty = StateQuery(TO_C1, (1,), timeout_s=0)
    late, _ = forwarded(host.send(hasty))
    host.channel.receive(reply)
    await asyncio.sleep(0.001)
    for frame in (reply, unasked, late):
        assert host.channel.receive(frame)
    assert host.heard[1:] == [QueryLost(hasty)]
    assert host.counters["queries_late_or_unasked"] == 3


@in_loop
async def test_an_answer_from_another_switch_than_the_topology_says_is_not_believed():
    host = Host(Queries)
    miscabled, _ = forwarded(host.send(StateQuery(TO_C1.prefix(2), (2,))), node="e2")
    assert host.channel.receive(miscabled)
    assert (host.heard, host.counters["queries_astray"]) == ([], 1)


def test_notification_arrives_as_it_was_told():
    frame, receiver = forwarded(Host(Notifications).send(NOTIFY))
    other = Host(Notifications)
    assert other.channel.receive(frame)
    assert (receiver, other.heard) == ("h3", [NOTIFICATION])


def test_notification_that_is_cut_short_is_counted():
    host = Host(Notifications)
    frame, _ = forwarded(host.send(NOTIFY))
    assert host.channel.receive(frame[:-1])
    assert (host.heard, host.counters["news_malformed"]) == ([], 1)


@pytest.mark.parametrize(
    ("channel_type", "decision"), [(Queries, StateQuery(TO_C1, (1, 3))), (Notifications, NOTIFY)]
)
@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.dictionaries(st.integers(0, 160), st.integers(0, 255), max_size=3), st.integers(0, 300))
def test_a_damaged_frame_never_names_what_does_not_exist(channel_type, decision, damage, length):
    async def exchange():
        frame, _ = forwarded(host.send(decision))
        host.channel.receive(bytes(damage.get(i, byte) for i, byte in enumerate(frame[:length])))

    host = Host(channel_type)
    asyncio.run(exchange())
    for heard in host.heard:
        if isinstance(heard, Notification):
            assert not FATTREE.is_host(FATTREE.peer(heard.port).node)
        else:
            assert tuple(state.link[1] for state in heard.links) == decision.ports

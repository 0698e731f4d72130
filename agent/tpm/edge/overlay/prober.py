"""Sending probes, and matching them with the events that tell what became of them.

A probe leaves by an ordinary UDP socket. The tc program gives it its source port, as it does an
elephant's packets, so an answer also proves that steering works.

An echo lists the requests that reached the peer before it. So a probe is known to have arrived
even if its own echo is lost, and a fault on the way back is never blamed on the way out.
"""

import asyncio
import contextlib
import secrets
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from tpm.edge.overlay.layout import DepartureEvent, EchoEvent, HopEvent, Label
from tpm.edge.overlay.peers import Peer
from tpm.wire.tunnel_format import SEEN_PROBES, UDP_BYTES, ProbeFlag, TunnelKind, pack_request

FULL_TTL = 64

_MAX_TIMEOUT_S = 1.0
_HALF_LIFE_S = 5.0
_MAX_TRACES = 1024
_IP_PKTINFO, _IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _IPV6_AUTOFLOWLABEL = 8, 10, 23, 70
_NEVER_FRAGMENT = 3  # IP_PMTUDISC_PROBE


@dataclass(slots=True, eq=False)
class SentProbe:
    """What has become of one probe so far."""

    label: Label
    sent_s: float
    arrived: bool = False
    """The peer got it: its own echo or a later one says so."""
    missed_by_s: float = 0.0
    """How much later the latest probe was sent whose echo says that this one had not arrived."""
    echo: EchoEvent | None = None
    router: str | None = None
    """Who answered that its TTL ran out."""
    left_by: int = 0
    """The ifindex of the last interface that it was seen to leave by, if that was asked for."""
    changed: asyncio.Event | None = None


@dataclass(slots=True)
class _Conversation:
    nonce: int = field(default_factory=lambda: secrets.randbits(64))
    sequence: int = field(default_factory=lambda: secrets.randbits(31))
    open: dict[int, SentProbe] = field(default_factory=dict)


@dataclass(slots=True)
class RecentMaximum:
    """The largest of some delays, which fades with time."""

    _value_s: float = 0.0
    _at_s: float = 0.0

    @property
    def value_s(self) -> float:
        return float(self._value_s * 0.5 ** ((time.monotonic() - self._at_s) / _HALF_LIFE_S))

    def note(self, delay_s: float) -> None:
        if delay_s > self.value_s:
            self._value_s, self._at_s = delay_s, time.monotonic()


class TunnelProber(contextlib.AbstractContextManager["TunnelProber"]):
    def __init__(
        self,
        key: bytes,
        tunnels: Mapping[int, TunnelKind],
        least_timeout_s: float,
        read_events: Callable[[], None],
        counters: Counter[str],
    ) -> None:
        self._key = key
        self._tunnels = tunnels
        self._least_timeout_s = least_timeout_s
        self._read_events = read_events
        self._counters = counters
        self._sockets: dict[bool, socket.socket] = {}
        self._conversations: dict[str, _Conversation] = {}
        self._traces: dict[tuple[str, int, int], SentProbe] = {}
        self.round_trip = RecentMaximum()
        self.spread = RecentMaximum()
        """By how much one path to a peer has lately been slower than another."""

    def __exit__(self, *_: object) -> None:
        for opened in self._sockets.values():
            opened.close()

    @property
    def timeout_s(self) -> float:
        """Longer than the slowest recent round trip.

        Stock switches give probes no priority, and one path may have a full queue while the others
        have none. A mean over all paths would take that queue for a loss.
        """
        return min(max(self._least_timeout_s, 1.25 * self.round_trip.value_s), _MAX_TIMEOUT_S)

    @property
    def queue_timeout_s(self) -> float:
        """Longer than the queues that one path may have and another not."""
        return min(max(self._least_timeout_s, 1.25 * self.spread.value_s), _MAX_TIMEOUT_S)

    def send(
        self,
        peer: Peer,
        label: Label,
        flags: int = ProbeFlag.WANTS_ECHO,
        *,
        echo_port: int = 0,
        ttl: int = FULL_TTL,
        ip_bytes: int = 0,
    ) -> SentProbe:
        """Send one probe, padded to `ip_bytes`. A probe that cannot be sent is simply lost."""
        conversation = self._conversations.get(peer.address)
        if conversation is None:
            conversation = self._conversations[peer.address] = _Conversation()
        sequence = conversation.sequence = (conversation.sequence + 1) % 2**32
        conversation.open.pop((sequence - SEEN_PROBES) % 2**32, None)
        probe = conversation.open[sequence] = SentProbe(label, time.monotonic())

        is_ipv6 = ":" in peer.address
        udp_bytes = max(UDP_BYTES, ip_bytes - (40 if is_ipv6 else 20))
        if ttl < FULL_TTL:  # the length is all that tells a port's traces apart in ICMP
            udp_bytes += -ttl if ip_bytes else ttl
            self._traces[peer.address, label.port, udp_bytes] = probe
            if len(self._traces) > _MAX_TRACES:
                del self._traces[next(iter(self._traces))]
        ports = label.port, echo_port or peer.rng.choice(peer.echo_ports)
        kind = self._tunnels[peer.tunnel_port]
        payload = pack_request(kind, flags, *ports, sequence, conversation.nonce, self._key)
        try:
            self._socket(is_ipv6).sendmsg(
                [payload, bytes(udp_bytes - UDP_BYTES)],
                _ancillary(peer.local, label.ifindex, ttl),
                0,
                (peer.address, peer.tunnel_port),
            )
        except OSError:
            self._counters["probes_unsent"] += 1
        else:
            self._counters["probes_sent"] += 1
            self._counters["signalling_bytes"] += udp_bytes + (54 if is_ipv6 else 34)
        return probe

    async def wait(
        self,
        probes: Collection[SentProbe],
        done: Callable[[], bool] | None = None,
        timeout_s: float | None = None,
    ) -> None:
        """Until all are answered or `done`, or the time is out. Echoes must be `URGENT` to count.

        Whatever has come by then is read, so a host that stalls takes nothing for lost.
        """
        changed = asyncio.Event()
        for probe in probes:
            probe.changed = changed
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s or self.timeout_s):
                while not (done() if done else all(p.echo or p.router for p in probes)):
                    changed.clear()
                    await changed.wait()
        self._read_events()

    async def sleep(self, seconds: float) -> None:
        """Wait without being woken by each echo, and then read them all."""
        await asyncio.sleep(seconds)
        self._read_events()

    def forget(self, peer: Peer) -> None:
        self._conversations.pop(peer.address, None)

    def hear(self, event: EchoEvent | HopEvent | DepartureEvent) -> None:
        conversation = self._conversations.get(event.peer)
        if isinstance(event, HopEvent):
            if probe := self._traces.pop((event.peer, event.port, event.udp_bytes), None):
                probe.router = event.router
        elif isinstance(event, DepartureEvent):
            if conversation and (departed := conversation.open.get(event.sequence)):
                departed.left_by = event.ifindex
            return
        elif conversation and conversation.nonce == event.nonce:
            probe = self._hear_echo(conversation, event)
        else:
            probe = None
        if probe is None:
            self._counters["probes_late_or_unasked"] += 1
        elif probe.changed:
            probe.changed.set()

    def _hear_echo(self, conversation: _Conversation, echo: EchoEvent) -> SentProbe | None:
        probe = conversation.open.pop(echo.sequence, None)
        if probe is None:
            return None
        probe.arrived, probe.echo = True, echo
        self.round_trip.note(echo.round_trip_s)
        for sequence, earlier in conversation.open.items():
            if not earlier.arrived and (back := (echo.sequence - sequence) % 2**32) < SEEN_PROBES:
                earlier.arrived = bool(echo.seen >> back & 1)
                earlier.missed_by_s = max(earlier.missed_by_s, probe.sent_s - earlier.sent_s, 1e-9)
                if earlier.arrived and earlier.changed:
                    earlier.changed.set()
        return probe

    def _socket(self, is_ipv6: bool) -> socket.socket:
        if is_ipv6 not in self._sockets:
            family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
            made = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            self._sockets[is_ipv6] = made
            made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)  # it is never read
            if is_ipv6:
                made.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _NEVER_FRAGMENT)
                made.setsockopt(socket.IPPROTO_IPV6, _IPV6_AUTOFLOWLABEL, 0)  # as tunnels have none
            else:
                made.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_FRAGMENT)
        return self._sockets[is_ipv6]


def extra_delay_s(probe: SentProbe, others: Collection[SentProbe]) -> float:
    """By how much a probe was slower on its way out than the quickest that was sent with it.

    That leaves out the two clocks' offset, and the queues that all paths share: those of the
    sender's uplink and of the receiver's link, which no move would avoid.
    """
    if probe.echo is None:
        return 0.0
    own_ns = probe.echo.one_way_ns
    gaps_ns = (_between_ns(own_ns, other.echo.one_way_ns) for other in others if other.echo)
    return max([0, *gaps_ns]) / 1e9


def delay_spread_s(probes: Collection[SentProbe]) -> float:
    """Between the quickest and the slowest of probes that were sent together."""
    first_ns, *later_ns = [probe.echo.one_way_ns for probe in probes if probe.echo] or [0]
    gaps_ns = [0, *(_between_ns(one_way_ns, first_ns) for one_way_ns in later_ns)]
    return (max(gaps_ns) - min(gaps_ns)) / 1e9


def _between_ns(a_ns: int, b_ns: int) -> int:
    return (a_ns - b_ns + 2**31) % 2**32 - 2**31


def _ancillary(local: str, ifindex: int, ttl: int) -> list[tuple[int, int, bytes]]:
    limit = struct.pack("i", ttl)
    if ":" in local:
        source = struct.pack("16si", socket.inet_pton(socket.AF_INET6, local), ifindex)
        level = socket.IPPROTO_IPV6
        return [(level, socket.IPV6_PKTINFO, source), (level, socket.IPV6_HOPLIMIT, limit)]
    source = struct.pack("i4s4x", ifindex, socket.inet_aton(local))
    return [(socket.IPPROTO_IP, _IP_PKTINFO, source), (socket.IPPROTO_IP, socket.IP_TTL, limit)]

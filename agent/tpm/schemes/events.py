"""What a scheme is told, and what it may decide.

Nobody changes a request or its reply. They are not frozen, as that makes them three times as slow
to build, and a simulation builds tens of millions.
"""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from tpm.topology import Path, Topology
from tpm.topology.paths import LinkId

MAX_PORTS = 64
"""How many ports a query may name. With the longest route there and back, it still fits a frame."""


class Observation:
    """Something that a driver hands to `Scheme.hear`."""

    __slots__ = ()


class Decision:
    """Something that a scheme asks its driver to do."""

    __slots__ = ()


@dataclass(slots=True, eq=False)
class Flow:
    """One direction of a connection that leaves this host.

    The driver keeps it up to date, `path` too as soon as it has carried out a `Move`. Schemes only
    read it.
    """

    id: int
    destination: str
    """The receiving host."""
    path: Path
    """From this host to the destination's ToR; on a discovered fabric, to the destination."""
    started_s: float
    sent_bytes: int = 0
    rate_bps: float = 0.0
    """Lately, as links count it: with every header. 0 while the flow is idle."""
    elephant: bool = False
    moves: int = 0


@dataclass(frozen=True, slots=True)
class Move(Decision):
    """Put a flow on another path to the same destination."""

    flow_id: int
    path: Path
    reason: str


@dataclass(frozen=True, slots=True)
class FlowStarted(Observation):
    """A datapath need not send this, or the next two. The scheme then finds out at a tick."""

    flow: Flow


@dataclass(frozen=True, slots=True)
class FlowEnded(Observation):
    flow: Flow


@dataclass(frozen=True, slots=True)
class ElephantFound(Observation):
    """A flow has just become an elephant, and its `rate_bps` is set."""

    flow: Flow


@dataclass(frozen=True, slots=True)
class RivalArrived(Observation):
    """Another host has put an elephant on a link that this flow crosses.

    It is sent where the path source `announces_rivals`. Elsewhere only a probe tells.
    """

    flow: Flow


@dataclass(frozen=True, slots=True, eq=False)
class Timer(Decision, Observation):
    """Hand this very object back to the scheme after a while, which may be less than a period.

    A scheme has one timer. The driver may drop an earlier one, and the scheme ignores it.
    """

    delay_s: float


class LinkState(NamedTuple):
    """One direction of a link, as its switch stamps it or as the hosts' reports add up."""

    link: LinkId
    rate_bps: int
    """0 if the switch was told no rate."""
    utilisation: float = 0.0
    """From 0 to 1. Hosts report what they would send, so their sum can be more."""
    queue_bytes: int = 0
    elephants: int = 0
    """Of all hosts, this one included."""


class Owner:
    """The part of a scheme that sent a request, and is to be handed its outcome."""

    __slots__ = ()


@dataclass(slots=True, unsafe_hash=True)
class Request(Decision):
    """A question about the network, which goes along `path` and comes home over the same links.

    Exactly one observation follows, made by `reply` or by `lost`.
    """

    path: Path
    _: KW_ONLY
    timeout_s: float = 1.0
    owner: Owner | None = None

    def asked_ports(self, topology: Topology) -> tuple[int, ...]:
        """The ports that the switch at the path's end is asked about. A probe has none."""
        return ()

    def reply(self, links: tuple[LinkState, ...], round_trip_s: float) -> Observation:
        """From the states of the asked ports, or for a probe those of the path's links."""
        raise NotImplementedError

    def lost(self) -> Observation:
        return QueryLost(self)


@dataclass(slots=True, unsafe_hash=True)
class Probe(Request):
    """Ask for the state of a path."""

    timed: bool = False
    """The scheme wants delay and loss, so a packet must go even if a broker knows the links."""

    def reply(self, links: tuple[LinkState, ...], round_trip_s: float) -> Observation:
        return ProbeReply(self, links, round_trip_s)

    def lost(self) -> Observation:
        return ProbeLost(self)


@dataclass(slots=True)
class ProbeReply(Observation):
    probe: Probe
    links: tuple[LinkState, ...]
    """The states of `probe.path.links`, or none if the path is opaque."""
    round_trip_s: float
    queue_delay_s: float = 0.0
    """By how much the round trip exceeds the path's least; 0 if that is not measured."""

    def met_queue(self, threshold_s: float) -> bool:
        """Whether the delay, or a queue that a switch stamped, is longer than this."""
        return self.queue_delay_s > threshold_s or any(
            8 * link.queue_bytes > threshold_s * link.rate_bps for link in self.links
        )


@dataclass(frozen=True, slots=True)
class ProbeLost(Observation):
    probe: Probe

    def met_queue(self, threshold_s: float) -> bool:
        """A loss counts as a queue that overflowed."""
        return True


@dataclass(slots=True, unsafe_hash=True)
class StateQuery(Request):
    """Ask the switch where `path` ends for the state of some of its ports."""

    ports: tuple[int, ...]

    def asked_ports(self, topology: Topology) -> tuple[int, ...]:
        return self.ports

    def reply(self, links: tuple[LinkState, ...], round_trip_s: float) -> Observation:
        return StateReply(self, links)


@dataclass(frozen=True, slots=True)
class StateReply(Observation):
    query: StateQuery
    links: tuple[LinkState, ...]
    """In the order of `query.ports`."""


@dataclass(slots=True, unsafe_hash=True)
class ReceiverQuery(Request):
    """Ask for the state of the link down to `host`, which lies beyond the links of `path`."""

    host: str

    def asked_ports(self, topology: Topology) -> tuple[int, ...]:
        """The host's port, and then those of its neighbours."""
        own = dict(topology.peers(self.host).values())[self.path.end]
        return (own, *(n for n in topology.down_ports(self.path.end) if n != own))[:MAX_PORTS]

    def reply(self, links: tuple[LinkState, ...], round_trip_s: float) -> Observation:
        return ReceiverReply(self, links[0], not any(link.elephants for link in links[1:]))


@dataclass(frozen=True, slots=True)
class ReceiverReply(Observation):
    query: ReceiverQuery
    link: LinkState
    neighbours_idle: bool = False
    """Whether it is known that no other host of the receiver's rack gets an elephant."""


@dataclass(frozen=True, slots=True)
class QueryLost(Observation):
    query: Request

"""The hosts at the far ends of this host's tunnels, and what is known of the paths to them."""

import math
import random
from dataclasses import dataclass, field
from enum import StrEnum

from tpm.edge.overlay.layout import Label
from tpm.schemes.failures.tomography import Fault
from tpm.schemes.paths import TunnelPath

PORTS = range(49152, 65536)
"""The source ports that RFC 7348 and RFC 8926 recommend for tunnels."""
ACTIVE_S = 2.5
"""A peer that has been sent nothing for this long is idle."""

_THREE_TIER_HOPS = 5
_ECHO_PORTS = 12


class Progress(StrEnum):
    """How far the discovery of a peer's paths has come."""

    WAITING = "waiting"
    TRACING = "tracing"
    TRACED = "traced"
    OPAQUE = "opaque"
    """No router answers, so ports cannot be told apart."""


@dataclass(eq=False)
class PathState:
    """One way to a peer: the label that takes it, its routers, and how its probes have fared."""

    label: Label
    uplink: int = 0
    far_interface: int = 0
    """By which of its interfaces the peer receives it; 0 if the peer does not say."""
    hops: list[str | None] = field(default_factory=list)
    """The routers' addresses; None for one that has not answered. Empty if it is not traced."""
    is_traced: bool = False
    """Whether each router has answered, or has had its chance."""
    path: TunnelPath | None = None
    """As the scheme knows it."""
    echo_port: int = 0
    """The source port of its probes' echoes, which picks their way back."""
    fault: Fault | None = None
    """What this host's own probes found wrong with it."""
    is_avoided: bool = False
    """It has a fault, or crosses a link that some host has found to have failed."""
    round_trip_s: float | None = None


@dataclass(eq=False)
class Peer:
    address: str
    local: str
    """This host's end of the tunnel."""
    tunnel_port: int
    rng: random.Random
    active_s: float = -math.inf
    """When it was last sent a packet, to within a second."""
    is_steady: bool = False
    """Whether it was active the time before too, and so gets more than the odd broadcast."""
    has_elephants: bool = False
    """Whether it has had one lately."""
    has_agent: bool = False
    """Whether it has ever answered a probe."""
    is_regular: bool = True
    """False once a ToR's answer has differed from the one on record, which may be inferred."""
    has_unknown_labels: bool = False
    """Whether discovery has yet to say where a label that some flow has leads."""
    hop_count: int | None = None
    progress: Progress = Progress.WAITING
    paths: list[PathState] = field(default_factory=list)
    path_of: dict[Label, PathState] = field(default_factory=dict)
    """By their own labels, and by other labels that are known to take the same way."""
    spines_and_tors: list[tuple[str, str]] = field(default_factory=list)
    """The last two of three hops, for a few more ports. They show how routers pick an address."""

    def __post_init__(self) -> None:
        # Firewalls keep state for each port, so the same few serve again and again.
        self.echo_ports = self.rng.sample(PORTS, _ECHO_PORTS)

    def note_traffic(self, now_s: float) -> None:
        self.is_steady = now_s - self.active_s < ACTIVE_S
        self.active_s = now_s

    def is_active(self, now_s: float) -> bool:
        return self.is_steady and now_s - self.active_s < ACTIVE_S

    def add(self, state: PathState) -> PathState:
        self.paths.append(state)
        self.path_of[state.label] = state
        return state

    def keep(self, states: list[PathState]) -> None:
        """Forget all other paths."""
        self.paths = states
        self.path_of = {label: state for label, state in self.path_of.items() if state in states}

    def infer_hop(self, state: PathState, hop: int) -> str | None:
        """What a ToR that has not answered would say, if the other paths leave no doubt.

        The uplink decides the first hop. A Clos of three tiers consists of planes, so paths that go
        up by the same second hop come down to the peer's ToR by the same link.
        """

        def way_up(path: PathState) -> tuple[object, ...]:
            return (path.uplink, path.far_interface, *path.hops[1:2]) if hop else (path.uplink,)

        is_last_of_five = hop == len(state.hops) - 1 == _THREE_TIER_HOPS - 1 and state.hops[1]
        if not (self.is_regular and (hop == 0 or is_last_of_five)):
            return None
        alike = (p for p in self.paths if len(p.hops) == len(state.hops))
        answers = {p.hops[hop] for p in alike if way_up(p) == way_up(state)} - {None}
        return answers.pop() if len(answers) == 1 else None

    def least_alike(self, state: PathState, among: list[PathState]) -> list[PathState]:
        """The other paths, those first that share the fewest routers with it. Ties are random."""
        others = [other for other in among if other is not state]
        self.rng.shuffle(others)
        return sorted(others, key=lambda other: len({*other.hops} & {*state.hops}))

    def sound_paths(self) -> list[PathState]:
        return [state for state in self.paths if not state.is_avoided]

    def far_interfaces(self) -> int:
        return max(1, len({state.far_interface for state in self.paths} - {0}))

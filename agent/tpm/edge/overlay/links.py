"""The links of the discovered paths, under names that all hosts agree on.

On numbered links a router answers from the interface that a packet came in by, so a hop's address
names the link into it. On unnumbered links it answers from its loopback, and a link takes two
consecutive hops to name. The paths to one peer show which it is: they all end at the peer's ToR,
which has one loopback but an interface for each link.

Under IPv4, Linux routers by default answer from the interface by which the answer itself
leaves. On the way up that is the one that the packet came in by. On the way down it may be any, so
those links are named after the top router and the peer, and other hosts' elephants are not seen.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

from tpm.edge.overlay.peers import PathState, Peer
from tpm.edge.overlay.routers import group_addresses


class FabricLinks:
    def __init__(self, setting: Literal["auto", "interface", "loopback", "outgoing"]) -> None:
        self.by_outgoing = setting == "outgoing"
        self.by_loopback = setting == "loopback"
        self.own_router: str | None = None
        """The loopback of this host's ToR, as peers see it. To us it may show another address."""
        self._is_fixed = setting != "auto"
        self._evidence = 2
        self._chains: dict[Peer, dict[PathState, list[str | None]]] = {}
        self._crossing: dict[str, dict[PathState, Peer]] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._crossing)

    def learn(self, peer: Peer) -> bool:
        """Look at a peer's paths, and tell whether every peer's links must be named anew."""
        traces = [s.hops for s in peer.paths if len(s.hops) > 2 and s.hops[1] and s.hops[-1]]
        seconds, lasts = len({hops[1] for hops in traces}), len({hops[-1] for hops in traces})
        if self._is_fixed or self.by_outgoing:
            return False
        if _answers_from_outgoing(peer):
            self.by_outgoing, self.by_loopback = True, False
            return True
        if seconds < self._evidence:
            return False
        before, self._evidence = self.by_loopback, seconds
        self.by_loopback = lasts == 1 or 2 * lasts < seconds
        return self.by_loopback != before

    def index(self, peer: Peer) -> None:
        """Name the links of a peer's paths as they are now, and forget those that it had."""
        for state, chain in self._chains.pop(peer, {}).items():
            for link in set(filter(None, chain)):
                del self._crossing[link][state]
                if not self._crossing[link]:
                    del self._crossing[link]
        if chains := {state: self._name(peer, state) for state in peer.paths if state.hops}:
            self._chains[peer] = chains
        for state, chain in chains.items():
            for link in filter(None, chain):
                self._crossing.setdefault(link, {})[state] = peer

    def chain(self, peer: Peer, state: PathState) -> list[str | None]:
        """All links from this host to the peer; None for one whose router has not answered."""
        return self._chains.get(peer, {}).get(state, [])

    def contended(self, peer: Peer, state: PathState) -> list[str]:
        """The links on which a choice of path can avoid other elephants."""
        chain = self.chain(peer, state)
        return [link for link in chain[1 : None if peer.far_interfaces() > 1 else -1] if link]

    def ends(self, peer: Peer, state: PathState, place: int) -> tuple[str, str]:
        """The addresses before and after the link at this place of the chain."""
        nodes = [peer.local, *(hop or "unknown" for hop in state.hops), peer.address]
        return nodes[place], nodes[place + 1]

    def crossing(self, link: str) -> list[tuple[Peer, PathState]]:
        return [(peer, state) for state, peer in self._crossing.get(link, {}).items()]

    def _name(self, peer: Peer, state: PathState) -> list[str | None]:
        between: Sequence[str | None] = state.hops[1:]
        if self.by_loopback:
            nearer = [self.own_router or state.hops[0], *between]
            between = [a and b and f"{a}>{b}" for a, b in zip(nearer, between, strict=False)]
        elif self.by_outgoing:
            top = len(state.hops) // 2
            name = state.hops[top] and f"{state.hops[top]}>{peer.address}"
            between = [*between[:top], *(name and f"{name}-{n}" for n in range(top, len(between)))]
        return [f"{peer.local}%{state.uplink}>", *between, f">{peer.address}%{state.far_interface}"]


def _answers_from_outgoing(peer: Peer) -> bool:
    """The ToR has several addresses, and shows the same ones whichever spine a probe crossed."""
    traces = [s.hops[1:] for s in peer.paths if len(s.hops) == 3 and all(s.hops)]
    pairs = [*peer.spines_and_tors, *((str(spine), tor) for spine, tor in traces)]
    if not peer.has_agent or peer.far_interfaces() > 1 or len({tor for _, tor in pairs}) < 2:
        return False
    sizes = list(map(len, group_addresses(pairs)))
    return max(sizes) > max(1, sum(sizes) / 2)


def receiver_link(peer: str) -> str:
    """All of a peer's own links, taken together."""
    return f">{peer}"

"""This host's picture of the fabric, and what follows from it.

Discovery and health each say when a peer's paths have changed. All consequences are drawn here:
the links' names, the paths that the scheme is given, the detour for small flows, the path that
each elephant is counted on, and the broker's subscriptions.
"""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Callable, Mapping

from tpm.edge.overlay.elephants import Elephant, Elephants
from tpm.edge.overlay.layout import Label, PeerEvent
from tpm.edge.overlay.links import FabricLinks, receiver_link
from tpm.edge.overlay.messages import HealthReport, LoadReport, RouterReport
from tpm.edge.overlay.peers import PathState, Peer, Progress
from tpm.edge.overlay.sharing import Sharing, Subscription
from tpm.edge.overlay.steering import Steering
from tpm.schemes.events import Flow
from tpm.schemes.failures.tomography import FailedLink
from tpm.schemes.paths import DiscoveredPaths, TunnelPath

MAX_PEERS = 4096
FORGET_PEER_S = 600.0

_KEEP_LISTENING_S = 30.0
"""How long after a peer's last elephant the load on its paths is still followed."""
_INHERITED_DETOUR_S = 10.0
"""An earlier agent's detours stay this long, so that their faults can be found again."""


class KnownFabric:
    def __init__(
        self,
        source: DiscoveredPaths,
        links: FabricLinks,
        steering: Steering,
        elephants: Elephants,
        sharing: Sharing,
        rng: random.Random,
        steers: bool,
        place: Callable[[Flow], None],
    ) -> None:
        """`place` is given each elephant that the scheme should now find a path for."""
        self.peers: dict[str, Peer] = {}
        self.failed_links: Callable[[], Mapping[str, FailedLink]] = dict
        self._source = source
        self._links = links
        self._steering = steering
        self._elephants = elephants
        self._sharing = sharing
        self._rng = rng
        self._steers = steers
        self._place = place
        self._detours: dict[str, list[Label] | None] = dict.fromkeys(steering.detoured_peers())
        self._inherited_until_s = time.monotonic() + _INHERITED_DETOUR_S * steers
        self._elephant_s: dict[Peer, float] = {}
        self._told_router: dict[Peer, str] = {}
        self._resubscribing: asyncio.Handle | None = None

    def note_traffic(self, event: PeerEvent) -> Peer | None:
        """None if there are too many peers. A peer whose tunnel has changed must be gone first."""
        if event.peer not in self.peers and len(self.peers) < MAX_PEERS:
            self.peers[event.peer] = Peer(event.peer, event.local, event.tunnel_port, self._rng)
        if peer := self.peers.get(event.peer):
            peer.note_traffic(time.monotonic())
        return peer

    def forget(self, peer: Peer) -> None:
        peer.keep([])
        self.update(peer)
        self._source.remove(peer.address)
        del self.peers[peer.address]
        self._elephant_s.pop(peer, None)
        self._told_router.pop(peer, None)

    def update(self, peer: Peer) -> None:
        """Draw the consequences of a change to a peer's paths, or to their health."""
        if self._links.learn(peer):
            self.update_all()
        else:
            self._update(peer)
        self.share_load()

    def update_all(self) -> None:
        for peer in list(self.peers.values()):
            self._update(peer)

    def share_load(self) -> None:
        """Tell the other hosts which links this one's elephants cross now."""
        counts, rates_bps, now_s = Counter[str](), Counter[str](), time.monotonic()
        for flow, demand_bps in self._elephants.demands_bps().items():
            if peer := self.peers.get(flow.destination):
                if peer not in self._elephant_s:
                    self._resubscribe_soon()
                self._elephant_s[peer], peer.has_elephants = now_s, True
                for link in (*map(str, flow.path.links), receiver_link(peer.address)):
                    counts[link] += 1
                    rates_bps[link] += demand_bps
        loads = {
            link: LoadReport(elephants=n, rate_bps=rates_bps[link]) for link, n in counts.items()
        }
        self._sharing.set_own(loads)

    def tidy(self) -> None:
        """Call this every few seconds."""
        now_s = time.monotonic()
        for peer, at_s in list(self._elephant_s.items()):
            if now_s - at_s > _KEEP_LISTENING_S:
                del self._elephant_s[peer]
                peer.has_elephants = False
                self._resubscribe_soon()
        for address in [address for address, labels in self._detours.items() if labels is None]:
            self._set_detour(address, [])

    def locate(self, elephant: Elephant) -> None:
        """Work out which path an elephant is on. One on a failed path loses its label."""
        flow, peer = elephant.flow, self.peers.get(elephant.key.peer)
        if peer is None:
            return
        state = peer.path_of.get(elephant.label) if elephant.label.port else None
        if elephant.label.port and (not self._steers or (state and self._is_left(peer, state))):
            self._elephants.relabel(elephant, Label())
            state = None
        if not elephant.label.port:
            state = self._unlabelled_path(peer, elephant)
        flow.path = (state and state.path) or self._elephants.unknown_path(peer.address)
        # A label from before is left alone until discovery has said where it leads.
        is_discovered = peer.progress in (Progress.TRACED, Progress.OPAQUE)
        is_settled = is_discovered and not peer.has_unknown_labels
        flow.elephant = bool(not elephant.label.port or is_settled or (state and state.is_traced))

    def _update(self, peer: Peer) -> None:
        links, failed = self._links, self.failed_links()
        links.index(peer)
        for state in peer.paths:
            hops = [hop or "*" for hop in state.hops]
            named = links.contended(peer, state) if state.is_traced else []
            state.path = TunnelPath.of(
                self._source.host, peer.address, state.uplink, state.label.port, named, hops
            )
            crosses_failed = any(link in failed for link in links.chain(peer, state))
            state.is_avoided = bool(state.fault) or crosses_failed
        usable = self._usable(peer)
        if self._steers:
            is_partial = any(self._is_left(peer, state) for state in peer.paths)
            sound = [state.label for state in usable or peer.sound_paths()]
            self._set_detour(peer.address, sound if is_partial else [])
        elephants = [elephant for elephant in self._elephants if elephant.key.peer == peer.address]
        for elephant in elephants:
            self.locate(elephant)
        if self._steers:
            self._source.update(peer.address, [state.path for state in usable if state.path])
        self._tell_router(peer)
        self._resubscribe_soon()
        for flow in (elephant.flow for elephant in elephants):
            if flow.rate_bps and flow.elephant and not self._source.knows(flow.path):
                self._place(flow)

    def _usable(self, peer: Peer) -> list[PathState]:
        """The paths for the scheme. There are none until it has a choice, or will get none."""
        if peer.progress is Progress.OPAQUE:
            return (peer.sound_paths() or peer.paths) if peer.has_agent else []
        traced = [s for s in peer.paths if s.is_traced and not self._is_left(peer, s)]
        return traced if len(traced) > 1 or peer.progress is Progress.TRACED else []

    def _is_left(self, peer: Peer, state: PathState) -> bool:
        """A failed path is left only for one that works."""
        return state.is_avoided and bool(peer.sound_paths())

    def _unlabelled_path(self, peer: Peer, elephant: Elephant) -> PathState | None:
        usable = self._usable(peer)
        if len(usable) == 1:
            return usable[0]
        if self._steers or elephant.own_label is None:
            return None
        return peer.path_of.get(elephant.own_label)

    def _set_detour(self, address: str, labels: list[Label]) -> None:
        held = self._detours.get(address, [])
        is_inherited = held is None and time.monotonic() < self._inherited_until_s
        if labels != held and (labels or not is_inherited):
            self._steering.set_detour(address, labels)
            self._detours[address] = labels
            if not labels:
                del self._detours[address]

    def _tell_router(self, peer: Peer) -> None:
        """A host cannot see its own ToR's loopback, so those that trace it tell it."""
        routers = {state.hops[-1] for state in peer.paths if len(state.hops) > 1} - {None}
        if self._links.by_loopback and len(routers) == 1 and self._sharing.connection.connected:
            (router,) = routers
            if router and self._told_router.get(peer) != router:
                self._told_router[peer] = router
                self._sharing.publish(peer.address, RouterReport(address=router))

    def _resubscribe_soon(self) -> None:
        if self._resubscribing is None:
            self._resubscribing = asyncio.get_running_loop().call_soon(self._resubscribe)

    def _resubscribe(self) -> None:
        """Health is followed on all links of our paths, and load only where we have elephants."""
        self._resubscribing = None
        wanted: set[Subscription] = {(HealthReport, link) for link in self._links}
        if self._links.by_loopback:
            wanted |= {(RouterReport, peer.local) for peer in self.peers.values()}
        for peer in self._elephant_s:
            wanted.add((LoadReport, receiver_link(peer.address)))
            wanted |= {(LoadReport, str(k)) for s in peer.paths if s.path for k in s.path.links}
        self._sharing.subscribe(wanted)

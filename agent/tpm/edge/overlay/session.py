"""The overlay datapath while it runs: its parts, and the events that pass between them."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Iterator
from typing import NoReturn

from tpm.ebpf.programs import LoadedObject
from tpm.edge.daemon.config import OverlayConfig
from tpm.edge.datapath import BUSY_POLL_S, IDLE_POLL_S, AgentServices, run_together
from tpm.edge.overlay import layout
from tpm.edge.overlay.answers import Answers
from tpm.edge.overlay.discovery import Discovery
from tpm.edge.overlay.elephants import Elephant, Elephants
from tpm.edge.overlay.fabric import FORGET_PEER_S, KnownFabric
from tpm.edge.overlay.health import PathHealth
from tpm.edge.overlay.links import FabricLinks, receiver_link
from tpm.edge.overlay.messages import HealthReport, LoadReport, Report, RouterReport
from tpm.edge.overlay.peers import PathState, Peer, Progress
from tpm.edge.overlay.prober import TunnelProber
from tpm.edge.overlay.sharing import Sharing
from tpm.edge.overlay.steering import Steering
from tpm.edge.overlay.timers import ELEPHANT_SHARE, Timers
from tpm.edge.overlay.trials import Trials
from tpm.edge.overlay.uplinks import Uplinks
from tpm.edge.overlay.watch import PathWatch
from tpm.schemes.events import ElephantFound, Flow, Move, RivalArrived
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.paths import MAX_TRACED_PATHS, DiscoveredPaths

log = logging.getLogger(__name__)

_TIDY_S = 5.0
_FULL = 0.85


class OverlaySession(contextlib.ExitStack):
    """Leaving it closes the agent's sockets. The tc programs and their maps stay as they are."""

    def __init__(
        self, config: OverlayConfig, agent: AgentServices, uplinks: Uplinks, programs: LoadedObject
    ) -> None:
        super().__init__()
        section, counters, timers = (
            config.file.overlay,
            agent.counters,
            Timers.for_rate(config.rate_bps),
        )
        assert isinstance(agent.scheme.source, DiscoveredPaths)
        self.config, self.agent, self.uplinks = config, agent, uplinks
        self.source = agent.scheme.source
        self._programs, self._timers = programs, timers
        self._collided: set[Elephant] = set()
        self._cables: object = None
        self._failure_settings = (
            config.settings if isinstance(config.settings, GuardedSettings) else GuardedSettings()
        )
        self.steering = Steering(programs.maps)
        self._ring = self.enter_context(self.steering.events())
        self.prober = self.enter_context(
            TunnelProber(
                self.steering.probe_key, section.tunnels, timers.timeout_s, self._read, counters
            )
        )
        self.links = FabricLinks(section.routers_answer_from)
        self.elephants = Elephants(self.steering, config.host, config.rate_bps, counters)
        # Host names are not always unique, and cards' addresses are.
        card = "".join(uplink.mac for uplink in uplinks.host.uplinks[:1]).replace(":", "")
        identity = config.file.host or f"{config.host}-{card}"
        self.sharing = Sharing(
            section, identity, config.rate_bps, self._hear, self._follow_broker, counters
        )
        if config.file.seed is not None:  # hosts that share a name must still choose differently
            agent.scheme.rng.seed(f"{config.file.seed}/{sorted(uplinks.host.addresses)}")
        self.fabric = KnownFabric(
            self.source,
            self.links,
            self.steering,
            self.elephants,
            self.sharing,
            agent.scheme.rng,
            section.mode == "steer",
            self._place,
        )
        self.peers = self.fabric.peers
        max_paths = min(config.settings.max_paths, MAX_TRACED_PATHS)
        self.discovery = Discovery(self.prober, uplinks, max_paths, self.fabric.update, counters)
        self.trials = Trials(self.prober, timers.queue_s)
        self.health = PathHealth(
            self.links,
            self.prober,
            self.trials,
            self._failure_settings,
            self.sharing.publish,
            self._follow_health,
            counters,
        )
        self.fabric.failed_links = lambda: self.health.failed
        self.answers = Answers(
            self.peers,
            self.prober,
            self.sharing,
            config.rate_bps,
            section.fabric_rate or config.rate_bps,
            agent.observe,
        )

    async def run(self, polled: asyncio.Event) -> None:
        watch = PathWatch(self.peers, self.prober, self.trials, self._timers, self.health.suspect)
        self._follow_interfaces()  # an adopted program would spoil probes until it has our key
        self.elephants.adopt(time.monotonic())
        await run_together(
            self.discovery.run(self.peers),
            self.health.run(),
            self.uplinks.keep(
                self._programs, self._follow_interfaces, self.agent.report, self.agent.counters
            ),
            self._poll(polled),
            self.sharing.run(),
            self.answers.run(),
            *([watch.run()] if self._failure_settings.find_failures else []),
        )

    def move(self, move: Move) -> None:
        elephant = self.elephants.get(move.flow_id)
        peer = elephant and self.peers.get(elephant.key.peer)
        state = peer and next((state for state in peer.paths if state.path == move.path), None)
        if not (elephant and state) or elephant.flow.path == move.path:
            return
        flow = elephant.flow
        log.info("flow %d moves to %s: %s", flow.id, move.path, move.reason)
        self.elephants.relabel(elephant, state.label)
        flow.path = move.path
        flow.moves += 1
        self.agent.counters["moves"] += 1
        self.fabric.share_load()

    def collisions(self) -> Iterator[tuple[Elephant, str, PathState]]:
        """Each elephant that shares a full link, with that link and a path that has room.

        Flows that also share their uplink or their receiver would gain nothing by parting.
        """
        paths = (flow.path for flow in self.elephants.flows if flow.rate_bps)
        ours = Counter[object]((path.ports, link) for path in paths for link in path.links)
        for elephant in self.elephants:
            flow, peer = elephant.flow, self.peers.get(elephant.key.peer)
            states = [self.answers.link_state(str(link)) for link in flow.path.links]
            to_peer = self.sharing.load(receiver_link(flow.destination))[0]
            full = (s for s in states if s.utilisation >= _FULL)
            shared = [s for s in full if s.elephants > max(ours[flow.path.ports, s.link], to_peer)]
            if not (flow.rate_bps and peer and shared):
                continue
            for other in peer.sound_paths():
                links = other.path.links if other.path else ()
                if links and all(
                    self.sharing.load(str(link))[0] == (link in flow.path.links) for link in links
                ):
                    yield elephant, str(shared[0].link), other
                    break

    def _report_collisions(self) -> None:
        collided = {elephant: (link, free) for elephant, link, free in self.collisions()}
        for elephant in collided.keys() - self._collided:
            link, free = collided[elephant]
            log.info("flow %d shares %s, and would move to %s", elephant.flow.id, link, free.path)
            self.agent.counters["collisions_seen"] += 1
        self._collided = {*collided, *(self._collided & {*self.elephants})}

    async def _poll(self, polled: asyncio.Event) -> NoReturn:
        loop, tidy_at_s = asyncio.get_running_loop(), 0.0
        loop.add_reader(self._ring.fd, self._read)
        self.callback(loop.remove_reader, self._ring.fd)
        while True:
            self._read()
            now_s = time.monotonic()
            self.elephants.poll(now_s)
            self.fabric.share_load()
            if self.config.file.overlay.mode == "observe":
                self._report_collisions()
            polled.set()
            if now_s >= tidy_at_s:
                tidy_at_s = now_s + _TIDY_S
                self._tidy(now_s)
            await asyncio.sleep(BUSY_POLL_S if self.elephants.flows else IDLE_POLL_S)

    def _tidy(self, now_s: float) -> None:
        self.fabric.tidy()
        for peer in [p for p in self.peers.values() if now_s - p.active_s > FORGET_PEER_S]:
            self.forget(peer)

    def _read(self) -> None:
        for record in self._ring.read():
            match event := layout.unpack_event(record):
                case layout.PeerEvent():
                    self.note_peer(event)
                case layout.ElephantEvent():
                    self._note_elephant(event)
                case None:
                    self.agent.counters["events_unknown"] += 1
                case _:
                    self.prober.hear(event)

    def note_peer(self, event: layout.PeerEvent) -> Peer | None:
        """One packet, such as a broadcast's copy, is not worth a discovery. A second is."""
        known = self.peers.get(event.peer)
        if known and (known.local, known.tunnel_port) != (event.local, event.tunnel_port):
            self.forget(known)
        if event.tunnel_port not in self.config.file.overlay.tunnels:
            return None  # from before a change of configuration
        peer = self.fabric.note_traffic(event)
        if peer and peer.progress is Progress.WAITING:
            for elephant in self.elephants:
                if elephant.key.peer == peer.address:
                    self._follow_elephant(peer, elephant)
            if known:
                self.discovery.start(peer)
        return peer

    def _note_elephant(self, event: layout.ElephantEvent) -> None:
        label = event.label if self.uplinks.host.is_routed else layout.Label(event.label.port)
        elephant = self.elephants.add(time.monotonic(), event, label)
        if elephant and (peer := self.peers.get(elephant.key.peer)):
            self._follow_elephant(peer, elephant)
            self.fabric.share_load()
            self._place(elephant.flow)

    def _follow_elephant(self, peer: Peer, elephant: Elephant) -> None:
        """The way of a flow's own port matters only if the flow is to stay on it."""
        peer.is_steady = True
        self.fabric.locate(elephant)
        stays = self.config.file.overlay.mode == "observe"
        label = elephant.label if elephant.label.port else elephant.own_label if stays else None
        self.discovery.start(peer, urgent=True, label=label)

    def _place(self, flow: Flow) -> None:
        self.agent.observe(ElephantFound(flow))

    def forget(self, peer: Peer) -> None:
        self.discovery.forget(peer)
        self.prober.forget(peer)
        self.fabric.forget(peer)

    def _hear(self, subject: str, sender: str, report: Report) -> None:
        if isinstance(report, LoadReport):
            for flow in [flow for flow in self.elephants.flows if subject in flow.path.links]:
                self.agent.observe(RivalArrived(flow))
        elif isinstance(report, HealthReport):
            self.health.hear(subject, sender, report)
        elif isinstance(report, RouterReport) and report.address != self.links.own_router:
            is_single_homed = len(self.uplinks.numbers) == 1
            self.links.own_router = report.address if is_single_homed else None
            self.fabric.update_all()

    def _follow_broker(self) -> None:
        self.source.knows_links = self.sharing.connection.connected
        self.fabric.update_all()

    def _follow_health(self, peer: Peer) -> None:
        """A port that was never traced, because it was dead, is traced once it works."""
        if self.peers.get(peer.address) is not peer:
            return
        if peer.progress is Progress.TRACED:
            for state in [s for s in peer.paths if not (s.hops or s.fault)]:
                peer.keep([other for other in peer.paths if other is not state])
                self.discovery.start(peer, label=state.label)
        self.discovery.start(peer, urgent=True)
        self.fabric.update(peer)

    def _follow_interfaces(self) -> None:
        host, config = self.uplinks.host, self.config
        threshold_bytes = config.settings.elephant_bytes or 2**32
        window_s = 8 * threshold_bytes / (ELEPHANT_SHARE * config.rate_bps)
        self.steering.configure(
            window_s, threshold_bytes, config.file.overlay.tunnels, host.is_routed
        )
        self.steering.set_addresses(host.addresses)
        self.trials.large_bytes = min((uplink.mtu for uplink in host.uplinks), default=1500)
        cables = {(cable.ifindex, cable.has_carrier) for cable in host.cables}
        if cables != self._cables:
            self._cables = cables
            self.source.set_uplinks(dict.fromkeys(self.uplinks.numbers.values(), config.rate_bps))
            for peer in self.peers.values():
                self.discovery.start_again(peer)

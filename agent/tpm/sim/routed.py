"""A routed fabric: routers that hash the outer source port, and hosts that steer their tunnels.

Routers stamp nothing. A host finds paths by traceroute, as fast as the routers' ICMP limits allow,
and learns of links from the other hosts' reports to a broker. Without the broker it has only the
delay of its echoes.
"""

import random
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tpm.schemes.base import Scheme
from tpm.schemes.events import (
    Decision,
    ElephantFound,
    Flow,
    LinkState,
    Observation,
    Probe,
    ProbeReply,
    ReceiverQuery,
    ReceiverReply,
    RivalArrived,
)
from tpm.schemes.paths import DEMAND_HEADROOM, MAX_TRACED_PATHS, DiscoveredPaths, TunnelPath
from tpm.sim.fairshare import QUEUED, Array
from tpm.sim.host import Connection, SimulatedHost
from tpm.sim.signalling import Signalling
from tpm.topology import Path, shortest_paths

ICMP_BURST = 6
ICMP_INTERVAL_S = 1.0
"""A Linux router answers each host so many times at once, and then once in this time."""
PORTS_TRIED = 128
"""For each peer. Ports that take the same path as an earlier one are dropped."""
QUEUE_S = 0.001
"""The delay of a router's full queue, or that of `QUEUE_BYTES` if that is longer."""
QUEUE_BYTES = 75_000

_FIRST_PORT = 49152
_UNSTEERED = 0
_PROBE_BYTES = 110
_REPORT_BYTES = 60  # for each link


@dataclass(frozen=True)
class Routed:
    """Asks for a routed fabric in place of switches that stamp."""

    broker: bool = True


class ElephantReport(NamedTuple):
    """What a host has published about one of its elephants."""

    host: str
    links: tuple[str, ...]
    rate_bps: float


class Reports:
    """The elephants on each link, by the latest reports."""

    def __init__(self) -> None:
        self.by_link: dict[str, dict[int, ElephantReport]] = defaultdict(dict)
        self._by_flow: dict[int, ElephantReport] = {}

    def put(self, flow_id: int, report: ElephantReport | None) -> list[str]:
        """Returns the links that are new to the flow."""
        earlier = self._by_flow.pop(flow_id, None)
        before = earlier.links if earlier else ()
        for link in before:
            del self.by_link[link][flow_id]
        if report is None:
            return []
        self._by_flow[flow_id] = report
        for link in report.links:
            self.by_link[link][flow_id] = report
        return [link for link in report.links if link not in before]


class Routers:
    """What the hosts of a routed fabric have in common: the routers' hash, and any broker."""

    def __init__(self, signalling: Signalling, seed: int, broker: bool) -> None:
        self.signalling = signalling
        self.seed = seed
        self.broker = Reports() if broker else None
        self.names = [f"{node}:{number}" for node, number in signalling.network.ports]
        """Of the links, by their numbers."""
        self.hosts: dict[str, RoutedHost] = {}

    def deliver(self, flow_id: int, report: ElephantReport | None) -> None:
        """A report has passed the broker. Hosts whose elephants it has joined hear of that."""
        assert self.broker
        for link in self.broker.put(flow_id, report):
            for other_id, other in list(self.broker.by_link[link].items()):
                if report and other.host != report.host:
                    self.hosts[other.host].meet_rival(other_id)


class RoutedHost(SimulatedHost):
    """Its scheme must have `DiscoveredPaths`, which the host fills."""

    def __init__(self, scheme: Scheme[Any], routers: Routers, phase: float) -> None:
        super().__init__(scheme, routers.signalling, phase)
        assert isinstance(scheme.source, DiscoveredPaths)
        self._source = scheme.source
        self._source.knows_links = routers.broker is not None
        self._routers = routers
        self._topology = self._network.topology
        self._shortest = shortest_paths(self._topology, scheme.host)
        self._rate_bps = min(self._source.uplinks_bps.values())
        self._real: dict[tuple[str, int], Path] = {}  # by peer and port, as far as the peer's ToR
        self._ways_back: dict[Path, Array] = {}
        self._found: dict[str, list[TunnelPath]] = {}
        self._icmp_full_s: dict[str, float] = {}  # when each router's allowance is whole again
        self._own = Reports()
        routers.hosts[scheme.host] = self

    def meet_rival(self, flow_id: int) -> None:
        if connection := self.connections.get(flow_id):
            self.hear(RivalArrived(connection.flow))

    def _enter(self, connection: Connection) -> None:
        super()._enter(connection)
        if self.scheme.settings.elephant_bytes:
            self._clock.after(self._signalling.delays.agent_s, self._watch_bytes, connection)

    def _watch_bytes(self, connection: Connection) -> None:
        """The datapath reports an elephant as it crosses the threshold, and waits for no poll."""
        flow, now_s = connection.flow, self._clock.now_s
        if flow.elephant or self.connections.get(flow.id) is not connection:
            return
        sent_bytes = connection.earlier_bytes + self._network.sent_bytes(connection.slot, now_s)
        if (left_bytes := self.scheme.settings.elephant_bytes - sent_bytes) > 0:
            soonest_s = 8 * left_bytes / self._rate_bps + self._signalling.delays.agent_s
            self._clock.after(soonest_s, self._watch_bytes, connection)
            return
        flow.elephant, flow.rate_bps = True, 8 * sent_bytes / (now_s - flow.started_s)
        self._elephant_arrived(connection)
        self.hear(ElephantFound(flow))

    def _first_paths(self, destination: str, flow_hash: float) -> tuple[Path, Path] | None:
        """The routers hash a new flow's own port, and the host cannot tell where that leads."""
        real = self._hashed(destination, flow_hash)
        return TunnelPath.of(self.scheme.host, destination, real.ports[0], _UNSTEERED, ()), real

    def _real_path(self, path: Path) -> Path:
        assert isinstance(path, TunnelPath)
        return self._real[path.end, path.label]

    def _hashed(self, peer: str, flow_hash: float) -> Path:
        tor = self._topology.tor_of(peer)
        return self._shortest.nth(tor, int(flow_hash * self._shortest.count(tor)))

    def _elephant_arrived(self, connection: Connection) -> None:
        if connection.flow.destination not in self._found:
            self._discover(connection.flow.destination)
        self._elephant_counted(connection)

    def _elephant_counted(self, connection: Connection) -> None:
        flow = connection.flow
        links = (*map(str, flow.path.links), flow.destination)
        rivals = sum(each.flow.elephant for each in self.connections.values())
        demand_bps = min(DEMAND_HEADROOM * flow.rate_bps, self._rate_bps / max(1, rivals))
        self._publish(flow, ElephantReport(self.scheme.host, links, demand_bps))

    def _elephant_left(self, connection: Connection) -> None:
        self._publish(connection.flow, None)

    def _publish(self, flow: Flow, report: ElephantReport | None) -> None:
        if self._routers.broker:
            self._own.put(flow.id, report)
            self._signalling.message_bytes += _REPORT_BYTES * len(report.links) if report else 0
            self._clock.after(
                self._signalling.delays.broker_s, self._routers.deliver, flow.id, report
            )

    def _discover(self, peer: str) -> None:
        """Ask the top hop for each port, and the other hops once for each distinct answer."""
        host, now_s, names = self.scheme.host, self._clock.now_s, self._routers.names
        hashes = random.Random(f"{self._routers.seed}/{host}/{peer}")
        self._found[peer] = []
        tops: dict[Path, tuple[float, int, Path]] = {}
        for port in range(_FIRST_PORT, _FIRST_PORT + PORTS_TRIED):
            real = self._hashed(peer, hashes.random())
            to_top = real.prefix((len(real.ports) + 1) // 2)
            answered_s = self._icmp_answer_s(to_top.end, now_s)
            tops.setdefault(to_top, (answered_s, port, real))
        found = sorted(tops.items(), key=lambda item: item[1][:2])[:MAX_TRACED_PATHS]
        last_hop_s: dict[tuple[str, ...], float] = {}  # by the way into the peer's ToR
        for number, (to_top, (top_s, port, real)) in enumerate(found):
            others = [router for router in real.nodes[2:] if router != to_top.end]
            answers_s = [self._icmp_answer_s(router, top_s) for router in others[:-1]]
            if others:
                way_in = real.nodes[-2:]
                if number < ICMP_BURST or way_in not in last_hop_s:  # or else it is inferred
                    last_hop_s[way_in] = self._icmp_answer_s(real.end, top_s)
                answers_s.append(last_hop_s[way_in])
            done_s = max([top_s, *answers_s])
            links = [names[link] for link in self._network.links_of(real)[1:]]
            self._real[peer, port] = real
            path = TunnelPath.of(host, peer, real.ports[0], port, links)
            self._clock.after(done_s - now_s, self._add_path, path)

    def _icmp_answer_s(self, router: str, asked_s: float) -> float:
        """When the router's answer is in, if the host asks as soon as the limit allows."""
        full_s = max(asked_s, self._icmp_full_s.get(router, asked_s))
        self._icmp_full_s[router] = full_s + ICMP_INTERVAL_S
        self._signalling.message_bytes += _PROBE_BYTES
        allowed_s = max(asked_s, full_s - (ICMP_BURST - 1) * ICMP_INTERVAL_S)
        return allowed_s + self._signalling.delays.agent_s

    def _add_path(self, path: TunnelPath) -> None:
        self._found[path.end].append(path)
        self._source.update(path.end, self._found[path.end])

    def _send(self, decision: Decision) -> None:
        """The broker's reports are at hand, so only a timed probe takes a round trip."""
        if isinstance(decision, Probe) and decision.timed:
            delay_s, outcome = self._echo(decision)
            self._clock.after(delay_s, self.hear, outcome)
        else:
            self._clock.after(self._signalling.delays.agent_s, self._look_up, decision)

    def _look_up(self, request: Decision) -> None:
        if isinstance(request, ReceiverQuery):
            self.hear(ReceiverReply(request, self._state(request.host)))
        elif isinstance(request, Probe):
            links = tuple(self._state(str(link)) for link in request.path.links)
            self.hear(ProbeReply(request, links, self._signalling.delays.broker_s))

    def _state(self, link: str) -> LinkState:
        """A host knows its own elephants at once, and takes all links to be as fast as its own."""
        assert self._routers.broker
        others = (
            r for r in self._routers.broker.by_link[link].values() if r.host != self._source.host
        )
        rates_bps = [r.rate_bps for r in (*others, *self._own.by_link.get(link, {}).values())]
        utilisation = sum(rates_bps) / self._rate_bps
        return LinkState(link, self._rate_bps, utilisation, 0, len(rates_bps))

    def _echo(self, probe: Probe) -> tuple[float, Observation]:
        """It waits in every full queue beyond the hosts' own, on the way out and back."""
        network, path = self._network, probe.path
        out = network.route(self._real_path(path), path.end)
        links = [*out[1:].tolist(), *self._way_back(path)[1:].tolist()]
        stamps = network.stamps(np.array(links), self._clock.now_s)
        queue_s = sum(
            max(QUEUE_S, 8 * QUEUE_BYTES / network.rates_bps[link])
            for link, stamp in zip(links, stamps, strict=True)
            if stamp >= QUEUED
        )
        wire_s = sum(8 * _PROBE_BYTES / network.rates_bps[link] for link in links)
        round_trip_s = self._signalling.delays.agent_s + wire_s + queue_s
        self._signalling.message_bytes += _PROBE_BYTES
        if round_trip_s > probe.timeout_s:
            return probe.timeout_s, probe.lost()
        return round_trip_s, ProbeReply(probe, (), round_trip_s, queue_s)

    def _way_back(self, path: Path) -> Array:
        """The routers hash the echo anew, so it takes some other path than the probe."""
        if path not in self._ways_back:
            real = self._hashed(path.end, random.Random(f"{self._routers.seed}/{path}").random())
            self._ways_back[path] = self._network.route(real, path.end)[::-1] ^ 1
        return self._ways_back[path]

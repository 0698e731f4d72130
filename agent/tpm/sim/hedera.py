"""Hedera's central scheduler (Al-Fares et al., NSDI 2010), as a yardstick for the hosts' schemes.

Every period it takes the flows that run at a tenth of their host's link or more, estimates what
each would get on a non-blocking switch, and places them by those demands. It is given every
advantage: it sees all flows at once, and takes no time to think or to install paths.
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from tpm.sim.network import Network
from tpm.sim.simulation import Simulation
from tpm.topology import Path, Topology, shortest_paths

# The sizes of the paper's messages, as DARD's paper gives them.
_REPORT_BYTES = 80
_RULE_BYTES = 72


class HederaSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    period_s: float = Field(default=5.0, ge=0.01)
    threshold: float = Field(default=0.1, ge=0, le=1)
    """The share of its host's link at which a flow is large."""
    iterations_per_host: int = Field(default=100, ge=1, le=10_000)
    """Of the annealer, in each period."""


class EstimatedDemand(NamedTuple):
    flow_id: int
    source: str
    destination: str
    rate_bps: float


def estimate_demands(topology: Topology, pairs: Sequence[tuple[str, str]]) -> list[float]:
    """The paper's iteration converges on the max-min fair rates of the hosts' links alone."""
    network = Network(topology)
    slots = []
    for source, destination in pairs:
        uplink = Path.follow(topology, source, list(topology.peers(source))[:1])
        slots.append(network.start(network.route(uplink, destination), math.inf, 0.0))
    return [network.rate_bps(slot) for slot in slots]


class Hedera:
    """The control loop. Subclasses place."""

    settings_type = HederaSettings

    def __init__(self, simulation: Simulation, settings: HederaSettings, seed: int) -> None:
        self._simulation = simulation
        self._settings = settings
        self._network = simulation.network
        self._topology = topology = simulation.network.topology
        self._rng = random.Random(f"{seed}/hedera")
        self._paths = cache(lambda host: shortest_paths(topology, host))
        simulation.clock.after(settings.period_s, self._schedule)

    def _place(self, demands: Sequence[EstimatedDemand]) -> Mapping[int, Path]:
        raise NotImplementedError

    def _schedule(self) -> None:
        network, hosts = self._network, self._simulation.hosts
        large = [
            connection
            for host in hosts.values()
            for connection in host.connections.values()
            if network.rate_bps(connection.slot)
            >= self._settings.threshold * network.rates_bps[connection.route[0]]
        ]
        pairs = [(c.transfer.source, c.transfer.destination) for c in large]
        rates_bps = estimate_demands(self._topology, pairs)
        paths = self._place(
            [
                EstimatedDemand(c.flow.id, *p, bps)
                for c, p, bps in zip(large, pairs, rates_bps, strict=True)
            ]
        )
        moves = [
            (c, paths[c.flow.id]) for c in large if paths.get(c.flow.id, c.flow.path) != c.flow.path
        ]
        for connection, path in moves:
            hosts[connection.transfer.source].move(connection.flow.id, path)
        self._simulation.signalling.message_bytes += _REPORT_BYTES * len(large) + sum(
            _RULE_BYTES * len(path.ports) for _, path in moves
        )
        self._simulation.clock.after(self._settings.period_s, self._schedule)


class FirstFit(Hedera):
    """A flow reserves its demand on the first path with room, and keeps it while it is large."""

    _reservations: Mapping[int, Path] = {}

    def _place(self, demands: Sequence[EstimatedDemand]) -> Mapping[int, Path]:
        network, kept, placed = self._network, self._reservations, {}
        room_bps = [rate_bps * 1.001 for rate_bps in network.rates_bps]
        for demand in sorted(demands, key=lambda demand: demand.flow_id not in kept):
            paths, tor = self._paths(demand.source), self._topology.tor_of(demand.destination)
            choices: Iterable[Path] = (
                [kept[demand.flow_id]]
                if demand.flow_id in kept
                else (paths.nth(tor, index) for index in range(paths.count(tor)))
            )
            for path in choices:
                links = network.links_of(path)[1:]
                if demand.flow_id in kept or all(room_bps[n] >= demand.rate_bps for n in links):
                    placed[demand.flow_id] = path
                    for link in links:
                        room_bps[link] -= demand.rate_bps
                    break
        self._reservations = placed
        return placed


@dataclass
class _Loads:
    """The demand on each link, and the annealer's energy: by how much it exceeds their rates."""

    room_bps: list[float]
    excess_bps: float = 0.0

    def add(self, links: Iterable[int], rate_bps: float) -> None:
        for link in links:
            before = self.room_bps[link]
            after = self.room_bps[link] = before - rate_bps
            self.excess_bps += min(before, 0.0) - min(after, 0.0)


class Annealing(Hedera):
    """Gives each destination host a core, and searches by swapping the cores of two hosts.

    A core is held as a fraction of the way through the numbered shortest paths. On a fat-tree that
    is one core, or the aggregation switch under it, and it carries over to any other graph. Where
    paths outnumber a pod's hosts, as on a Clos, swaps cannot reach them all, so half of the steps
    draw a new one for a single host.
    """

    def __init__(self, simulation: Simulation, settings: HederaSettings, seed: int) -> None:
        super().__init__(simulation, settings, seed)
        pods = self._topology.pods
        self._cores = {host: (n + 0.5) / len(pod) for pod in pods for n, host in enumerate(pod)}
        self._pods = {host: pod for pod in pods for host in pod}
        self._racks: dict[str, list[str]] = defaultdict(list)
        for host in self._topology.hosts:
            self._racks[self._topology.tor_of(host)].append(host)

    def _place(self, demands: Sequence[EstimatedDemand]) -> Mapping[int, Path]:
        inbound: dict[str, Counter[str]] = defaultdict(Counter)
        for demand in demands:
            inbound[demand.destination][demand.source] += round(demand.rate_bps)
        if inbound:
            self._anneal(inbound)
        return {
            d.flow_id: self._path(d.source, d.destination, self._cores[d.destination])
            for d in demands
        }

    def _anneal(self, inbound: Mapping[str, Mapping[str, int]]) -> None:
        cores, rates_bps = self._cores, self._network.rates_bps
        loads = _Loads([rate_bps * 1.001 for rate_bps in rates_bps])

        @cache
        def links(source: str, destination: str, core: float) -> list[int]:
            return self._network.links_of(self._path(source, destination, core))[1:]

        def load(hosts: Iterable[str], sign: int) -> None:
            for host in hosts:
                for source, rate_bps in inbound.get(host, {}).items():
                    loads.add(links(source, host, cores[host]), sign * rate_bps)

        def assign(step: Mapping[str, float]) -> None:
            load(step, -1)
            cores.update(step)
            load(step, +1)

        load(inbound, +1)
        receivers, unit_bps = list(inbound), max(rates_bps)
        path_counts = {
            host: max(self._paths(source).count(self._topology.tor_of(host)) for source in sources)
            for host, sources in inbound.items()
        }
        steps = self._settings.iterations_per_host * len(cores)
        # The paper's constant c over its first temperature: 0.5 for 16 hosts, and else 1,000.
        strictness = 0.5 if len(cores) <= 16 else 1000
        best, least_bps = dict(cores), loads.excess_bps
        for temperature in range(steps, 0, -1):
            if least_bps < 1:
                break
            receiver = self._rng.choice(receivers)
            step = self._step(receiver, path_counts[receiver])
            undo, before_bps = {host: cores[host] for host in step}, loads.excess_bps
            assign(step)
            rise = (loads.excess_bps - before_bps) / unit_bps
            if rise > 0 and self._rng.random() > math.exp(-strictness * steps * rise / temperature):
                assign(undo)
            elif loads.excess_bps < least_bps - 1:
                best, least_bps = dict(cores), loads.excess_bps
        self._cores = best

    def _step(self, host: str, path_count: int) -> Mapping[str, float]:
        if path_count > len(self._pods[host]) and self._rng.random() < 0.5:
            return {host: (self._rng.randrange(path_count) + 0.5) / path_count}
        other = self._neighbour(host)
        return {host: self._cores[other], other: self._cores[host]}

    def _neighbour(self, host: str) -> str:
        """With equal chances: any host of the pod, of the rack, or under the same aggregation."""
        pod, rack = self._pods[host], self._racks[self._topology.tor_of(host)]
        kind = self._rng.randrange(3)
        if kind < 2:
            return self._rng.choice(rack if kind else pod)
        group = int(self._cores[host] * len(rack))
        return self._rng.choice([h for h in pod if int(self._cores[h] * len(rack)) == group])

    def _path(self, source: str, destination: str, core: float) -> Path:
        paths, tor = self._paths(source), self._topology.tor_of(destination)
        return paths.nth(tor, int(core * paths.count(tor)))

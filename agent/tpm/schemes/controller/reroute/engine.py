"""The paper's routing engine: which path a new, a crowded or a broken flow takes."""

import random
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set

from tpm.schemes.controller.routing.route import Hop, leads
from tpm.topology import Path, Port, Topology, shortest_paths


class Engine:
    """Chooses paths on one topology, against loads that it keeps up with its own choices."""

    def __init__(self, topology: Topology, max_paths: int, rng: random.Random) -> None:
        self._topology = topology
        self._max_paths = max_paths
        self._rng = rng
        self._rates_bps = {
            port: link.rate_bps for link in topology.links for port in link.ends if link.rate_bps
        }
        self._loads_bps: defaultdict[Port, float] = defaultdict(float)
        self._candidates: dict[tuple[str, str], tuple[Path, ...]] = {}

    def measure(self, loads_bps: Mapping[Port, float]) -> None:
        self._loads_bps = defaultdict(float, loads_bps)

    def charge(self, path: Path, rate_bps: float) -> None:
        """Count a flow that the latest measurement has not seen there; negative, take one off."""
        for port in path.exits:
            self._loads_bps[port] = max(0.0, self._loads_bps[port] + rate_bps)

    def bottleneck_bps(self, path: Path) -> int:
        return min((self._rates_bps[port] for port in path.exits), default=0)

    def utilisation(self, ports: Iterable[Port], extra_bps: float = 0.0) -> float:
        """Of the fullest of these links."""
        loads = ((self._loads_bps[port] + extra_bps) / self._rates_bps[port] for port in ports)
        return max(loads, default=0.0)

    def cost(self, path: Path) -> float:
        """Equation 1 (γ) with every weight 1: the number of links, plus their mean utilisation."""
        links = len(path.exits)
        return links + sum(self.utilisation([port]) / links for port in path.exits)

    def place(self, source: str, destination: str) -> Path | None:
        return self._cheapest(self._shortest(source, destination))

    def relieve(self, path: Path, rate_bps: float, congested: float, margin: float) -> Path | None:
        """A path that takes a flow off a congested link and has room for it, if there is one.

        Links that both paths share carry the flow either way. The others must end up less loaded
        than those it leaves, or a flow that fills any path by itself would move for ever.
        """
        exits = set(path.exits)

        def helps(other: Path) -> bool:
            before = self.utilisation(exits.difference(other.exits))
            after = self.utilisation(set(other.exits) - exits, rate_bps)
            return before > congested and after <= min(1.0, before - margin)

        return self._cheapest(filter(helps, self._shortest(path.nodes[0], path.end)))

    def repair(self, path: Path) -> Path | None:
        """Keep as much of a broken path's beginning as still leads on without a loop."""
        if path.nodes[0] not in self._topology:
            return None
        for kept in range(self.working_links(path), -1, -1):
            passed = path.nodes[:kept]
            entries = {far for switch in passed for far in self._topology.peers(switch).values()}
            if rest := self._cheapest(self._search(path.nodes[kept], path.end, entries)):
                return Path(passed + rest.nodes, path.ports[:kept] + rest.ports)
        return None

    def working_links(self, path: Path) -> int:
        """How many of a path's links come before the first that is gone."""
        for index, (switch, port) in enumerate(path.exits):
            hop = Hop(port, path.nodes[index + 1])
            if switch not in self._topology or not leads(self._topology, switch, hop):
                return index
        return len(path.exits)

    def _shortest(self, source: str, destination: str) -> tuple[Path, ...]:
        if (source, destination) not in self._candidates:
            self._candidates[source, destination] = self._search(source, destination, set())
        return self._candidates[source, destination]

    def _search(self, source: str, destination: str, avoid: Set[Port]) -> tuple[Path, ...]:
        paths = shortest_paths(self._topology, source, avoid)
        return paths.sample(destination, self._max_paths, self._rng)

    def _cheapest(self, paths: Iterable[Path]) -> Path | None:
        return min(paths, key=lambda path: (self.cost(path), self._rng.random()), default=None)

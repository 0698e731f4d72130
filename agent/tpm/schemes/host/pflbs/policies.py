"""PFLBS without the switches' help: nothing is probed, and a host's place fixes the path."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

from tpm.schemes.base import Scheme, Settings
from tpm.schemes.events import Decision, Flow
from tpm.schemes.paths import TopologyPaths
from tpm.topology import Path, fattree


class _Policy(Scheme[Settings]):
    source: TopologyPaths
    needs_topology = True

    def paths_changed(self, destination: str | None) -> None:
        super().paths_changed(destination)
        self._chosen.clear()

    @cached_property
    def _chosen(self) -> dict[tuple[str, int], tuple[Path, ...]]:
        return {}

    @cached_property
    def _arity(self) -> int | None:
        return fattree.arity(self.topology)

    def _path_for(self, host: str, destination: str) -> tuple[Path, ...]:
        """The path that `host`'s place picks: on a fat-tree, up by its port and then by its edge.

        On other graphs, neighbouring hosts take neighbouring paths.
        """
        tor = self.topology.tor_of(destination)
        count, index = self.source.count(tor), self.topology.host_index[host]
        if count == 0:
            return ()
        if self._arity and count == (self._arity // 2) ** 2:
            place = fattree.locator(self._arity, index)
            index = place.port * self._arity // 2 + place.edge
        key = tor, index % count
        if key not in self._chosen:
            self._chosen[key] = (self.source.shortest.nth(*key),)
        return self._chosen[key]


class BySource(_Policy):
    """Spreads all-to-one traffic evenly."""

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        return self._path_for(self.host, destination)


class ByDestination(_Policy):
    """Spreads one-to-all traffic evenly."""

    def destinations(self) -> Iterable[str]:
        return self.topology.hosts + self.topology.tors

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        if not self.topology.is_host(destination):
            return super().new_flow_paths(destination)
        return self._path_for(destination, destination)


class ByPattern(ByDestination):
    """By destination while the host sends large flows to several others, and else by source."""

    _one_to_many = False

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        if self._one_to_many:
            return super().new_flow_paths(destination)
        return self._path_for(self.host, destination)

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        receivers = {flow.destination for flow in flows if flow.elephant and flow.rate_bps}
        self._one_to_many = len(receivers) > 1
        return ()

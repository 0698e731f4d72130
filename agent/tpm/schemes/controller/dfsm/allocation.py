"""One pair's part of a plan: its paths, and the route into which they are merged."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

from tpm.schemes.controller.routing.route import Hop, Route, crossings, leads, merged
from tpm.schemes.controller.wan.candidates import SwitchPath
from tpm.topology import Port, Topology


@dataclass(frozen=True)
class Allocation:
    paths: tuple[SwitchPath, ...]
    route: Route

    @cached_property
    def shares(self) -> Mapping[Port, float]:
        """Of the pair's traffic, on each link."""
        return crossings(self.route)

    @cached_property
    def splits(self) -> bool:
        return any(len(hops) > 1 for hops in self.route.values())

    @classmethod
    def along(cls, switches: SwitchPath, ports: tuple[Port, ...]) -> Self:
        """One path that has no parallel links."""
        hops = zip(reversed(ports), reversed(switches), strict=False)
        route = {switches[-1]: (), **{at: (Hop(port, to),) for (at, port), to in hops}}
        return cls((switches,), route)

    @classmethod
    def surviving(
        cls, topology: Topology, candidates: tuple[SwitchPath, ...], old: Route
    ) -> Self | None:
        """What still works of an earlier route, with its shares if all of it does."""

        def works(near: str, far: str) -> bool:
            return any(hop.to == far and leads(topology, near, hop) for hop in old.get(near, ()))

        paths = tuple(path for path in candidates if all(works(*hop) for hop in pairwise(path)))
        if not paths:
            return None
        route = merged(topology, paths)
        return cls(paths, old if crossings(route).keys() == crossings(old).keys() else route)


def share_change(old: Route, new: Route) -> float:
    """The most by which any link's share at its switch differs between two routes."""
    shares = [
        {Port(switch, hop.port): hop.share for switch, hops in route.items() for hop in hops}
        for route in (old, new)
    ]
    if shares[0].keys() != shares[1].keys():
        return 1.0
    return max(abs(share - shares[1][port]) for port, share in shares[0].items())

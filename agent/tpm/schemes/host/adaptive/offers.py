"""The paths that new flows are offered: before anything is probed, and after."""

from collections.abc import Iterable, Mapping
from typing import Any

from tpm.schemes.base import Scheme
from tpm.topology import Path, ShortestPaths, Topology

BUSY = 0.5
"""The cost for a newcomer from which a path is worth comparing with others."""

_UNKNOWN_RATE_BPS = 10**10


def home_paths(scheme: Scheme[Any], paths: ShortestPaths, tor: str) -> tuple[Path, ...]:
    """One for each uplink, such that a rack's hosts take different links up, as do a pod's racks.

    On a fat-tree flows then meet only on the way down. Where one path could not carry the host's
    whole rate, flows are hashed.
    """
    topology, host = scheme.topology, scheme.host
    if len(topology.peers(host)) > 1:
        homes = [g[_turn(topology, host, len(g))] for g in _by_uplink(scheme.candidates(tor))]
    else:
        count = paths.count(tor)
        homes = [paths.nth(tor, _turn(topology, host, count))] if count else []
    return scheme.standby(tor) if any(_is_narrow(topology, p) for p in homes) else tuple(homes)


def cheapest_paths(topology: Topology, costs: Mapping[Path, float]) -> tuple[Path, ...]:
    """The best for each uplink. If that is busy too, two share the load; if narrow, all as good."""
    offer: list[Path] = []
    for ranking in _by_uplink(sorted(costs, key=costs.__getitem__)):
        least = costs[ranking[0]]
        if _is_narrow(topology, ranking[0]):
            offer += (path for path in ranking if costs[path] <= least + BUSY)
        else:
            offer += ranking[: 2 if least > BUSY else 1]
    return tuple(offer)


def uplinks_bps(scheme: Scheme[Any]) -> dict[int, int]:
    """By port. Where the topology gives no rates switches know none either, and any will do."""
    topology = scheme.topology
    return {
        number: topology.link_at(far).rate_bps or _UNKNOWN_RATE_BPS
        for number, far in topology.peers(scheme.host).items()
        if (scheme.host, number) not in scheme.avoided
    }


def _turn(topology: Topology, host: str, count: int) -> int:
    """Paths are numbered by their second link, and then by their third."""
    tor = topology.tor_of(host)
    rack = [far.node for far in topology.peers(tor).values() if topology.is_host(far.node)]
    first = rack.index(host) * count // len(rack)
    return first + topology.switch_index[tor] % max(1, count // len(rack))


def _by_uplink(paths: Iterable[Path]) -> Iterable[list[Path]]:
    groups: dict[int, list[Path]] = {}
    for path in paths:
        groups.setdefault(path.ports[0], []).append(path)
    return groups.values()


def _is_narrow(topology: Topology, path: Path) -> bool:
    first_bps, *rates_bps = (topology.link_at(port).rate_bps for port in path.exits)
    return any(rate_bps and rate_bps < (first_bps or 0) for rate_bps in rates_bps)

"""Port addresses on a fat-tree in closed form: Algorithm 1 of the PFLBS paper."""

from functools import lru_cache
from typing import NamedTuple

from tpm.topology import generators
from tpm.topology.graph import MAX_LINKS, Topology


class FatTreePlace(NamedTuple):
    """Where a host is: the paper's (d0, d1, d2)."""

    pod: int
    edge: int
    port: int


def locator(k: int, host_index: int) -> FatTreePlace:
    tor, port = divmod(host_index, k // 2)
    return FatTreePlace(*divmod(tor, k // 2), port)


def address_count(k: int, source: FatTreePlace, destination: FatTreePlace) -> int:
    if source.pod != destination.pod:
        return k * k // 4
    return 1 if source.edge == destination.edge else k // 2


def port_address(
    k: int, source: FatTreePlace, destination: FatTreePlace, index: int
) -> tuple[int, ...]:
    """The `index`-th shortest port address: only its upward ports are a choice."""
    half = k // 2
    if source.pod != destination.pod:
        agg, core = divmod(index, half)
        return (0, half + agg, half + core, *destination)
    if source.edge != destination.edge:
        return (0, half + index, destination.edge, destination.port)
    return (0, destination.port)


@lru_cache(maxsize=8)
def arity(topology: Topology) -> int | None:
    """k, if the graph is ordered and cabled exactly as `fattree:k` is, whatever its names."""
    k = round((4 * len(topology.hosts)) ** (1 / 3))
    sizes = len(topology.hosts), len(topology.switches), len(topology.links)
    if k < 2 or k % 2 or sizes != (k**3 // 4, 5 * k * k // 4, 3 * k**3 // 4):
        return None
    if 3 * k**3 // 4 > MAX_LINKS:
        return None
    model = generators.fattree(k)
    ours = dict(zip(model.hosts + model.switches, topology.hosts + topology.switches, strict=True))
    cabled_alike = all(
        topology.peers(ours[link.a]).get(link.a_port) == (ours[link.b], link.b_port)
        for link in model.links
    )
    return k if cabled_alike else None

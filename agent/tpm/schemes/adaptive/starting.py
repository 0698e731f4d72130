"""Where flows start while nothing has been probed."""

from tpm.topology import Path, ShortestPaths, Topology

_UNKNOWN_RATE_BPS = 10**10


def home_path(paths: ShortestPaths, tor: str) -> Path | None:
    """The hosts of a rack take different links up, and so do the racks of a pod.

    On a fat-tree flows then meet only on the way down, which halves a hash's collisions.
    """
    topology, count = paths.topology, paths.count(tor)
    if not count:
        return None
    own_tor = topology.tor_of(paths.source)
    rack = [far.node for far in topology.peers(own_tor).values() if topology.is_host(far.node)]
    index = rack.index(paths.source) * count // len(rack)
    return paths.nth(tor, index + topology.switch_index[own_tor] % max(1, count // len(rack)))


def is_narrow(topology: Topology, path: Path) -> bool:
    """Whether a link is slower than the host's own, so that one path is too few for its flows."""
    first_bps, *rates_bps = (topology.link_at(port).rate_bps for port in path.exits)
    return any(rate_bps and rate_bps < (first_bps or 0) for rate_bps in rates_bps)


def uplink_bps(topology: Topology, host: str) -> int:
    """Where the topology gives no rates, switches know none either, and any rate will do."""
    return topology.link_at(topology.attachment(host)).rate_bps or _UNKNOWN_RATE_BPS

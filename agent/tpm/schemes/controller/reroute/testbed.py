"""The paper's test bed, as its walk-throughs imply it, and the traffic of its example."""

from dataclasses import replace

from tpm.topology import Topology
from tpm.topology.graph import cable
from tpm.workload import Transfer

LINKS = "AB AC BC BD BE CD CE DE DF EF"
CAPACITY_LINKS = 2
"""So many links leave A, and reach F."""
HOST_LINKS = 3
"""A host's link is as fast as so many of the fabric's, so that it is never the limit."""

LARGE_FLOWS = 3
SMALL_BYTES = 20_000
SMALL_GAP_S = 0.5


def papers_topology(rate_bps: int) -> Topology:
    """h0 is at A, and h1 at F."""
    links = cable([("h0", "A"), ("h1", "F"), *((link[0], link[1]) for link in LINKS.split())])
    access = (replace(link, rate_bps=HOST_LINKS * rate_bps) for link in links[:2])
    topology = Topology("the test bed", ("h0", "h1"), tuple("ABCDEF"), (*access, *links[2:]))
    return topology.with_default_rate(rate_bps)


def papers_traffic(duration_s: float) -> tuple[Transfer, ...]:
    """Large flows that last, and small ones that come and go."""
    starts_s = (n * SMALL_GAP_S for n in range(1, int(duration_s / SMALL_GAP_S)))
    small = (Transfer("h0", "h1", SMALL_BYTES, start_s) for start_s in starts_s)
    return *[Transfer("h0", "h1")] * LARGE_FLOWS, *small

"""The re-routing paper's example under real TCP, on the test bed that its walk-throughs imply."""

import os
from collections.abc import Sequence
from dataclasses import replace

from tpm.lab.bench import bench
from tpm.lab.fabrics.base import make_plan
from tpm.topology import Topology
from tpm.topology.graph import cable
from tpm.workload import Summary, Transfer, Workload, summarise

CLAIMED_SHARES = {"reroute": 0.80, "ecmp": 0.72, "single": 0.70}
"""Each scheme's goodput, as a share of the fabric's capacity."""

LINKS = "AB AC BC BD BE CD CE DE DF EF"
CAPACITY_LINKS = 2
"""The number of links that leave A, and that reach F."""
HOST_LINKS = 3
"""A host's link is this many times as fast as the fabric's, so that it is never the limit."""

LARGE_FLOWS = 3
SMALL_BYTES = 20_000
SMALL_GAP_S = 0.5


def measure(rate_bps: int, duration_s: float, seeds: Sequence[int]) -> list[Summary]:
    """Run each scheme, and a non-blocking switch, in a lab. Needs root."""
    topology = papers_topology(rate_bps)
    plans = [make_plan(topology, scheme, "ovs", seed=seeds[0]) for scheme in CLAIMED_SHARES]
    workload = Workload(topology, papers_traffic(duration_s), duration_s)
    return summarise(bench(f"reproduce{os.getpid()}", plans, workload, seeds))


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

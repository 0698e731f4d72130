"""What a plan for steady demands gives: latencies, table entries and the load on each link."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from tpm.progress import Progress, tracked
from tpm.schemes.controller.routing.route import Pair
from tpm.schemes.controller.wan.forwarding import Forwarding
from tpm.schemes.controller.wan.latency import Queues
from tpm.topology import Port


class LinkLoad(NamedTuple):
    at: str
    port: int
    to: str
    load_bps: float
    utilisation: float


class PairHop(NamedTuple):
    src: str
    dst: str
    at: str
    port: int
    to: str
    share: float


@dataclass(frozen=True)
class Evaluation:
    """One scheme's plan, and its figures.

    Latencies are None when a link is overloaded, as M/M/1 then has none.
    """

    scheme: str
    mean_latency_s: float | None
    """What a packet can expect, as the mean over pairs."""
    mean_path_latency_s: float | None
    """The paper's measure, in which each path of a pair counts alike, whatever it carries."""
    latency_spread: float | None
    """The standard deviation of a pair's path latencies over their mean, for pairs that split."""
    flow_entries: int
    group_entries: int
    links: list[LinkLoad]
    """The busiest first."""
    forwardings: Mapping[Pair, Forwarding]

    @property
    def overloaded(self) -> list[LinkLoad]:
        return [link for link in self.links if link.utilisation >= 1]

    def hops(self) -> Iterator[PairHop]:
        """Each pair's share at each hop. A large network has hundreds of thousands."""
        far_end = {Port(link.at, link.port): link.to for link in self.links}
        for pair, forwarding in sorted(self.forwardings.items()):
            shares = forwarding.crossings()
            passing: defaultdict[str, float] = defaultdict(float)
            for port, share in shares.items():
                passing[port.node] += share
            for port, share in shares.items():
                yield PairHop(*pair, *port, far_end[port], share / passing[port.node])


def evaluate(
    scheme: str,
    forwardings: Mapping[Pair, Forwarding],
    rates_bps: Mapping[Pair, float],
    queues: Queues,
    progress: Progress,
) -> Evaluation:
    offered_bps: defaultdict[Port, float] = defaultdict(float)
    pairs_on: defaultdict[Port, float] = defaultdict(float)
    for pair, forwarding in tracked(forwardings.items(), f"loading links: {scheme}", progress):
        for port, share in forwarding.crossings().items():
            offered_bps[port] += share * rates_bps[pair]
            pairs_on[port] += share
    # Rounded, so that shares which fill a link exactly do not leave it a millionth of a bit.
    loads_bps = queues.vector(offered_bps).round(3)
    links = [
        LinkLoad(*port, queues.far_end[port], float(load_bps), float(load_bps / rate_bps))
        for port, load_bps, rate_bps in zip(queues.ports, loads_bps, queues.rates_bps, strict=True)
    ]
    latencies_s = queues.by_port(queues.latencies_s(loads_bps))
    mean_s = path_mean_s = spread = None
    if not any(map(math.isinf, latencies_s.values())):
        mean_s = sum(n * latencies_s[port] for port, n in pairs_on.items()) / len(forwardings)
        each = tracked(forwardings.values(), f"adding up latencies: {scheme}", progress)
        pairs = [forwarding.path_latencies(latencies_s) for forwarding in each]
        path_mean_s = fmean(pair.mean_s for pair in pairs)
        spread = fmean([pair.deviation_s / pair.mean_s for pair in pairs if pair.paths > 1] or [0])
    entries = [forwarding.entries() for forwarding in forwardings.values()]
    return Evaluation(
        scheme,
        mean_s,
        path_mean_s,
        spread,
        flow_entries=sum(flows for flows, _ in entries),
        group_entries=sum(groups for _, groups in entries),
        links=sorted(links, key=lambda link: -link.utilisation),
        forwardings=forwardings,
    )

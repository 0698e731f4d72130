"""What a plan for steady demands gives: latencies, table entries and the load on each link."""

from dataclasses import dataclass
from typing import NamedTuple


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
    """Latencies are None when a link is overloaded, as M/M/1 then has none."""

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
    hops: list[PairHop]

    @property
    def overloaded(self) -> list[LinkLoad]:
        return [link for link in self.links if link.utilisation >= 1]

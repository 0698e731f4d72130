"""ECMP between sites: the yardstick for a plan, and the measure of how much traffic is much."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

from tpm.schemes.controller.routing.route import Pair, Route, shortest, starting_at
from tpm.schemes.controller.wan.latency import Queues, Vector
from tpm.topology import Port, Topology
from tpm.workload.demands import Demand


def ecmp_routes(topology: Topology, pairs: Iterable[Pair]) -> Iterator[Route]:
    toward = cache(partial(shortest, topology))
    return (starting_at(toward(pair.destination), pair.source) for pair in pairs)


def ecmp_utilisation(queues: Queues, rates_bps: Mapping[Pair, float]) -> float:
    """Of the busiest link. All traffic to one site splits alike, so it is followed together."""
    toward: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    for (source, destination), rate_bps in rates_bps.items():
        toward[destination][source] = rate_bps
    loads_bps: defaultdict[Port, float] = defaultdict(float)
    for destination, arriving_bps in toward.items():
        for switch, hops in reversed(list(shortest(queues.topology, destination).items())):
            for port, to, share in hops:
                loads_bps[Port(switch, port)] += arriving_bps[switch] * share
                arriving_bps[to] += arriving_bps[switch] * share
    utilisations: Vector = queues.vector(loads_bps) / queues.rates_bps
    return float(utilisations.max(initial=0))


def scaled_to(topology: Topology, demands: Sequence[Demand], utilisation: float) -> list[Demand]:
    """The same proportions, at the size that gives ECMP's busiest link this utilisation."""
    rates_bps = {Pair(demand.source, demand.destination): demand.rate_bps for demand in demands}
    busiest = ecmp_utilisation(Queues(topology, propagation=False), rates_bps)
    factor = utilisation / busiest if busiest else 1.0
    return [replace(demand, rate_bps=demand.rate_bps * factor) for demand in demands]

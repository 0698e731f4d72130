"""No plan overloads a link where a split over its candidate paths fits."""

import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations

import pytest

from benchmarks.wan import PLANNED, TOPOHUB, busiest_links
from tests.schemes.controller.routing.graphs import graph
from tpm.schemes.controller.dfsm.router import Dfsm
from tpm.schemes.controller.dfsm.settings import DfsmSettings
from tpm.schemes.controller.routing.route import Pair, crossings
from tpm.schemes.controller.routing.router import Measurement, Usage
from tpm.schemes.controller.wan.candidates import Candidates
from tpm.schemes.controller.wan.comparison import compare
from tpm.topology import load_topology
from tpm.workload.demands import Demand

G = 10**9


def network(links, delays_ms, rates_g=None):
    topology = graph(links)
    figures = zip(topology.links, delays_ms, rates_g or [1] * len(delays_ms), strict=True)
    links = (replace(link, delay_s=ms / 1000, rate_bps=int(g * G)) for link, ms, g in figures)
    return replace(topology, links=tuple(links))


SQUARE = network("AB BD AC CD", [1, 1, 20, 20])


def busiest(topology, *demands, **options):
    plans = compare(topology, demands, propagation=True, **options)
    return {plan.scheme: plan.links[0].utilisation for plan in plans if plan.scheme in PLANNED}


@pytest.mark.parametrize(("rate_g", "load"), [(1.5, 0.9), (1.9, 0.95)])
def test_the_near_way_is_filled_no_further_than_it_must_be(rate_g, load):
    assert busiest(SQUARE, Demand("A", "D", rate_g * G)) == pytest.approx(
        dict.fromkeys(PLANNED, load)
    )


def test_parallel_links_of_unequal_rates_are_filled_by_their_rates():
    topology = network("AB AB BC BC", [5] * 4, [1, 9, 9, 1])
    assert max(busiest(topology, Demand("A", "C", 9 * G)).values()) < 1


def test_ecmps_other_paths_are_the_last_resort():
    fan = network(" ".join(f"A{middle} {middle}Z" for middle in "BCDEFGHI"), range(1, 17))
    assert max(busiest(fan, Demand("A", "Z", 6 * G)).values()) < 1
    assert busiest(fan, Demand("A", "Z", 6 * G), paths_per_pair=1)["dfsm"] == 6


def test_a_link_that_nothing_can_relieve_does_not_stop_the_relief_of_others():
    topology = network("AB BD AC CD DE", [1, 1, 20, 20, 1])
    demands = Demand("A", "D", 1.5 * G), Demand("D", "E", 2 * G)
    for plan in compare(topology, demands, propagation=True):
        assert [(link.at, link.to) for link in plan.overloaded] == [("D", "E")]


@pytest.mark.parametrize("seed", range(40))
def test_demands_that_were_made_to_fit_some_split_overload_nothing(seed):
    rng = random.Random(seed)
    names = "ABCDEFGH"[: rng.randint(4, 8)]
    tree = {rng.choice(names[:n]) + name for n, name in enumerate(names) if n}
    links = sorted(tree | {"".join(sorted(rng.sample(names, 2))) for _ in range(8)})
    rates_g = rng.choices([0.1, 1, 10, 400], k=len(links))
    topology = network(" ".join(links), [rng.uniform(0, 50) for _ in links], rates_g)
    capacities = {frozenset(link): g * G for link, g in zip(links, rates_g, strict=True)}
    candidates, offered, loads = Candidates(topology, 5), Counter(), Counter()
    for pair in rng.sample(list(permutations(names, 2)), 10):
        for path in candidates[Pair(*pair)]:
            hops = list(pairwise(path))
            room = min(0.998 * capacities[frozenset(hop)] - loads[hop] for hop in hops)
            offered[pair] += (rate := room * rng.choice([0, 0.5, 1]))
            loads.update(dict.fromkeys(hops, rate))
    found = busiest(topology, *(Demand(*pair, rate) for pair, rate in offered.items()))
    assert found["dfsm"] < 1 and found["tunnels"] < 1


@pytest.mark.parametrize(
    "name", ["topozoo/Abilene", "sndlib/polska", "sndlib/geant", "topozoo/Sprint"]
)
def test_published_networks_that_ecmp_fits_are_not_overloaded(name):
    found = busiest_links(load_topology(TOPOHUB / f"{name}.json", 10 * G), 0.97)
    assert all(found[scheme] < 1 for scheme in PLANNED)


def test_the_controller_relieves_a_link_and_does_not_fill_it_again():
    router, pair = Dfsm(DfsmSettings(propagation=True), random.Random(0)), Pair("A", "D")
    router.rewire(SQUARE, "AD")
    loads = []
    for _ in range(10):
        loads_bps = {
            port: 1.5 * G * share for port, share in crossings(router.routes()[pair]).items()
        }
        router.tick(Measurement(loads_bps, {pair: Usage(0, 1.5 * G)}))
        loads.append(1.5 * max(crossings(router.routes()[pair]).values()))
    assert max(loads) < 1
    assert loads[-5:] == pytest.approx([0.9] * 5)

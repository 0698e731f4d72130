"""Topologies that are named by a string such as `fattree:4`.

Links are cabled from the hosts upwards, so every switch counts its downward ports first.
"""

import itertools
import random
from collections.abc import Callable, Iterable, Sequence

from tpm.errors import InputError
from tpm.topology.graph import MAX_LINKS, Topology, cable

Pairs = Iterable[tuple[str, str]]


def fattree(k: int) -> Topology:
    """k pods of k/2 edge and k/2 aggregation switches, under k²/4 cores."""
    _require(k >= 2 and k % 2 == 0, "K must be even and at least 2")
    _require_size(3 * k**3 // 4)
    half = k // 2
    edges, aggs, cores = _names("e", k * half), _names("a", k * half), _names("c", half * half)
    in_pods = [
        (edges[pod * half + edge], aggs[pod * half + agg])
        for pod, edge, agg in itertools.product(range(k), range(half), range(half))
    ]
    to_cores = [
        (aggs[pod * half + agg], cores[agg * half + core])
        for pod, agg, core in itertools.product(range(k), range(half), range(half))
    ]
    return _build(f"fattree:{k}", edges, half, aggs + cores, in_pods + to_cores)


def leafspine(leaves: int, spines: int, hosts_per_leaf: int) -> Topology:
    """Every leaf is linked to every spine."""
    _require(min(leaves, spines, hosts_per_leaf) >= 1, "every count must be at least 1")
    _require_size(leaves * (spines + hosts_per_leaf))
    tors, upper = _names("l", leaves), _names("s", spines)
    name = f"leafspine:{leaves},{spines},{hosts_per_leaf}"
    return _build(name, tors, hosts_per_leaf, upper, itertools.product(tors, upper))


def clos(di: int, da: int) -> Topology:
    """VL2's Clos: DA/2 intermediate switches of DI ports over DI aggregation switches of DA.

    Each ToR has two uplinks, and two hosts so that equal links leave it without oversubscription.
    """
    _require(min(di, da) >= 2 and di % 2 == da % 2 == 0, "DI and DA must be even and at least 2")
    _require_size(3 * di * da // 2)
    tors, aggs, cores = _names("e", di * da // 4), _names("a", di), _names("c", da // 2)
    pairs = [*_dual_home(tors, aggs), *itertools.product(aggs, cores)]
    return _build(f"clos:{di},{da}", tors, 2, aggs + cores, pairs)


def threetier() -> Topology:
    """Two cores over three modules, each of two aggregation and four access switches."""
    tors, aggs, cores = _names("e", 12), _names("a", 6), _names("c", 2)
    pairs = [*_dual_home(tors, aggs), *itertools.product(aggs, cores)]
    return _build("threetier", tors, 2, aggs + cores, pairs)


def star(hosts: int) -> Topology:
    """One non-blocking switch."""
    _require(hosts >= 1, "HOSTS must be at least 1")
    _require_size(hosts)
    return _build(f"star:{hosts}", ["s0"], hosts, [], [])


def jellyfish(
    switches: int, ports: int, tors: int, hosts_per_tor: int = 1, seed: int = 0
) -> Topology:
    """A connected random graph that leaves as few of the switches' ports free as it can."""
    _require(1 <= tors <= switches, "TORS must be between 1 and SWITCHES")
    _require(1 <= hosts_per_tor <= ports, "HOSTS_PER_TOR must be between 1 and PORTS")
    _require_size(switches * ports)
    free = [ports - hosts_per_tor] * tors + [ports] * (switches - tors)
    _require(
        switches == 1 or (min(free) >= 1 and sum(free) >= 2 * (switches - 1)),
        "the hosts leave too few ports to connect the switches",
    )
    names = _names("s", switches)
    pairs = [(names[a], names[b]) for a, b in _random_graph(free, random.Random(seed))]
    name = f"jellyfish:{switches},{ports},{tors},{hosts_per_tor},{seed}"
    return _build(name, names[:tors], hosts_per_tor, names[tors:], pairs)


GENERATORS: dict[str, tuple[Callable[..., Topology], str]] = {
    "fattree": (fattree, "fattree:K"),
    "leafspine": (leafspine, "leafspine:LEAVES,SPINES,HOSTS_PER_LEAF"),
    "clos": (clos, "clos:DI,DA"),
    "threetier": (threetier, "threetier"),
    "jellyfish": (jellyfish, "jellyfish:SWITCHES,PORTS,TORS[,HOSTS_PER_TOR[,SEED]]"),
    "star": (star, "star:HOSTS"),
}


def _random_graph(free: list[int], rng: random.Random) -> list[tuple[int, int]]:
    """Jellyfish's procedure, begun from a random tree so that the result is connected.

    It calls only `rng.random`, whose results are the same in every version of Python. A string such
    as `jellyfish:20,4,8` must always give the same graph.
    """
    links: set[tuple[int, int]] = set()

    def shuffled(switches: Iterable[int]) -> list[int]:
        return sorted(switches, key=lambda _: rng.random())

    def join(a: int, b: int) -> None:
        links.add((min(a, b), max(a, b)))
        free[a] -= 1
        free[b] -= 1

    def apart(a: int, b: int) -> bool:
        return a != b and (min(a, b), max(a, b)) not in links

    # Switches with one free port can only be leaves, so they come last.
    order = sorted(shuffled(range(len(free))), key=lambda switch: free[switch] == 1)
    parents = order[:1]
    for switch in order[1:]:
        index = int(rng.random() * len(parents))
        join(switch, parents[index])
        if not free[parents[index]]:
            del parents[index]
        if free[switch]:
            parents.append(switch)

    while True:
        waiting = shuffled(switch for switch, count in enumerate(free) if count)
        pairs = list(zip(waiting[::2], waiting[1::2], strict=False))
        joinable = [pair for pair in pairs if apart(*pair)] or list(
            itertools.islice((p for p in itertools.combinations(waiting, 2) if apart(*p)), 1)
        )
        if not joinable:
            break
        for pair in joinable:
            join(*pair)

    # A switch left with two free ports is spliced into the middle of a link.
    for switch in waiting:
        while free[switch] >= 2:
            options = [(a, b) for a, b in sorted(links) if apart(switch, a) and apart(switch, b)]
            if not options:
                break
            ends = options[int(rng.random() * len(options))]
            links.remove(ends)
            for end in ends:
                free[end] += 1
                join(switch, end)
    return sorted(links)


def _dual_home(tors: Sequence[str], aggs: Sequence[str]) -> Pairs:
    """Share the ToRs out evenly among pairs of aggregation switches."""
    per_pair = 2 * len(tors) // len(aggs)
    for index, tor in enumerate(tors):
        first = index // per_pair * 2
        yield from ((tor, agg) for agg in aggs[first : first + 2])


def _build(
    name: str, tors: list[str], hosts_per_tor: int, upper: list[str], pairs: Pairs
) -> Topology:
    hosts = _names("h", len(tors) * hosts_per_tor)
    access = [(host, tors[index // hosts_per_tor]) for index, host in enumerate(hosts)]
    return Topology(name, tuple(hosts), tuple(tors + upper), cable([*access, *pairs]))


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{index}" for index in range(count)]


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise InputError(cause)


def _require_size(links: int) -> None:
    _require(links <= MAX_LINKS, f"that is {links:,} links, and the limit is {MAX_LINKS:,}")

"""Who sends to whom."""

import random
from collections.abc import Callable, Sequence

from tpm.errors import InputError
from tpm.topology import Topology

PATTERNS = {
    "stride": "stride:N",
    "random": "random[:other-pod|half]",
    "bijection": "bijection[:other-pod|half]",
    "staggered": "staggered:P_TOR,P_POD",
}

Pattern = Callable[[str], str]
"""Gives the destination of a host's next transfer."""


def is_pattern(traffic: str) -> bool:
    return _kind(traffic) in PATTERNS


def _kind(traffic: str) -> str:
    """Papers call a bijection a permutation, too."""
    kind = traffic.partition(":")[0].lower()
    return "bijection" if kind == "permutation" else kind


def choose_senders(traffic: str, topology: Topology, rng: random.Random) -> Sequence[str]:
    """All hosts, or for a pattern that ends in `:half` a random half of them."""
    hosts = topology.hosts
    if traffic.partition(":")[2] != "half":
        return hosts
    return sorted(rng.sample(hosts, len(hosts) // 2), key=topology.host_index.__getitem__)


def create_pattern(traffic: str, topology: Topology, rng: random.Random) -> Pattern:
    kind, argument = _kind(traffic), traffic.partition(":")[2]
    hosts = topology.hosts
    if len(hosts) < 2:
        raise InputError("traffic needs two hosts or more", topology.name)
    try:
        match kind, argument:
            case "stride", _:
                return _stride(hosts, int(argument))
            case "random", "" | "half":
                return lambda source: _draw(hosts, lambda host: host != source, rng)
            case "random", "other-pod":
                return _random_to_other_pod(topology, rng)
            case "bijection", "" | "half":
                return _bijection(hosts, rng)
            case "bijection", "other-pod":
                return _bijection_between_pods(topology, rng)
            case "staggered", _:
                same_tor, same_pod = map(float, argument.split(","))
                return _staggered(topology, same_tor, same_pod, rng)
    except InputError as error:
        raise InputError(error.cause, traffic) from None
    except ValueError:
        pass
    raise InputError(f"write it as {PATTERNS[kind]}", traffic)


def _stride(hosts: Sequence[str], step: int) -> Pattern:
    step %= len(hosts)
    if not step:
        raise InputError(f"among {len(hosts)} hosts, each would send to itself")
    return dict(zip(hosts, [*hosts[step:], *hosts[:step]], strict=True)).__getitem__


def _random_to_other_pod(topology: Topology, rng: random.Random) -> Pattern:
    if len(topology.pods) < 2:
        raise InputError(f"{topology.name} has only one pod")
    pod = _pod_numbers(topology)
    return lambda source: _draw(topology.hosts, lambda host: pod[host] != pod[source], rng)


def _bijection(hosts: Sequence[str], rng: random.Random) -> Pattern:
    while True:  # About one shuffle in three has no host that sends to itself.
        partners = dict(zip(hosts, rng.sample(hosts, len(hosts)), strict=True))
        if all(source != destination for source, destination in partners.items()):
            return partners.__getitem__


def _bijection_between_pods(topology: Topology, rng: random.Random) -> Pattern:
    """Few random shuffles leave every pod. Start from a stride that does, and swap at random."""
    hosts = [host for pod in topology.pods for host in pod]
    largest = max(map(len, topology.pods))
    if 2 * largest > len(hosts):
        raise InputError(f"one pod of {topology.name} holds more than half of the hosts")
    pod = _pod_numbers(topology)
    partners = dict(zip(hosts, hosts[largest:] + hosts[:largest], strict=True))
    for _ in range(20 * len(hosts)):
        a, b = rng.choices(hosts, k=2)
        if pod[a] != pod[partners[b]] and pod[b] != pod[partners[a]]:
            partners[a], partners[b] = partners[b], partners[a]
    return partners.__getitem__


def _staggered(topology: Topology, same_tor: float, same_pod: float, rng: random.Random) -> Pattern:
    """Choose the host's own rack, its pod or another pod at random, and then a host there.

    If there is no host at that distance, try further away, and then closer.
    """
    if not (same_tor >= 0 and same_pod >= 0 and same_tor + same_pod <= 1 + 1e-9):
        raise InputError("P_TOR and P_POD are probabilities, and add up to 1 at most")
    pod_of = _pod_numbers(topology)
    racks: dict[str, list[str]] = {}
    for host in topology.hosts:
        racks.setdefault(topology.tor_of(host), []).append(host)

    def destination(source: str) -> str:
        rack, pod = racks[topology.tor_of(source)], topology.pods[pod_of[source]]
        scopes = [[source], rack, pod, topology.hosts]  # each holds the one before
        chance = rng.random()
        wanted = 1 if chance < same_tor else 2 if chance < same_tor + same_pod else 3
        scope = next(i for i in (*range(wanted, 4), 2, 1) if len(scopes[i]) > len(scopes[i - 1]))
        return _draw(scopes[scope], lambda host: host not in scopes[scope - 1], rng)

    return destination


def _pod_numbers(topology: Topology) -> dict[str, int]:
    return {host: number for number, pod in enumerate(topology.pods) for host in pod}


def _draw(hosts: Sequence[str], allowed: Callable[[str], bool], rng: random.Random) -> str:
    while not allowed(host := rng.choice(hosts)):
        pass
    return host

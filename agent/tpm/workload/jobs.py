"""What distributed training, storage and search send: jobs that go in steps.

Each kind of job yields who sends to whom in each step. A seed places the job on the hosts.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from tpm.errors import InputError
from tpm.topology import Topology
from tpm.units import parse_size
from tpm.workload.sizes import MAX_SIZE_BYTES
from tpm.workload.steps import JobStep

DEFAULT_SIZE_BYTES = 1_000_000
DEFAULT_STEPS = 10
REPLICAS = 3

Sends = Iterator[tuple[str, str, JobStep]]
"""Sources and destinations, in the order of their steps' numbers."""


def _ring(topology: Topology, steps: int, rng: random.Random) -> Sends:
    """In every step, each host sends to the next one in a ring."""
    ring = rng.sample(topology.hosts, len(topology.hosts))
    for number in range(steps):
        yield from _shifted(ring, 1, number)


def _all_to_all(topology: Topology, steps: int, rng: random.Random) -> Sends:
    """Each host sends to the next one, then to the one after that, and so on."""
    order = rng.sample(topology.hosts, len(topology.hosts))
    for number in range(steps):
        yield from _shifted(order, 1 + number % (len(order) - 1), number)


def _shifted(hosts: list[str], places: int, number: int) -> Sends:
    for source, destination in zip(hosts, hosts[places:] + hosts[:places], strict=True):
        yield source, destination, JobStep(0, number)


def _replication(topology: Topology, steps: int, rng: random.Random) -> Sends:
    """Each host is a job that writes blocks, each to three others, in as many racks as it can."""
    racks: dict[str, list[str]] = {}
    for host in topology.hosts:
        racks.setdefault(topology.tor_of(host), []).append(host)
    for number in range(steps):
        for job, writer in enumerate(topology.hosts):
            remote = [rack for tor, rack in racks.items() if tor != topology.tor_of(writer)]
            replicas = [rng.choice(rack) for rack in rng.sample(remote, min(REPLICAS, len(remote)))]
            if missing := REPLICAS - len(replicas):
                others = [host for host in topology.hosts if host not in (writer, *replicas)]
                replicas += rng.sample(others, missing)
            yield from ((writer, replica, JobStep(job, number)) for replica in replicas)


def _incast(topology: Topology, steps: int, rng: random.Random) -> Sends:
    """In every step, all other hosts answer the same one."""
    receiver = rng.choice(topology.hosts)
    for number in range(steps):
        yield from ((h, receiver, JobStep(0, number)) for h in topology.hosts if h != receiver)


class _Kind(NamedTuple):
    sends: Callable[[Topology, int, random.Random], Sends]
    default_steps: Callable[[int], int]
    """From the number of hosts."""
    transfers_per_host: int = 1
    """In each step, at most."""


_KINDS = {
    "ring": _Kind(_ring, lambda hosts: 2 * (hosts - 1)),  # reduce-scatter, then all-gather
    "all-to-all": _Kind(_all_to_all, lambda hosts: hosts - 1),
    "replication": _Kind(_replication, lambda hosts: DEFAULT_STEPS, REPLICAS),
    "incast": _Kind(_incast, lambda hosts: DEFAULT_STEPS),
}
JOBS = {kind: f"{kind}[:BYTES[,STEPS]]" for kind in _KINDS}


def is_job(traffic: str) -> bool:
    return traffic.partition(":")[0].lower() in JOBS


@dataclass(frozen=True)
class SteppedJob:
    kind: str
    size_bytes: int
    """Of each transfer."""
    steps: int

    @classmethod
    def parse(cls, traffic: str, topology: Topology) -> Self:
        name, _, arguments = traffic.partition(":")
        name, (size, _, count) = name.lower(), arguments.partition(",")
        kind, hosts = _KINDS[name], len(topology.hosts)
        if hosts <= kind.transfers_per_host:
            least = kind.transfers_per_host + 1
            raise InputError(f"{name} needs {least} hosts or more", topology.name)
        try:
            size_bytes = parse_size(size) if size else DEFAULT_SIZE_BYTES
            steps = int(count) if count else kind.default_steps(hosts)
        except (InputError, ValueError):
            size_bytes = steps = 0
        if not (1 <= size_bytes <= MAX_SIZE_BYTES and steps >= 1):
            raise InputError(f"write it as {JOBS[name]}, like {name}:1MB,10", traffic)
        return cls(name, round(size_bytes), steps)

    def sends(self, topology: Topology, rng: random.Random) -> Sends:
        return _KINDS[self.kind].sends(topology, self.steps, rng)

    def most_transfers(self, topology: Topology) -> int:
        return self.steps * len(topology.hosts) * _KINDS[self.kind].transfers_per_host

"""What is simulated: a workload on a network, and each of the schemes that are compared on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pydantic import ValidationError

from tpm.errors import InputError, unknown
from tpm.garbage import seldom_collecting
from tpm.schemes.base import Scheme, Settings
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.paths import DiscoveredPaths, PathSource, TopologyPaths
from tpm.schemes.registry import (
    SCHEMES,
    SchemeChoice,
    check_runs_without_topology,
    check_scheme,
    create_scheme,
    scheme_type,
)
from tpm.sim.bound import BEST_PLACEMENT, best_placement, check_bound
from tpm.sim.changes import LinkChange
from tpm.sim.clock import Delays
from tpm.sim.hedera import Annealing, FirstFit, Hedera
from tpm.sim.letflow import LetFlow
from tpm.sim.progress import report_time
from tpm.sim.routed import Routed
from tpm.sim.simulation import Simulation
from tpm.sim.trees import check_reports
from tpm.topology import Topology, fattree
from tpm.workload import NON_BLOCKING, Run, Workload

CENTRAL: dict[str, type[Hedera | LetFlow]] = {
    "hedera-gff": FirstFit,
    "hedera-sa": Annealing,
    "letflow": LetFlow,
}
"""The baselines that move flows from outside the hosts."""

_ONLY_IN_THE_LAB = ("linux-ecmp", "mptcp", "reroute", "dfsm", "single")

MAX_HOSTS = 30_000
MAX_SEARCHED = 15_000_000
"""Hosts times nodes: but on a fat-tree, each host keeps a search of the whole graph."""
MAX_TICKS = 100_000_000


@dataclass(frozen=True)
class Contender:
    """One row of the results: the hosts' scheme, and any central scheduler above it."""

    label: str
    scheme: str
    settings: Settings
    central: tuple[type[Hedera | LetFlow], Any] | None = None

    @classmethod
    def parse(
        cls,
        text: str,
        lab_rate_bps: int | None = None,
        links_fail: bool = False,
        routed_rate_bps: int | None = None,
    ) -> Self:
        """With a rate, timers and thresholds are those that the lab would use on such links.
        On a routed fabric they follow from `routed_rate_bps` instead, as they do in the agent.

        Looking for failures takes most of a run's time, so it is done only if it can find any, or
        is asked for by name.
        """
        name, *items = (part.strip() for part in text.split(":"))
        if name in SCHEMES:
            choice = SchemeChoice.parse(text)
            settings = choice.settings(lab_rate_bps)
            if routed_rate_bps:
                scheme = scheme_type(name)
                settings = choice.fill(
                    scheme.settings_type, scheme.defaults_for_rate(routed_rate_bps)
                )
            if isinstance(settings, GuardedSettings) and "find_failures" not in choice.overrides:
                settings = settings.model_copy(update={"find_failures": links_fail})
            return cls(str(choice), name, settings)
        hashing = cls.parse("ecmp").settings
        if text in (NON_BLOCKING, BEST_PLACEMENT):
            return cls(text, "ecmp", cls.parse("ecmp:period_s=1e6:max_paths=1").settings)
        if name in _ONLY_IN_THE_LAB:
            raise InputError(f"{name} is not simulated; measure it with tpmctl bench")
        if name not in CENTRAL:
            raise InputError(
                unknown("scheme", name, [*SCHEMES, *CENTRAL, NON_BLOCKING, BEST_PLACEMENT])
            )
        try:
            central = CENTRAL[name].settings_type.model_validate(
                dict(i.partition("=")[::2] for i in items)
            )
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(": ".join(map(str, [text, *first["loc"], first["msg"]]))) from None
        return cls(text, "ecmp", hashing, (CENTRAL[name], central))

    @property
    def is_agents(self) -> bool:
        """Whether it is a scheme that the agent can run, and not a yardstick."""
        return self.central is None and self.label not in (NON_BLOCKING, BEST_PLACEMENT)

    def create(self, sources: Sequence[PathSource], seed: int) -> list[Scheme[Any]]:
        return [create_scheme(self.scheme, source, self.settings, seed) for source in sources]


@dataclass(frozen=True)
class Experiment:
    workload: Workload
    changes: Sequence[LinkChange] = ()
    delays: Delays = field(default_factory=Delays)
    routed: Routed | None = None

    def check(self, contender: Contender) -> None:
        """Refuse what cannot run, or would not end in a day's work."""
        topology = self.workload.topology
        hosts = len(topology.hosts)
        if hosts > MAX_HOSTS:
            raise InputError(f"{hosts:,} hosts, and the limit is {MAX_HOSTS:,}", topology.name)
        nodes = hosts + len(topology.switches)
        if hosts * nodes > MAX_SEARCHED and not fattree.arity(topology):
            cause = f"{hosts:,} hosts times {nodes:,} nodes is past the limit of {MAX_SEARCHED:,}"
            raise InputError(f"{cause}, which only fat-trees are spared", topology.name)
        self.workload.check_size()
        ticks = hosts * self.workload.duration_s / contender.settings.period_s
        if ticks > MAX_TICKS:
            raise InputError(
                f"{contender.label} would be ticked {ticks:,.0f} times, and the limit is "
                f"{MAX_TICKS:,}; lower --duration"
            )
        check_reports(contender.label, contender.settings, hosts, self.workload.duration_s)
        if contender.label == BEST_PLACEMENT:
            if self.changes:
                raise InputError(f"{BEST_PLACEMENT} takes no link that changes during the run")
            check_bound(topology, self.workload.transfers(0))
        if self.routed:
            self._check_routed(contender)
        for change in self.changes:
            if change.at_s >= self.workload.duration_s:
                link = f"{change.link.a},{change.link.b}"
                raise InputError(f"the link {link} changes at {change.at_s:g} s; raise --duration")
        check_scheme(contender.scheme, topology, contender.settings)

    def _check_routed(self, contender: Contender) -> None:
        if contender.central:
            raise InputError(f"{contender.label} programs switches, so leave out --fabric routed")
        check_runs_without_topology(contender.scheme)
        if not all(change.alive for change in self.changes):
            raise InputError("routing protocols are not simulated, so no routed link can go down")

    @seldom_collecting()
    def run(
        self, contender: Contender, seed: int, report: Callable[[float], None] | None = None
    ) -> Run:
        topology, changes = self.workload.topology, self.changes
        if contender.label == BEST_PLACEMENT:
            return best_placement(topology, self.workload.transfers(seed), seed)
        if contender.label == NON_BLOCKING:
            topology, changes = _unblocked(topology), ()
        routed = self.routed if contender.is_agents else None
        sources = [_source(topology, host, routed) for host in topology.hosts]
        simulation = Simulation(
            topology, contender.create(sources, seed), self.delays, seed, routed
        )
        for change in changes:
            simulation.schedule(change)
        if contender.central:
            scheduler, settings = contender.central
            scheduler(simulation, settings, seed)
        if report:
            report_time(simulation.clock, self.workload.duration_s, report)
        transfers = self.workload.transfers(seed)
        run = simulation.run(contender.label, transfers, self.workload.duration_s)
        return replace(run, link_loads={}) if contender.label == NON_BLOCKING else run


def _source(topology: Topology, host: str, routed: Routed | None) -> PathSource:
    known = TopologyPaths(topology, host)
    return DiscoveredPaths(host, known.uplinks_bps) if routed else known


def _unblocked(topology: Topology) -> Topology:
    """The same hosts and their links, with nothing between them that could be full."""
    access = {link for link in topology.links if any(map(topology.is_host, (link.a, link.b)))}
    ample_bps = 2 * sum(link.rate_bps or 0 for link in access)
    links = (k if k in access else replace(k, rate_bps=ample_bps) for k in topology.links)
    return replace(topology, links=tuple(links))

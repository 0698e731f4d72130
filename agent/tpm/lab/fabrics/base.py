"""A fabric is one way of making a lab's switches; `--fabric` and the scheme together pick it."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from tpm.edge.daemon.config import check_cabling
from tpm.errors import InputError, unknown
from tpm.lab.lab import Lab
from tpm.lab.plan import LabPlan, RoutedOptions
from tpm.schemes.base import Settings
from tpm.schemes.registry import SCHEMES, SchemeChoice, check_scheme, scheme_type
from tpm.topology import Port, Topology
from tpm.units import format_rate
from tpm.wire.format import OVERHEAD_BYTES, require_addressable
from tpm.workload import NON_BLOCKING

FABRICS = {
    "kernel": [
        "tpm.lab.fabrics.kernel:KernelFabric",
        "tpm.lab.fabrics.learning:KernelLearningFabric",
        "tpm.lab.fabrics.mptcp:LinuxRouters",
    ],
    "ovs": [
        "tpm.lab.fabrics.learning:OvsLearningFabric",
        "tpm.lab.fabrics.openflow:ControlledFabric",
    ],
    "bmv2": ["tpm.lab.fabrics.bmv2:Bmv2Fabric"],
    "routed": ["tpm.lab.fabrics.routed:RoutedFabric"],
}
DEFAULT_FABRIC = "kernel"

MAX_HOSTS = 250
MIN_RATE_BPS, MAX_RATE_BPS = 10**4, 10**12
MIN_TENANT_MTU, MAX_MTU = 576, 9216


class Baseline(NamedTuple):
    """The non-blocking switch that a benchmark compares with: its label, and how it is built."""

    label: str = NON_BLOCKING
    fabric: str = "kernel"
    scheme: str = "ecmp"
    routed: RoutedOptions | None = None


class Fabric(ABC):
    """Its class methods check and complete a plan, and an instance runs one lab's switches."""

    default_rate_bps: ClassVar[int] = 10_000_000
    default_mtu: ClassVar[int] = 1500
    """With this rate and MTU, a small machine measures the network and not its own CPU."""
    default_options: ClassVar[RoutedOptions | None] = None
    """None if the fabric takes no such options."""
    hypervisors: ClassVar[bool] = True
    encapsulations: ClassVar[tuple[str, ...]] = ()
    """The ways of carrying a path that its switches understand."""
    socket_protocol = 0
    """The protocol of a benchmark's sockets; 0 is plain TCP."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab

    @classmethod
    def schemes(cls) -> Collection[str]:
        return [name for name in SCHEMES if scheme_type(name).encapsulation in cls.encapsulations]

    @classmethod
    def runs_agents(cls, scheme: str) -> bool:
        return cls.hypervisors

    @classmethod
    def overhead_bytes(cls, options: RoutedOptions | None) -> int:
        """How far the tenants' MTU lies below the fabric's."""
        return OVERHEAD_BYTES if cls.hypervisors else 0

    @classmethod
    def check_cabling(cls, topology: Topology, host: str, scheme: str) -> None:
        if cls.hypervisors:
            check_cabling(topology, host, scheme)
        elif len(topology.peers(host)) > 1:
            raise InputError(f"{host} has several links, and {scheme} can use only one")

    @classmethod
    def adapt(cls, topology: Topology) -> Topology:
        """Add what the fabric needs and a file may lack."""
        return topology

    @classmethod
    def check(cls, plan: LabPlan) -> None:
        """Raise `InputError` or `SetupError` if the lab could not be built."""
        require_addressable(plan.topology)
        settings = plan.scheme.settings(plan.host_rate_bps)
        check_scheme(plan.scheme.name, plan.topology, settings)

    @classmethod
    def baseline(cls, plan: LabPlan) -> Baseline:
        return Baseline()

    @classmethod
    def scaled_settings(cls, plan: LabPlan) -> dict[str, Any]:
        """What replaces the scheme's defaults, because a lab's links are slow."""
        if not (plan.hypervisors and plan.host_rate_bps):
            return {}
        return plan.scheme.scaled(plan.host_rate_bps)

    def switch_namespaces(self) -> dict[str, str]:
        """The switches that need a namespace of their own, and its name."""
        return {}

    @abstractmethod
    def start(self) -> None:
        """Start switching. Links are cabled and shaped, and no agent runs yet.

        Daemons started by `lab.daemon` end with the lab, and `lab.memo` is saved afterwards.
        """

    def agent_settings(self, host: str) -> dict[str, Any]:
        """The table of the scheme in a host's configuration; asked for after `start`."""
        plan = self.lab.plan
        model = scheme_type(plan.scheme.name).settings_type
        settings: Settings = plan.scheme.fill(model, self.scaled_settings(plan))
        return settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def environment(self) -> dict[str, str]:
        """Variables for the commands that `lab exec` runs."""
        return {}

    def set_rate(self, port: Port, rate_bps: int) -> None:  # noqa: B027
        """Tell a switch that the lab has changed a port's rate."""

    def carrier_changed(self) -> None:  # noqa: B027
        """Follow `lab.down_links`, where the switches do not do so by themselves."""

    def counters(self) -> dict[str, int]:
        """A controller's counts so far, as agents have them: `moves` and `signalling_bytes`."""
        return {}

    def notes(self) -> list[str]:
        """What a reader of a benchmark's figures must know."""
        return []


def fabric_type(fabric: str, scheme: str) -> type[Fabric]:
    if fabric not in FABRICS:
        raise InputError(unknown("fabric", fabric, FABRICS))
    if found := _kinds(fabric).get(scheme):
        return found
    if others := [other for other in FABRICS if scheme in _kinds(other)]:
        advice = " or ".join(f"--fabric {other}" for other in others)
        raise InputError(f"{scheme} does not run on the {fabric} fabric; use {advice}")
    raise InputError(unknown("scheme", scheme, sorted(_kinds(fabric))))


def fabric_of(lab: Lab) -> Fabric:
    return fabric_type(lab.plan.fabric, lab.plan.scheme.name)(lab)


def make_plan(
    topology: Topology,
    scheme: str,
    fabric: str = DEFAULT_FABRIC,
    rate_bps: int | None = None,
    mtu: int | None = None,
    seed: int = 0,
    demands: Path | None = None,
    routed: RoutedOptions | None = None,
) -> LabPlan:
    """Check a lab's options, and fill in the fabric's defaults."""
    choice = SchemeChoice.split(scheme)
    kind = fabric_type(fabric, choice.name)
    topology = kind.adapt(topology).with_default_rate(rate_bps or kind.default_rate_bps)
    mtu = kind.default_mtu if mtu is None else mtu
    if routed and not kind.default_options:
        raise InputError(
            "the options for the overlay, routing, broker and agents need --fabric routed"
        )
    routed = routed or kind.default_options
    overhead_bytes = kind.overhead_bytes(routed)
    if not MIN_TENANT_MTU + overhead_bytes <= mtu <= MAX_MTU:
        least = MIN_TENANT_MTU + overhead_bytes
        raise InputError(f"the MTU {mtu} is out of range; give --mtu between {least} and {MAX_MTU}")
    _check_graph(topology, choice.name, kind)
    agent_hosts = routed.agent_hosts(topology) if routed else topology.hosts
    plan = LabPlan(
        topology,
        choice,
        fabric,
        mtu,
        tenant_mtu=mtu - overhead_bytes,
        hypervisors=kind.hypervisors,
        agent_hosts=agent_hosts if kind.runs_agents(choice.name) else (),
        seed=seed,
        demands=demands and demands.resolve(),
        routed=routed,
    )
    kind.check(plan)
    return plan


def check_rate(rate_bps: int) -> None:
    if not MIN_RATE_BPS <= rate_bps <= MAX_RATE_BPS:
        limits = f"{format_rate(MIN_RATE_BPS)} to {format_rate(MAX_RATE_BPS)}"
        raise InputError(f"a lab shapes links to {limits}, not to {format_rate(rate_bps)}")


def _check_graph(topology: Topology, scheme: str, kind: type[Fabric]) -> None:
    topology.require_connected()
    if len(topology.hosts) > MAX_HOSTS:
        cause = f"{len(topology.hosts)} hosts are more than a lab's {MAX_HOSTS}; use `tpmctl sim`"
        raise InputError(cause, topology.name)
    for host in topology.hosts:
        kind.check_cabling(topology, host, scheme)
    for link in topology.links:
        check_rate(link.rate_bps or 0)


def _kinds(fabric: str) -> dict[str, type[Fabric]]:
    kinds: list[type[Fabric]] = [pkgutil.resolve_name(name) for name in FABRICS[fabric]]
    return {scheme: kind for kind in reversed(kinds) for scheme in kind.schemes()}

"""What a lab is to be, checked before any of it is built."""

from dataclasses import dataclass
from pathlib import Path

from tpm.errors import InputError, unknown
from tpm.schemes.registry import SchemeChoice
from tpm.topology import Topology

_JUMBO_MTU = 4000
_CHOICES = {"overlay": ("vxlan", "ovn"), "underlay": ("ipv4", "ipv6"), "routing": ("static", "bgp")}


@dataclass(frozen=True)
class RoutedOptions:
    """The choices that only the routed fabric has."""

    overlay: str = "vxlan"
    underlay: str = "ipv4"
    routing: str = "static"
    """Under bgp, the links between routers are unnumbered."""
    checksums: bool = True
    """Whether tunnel packets carry an outer UDP checksum."""
    broker: bool = True
    agents: str = "all"
    """The hosts that run an agent: all, half, none, or names with commas between them."""

    def __post_init__(self) -> None:
        for option, known in _CHOICES.items():
            if (value := getattr(self, option)) not in known:
                raise InputError(unknown(option, value, known))

    def agent_hosts(self, topology: Topology) -> tuple[str, ...]:
        """Half is every second host, so that racks have both kinds."""
        hosts = topology.hosts
        shares = {"all": hosts, "half": hosts[::2], "none": ()}
        if self.agents in shares:
            return shares[self.agents]
        names = [name.strip() for name in self.agents.split(",")]
        for name in names:
            if name not in hosts:
                raise InputError(unknown("host", name, [*hosts, *shares]), "--agents")
        return tuple(host for host in hosts if host in names)


@dataclass(frozen=True)
class LabPlan:
    """A lab's options with their defaults filled in. `make_plan` makes and checks one."""

    topology: Topology
    scheme: SchemeChoice
    fabric: str
    mtu: int
    """The MTU of the links."""
    tenant_mtu: int
    hypervisors: bool
    """Without them, each tenant is cabled straight to its ToR."""
    agent_hosts: tuple[str, ...]
    """The hosts whose agents start with the lab."""
    seed: int = 0
    demands: Path | None = None
    """A file of traffic demands, for a controller that plans its routes from them."""
    routed: RoutedOptions | None = None

    @property
    def frame_bytes(self) -> int:
        return self.mtu + 14

    @property
    def queue_bytes(self) -> int:
        """What each link's queue holds."""
        return self.frame_bytes * (50 if self.mtu < _JUMBO_MTU else 30)

    @property
    def host_rate_bps(self) -> int | None:
        """The rate of the slowest host's link, to which schemes scale their timers."""
        links = (self.topology.link_at(self.topology.attachment(h)) for h in self.topology.hosts)
        return min((link.rate_bps for link in links if link.rate_bps), default=None)

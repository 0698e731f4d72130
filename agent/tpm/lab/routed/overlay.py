"""An overlay joins a routed lab's tenants by tunnels, and knows nothing of the agent."""

from abc import ABC, abstractmethod
from typing import ClassVar

from tpm.lab.lab import Lab
from tpm.lab.routed.addresses import Addresses
from tpm.topology import Port


class Overlay(ABC):
    header_bytes: ClassVar[int]
    """What a tunnel adds to a tenant's packet, besides the outer IP header."""
    max_uplinks: ClassVar[int] = 2
    programs: ClassVar[dict[str, str]] = {}
    """Those that it needs, with their Debian packages."""

    def __init__(self, lab: Lab) -> None:
        assert lab.plan.routed
        self.lab = lab
        self.options = lab.plan.routed
        self.addresses = Addresses(lab.plan)

    def prepare(self) -> None:  # noqa: B027
        """Make the `underlay_devices`."""

    def underlay_devices(self, host: str) -> dict[Port, str]:
        """The device that is to hold the address of each of a host's ports."""
        ports = (Port(host, number) for number in self.lab.topology.peers(host))
        return {port: self.lab.interface(port).name for port in ports}

    def environment(self) -> dict[str, str]:
        """The variables that point the overlay's own tools at the lab's daemons."""
        return {}

    @abstractmethod
    def start(self) -> None:
        """Join the tenants. Hosts have their underlay addresses and routes by now."""

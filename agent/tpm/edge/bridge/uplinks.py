"""An uplink as OpenFlow sees it: one port, or the members of an OVS bond.

OpenFlow has no port for a bond, and OVS applies a bond's logic only under its NORMAL action. So the
rules here pick the member. They go by the liveness that OVS works out from carrier and LACP, so a
bond fails over without the agent. A Linux bond is a single port, and needs none of this.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from tpm.edge.bridge.pipeline import LIVE_MEMBER, MEMBER_CHECKED, Stage
from tpm.ovs.actions import bundle, load, output, resubmit
from tpm.ovs.rules import Rule, rule

UPLINK_PRIORITY = 100
"""CLASSIFY drops the uplink's frames at this priority. An encapsulation's rules are above it."""
_BOND_PRIORITY = 200


@dataclass(frozen=True)
class Uplink:
    """A port of the bridge that is cabled to a ToR."""

    ports: tuple[int, ...] = ()
    """The numbers of the interfaces that `ovs-vswitchd` has opened; a bond's active one first."""
    plugged: bool = False
    """Whether one of them has a carrier."""
    aggregated: bool = False
    """Whether LACP has made them one link. Otherwise the switch sees separate ports, floods to
    each, and learns addresses on one at a time; then only the first live member is used."""

    @property
    def send(self) -> bytes:
        """The action that sends a frame; none while the uplink is not open."""
        if len(self.ports) > 1:
            return bundle(self.ports, hashed=self.aggregated)
        return b"".join(map(output, self.ports))

    def on_arrival(self, rank: int, *actions: bytes, **fields: object) -> Iterator[Rule]:
        """CLASSIFY's rules for frames that arrive by it. The highest rank that matches wins."""
        for port in self.ports:
            yield rule(Stage.CLASSIFY, UPLINK_PRIORITY + rank, *actions, in_port=port, **fields)

    def rules(self) -> Iterator[Rule]:
        """Drop what no encapsulation takes, and what comes by a member that is not in use."""
        yield from self.on_arrival(0)
        for port in self.ports if len(self.ports) > 1 else ():
            members = (port,) if self.aggregated else self.ports
            check = bundle(members, into=LIVE_MEMBER), resubmit(Stage.BOND)
            unchecked = MEMBER_CHECKED.holding(0)
            yield rule(Stage.CLASSIFY, _BOND_PRIORITY, *check, in_port=port, **unchecked)
            accept = load(MEMBER_CHECKED, 1), resubmit(Stage.CLASSIFY)
            yield rule(Stage.BOND, 1, *accept, in_port=port, **LIVE_MEMBER.holding(port))

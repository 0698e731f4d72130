"""Carrying a path as DARD's pair of hierarchical addresses, which stand in the route's place.

A pair can only name a path that climbs and then descends. Broadcasts, and the detours that are left
when every shortest path has failed, travel by port address.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

from tpm.edge.bridge.encapsulations.port_address import PORTS_LEFT, ROUTE, PortAddress
from tpm.edge.bridge.new_flows import set_label
from tpm.edge.bridge.pipeline import HOST_PORT, LOCATOR, Stage
from tpm.edge.bridge.ports import Ports
from tpm.edge.daemon.config import BridgeConfig
from tpm.ovs.actions import Bits, move
from tpm.ovs.rules import Rule, rule
from tpm.schemes.base import Scheme
from tpm.topology import Path
from tpm.topology.addressing import AddressPair, addressing_of
from tpm.wire.format import ADDRESS_BITS, Kind, pack_addresses


class AddressPairs(PortAddress):
    """A route has at least one port left, so a label with none holds a pair."""

    unicast_kinds: ClassVar[tuple[Kind, ...]] = (Kind.UNICAST, Kind.ADDRESSED)

    def __init__(self, config: BridgeConfig, scheme: Scheme[Any]) -> None:
        super().__init__(config, scheme)
        self._addressing = addressing_of(self.topology)
        start, width = self._addressing.host_field
        self._host_field = Bits(ROUTE.field, ROUTE.start + start, width)

    def label(self, path: Path, host_port: int) -> int:
        pair = self._addressing.pair(path)
        if pair is None:
            return super().label(path, host_port)
        return ROUTE.put(pack_addresses(*pair)) | self._host_field.put(host_port)

    def path(self, label: int, destination: str) -> Path | None:
        if PORTS_LEFT.get(label):
            return super().path(label, destination)
        path = self._addressing.path(AddressPair(*divmod(ROUTE.get(label), 1 << ADDRESS_BITS)))
        if path is None or (path.nodes[0], path.end) != (self.host, destination):
            return None
        return path.prefix(len(path.ports) - 1)

    def choose(self, path: Path) -> bytes:
        label = self.label(path, 0)
        if PORTS_LEFT.get(label):
            return super().choose(path)
        host_port = HOST_PORT._replace(width=self._host_field.width)
        return set_label(label) + move(host_port, self._host_field)

    def rules(self, ports: Ports) -> Iterator[Rule]:
        yield from super().rules(ports)
        wrap = self._wrap(Kind.ADDRESSED, self.locator, LOCATOR)
        yield rule(Stage.SEND, 1, wrap, ports.uplinks[0].send, **PORTS_LEFT.holding(0))

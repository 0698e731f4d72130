"""Carrying a path as a port address in an NSH header; docs/wire-format.md draws it.

OVS's kernel datapath cannot rewrite an NSH header, so every field is set while it is being pushed.

A host with two uplinks sends by whichever a flow's path begins with. It receives a tenant's traffic
by the one whose locator it gives as that tenant's outer source, which the lowest bit of the
tenant's address picks. So other hosts never see a tenant flap between two places.
"""

import random
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.learning import forget_destination, learn_remote
from tpm.edge.bridge.new_flows import set_label
from tpm.edge.bridge.pipeline import (
    ADDRESSED,
    HOST_PORT,
    LABEL,
    LOCATOR,
    SENDER,
    VLAN,
    Stage,
)
from tpm.edge.bridge.ports import Ports
from tpm.edge.bridge.uplinks import Uplink
from tpm.ovs import actions
from tpm.ovs.actions import Bits, clone, decap, encap, load, move, resubmit, set_field
from tpm.ovs.rules import Rule, rule
from tpm.topology import Path
from tpm.topology.broadcast import broadcast_paths
from tpm.wire import format as wire
from tpm.wire.format import Kind, Locator

ROUTE = Bits(LABEL.field, 32, 96)
PORTS_LEFT = Bits(LABEL.field, 24, 8)
UPLINK = Bits(LABEL.field, 18, 1)

_WIRE_VLAN = Bits("nsh_c4", 0, 12)
_LABEL_TO_WIRE = {
    **{Bits(LABEL.field, 128 - 32 * word, 32): Bits(f"nsh_c{word}", 0, 32) for word in (1, 2, 3)},
    PORTS_LEFT: Bits("nsh_si", 0, 8),
    VLAN: _WIRE_VLAN,
}
_OUTER_SOURCE, _OUTER_DESTINATION = Bits("eth_src", 0, 24), Bits("eth_dst", 0, 24)
_NSH_OF_ETHERNET = {"eth_type": wire.DATA_ETHERTYPE, "vlan_vid": 0, "nsh_mdtype": 1, "nsh_np": 3}


class PortAddress(Encapsulation):
    """Writes the port by which a frame is to leave each switch into the frame."""

    overhead_bytes = wire.OVERHEAD_BYTES
    channels: ClassVar[tuple[str, ...]] = (
        "tpm.edge.channels.probes:Probes",
        "tpm.edge.channels.probes:Queries",
        "tpm.edge.channels.notifications:Notifications",
    )
    unicast_kinds: ClassVar[tuple[Kind, ...]] = (Kind.UNICAST,)

    def label(self, path: Path, host_port: int) -> int:
        return _route_label([*path.ports, host_port])

    def path(self, label: int, destination: str) -> Path | None:
        route = ROUTE.get(label).to_bytes(wire.ROUTE_PORTS)[: PORTS_LEFT.get(label)]
        try:
            path = Path.follow(self.topology, self.host, [UPLINK.get(label), *route])
        except KeyError:
            return None
        return path.prefix(len(route)) if route and path.end == destination else None

    def locate(self, address: bytes, vlan: int) -> Locator | None:
        return Locator.unpack(int.from_bytes(address))

    def choose(self, path: Path) -> bytes:
        """One group serves all hosts of a ToR, as OVS copies in the last port from the locator."""
        last_port = Bits(LABEL.field, LABEL.width - 8 * len(path.ports), 8)
        return super().choose(path) + move(HOST_PORT, last_port)

    def rules(self, ports: Ports) -> Iterator[Rule]:
        uplinks = ports.uplinks
        locators = [Locator.of(self.topology, self.host, n) for n in range(len(uplinks))]
        for number, uplink in enumerate(uplinks):
            yield from self._receiving(uplink, number, locators)
        yield from self._arriving()
        for number, uplink in enumerate(uplinks):
            yield from self._sending(uplink, number, locators)
        yield self._broadcasting()

    def _receiving(
        self, uplink: Uplink, number: int, locators: Sequence[Locator]
    ) -> Iterator[Rule]:
        unwrap = move(_WIRE_VLAN, VLAN) + move(_OUTER_SOURCE, SENDER) + decap() + decap()
        arrive, here = unwrap + resubmit(Stage.ARRIVE), locators[number].mac

        def accept(kind: Kind, destination: str, then: bytes) -> Iterator[Rule]:
            path = wire.service_path(kind)
            return uplink.on_arrival(1, then, eth_dst=destination, nsh_spi=path, **_NSH_OF_ETHERNET)

        # A flood comes down to its sender too, and by every uplink.
        for locator in locators:
            yield from uplink.on_arrival(2, eth_type=wire.DATA_ETHERTYPE, eth_src=locator.mac)
        if number == self.live_uplinks()[0]:
            yield from accept(Kind.BROADCAST, wire.BROADCAST_MAC, arrive)
        for kind in self.unicast_kinds:
            yield from accept(kind, here, load(ADDRESSED, 1) + arrive)
        yield from accept(Kind.BOUNCE, here, unwrap + resubmit(Stage.FORGET))
        yield from uplink.on_arrival(1, actions.to_controller(), eth_type=wire.SIGNAL_ETHERTYPE)

    def _arriving(self) -> Iterator[Rule]:
        limits = self.config.file.tenants
        look_up = resubmit(Stage.LOCATIONS) + resubmit(Stage.INBOUND)
        yield rule(Stage.ARRIVE, 0, learn_remote(), look_up)

        # A frame for a tenant that is not here is bounced, and its sender then floods until the
        # tenant answers. That finds even a tenant that moved without a word. The bounce travels as
        # a broadcast does, which needs no pin, and leaves by the port that it came in by.
        bounce = resubmit(Stage.FLOOD), set_field(in_port_nxm=0), resubmit(Stage.BROADCAST)
        yield rule(Stage.INBOUND, 1, *bounce, **ADDRESSED.holding(1))
        yield rule(Stage.FORGET, 0, forget_destination(limits))

    def _sending(self, uplink: Uplink, number: int, locators: Sequence[Locator]) -> Iterator[Rule]:
        def send(kind: Kind, source: Locator, destination: Bits | None) -> bytes:
            return self._wrap(kind, source, destination) + uplink.send

        live = self.live_uplinks()
        for parity, source in enumerate(locators[each] for each in live):
            frames: dict[str, Any] = dict(UPLINK.holding(number))
            if len(live) > 1:
                frames["eth_src"] = f"00:00:00:00:00:0{parity}", "00:00:00:00:00:01"
            bounce, flood = send(Kind.BOUNCE, source, SENDER), send(Kind.BROADCAST, source, None)
            yield rule(Stage.SEND, 0, send(Kind.UNICAST, source, LOCATOR), **frames)
            yield rule(Stage.COPY, 1, clone(bounce), **frames, **ADDRESSED.holding(1))
            yield rule(Stage.COPY, 0, clone(flood), **frames)

    def _broadcasting(self) -> Rule:
        # Seeded by the host's name: hosts spread over the cores, and a restart changes no rule.
        paths = broadcast_paths(
            self.topology, self.host, random.Random(self.host), self.scheme.avoided
        )
        copies = (
            set_label(_route_label([*path.ports, wire.FLOOD_PORT])) + resubmit(Stage.COPY)
            for path in paths
            if len(path.ports) <= wire.ROUTE_PORTS
        )
        return rule(Stage.BROADCAST, 0, *copies)

    def _wrap(self, kind: Kind, source: Locator, destination: Bits | None) -> bytes:
        """Push both headers, for the host whose locator is in `destination`, or for all."""
        if destination is None:
            address = set_field(eth_dst=wire.BROADCAST_MAC)
        else:
            address = set_field(eth_dst=Locator(0, 0).mac) + move(destination, _OUTER_DESTINATION)
        return b"".join(
            [
                encap(actions.NSH),
                set_field(nsh_spi=wire.service_path(kind)),
                *(move(source, target) for source, target in _LABEL_TO_WIRE.items()),
                encap(actions.ETHERNET),
                set_field(eth_src=source.mac),
                address,
            ]
        )


def _route_label(port_address: Sequence[int]) -> int:
    uplink, *route = port_address
    return UPLINK.put(uplink) | ROUTE.put(wire.pack_route(route)) | PORTS_LEFT.put(len(route))

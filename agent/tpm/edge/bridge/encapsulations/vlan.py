"""Carrying a path as its tree's 802.1Q tag, with the tenant's own tag inside if it has one.

A tag does not say which host sent a frame, so tenants are located by announcements. An address
that nobody has announced is reached over one tree, as on any Ethernet: that serves the hosts that
run no agent, and those whose agent has died.

Each network has a way for floods and for addresses that nobody has announced:

    the untagged network    untagged, on the plan's untagged tree
    a site VLAN             with its own tag alone, as the site's routers expect
    any other VLAN          inside a tree's tag
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.learning import learn_remote, learnt_address
from tpm.edge.bridge.new_flows import set_label
from tpm.edge.bridge.pipeline import (
    ETH_DST,
    ETH_SRC,
    LABEL,
    LINK_LOCAL,
    LOCATOR,
    ON_TREE,
    PLACE,
    REMOTE,
    SENDER,
    SIDE,
    TAG_ETHERTYPES,
    VLAN,
    Stage,
    pop_outer_tag,
)
from tpm.edge.bridge.ports import TRUNKS, VLAN_LIMIT, Bridge, Ports
from tpm.edge.bridge.uplinks import UPLINK_PRIORITY, Uplink
from tpm.edge.channels.base import Channel, Services
from tpm.edge.channels.trees.announcer import Announcer
from tpm.edge.channels.trees.double_tags import DoubleTagCheck
from tpm.edge.daemon.config import BridgeConfig
from tpm.errors import InputError
from tpm.ovs.actions import (
    Bits,
    learn,
    load,
    move,
    output,
    pop_vlan,
    push_vlan,
    resubmit,
    set_field,
    to_controller,
)
from tpm.ovs.codec import find_set_register, ofp
from tpm.ovs.dumps import dump_rules
from tpm.ovs.monitor import TableChange
from tpm.ovs.openflow import OpenFlowConnection
from tpm.ovs.ovsdb import Transaction
from tpm.ovs.rules import LEARNT, Rule, rule
from tpm.schemes.base import Scheme
from tpm.schemes.host.tpm import Stp
from tpm.schemes.host.tpm.routes import TreePath
from tpm.schemes.trees.plan import UNTAGGED
from tpm.topology import Path
from tpm.wire.format import SIGNAL_ETHERTYPE, Locator
from tpm.wire.trees import TAG_BYTES, Prefix

TREE = Bits(LABEL.field, 32, 12)
UNANNOUNCED = 3
"""The `SIDE` of an address that is known only from its frames outside the trees."""

_OUTER_TAG = Bits("vlan_tci", 0, 12)
_ANNOUNCER = Bits("eth_dst", 0, 24)
_TAGGED = {"vlan_vid": (ofp.OFPVID_PRESENT, ofp.OFPVID_PRESENT)}
_UNTAGGED = {"vlan_vid": ofp.OFPVID_NONE}


class VlanTrees(Encapsulation):
    """Puts each flow on one of the plan's trees, over ordinary learning switches."""

    # Ethernet allows for one tag beyond the MTU, so only a tenant's own takes room.
    overhead_bytes = TAG_BYTES
    allows_tso = serves_bonds = serves_site_vlans = True
    channels = (
        "tpm.edge.channels.trees.echoes:Echoes",
        "tpm.edge.channels.trees.broker:UsageSharing",
    )
    watched = (Stage.LOCATIONS,)
    scheme: Stp[Any]

    def __init__(self, config: BridgeConfig, scheme: Scheme[Any]) -> None:
        super().__init__(config, scheme)
        self._locators: dict[tuple[bytes, int], Locator] = {}
        self._site_vlans = sorted(set(config.file.tenants.site_vlans))
        if taken := set(self._site_vlans).intersection(self.scheme.plan.vlans):
            raise InputError(
                f"VLAN {min(taken)} is in tenants.site_vlans and is also a tree; "
                "make a plan without it, with `tpmctl trees --vlans`"
            )

    def create_channels(self, services: Services, outdated: Callable[[], None]) -> list[Channel]:
        def open_trees_changed() -> None:
            self._announcer.announce_tagged_on(self._tag_check.open_trees)
            outdated()

        self._announcer = Announcer(services)
        self._tag_check = DoubleTagCheck(services, self.scheme.plan.vlans, open_trees_changed)
        return [self._tag_check, self._announcer, *super().create_channels(services, outdated)]

    async def prepare(self, bridge: Bridge) -> None:
        await bridge.database.transact(partial(self._configure, bridge))

    async def take_over(self, connection: OpenFlowConnection) -> None:
        """Check the trees under the old rules, so that tagged tenants never meet closed ones."""
        self._locators.clear()  # OVS is about to list them
        if not self._tag_check.open_trees and await dump_rules(connection, Stage.SEND):
            await self._tag_check.check_all()

    def installed(self, ports: Ports) -> None:
        self._tag_check.follow_tenants(any(tenant.vlan for tenant in ports.tenants))

    def failed_over(self) -> None:
        self._announcer.announce_new_port()

    def notice(self, change: TableChange) -> None:
        """A tag does not say which host a frame is for, so the agent follows what OVS learns."""
        if not change.priority or (address := learnt_address(change)) is None:
            return
        place = 0 if change.removed else find_set_register(change.instructions, PLACE.field)
        if SIDE.get(place) == REMOTE:
            self._locators[address] = Locator.unpack(LOCATOR.get(place))
        else:
            self._locators.pop(address, None)

    def locate(self, address: bytes, vlan: int) -> Locator | None:
        return self._locators.get((address, vlan))

    def usable_trees(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return tuple(self.scheme.plan.vlans), tuple(self._tag_check.open_trees)

    def basis(self) -> object:
        return self.scheme.flood_vlans(), self._tag_check.open_trees

    def label(self, path: Path, host_port: int) -> int:
        assert isinstance(path, TreePath)
        return TREE.put(path.vlan)

    def path(self, label: int, destination: str) -> Path | None:
        """A tree that has left the plan is None, so its flows are pinned anew."""
        if (vlan := TREE.get(label)) not in self.scheme.plan.vlans:
            return None
        return self.scheme.routes.to(self.topology.tor_of(destination), vlan)

    def rules(self, ports: Ports) -> Iterator[Rule]:
        (uplink,) = ports.uplinks
        yield from self._signalling(uplink, ports.userspace)
        yield from self._receiving(uplink, ports.userspace)
        yield from self._receiving_outside_trees(uplink)
        yield from self._sending(uplink)
        yield from self._sending_tagged(uplink)

    def _configure(self, bridge: Bridge, _: Transaction) -> None:
        """What is changed is noted first, so that the agent's removal can put it back."""
        root = bridge.database.rows("Open_vSwitch")[0]
        uplink = bridge.port(self.config.file.bridge.uplink)
        if bridge.row is None or uplink is None:
            return
        if (limit := root.other_config.get("vlan-limit", "")) in ("", "1"):  # 0 is no limit
            bridge.row.setkey("external_ids", VLAN_LIMIT, limit)
            root.setkey("other_config", "vlan-limit", "2")
        if TRUNKS not in uplink.external_ids:
            uplink.setkey("external_ids", TRUNKS, " ".join(map(str, uplink.trunks)))
        if uplink.trunks != (
            trunks := sorted([*self.scheme.plan.links_by_vlan(), *self._site_vlans])
        ):
            uplink.trunks = trunks

    def _signalling(self, uplink: Uplink, userspace: bool) -> Iterator[Rule]:
        def on(destination: object, *actions: bytes, **fields: Any) -> Iterator[Rule]:
            fields |= {"eth_type": SIGNAL_ETHERTYPE, "eth_dst": destination}
            return uplink.on_arrival(4, *actions, **fields)

        # OVS answers echoes by itself, so that a busy or dead agent is not taken for a dead tree.
        own = self.locator.mac
        yield from on(own, move(ETH_SRC, ETH_DST), set_field(eth_src=own), output(ofp.OFPP_IN_PORT))
        yield from on(Prefix.ASKER.address(self.locator).hex(":"), to_controller())

        # A VLAN on which another agent speaks is a tree, if not of this host's plan then of the
        # one before or after it. So hosts can change plans one by one.
        note_tree = learn(
            Stage.TREES,
            matching={_OUTER_TAG: _OUTER_TAG},
            loading={ON_TREE: 1},
            cookie=LEARNT,
            hard_s=self.config.file.tenants.address_timeout_s,
        )
        yield from on(_any(Prefix.ROLL_CALL), note_tree, to_controller(), **_TAGGED)
        untag = load(ON_TREE, 1), pop_outer_tag(userspace), resubmit(Stage.UNTAG)
        yield from on(_any(Prefix.ANNOUNCEMENT), note_tree, *untag, **_TAGGED)
        yield rule(
            Stage.ARRIVE,
            2,
            move(_ANNOUNCER, SENDER),
            learn_remote(),
            eth_type=SIGNAL_ETHERTYPE,
            eth_dst=_any(Prefix.ANNOUNCEMENT),
        )
        # A tenant that sent from an agent's address would draw that agent's echoes to itself.
        for prefix in (Prefix.HOST, Prefix.ASKER):
            yield rule(Stage.CLASSIFY, UPLINK_PRIORITY - 1, eth_src=_any(prefix))

    def _receiving(self, uplink: Uplink, userspace: bool) -> Iterator[Rule]:
        yield from uplink.on_arrival(3, eth_type=SIGNAL_ETHERTYPE)
        yield from uplink.on_arrival(3, eth_dst=LINK_LOCAL)
        # Otherwise a tag that OVS did not read, as under vlan-limit=1, would pass for payload.
        for ethertype in TAG_ETHERTYPES:
            yield from uplink.on_arrival(3, eth_type=ethertype)
        untag = resubmit(Stage.TREES), pop_outer_tag(userspace), resubmit(Stage.UNTAG)
        yield from uplink.on_arrival(1, *untag, **_TAGGED)
        for vlan in self.scheme.plan.vlans:
            yield rule(Stage.TREES, 2, load(ON_TREE, 1), vlan_vid=ofp.OFPVID_PRESENT | vlan)

        inner = move(_OUTER_TAG, VLAN), pop_vlan(), resubmit(Stage.ARRIVE)
        yield rule(Stage.UNTAG, 1, *inner, **_TAGGED, **ON_TREE.holding(1))
        yield rule(Stage.UNTAG, 0, resubmit(Stage.ARRIVE), **ON_TREE.holding(1))

        yield rule(Stage.ARRIVE, 0, resubmit(Stage.LOCATIONS), resubmit(Stage.INBOUND))
        # What a switch floods for an address that is known to be elsewhere is no tenant's business.
        for side in (REMOTE, UNANNOUNCED):
            yield rule(Stage.INBOUND, 1, **SIDE.holding(side))

    def _receiving_outside_trees(self, uplink: Uplink) -> Iterator[Rule]:
        limits = self.config.file.tenants
        note_sender = learn(
            Stage.LOCATIONS,
            matching={VLAN: VLAN, ETH_DST: ETH_SRC},
            loading={SIDE: UNANNOUNCED},
            cookie=LEARNT,
            priority=0,  # beneath what an announcement says
            hard_s=limits.address_timeout_s,
            limit=limits.max_remote_addresses,
        )
        arrive = note_sender + resubmit(Stage.ARRIVE)
        yield from uplink.on_arrival(1, arrive, **_UNTAGGED)
        for vlan in self._site_vlans:
            untag = load(VLAN, vlan) + pop_vlan()
            yield from uplink.on_arrival(2, untag, arrive, vlan_vid=ofp.OFPVID_PRESENT | vlan)

    def _sending(self, uplink: Uplink) -> Iterator[Rule]:
        def send_on(tree: int) -> bytes:
            return set_label(TREE.put(tree)) + resubmit(Stage.SEND) if tree else uplink.send

        yield rule(Stage.SEND, 3, _tag(TREE), uplink.send, **VLAN.holding(UNTAGGED))
        for_untagged, for_tagged = self.scheme.flood_vlans()
        yield rule(Stage.BROADCAST, 1, send_on(for_untagged), **VLAN.holding(UNTAGGED))
        yield rule(Stage.BROADCAST, 0, send_on(for_tagged))
        unannounced = SIDE.holding(UNANNOUNCED)
        yield rule(Stage.OUTBOUND, 1, uplink.send, **unannounced, **VLAN.holding(UNTAGGED))
        yield rule(Stage.NEW_FLOWS, 0, resubmit(Stage.BROADCAST))  # a ToR that is new to this host

        for vlan in self._site_vlans:
            as_the_site_does = _tag(VLAN) + uplink.send
            yield rule(Stage.BROADCAST, 1, as_the_site_does, **VLAN.holding(vlan))
            yield rule(Stage.OUTBOUND, 1, as_the_site_does, **unannounced, **VLAN.holding(vlan))
            yield rule(Stage.SEND, 0, as_the_site_does, **VLAN.holding(vlan))  # no tree is open

    def _sending_tagged(self, uplink: Uplink) -> Iterator[Rule]:
        """Two tags go only on trees that are known to keep both. Without one, they are dropped."""
        if not (open_trees := self._tag_check.open_trees):
            return
        send = _tag(VLAN) + _tag(TREE) + uplink.send
        for tree in open_trees:
            yield rule(Stage.SEND, 2, send, **TREE.holding(tree))
        _, flood_tree = self.scheme.flood_vlans()
        substitute = flood_tree if flood_tree in open_trees else open_trees[0]
        yield rule(Stage.SEND, 1, load(TREE, substitute), send)


def _tag(vlan: Bits) -> bytes:
    return push_vlan() + move(vlan, _OUTER_TAG)


def _any(prefix: Prefix) -> tuple[str, str]:
    return prefix.address().hex(":"), "ff:ff:ff:00:00:00"

"""Carrying a path as its tree's 802.1Q tag, with the tenant's own tag inside if it has one.

A tag does not say which host sent a frame, so tenants are located by announcements. An address
that nobody has announced is reached over one tree, as on any Ethernet: that serves the hosts that
run no agent, and those whose agent has died.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from tpm.edge.bridge.encapsulations.base import Encapsulation
from tpm.edge.bridge.pins import set_label
from tpm.edge.bridge.pipeline import ETH_DST, ETH_SRC, LABEL, REMOTE, SENDER, SIDE, VLAN, Stage
from tpm.edge.bridge.ports import TRUNKS, VLAN_LIMIT, Bridge
from tpm.edge.bridge.tenants import UPLINK_PRIORITY, learn_remote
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
from tpm.ovs.codec import ofp
from tpm.ovs.ovsdb import Transaction
from tpm.ovs.rules import LEARNT, Rule, rule
from tpm.schemes.host.tpm import Stp
from tpm.schemes.host.tpm.routes import TreePath
from tpm.schemes.trees.plan import UNTAGGED
from tpm.topology import Path
from tpm.wire.format import SIGNAL_ETHERTYPE
from tpm.wire.trees import TAG_BYTES, Prefix

TREE = Bits(LABEL.field, 32, 12)
ON_TREE = Bits("reg0", 14, 1)
"""The frame's outer tag is a tree's, and not one of the site's other VLANs."""
UNANNOUNCED = 3
"""The `SIDE` of an address that is known only from its untagged frames."""

_OUTER_TAG = Bits("vlan_tci", 0, 12)
_ANNOUNCER = Bits("eth_dst", 0, 24)
_TAGGED = {"vlan_vid": (ofp.OFPVID_PRESENT, ofp.OFPVID_PRESENT)}
_UNTAGGED = {"vlan_vid": ofp.OFPVID_NONE}
_LINK_LOCAL = ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0")


class VlanTrees(Encapsulation):
    # Ethernet allows for one tag beyond the MTU, so only a tenant's own takes room.
    overhead_bytes = TAG_BYTES
    channels = (
        "tpm.edge.channels.trees.announcer:Announcer",
        "tpm.edge.channels.trees.echoes:Echoes",
        "tpm.edge.channels.trees.broker:Broker",
        "tpm.edge.channels.trees.starts:Starts",
    )
    watched = (Stage.PINS, Stage.LOCATIONS)
    scheme: Stp[Any]

    async def prepare(self, bridge: Bridge) -> None:
        await bridge.database.transact(partial(self._configure, bridge))

    def basis(self) -> object:
        return self.scheme.flood_vlans()

    def label(self, path: Path, host_port: int) -> int:
        assert isinstance(path, TreePath)
        return TREE.put(path.vlan)

    def path(self, label: int, destination: str) -> Path | None:
        """A tree that has left the plan is None, so its flows are pinned anew."""
        if (vlan := TREE.get(label)) not in self.scheme.plan.vlans:
            return None
        return self.scheme.routes.to(self.topology.tor_of(destination), vlan)

    def rules(self, uplinks: Sequence[int]) -> Iterator[Rule]:
        (uplink,) = uplinks
        yield from self._signalling(uplink)
        yield from self._receiving(uplink)
        yield from self._sending(uplink)

    def _configure(self, bridge: Bridge, _: Transaction) -> None:
        """What is changed is noted first, so that the agent's removal can put it back."""
        root = bridge.database.rows("Open_vSwitch")[0]
        uplink = bridge.database.find("Port", self.config.file.bridge.uplink)
        if bridge.row is None or uplink is None:
            return
        if (limit := root.other_config.get("vlan-limit", "")) in ("", "1"):  # 0 is no limit
            bridge.row.setkey("external_ids", VLAN_LIMIT, limit)
            root.setkey("other_config", "vlan-limit", "2")
        if TRUNKS not in uplink.external_ids:
            uplink.setkey("external_ids", TRUNKS, " ".join(map(str, uplink.trunks)))
        uplink.trunks = sorted(self.scheme.plan.links_by_vlan())

    def _signalling(self, uplink: int) -> Iterator[Rule]:
        def on(destination: object, *actions: bytes, **fields: Any) -> Rule:
            fields |= {"in_port": uplink, "eth_type": SIGNAL_ETHERTYPE, "eth_dst": destination}
            return rule(Stage.CLASSIFY, UPLINK_PRIORITY + 3, *actions, **fields)

        # OVS answers echoes by itself, so that a busy or dead agent is not taken for a dead tree.
        own = self.locator.mac
        yield on(own, move(ETH_SRC, ETH_DST), set_field(eth_src=own), output(ofp.OFPP_IN_PORT))
        yield on(Prefix.ASKER.address(self.locator).hex(":"), to_controller())

        # A VLAN on which another agent speaks is a tree, if not of this host's plan then of the
        # one before or after it. So hosts can change plans one by one.
        limits = self.config.file.tenants
        note_tree = learn(
            Stage.TREES,
            matching={_OUTER_TAG: _OUTER_TAG},
            loading={ON_TREE: 1},
            cookie=LEARNT,
            hard_s=limits.address_timeout_s,
        )
        yield on(_any(Prefix.ROLL_CALL), note_tree, to_controller(), **_TAGGED)
        untag = load(ON_TREE, 1), pop_vlan(), resubmit(Stage.UNTAG)
        yield on(_any(Prefix.ANNOUNCEMENT), note_tree, *untag, **_TAGGED)
        yield rule(
            Stage.ARRIVE,
            2,
            move(_ANNOUNCER, SENDER),
            learn_remote(limits),
            eth_type=SIGNAL_ETHERTYPE,
            eth_dst=_any(Prefix.ANNOUNCEMENT),
        )
        # A tenant that sent from an agent's address would draw that agent's echoes to itself.
        for prefix in (Prefix.HOST, Prefix.ASKER):
            yield rule(Stage.CLASSIFY, UPLINK_PRIORITY - 1, eth_src=_any(prefix))

    def _receiving(self, uplink: int) -> Iterator[Rule]:
        def on(rank: int, *actions: bytes, **fields: Any) -> Rule:
            return rule(Stage.CLASSIFY, UPLINK_PRIORITY + rank, *actions, in_port=uplink, **fields)

        yield on(2, eth_type=SIGNAL_ETHERTYPE)
        yield on(2, eth_dst=_LINK_LOCAL)
        yield on(1, resubmit(Stage.TREES), pop_vlan(), resubmit(Stage.UNTAG), **_TAGGED)
        for vlan in self.scheme.plan.vlans:
            yield rule(Stage.TREES, 2, load(ON_TREE, 1), vlan_vid=ofp.OFPVID_PRESENT | vlan)
        inner = move(_OUTER_TAG, VLAN), pop_vlan(), resubmit(Stage.ARRIVE)
        yield rule(Stage.UNTAG, 1, *inner, **_TAGGED, **ON_TREE.holding(1))
        yield rule(Stage.UNTAG, 0, resubmit(Stage.ARRIVE), **ON_TREE.holding(1))

        limits = self.config.file.tenants
        note_sender = learn(
            Stage.LOCATIONS,
            matching={VLAN: UNTAGGED, ETH_DST: ETH_SRC},
            loading={SIDE: UNANNOUNCED},
            cookie=LEARNT,
            priority=0,  # beneath what an announcement says
            hard_s=limits.address_timeout_s,
            limit=limits.max_remote_addresses,
        )
        yield on(1, note_sender, resubmit(Stage.ARRIVE), **_UNTAGGED)
        yield rule(Stage.ARRIVE, 0, resubmit(Stage.LOCATIONS), resubmit(Stage.INBOUND))
        # What a switch floods for an address that is known to be elsewhere is no tenant's business.
        for side in (REMOTE, UNANNOUNCED):
            yield rule(Stage.INBOUND, 1, **SIDE.holding(side))

    def _sending(self, uplink: int) -> Iterator[Rule]:
        def tag(vlan: Bits) -> bytes:
            return push_vlan() + move(vlan, _OUTER_TAG)

        def send_on(tree: int) -> bytes:
            return set_label(TREE.put(tree)) + resubmit(Stage.SEND) if tree else output(uplink)

        yield rule(Stage.SEND, 1, tag(TREE), output(uplink), **VLAN.holding(UNTAGGED))
        yield rule(Stage.SEND, 0, tag(VLAN), tag(TREE), output(uplink))
        for_untagged, for_tagged = self.scheme.flood_vlans()
        yield rule(Stage.BROADCAST, 1, send_on(for_untagged), **VLAN.holding(UNTAGGED))
        yield rule(Stage.BROADCAST, 0, send_on(for_tagged))
        yield rule(Stage.OUTBOUND, 1, output(uplink), **SIDE.holding(UNANNOUNCED))
        yield rule(Stage.NEW_FLOWS, 0, resubmit(Stage.BROADCAST))  # a ToR that is new to this host


def _any(prefix: Prefix) -> tuple[str, str]:
    return prefix.address().hex(":"), "ff:ff:ff:00:00:00"

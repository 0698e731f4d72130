"""Announcing this host's tenants' addresses on every tree.

A switch learns an address only in the VLAN that it is sent on. Replies take other trees than their
requests, so without announcements the requests would be flooded for ever. Other hosts learn from
the same frames where the tenant is, and so which links a flow to it crosses.
"""

import asyncio
import contextlib
import math
import random
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from tpm.edge.bridge.learning import learnt_address
from tpm.edge.channels.base import Channel, Services
from tpm.ovs.monitor import TableChange
from tpm.ovs.rules import LEARNT
from tpm.schemes.trees.plan import UNTAGGED
from tpm.schemes.trees.settings import TreeSettings
from tpm.wire import trees
from tpm.wire.format import Locator

FIRST_REPEAT_S, BACK_OFF = 1.0, 4
"""A new address is repeated soon, in case a frame was lost, and then ever more seldom."""
ANSWER_S = 1.0
"""Roll calls are answered this often at most, however many hosts start."""
FRAME_GAP_S = 0.0002


class _Address(NamedTuple):
    mac: bytes
    vlan: int


@dataclass(slots=True)
class _Schedule:
    due_s: float = -math.inf
    interval_s: float = FIRST_REPEAT_S


class Announcer(Channel):
    """Follows the addresses that OVS learns on this host's ports, and announces each."""

    def __init__(self, services: Services) -> None:
        super().__init__(services)
        config = services.config
        assert isinstance(config.settings, TreeSettings)
        self._period_s = config.settings.announce_s
        self._trees = (
            config.settings.with_files_read(config.topology).plan_for(config.topology).vlans
        )
        self._locator = Locator.of(config.topology, config.file.host)
        self._addresses: dict[_Address, _Schedule] = {}
        self._called: set[int] = set()
        self._closed_to_tagged = set(self._trees)
        self._added, self._call = asyncio.Event(), asyncio.Event()

    def connected(self) -> None:
        """Have the others accept this plan's trees, and tell where their tenants are."""
        self._addresses.clear()  # OVS is about to list them
        for tree in self._trees:
            self.services.send_frame(trees.roll_call(self._locator, tree))

    def announce_tagged_on(self, open_trees: Collection[int]) -> None:
        """On a tree that strips inner tags, an address would be learnt in the wrong network."""
        self._closed_to_tagged = set(self._trees).difference(open_trees)
        self._start_over(address for address in self._addresses if address.vlan)

    def announce_new_port(self) -> None:
        """The switches have learnt all of this host's addresses on a link that it has left."""
        for tree in (UNTAGGED, *self._trees):
            self.services.send_frame(trees.roll_call(self._locator, tree))
            self.services.send_frame(trees.echo_to_self(self._locator, tree))
        self._start_over(self._addresses)

    def notice(self, change: TableChange) -> None:
        if not change.priority or (learnt := learnt_address(change)) is None:
            return
        address = _Address(*learnt)
        if change.removed or change.cookie == LEARNT:  # a tenant's cookie also names its port
            self._addresses.pop(address, None)
        else:
            self._start_over([address])

    def receive(self, frame: bytes) -> bool:
        signal = trees.read_tree_signal(frame)
        if signal is None or signal.kind != trees.TreeKind.ROLL_CALL:
            return False
        # One tree tells the caller all. Another plan's trees have yet to learn our addresses.
        if signal.tree not in self._trees[1:]:
            self._called.add(signal.tree)
            self._call.set()
        return True

    async def run(self) -> None:
        await asyncio.gather(self._keep_announcing(), self._answer_roll_calls())

    def status(self) -> dict[str, int]:
        return {"announced_addresses": len(self._addresses)}

    def _start_over(self, addresses: Iterable[_Address]) -> None:
        self._addresses |= {address: _Schedule() for address in addresses}
        self._added.set()

    async def _keep_announcing(self) -> NoReturn:
        while True:
            self._added.clear()
            for address, schedule in list(self._addresses.items()):
                if schedule.due_s <= (now_s := time.monotonic()):
                    interval_s = min(schedule.interval_s, self._period_s)
                    schedule.due_s = now_s + interval_s * random.uniform(0.75, 1)
                    schedule.interval_s = interval_s * BACK_OFF
                    await self._announce(address, self._trees)
            due_s = min((schedule.due_s for schedule in self._addresses.values()), default=None)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(due_s and max(0, due_s - time.monotonic())):
                    await self._added.wait()

    async def _answer_roll_calls(self) -> NoReturn:
        while True:
            await self._call.wait()
            self._call.clear()
            called, self._called = self._called, set()
            for address in list(self._addresses):
                await self._announce(address, called)
            await asyncio.sleep(ANSWER_S)

    async def _announce(self, address: _Address, vlans: Iterable[int]) -> None:
        if address in self._addresses:  # it may have left while others were being announced
            if address.vlan:
                vlans = (tree for tree in vlans if tree not in self._closed_to_tagged)
            frames = (trees.announcement(self._locator, tree, *address) for tree in vlans)
            sent = sum(map(self.services.send_frame, frames))
            self.services.counters["announcements"] += sent
            await asyncio.sleep(sent * FRAME_GAP_S)

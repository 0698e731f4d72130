"""Checking that the fabric carries a tenant's tag inside a tree's, before any tenant relies on it.

Some switches strip an inner tag. A tagged tenant's frame would then arrive as one of the untagged
network. Others drop frames that have two tags. So the agent sends double-tagged echoes on every
tree to one host under every ToR, and looks at the tags that come back.

It fails closed. A tree is open to tagged tenants only once an echo has come back with both tags,
and is closed as soon as one comes back without.
"""

import asyncio
import contextlib
import logging
import random
import secrets
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from enum import StrEnum
from typing import Any, NamedTuple, NoReturn

from tpm.edge.channels.base import Channel, Services
from tpm.wire import trees
from tpm.wire.format import Locator

log = logging.getLogger(__name__)

INNER_VLAN = 4094
TRIES, TIMEOUT_S = 3, 0.5
MIN_PERIOD_S, IDLE_PERIOD_S = 1.0, 30.0
"""Between two rounds, on a host with tagged tenants and on one without."""
ECHOES_PER_S = 20
"""On average. In a large fabric this makes the period longer."""
SEARCH_HOSTS, SEARCH_TREES = 8, 3
"""How many are tried in one round, under a ToR where no host is known to answer."""
_BURST, _BURST_GAP_S = 32, 0.005


class InnerTag(StrEnum):
    """What a tree does to an inner tag, on the way to one ToR and back."""

    KEPT = "kept"
    STRIPPED = "stripped"
    DROPPED = "dropped"


class _Trial(NamedTuple):
    host: str
    tree: int
    inner_vlan: int = 0


class DoubleTagCheck(Channel):
    """Finds the trees that tagged tenants may use."""

    def __init__(self, services: Services, vlans: Sequence[int], changed: Callable[[], None]):
        super().__init__(services)
        self.open_trees: tuple[int, ...] = ()
        self._vlans, self._changed = vlans, changed
        self._topology, host = services.config.topology, services.config.file.host
        self._locator = Locator.of(self._topology, host)
        self._hosts_by_tor = defaultdict(list)
        for other in self._topology.hosts:
            if other != host:
                self._hosts_by_tor[self._topology.tor_of(other)].append(other)
        self._responders: dict[str, str] = {}
        """Under each ToR, a host that answers."""
        self._results: dict[tuple[str, int], InnerTag] = {}
        """By ToR and tree. A result stands until an echo shows otherwise."""
        self._sent: dict[int, _Trial] = {}
        """This round's echoes, by their nonces."""
        self._answered: set[_Trial] = set()
        self._needed: bool | None = None
        self._due, self._reply, self._one_round = asyncio.Event(), asyncio.Event(), asyncio.Lock()

    def connected(self) -> None:
        self._needed = None

    def follow_tenants(self, any_tagged: bool) -> None:
        """The bridge holds its rules, so echoes can come back."""
        if any_tagged != self._needed:
            self._needed = any_tagged
            self._due.set()

    async def run(self) -> NoReturn:
        await self._due.wait()
        retry_s = MIN_PERIOD_S
        while True:
            self._due.clear()
            await self.check_all()
            if self.open_trees:
                period_s = MIN_PERIOD_S if self._needed else IDLE_PERIOD_S
                period_s = max(period_s, len(self._sent) / ECHOES_PER_S)
            else:  # the other hosts may still be starting
                period_s = MIN_PERIOD_S if self._needed else retry_s
                retry_s = min(2 * retry_s, IDLE_PERIOD_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(period_s):
                    await self._due.wait()

    async def check_all(self) -> None:
        """One round, after which `open_trees` is up to date."""
        async with self._one_round:
            self._sent, self._answered = {}, set()
            await self._find_responders()
            responders = dict(self._responders)
            silent = [
                _Trial(h, tree, INNER_VLAN) for h in responders.values() for tree in self._vlans
            ]
            controls: list[_Trial] = []
            for _ in range(TRIES):
                await self._exchange(controls + silent)
                silent = [trial for trial in silent if trial not in self._answered]
                # The same echo with one tag tells a tree that drops double tags from a dead one.
                controls = [trial._replace(inner_vlan=0) for trial in silent]
            for trial, control in zip(silent, controls, strict=True):
                if control in self._answered:
                    self._note(trial, InnerTag.DROPPED)
            alive = {trial.host for trial in self._answered}
            for tor, host in responders.items():
                if host not in alive:
                    del self._responders[tor]
            self._open(self._sound_trees())

    def receive(self, frame: bytes) -> bool:
        signal = trees.read_tree_signal(frame)
        if signal and signal.kind == trees.TreeKind.ROLL_CALL:
            self._welcome(signal.sender.host(self._topology))
        if signal is None or signal.kind != trees.TreeKind.TAG_CHECK:
            return False
        if trial := self._sent.get(signal.nonce):
            self._answered.add(trial)
            self._responders.setdefault(self._topology.tor_of(trial.host), trial.host)
            self._reply.set()
            if (signal.tree, signal.inner_vlan) != (trial.tree, trial.inner_vlan):
                self._note(trial, InnerTag.STRIPPED)
                self._open([tree for tree in self.open_trees if tree != trial.tree])
            elif trial.inner_vlan:
                self._note(trial, InnerTag.KEPT)
        return True

    def status(self) -> dict[str, Any]:
        faults: dict[str, dict[str, list[int]]] = {InnerTag.STRIPPED: {}, InnerTag.DROPPED: {}}
        for (tor, tree), result in sorted(self._results.items()):
            if result in faults:
                faults[result].setdefault(tor, []).append(tree)
        return {
            "tagged_trees": self.open_trees,
            "inner_tags_stripped": faults[InnerTag.STRIPPED],
            "inner_tags_dropped": faults[InnerTag.DROPPED],
        }

    def _welcome(self, host: str | None) -> None:
        """An agent that starts under a ToR that has not answered yet prompts a round."""
        tor = host and self._topology.tor_of(host)
        if host and tor and host in self._hosts_by_tor.get(tor, ()) and tor not in self._responders:
            self._responders[tor] = host
            self._due.set()

    async def _find_responders(self) -> None:
        await self._exchange(
            [
                _Trial(host, tree)
                for tor, hosts in self._hosts_by_tor.items()
                if tor not in self._responders
                for host in random.sample(hosts, min(len(hosts), SEARCH_HOSTS))
                for tree in random.sample(self._vlans, min(len(self._vlans), SEARCH_TREES))
            ],
            enough=lambda: len(self._responders) == len(self._hosts_by_tor),
        )

    async def _exchange(
        self, trials: Collection[_Trial], enough: Callable[[], bool] = lambda: False
    ) -> None:
        """Send echoes, and wait for all of them, for `enough`, or for the time-out."""
        for count, trial in enumerate(trials, 1):
            nonce, target = secrets.randbits(64), Locator.of(self._topology, trial.host)
            self._sent[nonce] = trial
            frame = trees.tag_check(self._locator, trial.tree, trial.inner_vlan, target, nonce)
            self.services.counters["tag_checks_sent"] += self.services.send_frame(frame)
            if count % _BURST == 0:
                await asyncio.sleep(_BURST_GAP_S)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(TIMEOUT_S):
                while not (enough() or self._answered.issuperset(trials)):
                    self._reply.clear()
                    await self._reply.wait()

    def _note(self, trial: _Trial, result: InnerTag) -> None:
        key = self._topology.tor_of(trial.host), trial.tree
        if result not in (InnerTag.KEPT, self._results.get(key)):
            log.error(
                "towards %s, frames with two tags are %s on the tree %d", key[0], result, key[1]
            )
        self._results[key] = result

    def _sound_trees(self) -> list[int]:
        """A tree that drops frames towards some ToR leaks nothing, and is better than none."""
        having = defaultdict(set)
        for (_, tree), result in self._results.items():
            having[result].add(tree)
        safe = having[InnerTag.KEPT] - having[InnerTag.STRIPPED]
        return sorted(safe - having[InnerTag.DROPPED] or safe)

    def _open(self, vlans: Sequence[int]) -> None:
        if tuple(vlans) != self.open_trees:
            self.open_trees = tuple(vlans)
            log.info("trees open to tagged tenants: %d of %d", len(vlans), len(self._vlans))
            self._changed()

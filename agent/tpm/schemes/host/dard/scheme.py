"""DARD on one host: monitors that query switches, and the timer of the selfish scheduler."""

import math
import random
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from tpm.schemes.base import Settings
from tpm.schemes.events import (
    MAX_PORTS,
    Decision,
    Flow,
    LinkState,
    Move,
    Observation,
    QueryLost,
    StateQuery,
    StateReply,
)
from tpm.schemes.failures.settings import GuardedSettings
from tpm.schemes.host.dard.selfish import bonf_bps, bottleneck, selfish_step, shifted
from tpm.schemes.host.ecmp import Ecmp
from tpm.schemes.paths import PathSource
from tpm.topology import Path, Topology
from tpm.topology.addressing import addressing_of
from tpm.topology.paths import LinkId

# A switch that was told no rates reports 0. Its ports are then taken to be alike, and this fast.
_UNRATED_BPS = 10**10


class DardSettings(GuardedSettings):
    elephant_bytes: int = Field(default=0, ge=0)
    elephant_age_s: float = Field(default=10.0, ge=0)
    query_interval_s: float = Field(default=1.0, gt=0)
    schedule_interval_s: float = Field(default=5.0, gt=0)
    schedule_jitter_s: float = Field(default=5.0, ge=0)
    """Up to this much is added to each interval at random, so that hosts do not move in step."""
    min_gain_bps: float = Field(default=10e6, ge=0)
    """How much a move must raise the elephant's BoNF (δ)."""


@dataclass(frozen=True, slots=True)
class _Monitor:
    """Our elephants to one ToR, and the paths that they could take."""

    elephants: list[Flow]
    candidates: tuple[Path, ...]

    @property
    def active(self) -> list[Path]:
        return [flow.path for flow in self.elephants]


class Dard(Ecmp):
    """Flows are hashed, and elephants then shifted to paths with a higher BoNF.

    Queries go out in rounds, one at a time. When scheduling is due a round starts at once and the
    moves follow its last answer: the fresher the counts, the fewer hosts take the same free path.
    """

    settings_type = DardSettings
    settings: DardSettings
    encapsulation = "address-pair"
    needs_topology = True

    def __init__(self, source: PathSource, settings: DardSettings, rng: random.Random) -> None:
        super().__init__(source, settings, rng)
        self._monitors: dict[str, _Monitor] = {}
        self._links: dict[LinkId, LinkState] = {}
        self._answers: dict[LinkId, LinkState] = {}
        self._awaited: list[StateQuery] = []
        self._query_at_s = -math.inf
        self._schedule_at_s: float | None = None

    @classmethod
    def check(cls, topology: Topology, settings: Settings) -> None:
        addressing_of(topology)

    @classmethod
    def lab_settings(cls, rate_bps: int) -> dict[str, Any]:
        return {
            "period_s": 0.1,
            "elephant_age_s": 0.5,
            "query_interval_s": 0.5,
            "schedule_interval_s": 0.5,
            "schedule_jitter_s": 0.5,
            "min_gain_bps": rate_bps / 100,
        }

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        super().tick(now_s, flows)
        self._monitors = {}
        for flow in flows:
            if flow.elephant and flow.rate_bps and len(flow.path.ports) > 1:
                monitor = _Monitor([], self.candidates(flow.path.end))
                self._monitors.setdefault(flow.path.end, monitor).elephants.append(flow)
        if not self._monitors:
            self._links = {}
            return ()
        if self._schedule_at_s is None:
            self._schedule_at_s = now_s + self._draw_interval_s()
        if self._awaited or now_s < min(self._query_at_s, self._schedule_at_s):
            return ()
        self._query_at_s = now_s + self.settings.query_interval_s
        self._answers, self._awaited = {}, self._queries()
        return list(self._awaited)

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        if not isinstance(observation, StateReply | QueryLost):
            return ()
        awaited = [query for query in self._awaited if query is not observation.query]
        if len(awaited) == len(self._awaited):
            return ()
        self._awaited = awaited
        if isinstance(observation, StateReply):
            for state in observation.links:
                self._answers[state.link] = state._replace(rate_bps=state.rate_bps or _UNRATED_BPS)
        if self._awaited:
            return ()
        self._links = self._assemble()
        if self._schedule_at_s is None or now_s < self._schedule_at_s:
            return ()
        self._schedule_at_s = now_s + self._draw_interval_s()
        return [move for tor in self._monitors if (move := self._schedule(tor))]

    def describe(self, path: Path) -> dict[str, Any]:
        """The path's item of the state vector (PV), and of the flow vector (FV)."""
        monitor = self._monitors.get(path.end)
        if monitor is None:
            return {}
        state = bottleneck(path, self._links)
        return {
            "rate_bps": state and state.rate_bps,
            "elephants": state and state.elephants,
            "bonf_bps": round(bonf_bps(state)) if state and state.elephants else None,
            "own_elephants": monitor.active.count(path),
        }

    def _draw_interval_s(self) -> float:
        jitter_s = self.rng.uniform(0, self.settings.schedule_jitter_s)
        return self.settings.schedule_interval_s + jitter_s

    def _queries(self) -> list[StateQuery]:
        """Ask each switch that a monitored path leaves: in a tree, the paper's four groups."""
        wanted: dict[str, tuple[Path, set[int]]] = {}
        for monitor in self._monitors.values():
            for path in (*monitor.candidates, *monitor.active):
                for hops, (switch, number) in enumerate(path.exits[1:], start=1):
                    if switch not in wanted:
                        wanted[switch] = path.prefix(hops), set()
                    wanted[switch][1].add(number)
        queries = []
        for way, numbers in wanted.values():
            for start in range(0, len(numbers), MAX_PORTS):
                ports = tuple(sorted(numbers)[start : start + MAX_PORTS])
                queries.append(StateQuery(way, ports, timeout_s=self.settings.query_interval_s))
        return queries

    def _assemble(self) -> dict[LinkId, LinkState]:
        """The round's answers, raised where a switch has yet to count elephants of ours."""
        paths = (path for monitor in self._monitors.values() for path in monitor.active)
        links = self._answers
        for port, own in Counter(port for path in paths for port in path.links).items():
            if port in links and links[port].elephants < own:
                links[port] = links[port]._replace(elephants=own)
        return links

    def _schedule(self, tor: str) -> Move | None:
        monitor, min_gain_bps = self._monitors[tor], self.settings.min_gain_bps
        step = selfish_step(
            monitor.active, self.candidates(tor), self._links, min_gain_bps, self.rng
        )
        if step is None:
            return None
        old, new = step
        self._links |= shifted(self._links, old, new)  # for the monitors that come next
        flow = min((f for f in monitor.elephants if f.path == old), key=lambda flow: flow.moves)
        return Move(flow.id, new, "higher BoNF")

"""What every scheme that runs on a host has in common.

The agent and the simulator drive a scheme in the same way:

- A new flow is hashed onto one of the paths that `new_flow_paths` gave beforehand, and stays
  there until a `Move`. So no packet waits for a decision.
- `tick` is called every `period_s` with the host's flows (or every 0.4 s while none of them
  sends), and `hear` with each observation as it arrives. Both return decisions. Offers are read
  again after either.
- Time is a number handed in, and chance comes from `rng`.
"""

import random
from collections.abc import Collection, Iterable, Sequence, Set
from typing import Any, ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from tpm.schemes.events import Decision, Flow, Observation
from tpm.topology import Path, Port, Topology, shortest_paths

# How many paths a host holds ready, over all ToRs, for destinations that it does not talk to yet.
STANDBY_PATHS = 2048


class Settings(BaseModel):
    """The settings that all schemes have. Each scheme extends them, and may change defaults."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    period_s: float = Field(default=0.25, ge=0.001)
    elephant_bytes: int = Field(default=100_000, ge=0)
    """A flow that has sent this much is an elephant; 0 turns the test off."""
    elephant_age_s: float = Field(default=0.0, ge=0)
    """A flow that still sends at this age is an elephant; 0 turns the test off."""
    max_paths: int = Field(default=64, ge=1, le=256)
    """How many of the shortest paths to one ToR are used; a sample if there are more."""

    def is_elephant(self, sent_bytes: float, age_s: float) -> bool:
        return 0 < self.elephant_bytes <= sent_bytes or 0 < self.elephant_age_s <= age_s


SettingsT = TypeVar("SettingsT", bound=Settings)


class Scheme(Generic[SettingsT]):
    """One host's scheduler. As it stands it hashes flows and never moves one."""

    settings_type: ClassVar[type[Settings]] = Settings
    encapsulation: ClassVar[str] = "port-address"
    """How a packet carries its path; this picks the agent's OVS rules."""

    def __init__(
        self, topology: Topology, host: str, settings: SettingsT, rng: random.Random
    ) -> None:
        self.topology = topology
        self.host = host
        self.settings = settings
        self.rng = rng
        self.avoided: Set[Port] = frozenset()
        self._paths = shortest_paths(topology, host)
        self._samples: dict[tuple[str, int], tuple[Path, ...]] = {}

    @classmethod
    def check(cls, topology: Topology, settings: SettingsT) -> None:
        """Raise `InputError` if the scheme cannot run on this graph."""

    @classmethod
    def lab_settings(cls, rate_bps: int) -> dict[str, Any]:
        """The timers and thresholds that replace the defaults on a lab's slow links."""
        return {}

    def destinations(self) -> Iterable[str]:
        """The ToRs, and any single hosts, whose offers must be in place now."""
        return self.topology.tors

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        """The paths for new flows to a ToR or a host; either way they end at the ToR.

        There are none only if the destination cannot be reached.
        """
        return self.standby(self.topology.tor_of(destination))

    def tick(self, now_s: float, flows: Collection[Flow]) -> Sequence[Decision]:
        return ()

    def hear(self, now_s: float, observation: Observation) -> Sequence[Decision]:
        return ()

    def describe(self, path: Path) -> dict[str, Any]:
        """What is known about one of the candidates, as columns for `tpmctl paths`."""
        return {}

    def status(self, now_s: float) -> dict[str, Any]:
        """What `tpmctl status` is to show."""
        return {}

    def avoid(self, ports: Set[Port]) -> None:
        """Choose no path that leaves by one of these ports. Longer paths take the place of lost."""
        self.avoided = frozenset(ports)
        self._paths = shortest_paths(self.topology, self.host, self.avoided)
        self._samples.clear()

    def candidates(self, tor: str) -> tuple[Path, ...]:
        """The paths among which flows to a ToR are placed."""
        return self._sample(tor, self.settings.max_paths)

    def standby(self, tor: str) -> tuple[Path, ...]:
        """The paths to a ToR that are held ready: the candidates, or fewer in a large fabric."""
        share = max(1, STANDBY_PATHS // len(self.topology.tors))
        return self._sample(tor, min(share, self.settings.max_paths))

    def _sample(self, tor: str, limit: int) -> tuple[Path, ...]:
        if (tor, limit) not in self._samples:
            self._samples[tor, limit] = self._paths.sample(tor, limit, self.rng)
        return self._samples[tor, limit]

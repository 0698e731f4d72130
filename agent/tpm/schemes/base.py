"""What every scheme that runs on a host has in common.

The agent and the simulator drive a scheme in the same way:

- A new flow is hashed onto one of the paths that `new_flow_paths` gave beforehand, and stays
  there until a `Move`. So no packet waits for a decision.
- `tick` is called every `period_s` with the host's flows (or every 0.4 s while none of them
  sends), and `hear` with each observation as it arrives. Both return decisions. The paths for
  new flows are read again after either; after a probe's outcome, only those to its destination.
- Paths come from a `PathSource`, which calls `paths_changed`.
- Time is a number handed in, and chance comes from `rng`.
"""

import random
from collections.abc import Collection, Iterable, Sequence, Set
from typing import Any, ClassVar, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from tpm.schemes.events import Decision, Flow, Observation
from tpm.schemes.paths import PathSource, TopologyPaths
from tpm.topology import Path, Port, Topology

# How many paths a host holds ready, over all ToRs, for destinations that it does not talk to yet.
STANDBY_PATHS = 2048

PACKET_BITS = 8 * 1500


def queue_threshold_s(rate_bps: float) -> float:
    """The delay that shows a queue: three packets' time, but no less than hosts can measure."""
    return max(3 * PACKET_BITS / rate_bps, 100e-6)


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

    def with_files_read(self, topology: Topology) -> Self:
        """The registry calls this before it makes a scheme, which may read no file itself."""
        return self

    def is_elephant(self, sent_bytes: float, age_s: float) -> bool:
        return 0 < self.elephant_bytes <= sent_bytes or 0 < self.elephant_age_s <= age_s


SettingsT = TypeVar("SettingsT", bound=Settings)


class Scheme(Generic[SettingsT]):
    """One host's scheduler. As it stands it hashes flows and never moves one."""

    settings_type: ClassVar[type[Settings]] = Settings
    encapsulation: ClassVar[str] = "port-address"
    """How a packet carries its path; this picks the agent's OVS rules."""
    needs_topology: ClassVar[bool] = False
    """Whether it needs the whole graph, and so cannot run on `DiscoveredPaths`."""
    flowlets: ClassVar[bool] = False
    """Whether a small flow that has paused goes on by the paths for new flows, as they are then."""

    def __init__(self, source: PathSource, settings: SettingsT, rng: random.Random) -> None:
        self.source = source
        self.host = source.host
        self.settings = settings
        self.rng = rng
        self._samples: dict[str, dict[int, tuple[Path, ...]]] = {}
        source.subscribe(self.paths_changed)

    @property
    def topology(self) -> Topology:
        """Only for a scheme that `needs_topology`."""
        assert isinstance(self.source, TopologyPaths)
        return self.source.topology

    @property
    def avoided(self) -> Set[Port]:
        return self.source.avoided

    @classmethod
    def check(cls, topology: Topology, settings: SettingsT) -> None:
        """Raise `InputError` if the scheme cannot run on this graph."""

    @classmethod
    def defaults_for_rate(cls, rate_bps: int) -> dict[str, Any]:
        """The settings that follow from the links' rate. Those that a user gives go on top.

        A flow becomes an elephant no sooner than it could have filled a link for a millisecond.
        """
        least_bytes, default_bytes = rate_bps // 8000, cls.settings_type().elephant_bytes
        return {"elephant_bytes": least_bytes} if 0 < default_bytes < least_bytes else {}

    @classmethod
    def lab_settings(cls, rate_bps: int) -> dict[str, Any]:
        """The timers and thresholds that replace the defaults on a lab's slow links."""
        return {}

    def destinations(self) -> Iterable[str]:
        """Where new flows must have paths now: the source's destinations, and any single hosts."""
        return self.source.destinations()

    def new_flow_paths(self, destination: str) -> tuple[Path, ...]:
        """The paths for new flows to one of the source's destinations, or to a host behind it.

        There are none only if the destination cannot be reached.
        """
        return self.standby(self.source.destination_of(destination))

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
        """Choose no path that leaves by one of these ports."""
        self.source.avoid(ports)

    def paths_changed(self, destination: str | None) -> None:
        """Forget what was worked out for one destination, or for all of them."""
        if destination is None:
            self._samples.clear()
        else:
            self._samples.pop(destination, None)

    def candidates(self, destination: str) -> tuple[Path, ...]:
        """The paths among which flows to a destination are placed."""
        return self._sample(destination, self.settings.max_paths)

    def forget_candidates(self, destination: str) -> None:
        """Free their memory. They are drawn again when they are next asked for."""
        self._samples.get(destination, {}).pop(self.settings.max_paths, None)

    def standby(self, destination: str) -> tuple[Path, ...]:
        """The paths that are held ready: the candidates, or fewer in a large fabric."""
        share = max(1, STANDBY_PATHS // max(1, len(self.source.destinations())))
        return self._sample(destination, min(share, self.settings.max_paths))

    def _sample(self, destination: str, limit: int) -> tuple[Path, ...]:
        samples = self._samples.setdefault(destination, {})
        if limit not in samples:
            samples[limit] = self.source.sample(destination, limit, self.rng)
        return samples[limit]

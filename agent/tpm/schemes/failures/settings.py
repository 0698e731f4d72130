"""The timers and limits of failure handling."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class FailureSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    watch_interval_s: float = Field(default=0.1, ge=0.001)
    """Each link that our flows cross is probed this often, unless the scheme has just done so."""
    max_probes_per_s: float = Field(default=200.0, gt=0)
    """The limit on those probes. The links that have waited longest go first."""
    patrol_interval_s: float = Field(default=1.0, gt=0)
    """One path drawn by lot is probed this often, so that idle links are watched too."""
    timeout_s: float = Field(default=0.04, gt=0)
    """The least time that a probe is given; more while round trips are slow or uneven."""
    timeouts: int = Field(default=3, ge=1)
    """This many on one path start the search for the link."""
    recheck_interval_s: float = Field(default=1.0, gt=0)
    """How often a failed link is probed."""
    hold_s: float = Field(default=2.0, gt=0)
    """How long a failed link must lose nothing to be used again. Each relapse doubles it."""
    max_hold_s: float = Field(default=120.0, gt=0)
    """The limit on that, and how long a link must then last for its relapses to be forgotten."""
    hearsay_s: float = Field(default=5.0, gt=0)
    """How long news is believed if our own probes do not bear it out."""

    @classmethod
    def lab_settings(cls, rate_bps: int) -> dict[str, Any]:
        """A lab's agents share their cores, and on each slow link a probe waits for a packet."""
        packet_s = 1500 * 8 / rate_bps
        return {"max_probes_per_s": 30.0, "timeout_s": max(cls().timeout_s, 30 * packet_s)}

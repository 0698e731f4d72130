"""The timers and limits of failure handling."""

from typing import Any

from pydantic import Field, model_validator

from tpm.schemes.base import Settings

_TIMEOUT_S = 0.03


class GuardedSettings(Settings):
    """A scheme whose settings extend these is run inside a `Guard`."""

    find_failures: bool = True
    watch_interval_s: float = Field(default=0.1, ge=0.001)
    """Each link that our flows cross is probed this often, unless the scheme has just done so."""
    watch_probes_per_s: float = Field(default=200.0, gt=0)
    """The limit on those probes. The links that have waited longest go first."""
    watch_timeout_s: float = Field(default=_TIMEOUT_S, gt=0)
    """The least time that a probe is given; more while round trips are slow or uneven."""
    watch_timeouts: int = Field(default=3, ge=1)
    """This many on one path start the search for the link."""
    patrol_interval_s: float = Field(default=1.0, gt=0)
    """One path chosen at random is probed this often, so that idle links are watched too."""
    recheck_interval_s: float = Field(default=1.0, gt=0)
    """How often a failed link is probed."""
    link_hold_s: float = Field(default=2.0, gt=0)
    """How long a failed link must lose nothing to be used again. Each relapse doubles it."""
    max_link_hold_s: float = Field(default=120.0, gt=0)
    """The limit on that, and how long a link must then last for its relapses to be forgotten."""
    reminder_interval_s: float = Field(default=5.0, gt=0)
    """How often, on average, some host repeats the notification of a link that is still failed."""
    unconfirmed_s: float = Field(default=5.0, gt=0)
    """How long a notification is believed if our own probes do not confirm it."""
    hearsay_s: float = Field(default=5.0, gt=0)
    """The former name of `unconfirmed_s`, which takes its value unless it is given too."""

    @model_validator(mode="before")
    @classmethod
    def _accept_former_name(cls, given: Any) -> Any:
        if isinstance(given, dict) and "hearsay_s" in given:
            return {"unconfirmed_s": given["hearsay_s"]} | given
        return given

    @staticmethod
    def for_lab(rate_bps: int) -> dict[str, Any]:
        """A lab's agents share their cores, and on each slow link a probe waits for a packet."""
        wait_s = 20 * 1500 * 8 / rate_bps  # twenty packets
        return {"watch_probes_per_s": 30.0, "watch_timeout_s": max(_TIMEOUT_S, wait_s)}

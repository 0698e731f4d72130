"""The settings of `adaptive`."""

from pydantic import Field

from tpm.schemes.failures.settings import GuardedSettings


class AdaptiveSettings(GuardedSettings):
    period_s: float = Field(default=0.1, ge=0.001)
    max_paths: int = Field(default=256, ge=1, le=256)
    """In a full fabric a single path may be free, and a survey probes few of them anyway."""
    reviews_per_period: int = Field(default=2, ge=1)
    """How many destinations are reviewed at a tick. Those that have waited longest go first."""
    survey_probes: int = Field(default=48, ge=1, le=256)
    """How many paths a survey probes at most, besides those in use."""
    min_gain: float = Field(default=0.15, gt=0, lt=1)
    """A flow that falls short of its demand by less than this share is not bottlenecked."""
    search_s: float = Field(default=20.0, ge=0)
    """For this long, a new elephant may move to paths that are no better."""
    sideways_interval_s: float = Field(default=200.0, gt=0)
    """After that, it earns one such move in this time."""

    # These are retired: a configuration may still name them, and they have no effect.
    rest_interval_s: float = Field(default=1.0, gt=0)
    hold_s: float = Field(default=0.5, ge=0)
    pause_s: float = Field(default=0.3, gt=0)
    worse_chance: float = Field(default=0.1, ge=0, le=1)

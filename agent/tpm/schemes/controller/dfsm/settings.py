"""DFSM's settings."""

from typing import Literal

from pydantic import Field

from tpm.schemes.controller.routing.router import RouterSettings


class DfsmSettings(RouterSettings):
    paths: int = Field(default=5, ge=1, le=64)
    """How many paths of fewest hops each pair may choose from (k)."""
    propagation: bool = False
    """Add the links' propagation delays to their latencies."""
    evenness: Literal["satisfied", "mean"] = "satisfied"
    """From what the pairs' satisfaction should deviate little: from 1, or from its own mean.

    The paper takes the mean, by which two pairs that are equally badly off both stay so.
    """
    measure: bool = True
    """Follow the switches' counters. If false, plan for the declared demands alone."""
    max_trials: int = Field(default=500, ge=0)
    """How many path changes are predicted in one period at most."""
    min_share_change: float = Field(default=0.02, ge=0, le=1)
    """Switches keep their shares until one would change by this much, as a change moves flows."""

"""The settings of `tpm`."""

from typing import Literal

from pydantic import Field

from tpm.schemes.broker import BrokerSettings
from tpm.schemes.trees.settings import TreeSettings


class TpmSettings(TreeSettings, BrokerSettings):
    heuristic: Literal["links", "path", "tree"] = "links"
    """Take the least used links (LUL), path (LUP) or tree (LUT)."""
    tracking: Literal["dec-end", "no-end", "fixed-end", "monitor"] = "dec-end"
    """A flow leaves the counts when it ends, never, after a time (SFE), or at a recount (PM)."""
    fixed_end_s: float = Field(default=0.001, gt=0)
    monitor_s: float = Field(default=1.0, gt=0)
    database: Literal["local", "global"] = "global"
    """Without a `broker`, GLOBAL acts as LOCAL."""
    refresh_s: float = Field(default=1.0, gt=0)
    """How often unchanged counts are shared again. A host silent for three of these drops out."""
    share_s: float = Field(default=0.05, ge=0)
    """The least time between two messages of a host, however fast its flows come and go."""
    spread: float = Field(default=1.5, ge=0)
    """By how many flows a host's last tree must beat its first. Up to 1 this only breaks ties."""
    moves: bool = True
    """Move an elephant that has collided. Off, flows stay where they start, as in the paper."""
    move_chance: float = Field(default=0.4, gt=0, le=1)
    """Per period; below 1, so that two flows that collide seldom both give way."""
    echo_s: float = Field(default=0.5, ge=0)
    """How often a tree is tested towards a ToR that it carries flows to; 0 turns this off."""
    echo_timeout_s: float = Field(default=0.3, gt=0)
    echo_losses: int = Field(default=3, ge=1)
    """This many in a row blacklist a tree, if another tree answers meanwhile."""
    retry_s: float = Field(default=5.0, gt=0)
    """How often a blacklisted tree is tried again."""

    @property
    def uses_broker(self) -> bool:
        return self.database == "global"

"""The controller's timers and limits."""

from pydantic import BaseModel, ConfigDict, Field

OPENFLOW_PORT = 6653
SOCKET_VARIABLE = "TPM_MANAGER_SOCKET"


class ControllerSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    lldp_period_s: float = Field(default=1.0, ge=0.02)
    lldp_misses: int = Field(default=3, ge=1, le=1000)
    """A link that loses this many probes in a row has failed."""
    flow_idle_s: int = Field(default=10, ge=1, le=65535)
    """A flow that is silent for this long has ended, and its rules go."""
    drain_s: float = Field(default=0.05, ge=0)
    """The pause between the steps of a route's change: longer than a packet is in flight."""
    reply_s: float = Field(default=5.0, gt=0)
    """A switch that takes longer to answer is disconnected."""
    absence_s: float = Field(default=5.0, ge=0)
    """A disconnected switch goes on forwarding, and keeps its place for this long."""
    settle_s: float = Field(default=10.0, ge=0)
    """How long a restart waits for the switches of the last run. OVS retries every 8 s."""
    max_hosts_per_port: int = Field(default=256, ge=1)
    rate_bps: int | None = Field(default=None, gt=0)
    """For links to which no topology file gives a rate; without it, the ports' own speed."""

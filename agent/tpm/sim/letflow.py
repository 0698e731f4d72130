"""A baseline after LetFlow (Vanini et al., NSDI 2017): switches give each flowlet a random path.

A flowlet begins after a pause in a flow, and a fluid has no pauses. So this models what makes
LetFlow work: the less room a flow has, the more often TCP pauses. In each period a flow takes a
random path, with a chance of the share of its host's rate that it does not get. Real flowlets need
switches that keep state for each flow, and the model charges nothing for a move.
"""

import random
from functools import cache

from pydantic import BaseModel, ConfigDict, Field

from tpm.sim.simulation import Simulation
from tpm.topology import shortest_paths


class LetFlowSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    period_s: float = Field(default=0.05, ge=0.001)


class LetFlow:
    settings_type = LetFlowSettings

    def __init__(self, simulation: Simulation, settings: LetFlowSettings, seed: int) -> None:
        self._simulation = simulation
        self._period_s = settings.period_s
        self._rng = random.Random(f"{seed}/letflow")
        self._paths = cache(lambda host: shortest_paths(simulation.network.topology, host))
        simulation.clock.after(self._period_s, self._start_flowlets)

    def _start_flowlets(self) -> None:
        network = self._simulation.network
        for name, host in self._simulation.hosts.items():
            for flow_id, connection in host.connections.items():
                share = network.rate_bps(connection.slot) / network.rates_bps[connection.route[0]]
                if self._rng.random() > share:
                    (path,) = self._paths(name).sample(connection.flow.path.end, 1, self._rng)
                    host.move(flow_id, path)
        self._simulation.clock.after(self._period_s, self._start_flowlets)

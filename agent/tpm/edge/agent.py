"""The agent: drives one host's scheme with what its datapath sees, and acts on its decisions."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterable
from typing import NoReturn

from tpm.edge.daemon.config import BridgeConfig, OverlayConfig
from tpm.edge.datapath import IDLE_POLL_S, AgentServices, Datapath, run_together
from tpm.schemes.events import Decision, Move, Observation, ProbeLost, ProbeReply, Timer

log = logging.getLogger(__name__)


class Agent:
    """One scheme and one datapath, for as long as one configuration holds."""

    def __init__(self, config: BridgeConfig | OverlayConfig) -> None:
        self.config = config
        self.counters: Counter[str] = Counter()
        self.ready = asyncio.Event()
        """Set while the datapath works."""
        self.trouble: str | None = "starting"
        self._timer: asyncio.TimerHandle | None = None
        self.scheme = config.create_scheme()
        services = AgentServices(self.scheme, self._observe, self._report, self.counters)
        self.datapath = _create_datapath(config, services)

    async def run(self) -> None:
        """Run until cancelled, which leaves the datapath as it is: traffic goes on."""
        try:
            await run_together(self.datapath.run(), self._tick())
        finally:
            if self._timer:
                self._timer.cancel()

    async def _tick(self) -> NoReturn:
        datapath, period_s = self.datapath, self.scheme.settings.period_s
        while True:
            await datapath.attached.wait()
            self._carry_out(self.scheme.tick(time.monotonic(), datapath.flows))
            # Waking up is most of what an agent costs, so a tick goes with a poll if it can.
            if period_s != datapath.poll_s and (datapath.busy or period_s > IDLE_POLL_S):
                await asyncio.sleep(period_s)
            else:
                datapath.polled.clear()
                await datapath.polled.wait()

    def _observe(self, observation: Observation) -> None:
        probe = observation.probe if isinstance(observation, ProbeReply | ProbeLost) else None
        decisions = self.scheme.hear(time.monotonic(), observation)
        self._carry_out(decisions, probe.path.end if probe else None)

    def _carry_out(self, decisions: Iterable[Decision], destination: str | None = None) -> None:
        self.datapath.update_new_flow_paths(destination)
        for decision in decisions:
            if isinstance(decision, Move):
                self.datapath.move(decision)
            elif isinstance(decision, Timer):
                self._set_timer(decision)
            else:
                self.datapath.carry_out(decision)

    def _set_timer(self, timer: Timer) -> None:
        """A scheme has one timer, so a new one replaces the last."""
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(timer.delay_s, self._ring, timer)

    def _ring(self, timer: Timer) -> None:
        if self.datapath.attached.is_set():
            self._observe(timer)

    def _report(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            log.log(logging.WARNING if trouble else logging.INFO, "%s", trouble or "ready")
        self.trouble = trouble
        if trouble:
            self.ready.clear()
        else:
            self.ready.set()


def _create_datapath(config: BridgeConfig | OverlayConfig, services: AgentServices) -> Datapath:
    """Each is imported only when used, as their libraries take much of the agent's memory."""
    if isinstance(config, OverlayConfig):
        from tpm.edge.overlay.datapath import OverlayDatapath

        return OverlayDatapath(config, services)
    from tpm.edge.bridge.datapath import BridgeDatapath

    return BridgeDatapath(config, services)

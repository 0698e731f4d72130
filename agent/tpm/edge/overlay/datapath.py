"""The datapath in which the agent steers someone else's tunnels."""

from collections.abc import Collection
from functools import partial
from typing import Any

from tpm.edge.channels.mqtt_socket import BrokerLogin
from tpm.edge.daemon.config import OverlayConfig
from tpm.edge.daemon.control import Commands
from tpm.edge.datapath import AgentServices, Datapath, Gauges, LinkGauges
from tpm.edge.overlay import attach, reports
from tpm.edge.overlay.session import OverlaySession
from tpm.edge.overlay.uplinks import Uplinks
from tpm.edge.tc.capabilities import require_kernel_and_capabilities
from tpm.edge.tc.interfaces import require_uplinks
from tpm.errors import TpmError
from tpm.schemes.events import Decision, Flow, Move, Request
from tpm.schemes.paths import TunnelPath
from tpm.topology import Path


class OverlayDatapath(Datapath):
    """Only elephants are flows to the scheme. Small flows keep the ports of their tunnels."""

    def __init__(self, config: OverlayConfig, agent: AgentServices) -> None:
        super().__init__(agent)
        if config.file.overlay.broker:
            BrokerLogin(config.file.overlay)  # a bad file is refused before anything is changed
        self._config = config
        self._uplinks = Uplinks(config.file.overlay.uplinks)
        self._session: OverlaySession | None = None

    async def check(self) -> None:
        require_kernel_and_capabilities()
        await self._uplinks.read()
        require_uplinks(self._uplinks.host, self._uplinks.names)

    async def run(self) -> None:
        await self._uplinks.read()
        programs = attach.load(self._uplinks.host)
        with OverlaySession(self._config, self.agent, self._uplinks, programs) as self._session:
            self.attached.set()
            await self._session.run(self.polled)

    @property
    def flows(self) -> Collection[Flow]:
        return self._session.elephants.flows if self._session else ()

    @property
    def busy(self) -> bool:
        return any(flow.rate_bps for flow in self.flows)

    def update_new_flow_paths(self, destination: str | None = None) -> None:
        """New flows keep their tunnels' ports, which spread them as well as a hash can."""

    def move(self, move: Move) -> None:
        self._running().move(move)

    def carry_out(self, decision: Decision) -> None:
        assert isinstance(decision, Request)
        self._running().answers.ask(decision)

    @property
    def place(self) -> str:
        return " and ".join(self._uplinks.names)

    def status(self) -> dict[str, Any]:
        return reports.status(self._session) if self._session else {}

    def gauges(self) -> Gauges:
        return reports.gauges(self._session) if self._session else {}

    def link_gauges(self) -> LinkGauges:
        return reports.link_gauges(self._session) if self._session else {}

    def via(self, path: Path) -> str:
        return path.hops[:2][-1] if isinstance(path, TunnelPath) and path.hops else "unknown"

    def commands(self) -> Commands:
        return {name: partial(self._answer, name) for name in reports.COMMANDS}

    def _answer(self, command: str, **arguments: Any) -> Any:
        return reports.COMMANDS[command](self._running(), **arguments)

    def _running(self) -> OverlaySession:
        if self._session is None:
            raise TpmError("the agent is still starting")
        return self._session

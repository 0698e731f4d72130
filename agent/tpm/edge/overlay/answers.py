"""Answering the scheme's questions about paths, which on our own switches a probe would bring back.

The states of links are the sums of the hosts' reports, and cost no packet. Only a scheme that asks
for delay and loss is sent real probes.
"""

import asyncio
from collections.abc import Callable, Mapping
from typing import NoReturn

from tpm.edge.overlay.links import receiver_link
from tpm.edge.overlay.peers import PathState, Peer
from tpm.edge.overlay.prober import TunnelProber, extra_delay_s
from tpm.edge.overlay.sharing import Sharing
from tpm.edge.overlay.trials import ECHO_AT_ONCE
from tpm.schemes.events import (
    LinkState,
    Observation,
    Probe,
    ProbeReply,
    ReceiverQuery,
    ReceiverReply,
    Request,
)

_COMPANIONS = 3
"""How many other paths are probed beside one, to compare its delay with."""


class Answers:
    def __init__(
        self,
        peers: Mapping[str, Peer],
        prober: TunnelProber,
        sharing: Sharing,
        host_rate_bps: int,
        fabric_rate_bps: int,
        observe: Callable[[Observation], None],
    ) -> None:
        self._peers = peers
        self._prober = prober
        self._sharing = sharing
        self._host_rate_bps = host_rate_bps
        self._fabric_rate_bps = fabric_rate_bps
        self._observe = observe
        self._requests = asyncio.Queue[Request]()

    def ask(self, request: Request) -> None:
        self._requests.put_nowait(request)

    async def run(self) -> NoReturn:
        async with asyncio.TaskGroup() as timed:
            while True:
                request = await self._requests.get()
                peer = self._peers.get(request.path.end)
                state = peer and next((s for s in peer.paths if s.path == request.path), None)
                if isinstance(request, Probe) and request.timed and peer and state:
                    timed.create_task(self._time(request, peer, state))
                else:
                    self._observe(self._from_reports(request, peer))
        raise AssertionError

    def link_state(self, link: str, rate_bps: int | None = None) -> LinkState:
        """The name of a peer's own link begins with `>`."""
        rate_bps = rate_bps or (self._host_rate_bps if link[0] == ">" else self._fabric_rate_bps)
        elephants, load_bps = self._sharing.load(link)
        return LinkState(link, rate_bps, load_bps / rate_bps, 0, elephants)

    def _from_reports(self, request: Request, peer: Peer | None) -> Observation:
        if isinstance(request, ReceiverQuery) and peer:
            rate_bps = self._host_rate_bps * peer.far_interfaces()
            return ReceiverReply(request, self.link_state(receiver_link(peer.address), rate_bps))
        if isinstance(request, Probe):
            return ProbeReply(request, self._link_states(request), self._sharing.round_trip_s)
        return request.lost()

    def _link_states(self, probe: Probe) -> tuple[LinkState, ...]:
        is_shared = self._sharing.connection.connected
        return tuple(self.link_state(str(link)) for link in probe.path.links) if is_shared else ()

    async def _time(self, request: Probe, peer: Peer, state: PathState) -> None:
        """A peer that answers on no path has no agent, or is gone. That is no sign of a queue."""
        others = peer.least_alike(state, peer.sound_paths())
        ways = [state, *others[:_COMPANIONS]] * peer.has_agent
        probes = [
            self._prober.send(peer, w.label, ECHO_AT_ONCE, echo_port=w.echo_port) for w in ways
        ]
        await self._prober.wait(probes, timeout_s=request.timeout_s)
        if any(probe.echo for probe in probes) and not probes[0].arrived:
            self._observe(request.lost())
            return
        reply = ProbeReply(request, self._link_states(request), 0.0)
        if probes and (echo := probes[0].echo):
            reply.round_trip_s = echo.round_trip_s
            reply.queue_delay_s = extra_delay_s(probes[0], probes[1:])
        self._observe(reply)

"""Probing one peer on demand, for `tpmctl probe` and the doctor."""

import asyncio
import contextlib
import ipaddress
import socket
import statistics
import time
from collections import Counter
from typing import Any

from tpm.edge.overlay.layout import Label, PeerEvent
from tpm.edge.overlay.peers import PORTS, PathState, Peer, Progress
from tpm.edge.overlay.prober import SentProbe, extra_delay_s
from tpm.edge.overlay.session import OverlaySession
from tpm.edge.overlay.trials import ECHO_AT_ONCE
from tpm.errors import InputError, TpmError, unknown
from tpm.wire.tunnel_format import ProbeFlag

MAX_COUNT = 100

_DISCOVERY_S = 4.0
_PROBING_S = 3.0
_PORTS_COMPARED = 8
_COMPARING_S = 6.0
_ANSWER_S = 0.5
_NO_PEER = "this host has sent no tunnel packet since the agent started, so it has no peer"


def known_peer(session: OverlaySession, address: str) -> Peer:
    if (peer := session.peers.get(_parse(address))) is None:
        raise InputError(unknown("peer", address, session.peers) if session.peers else _NO_PEER)
    return peer


async def probe(session: OverlaySession, peer: str, count: int = 10) -> dict[str, Any]:
    """Each distinct path's hops, ports, loss and delay. Ask again while `progress` is `tracing`."""
    if not 1 <= count <= MAX_COUNT:
        raise InputError(f"send between 1 and {MAX_COUNT} probes on each path")
    target = session.peers.get(_parse(peer)) or _introduce(session, _parse(peer))
    session.discovery.start(target, urgent=True)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_DISCOVERY_S):
            await session.discovery.finished(target)
    if target.progress is Progress.TRACING:
        return {"peer": target.address, "progress": target.progress, "paths": []}

    prober, states = session.prober, list(target.paths)
    rounds: list[list[SentProbe]] = []
    for _ in range(count):
        flags = ECHO_AT_ONCE | ProbeFlag.REPORT_DEPARTURE
        rounds.append([prober.send(target, state.label, flags) for state in states])
        await prober.wait(rounds[-1], timeout_s=min(prober.timeout_s, _PROBING_S / count))
    large = [session.trials.send_large(target, state, 1, ECHO_AT_ONCE) for state in states]
    await prober.wait([small for _, small in large])
    target.has_agent |= any(sent.echo for probes in rounds for sent in probes)
    is_silent = target.progress is Progress.OPAQUE and not target.has_agent
    if is_silent and not target.is_steady and target.address in session.peers:
        session.forget(target)  # such as a mistyped address
    return {
        "peer": target.address,
        "local": target.local,
        "tunnel_port": target.tunnel_port,
        "progress": target.progress,
        "has_agent": target.has_agent,
        "probes_left_by_uplink": any(sent.left_by for probes in rounds for sent in probes),
        "large_bytes": session.trials.large_bytes,
        "paths": [
            _describe(session, target, state, [(each[n], each) for each in rounds], large[n])
            for n, state in enumerate(states)
        ],
    }


async def top_hop_decides(session: OverlaySession, peer: str) -> bool:
    """Whether ports that share a top router also share the next hop, as discovery supposes."""
    target, prober = known_peer(session, peer), session.prober
    states = [state for state in target.paths if len(state.hops) > 2]
    if session.links.by_outgoing or not states:
        return not session.links.by_outgoing
    top = len(states[0].hops) // 2
    pairs = {(s.hops[top], s.hops[top + 1]) for s in states if all(s.hops[top : top + 2])}
    compared, deadline_s = 0, time.monotonic() + _COMPARING_S
    while len(pairs) == len(dict(pairs)):
        if compared == _PORTS_COMPARED or time.monotonic() > deadline_s:
            return True
        label = Label(target.rng.choice(PORTS), states[0].label.ifindex)
        upper, lower = (prober.send(target, label, 0, ttl=hop + 1) for hop in (top, top + 1))
        await prober.wait([upper, lower], timeout_s=_ANSWER_S)
        if upper.router and lower.router:
            pairs.add((upper.router, lower.router))
            compared += 1
    return False


def _describe(
    session: OverlaySession,
    peer: Peer,
    state: PathState,
    sent: list[tuple[SentProbe, list[SentProbe]]],
    large: list[SentProbe],
) -> dict[str, Any]:
    echoed = [(one.echo.round_trip_s, extra_delay_s(one, rest)) for one, rest in sent if one.echo]
    lost = sum(not one.arrived for one, _ in sent)
    return {
        "hops": state.hops,
        "ports": [label.port for label, same in peer.path_of.items() if same is state],
        "uplink": session.uplinks.name_of(state.uplink),
        "sent": len(sent),
        "loss": lost / len(sent) if peer.has_agent else None,
        "round_trip_s": statistics.median(trip_s for trip_s, _ in echoed) if echoed else None,
        "extra_delay_s": statistics.median(extra_s for _, extra_s in echoed) if echoed else None,
        "carries_large": large[0].arrived if large[1].echo else None,
    }


def _parse(address: str) -> str:
    try:
        return str(ipaddress.ip_address(address))
    except ValueError:
        raise InputError(
            f"{address!r} is not an IP address; give the peer's tunnel endpoint"
        ) from None


def _introduce(session: OverlaySession, address: str) -> Peer:
    """A host that is sent nothing is taken to have the same kind of tunnel as the other peers."""
    alike = Counter(
        (peer.local, peer.tunnel_port)
        for peer in session.peers.values()
        if (":" in peer.address) == (":" in address)
    )
    if alike:
        ((local, port), _), *_ = alike.most_common()
    else:
        port = next(iter(session.config.file.overlay.tunnels))
        with socket.socket(
            socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM
        ) as udp:
            try:
                udp.connect((address, port))
            except OSError as error:
                raise TpmError(f"cannot reach {address}: {error.strerror}") from None
            local = udp.getsockname()[0]
    if address in session.uplinks.host.addresses:
        raise InputError(f"{address} is this host's own address")
    if (peer := session.fabric.note_traffic(PeerEvent(address, local, port))) is None:
        raise TpmError("the agent has too many peers to take on another")
    return peer

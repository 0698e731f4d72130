"""What the overlay datapath shows of itself: on the control socket, and as metrics."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from tpm.edge.datapath import Gauges, LinkGauges
from tpm.edge.overlay.elephants import FORGET_S, Elephant
from tpm.edge.overlay.inspection import known_peer, probe, top_hop_decides
from tpm.edge.overlay.layout import FlowCounts
from tpm.edge.overlay.peers import PathState, Progress
from tpm.edge.overlay.routers import group_addresses
from tpm.edge.overlay.session import OverlaySession
from tpm.edge.tc.flow_key import InnerFlowKey
from tpm.schemes.paths import TunnelPath

MAX_LINK_SERIES = 64
"""Metrics name at most this many links: the failed ones, and then the busiest."""

_PEERS_SHOWN = 64


def status(session: OverlaySession) -> dict[str, Any]:
    mode, why = _mode(session)
    report: dict[str, Any] = {
        "datapath": "overlay",
        "mode": mode,
        "mode_reason": why,
        "uplinks": session.uplinks.names,
        "unplugged_uplinks": session.uplinks.unplugged,
        "rate_bps": session.config.rate_bps,
        "peers": dict(Counter(peer.progress for peer in session.peers.values())),
        "failed_links": session.health.describe(),
        "counters": dict(sorted({**session.agent.counters, **session.steering.counters()}.items())),
    }
    if session.config.file.overlay.broker:
        sharing = session.sharing
        report["broker"] = sharing.connection.status() | {"round_trip_s": sharing.round_trip_s}
    if mode == "observing":
        report["collisions"] = [
            _name(elephant.key) | _ends(session, link) | {"free_port": free.label.port}
            for elephant, link, free in session.collisions()
        ]
    return report


def gauges(session: OverlaySession) -> Gauges:
    states = [state for peer in session.peers.values() for state in peer.paths]
    return {
        "unplugged_uplinks": ("Uplinks with no carrier.", len(session.uplinks.unplugged)),
        "avoided_links": ("Links that are taken to have failed.", len(session.health.failed)),
        "peers": ("Hosts that tunnel packets have lately been sent to.", len(session.peers)),
        "paths": ("Paths that have been traced.", sum(state.is_traced for state in states)),
        "avoided_paths": ("Paths that are out of use.", sum(s.is_avoided for s in states)),
        "collisions": ("Elephants that share a link beside a free path.", _collisions(session)),
    }


def link_gauges(session: OverlaySession) -> LinkGauges:
    links = sorted(_links(session), key=lambda k: (not k["fault"], -(k["elephants"] or 0)))
    shown = links[:MAX_LINK_SERIES]
    return {
        "link_failed": (
            "1 for a link that is taken to have failed.",
            {link["link"]: bool(link["fault"]) for link in shown},
        ),
        "link_elephants": (
            "The elephants of all hosts on a link.",
            {link["link"]: link["elephants"] for link in shown if link["elephants"] is not None},
        ),
    }


def flows(session: OverlaySession, elephants_only: bool = False) -> dict[str, Any]:
    now_s = time.monotonic()
    listed = [_elephant(session, elephant, now_s) for elephant in session.elephants]
    if not elephants_only:
        listed += (
            _small_flow(session, InnerFlowKey.unpack(key), counts, now_s)
            for key, counts in session.steering.flows()
            if now_s - counts.last_ns / 1e9 < FORGET_S
        )
    return {"flows": sorted(listed, key=lambda flow: -flow["bytes"])}


def paths(session: OverlaySession, destination: str | None = None) -> dict[str, Any]:
    """The paths to one peer; without one, to those with elephants, or to the latest if none has."""
    carried = Counter(flow.path for flow in session.elephants.flows)
    if destination is None:
        latest = sorted(session.peers.values(), key=lambda peer: -peer.active_s)
        in_use = {path.end for path in carried}
        peers = [peer for peer in latest if peer.address in in_use] or latest[:_PEERS_SHOWN]
    else:
        peers = [known_peer(session, destination)]
    return {
        "paths": [
            {
                "path": _nodes(session, peer.address, state.path),
                "port": state.label.port,
                "uplink": session.uplinks.name_of(state.uplink),
                "flows": carried[state.path] if state.path else 0,
                "elephants": _most_elephants(session, state),
                "round_trip_s": state.round_trip_s,
                "health": state.fault or ("avoided" if state.is_avoided else "ok"),
            }
            for peer in peers
            for state in peer.paths
        ]
    }


def fabric(session: OverlaySession) -> dict[str, Any]:
    """The routers and links of this host's paths."""
    ways = [(peer, state) for peer in session.peers.values() for state in peer.paths]
    chains = [(peer, s, chain) for peer, s in ways if (chain := session.links.chain(peer, s))]
    naming = "loopback" if session.links.by_loopback else "interface"
    # A peer with no agent does not say which of its links a path ends in.
    departures = (
        (hop, link if state.far_interface or place < len(state.hops) else None)
        for _, state, chain in chains
        for place, (hop, link) in enumerate(zip(state.hops, chain[1:], strict=False), 1)
        if hop
    )
    return {
        "host": session.config.host,
        "routers_answer_from": "outgoing" if session.links.by_outgoing else naming,
        "routers": group_addresses(departures),
        "links": sorted(_links(session), key=lambda link: (link["hop"], link["link"])),
        "paths": [
            {"peer": peer.address, "port": state.label.port, "links": chain}
            | {"hops": [peer.local, *state.hops, peer.address]}
            for peer, state, chain in chains
        ],
    }


COMMANDS: dict[str, Callable[..., Any]] = {
    "flows": flows,
    "paths": paths,
    "fabric": fabric,
    "probe": probe,
    "top_hop_decides": top_hop_decides,
}


def _mode(session: OverlaySession) -> tuple[str, str | None]:
    """How elephants are placed, and why not by shared counts."""
    peers, section = session.peers.values(), session.config.file.overlay
    traced = [peer for peer in peers if peer.progress is Progress.TRACED]
    in_other_racks = [peer for peer in traced if (peer.hop_count or 0) > 1]
    opaque = [peer for peer in peers if peer.progress is Progress.OPAQUE]
    if section.mode == "observe":
        return "observing", 'overlay.mode is "observe"'
    if in_other_racks and all(len(peer.paths) == 1 for peer in in_other_racks):
        return "not steering", "every source port takes the same path"
    if opaque and not traced and not any(peer.has_agent for peer in opaque):
        return "not steering", "no router answers traceroute, and no peer answers probes"
    if not session.sharing.connection.connected:
        why = "the broker is not connected" if section.broker else "no broker is set"
        return "probes only", why
    if not in_other_racks and any(peer.has_agent for peer in opaque):
        return "probes only", "no router answers traceroute"
    return "shared counts", None


def _links(session: OverlaySession) -> Iterator[dict[str, Any]]:
    """Elephants are None where this host does not follow the counts."""
    for link in session.links:
        load = session.answers.link_state(link) if session.sharing.hears_load(link) else None
        failed = session.health.failed.get(link)
        yield _ends(session, link) | {
            "paths": len(session.links.crossing(link)),
            "elephants": load and load.elephants,
            "utilisation": load and round(load.utilisation, 2),
            "fault": failed and failed.fault,
            "loss": round(failed.loss, 3) if failed else 0.0,
        }


def _ends(session: OverlaySession, link: str) -> dict[str, Any]:
    (peer, state), *_ = session.links.crossing(link)
    place = session.links.chain(peer, state).index(link)
    a, b = session.links.ends(peer, state, place)
    return {"link": link, "a": a, "b": b, "hop": place}


def _collisions(session: OverlaySession) -> int:
    return sum(1 for _ in session.collisions())


def _most_elephants(session: OverlaySession, state: PathState) -> int | None:
    links = list(map(str, state.path.links)) if state.path else []
    if not (links and all(map(session.sharing.hears_load, links))):
        return None
    return max(session.sharing.load(link)[0] for link in links)


def _nodes(session: OverlaySession, peer: str, path: object) -> list[str]:
    return [session.config.host, *(path.hops if isinstance(path, TunnelPath) else ()), peer]


def _name(key: InnerFlowKey) -> dict[str, Any]:
    return {"vni": key.vni, **key.five_tuple(), "host": key.peer}


def _elephant(session: OverlaySession, elephant: Elephant, now_s: float) -> dict[str, Any]:
    flow = elephant.flow
    path_port = flow.path.label if isinstance(flow.path, TunnelPath) else 0
    return {"id": flow.id, **_name(elephant.key)} | {
        "path": _nodes(session, flow.destination, flow.path),
        "port": elephant.label.port or path_port or None,
        "steered": bool(elephant.label.port),
        "bytes": flow.sent_bytes,
        "rate_bps": round(flow.rate_bps),
        "age_s": round(now_s - flow.started_s, 3),
        "elephant": True,
        "moves": flow.moves,
    }


def _small_flow(
    session: OverlaySession, key: InnerFlowKey, counts: FlowCounts, now_s: float
) -> dict[str, Any]:
    age_s = now_s - counts.started_ns / 1e9
    return {"id": None, **_name(key)} | {
        "path": _nodes(session, key.peer, None),
        "port": None,
        "steered": False,
        "bytes": counts.sent_bytes,
        "rate_bps": round(8 * counts.sent_bytes / max(age_s, 1.0)),
        "age_s": round(age_s, 3),
        "elephant": False,
        "moves": 0,
    }

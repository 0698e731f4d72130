"""Which ports join switches, and which lead to hosts. No I/O: time passes in rounds of probes.

- A link works while probes cross it in both directions.
- A port that has heard another port's probe is a trunk. It stays one through a silent failure, and
  only going down makes it anything else.
- A port that hears nothing for `QUIET_ROUNDS` is an edge port. Until then it carries nothing, so
  that no broadcast leaks into a link that is yet to be found.
- Two ports that hear each other and may not be a link are blocked for as long as they do. It may
  be hosts that pass probes on, or a cable that would make a loop.
"""

import logging
import secrets
from collections import deque
from collections.abc import Container, Mapping
from dataclasses import dataclass
from enum import StrEnum

from tpm.topology import Port, Topology
from tpm.wire.lldp import NONCE_BYTES

QUIET_ROUNDS = 2

log = logging.getLogger(__name__)


class PortRole(StrEnum):
    UNKNOWN = "unknown"
    TRUNK = "trunk"
    EDGE = "edge"
    BLOCKED = "blocked"


@dataclass(slots=True)
class _State:
    role: PortRole
    since_round: int
    heard: Port | None = None
    heard_round: int = 0


class LinkDiscovery:
    """Finds links and the roles of ports from the LLDP probes that come back."""

    def __init__(self, misses: int, expected: Topology | None = None) -> None:
        """If a topology is `expected`, no link that it lacks is used."""
        self._misses = misses
        self.expected = expected
        self._round = 0
        self._ports: dict[Port, _State] = {}
        # One round's nonces each, the newest last. An older probe is a replay.
        self._nonces: deque[dict[bytes, Port]] = deque([{}], maxlen=misses + 1)

    def port_up(self, port: Port, role: PortRole = PortRole.UNKNOWN) -> None:
        """`role` is what an earlier run had found."""
        if port not in self._ports:
            self._ports[port] = _State(self._expected_role(port) or role, self._round)

    def port_down(self, port: Port) -> None:
        state = self._ports.pop(port, None)
        # Otherwise a probe in one direction alone would bring the link back up.
        if state and state.heard and (far := self._ports.get(state.heard)) and far.heard == port:
            far.heard = None

    def nonce(self, port: Port) -> bytes:
        """What a probe that leaves by this port now must carry."""
        nonce = secrets.token_bytes(NONCE_BYTES)
        self._nonces[-1][nonce] = port
        return nonce

    def hear(self, port: Port, nonce: bytes | None, occupied: Container[Port]) -> bool:
        """Take a probe that came in by `port`, and tell whether anything changed.

        `occupied` are the ports with hosts. Two of those could pass probes to each other.
        """
        origin = next((sent[nonce] for sent in self._nonces if nonce and nonce in sent), None)
        if origin is None or origin == port or origin not in self._ports or port not in self._ports:
            return False
        state, far = self._ports[port], self._ports[origin]
        if self.expected:
            if self.expected_peer(port) != origin:
                return self._block(port, origin, f"{self.expected.name} has no such link")
        elif PortRole.BLOCKED in (state.role, far.role) or (
            port in occupied and origin in occupied
        ):
            return self._block(port, origin, "both have hosts; if it is a link, bounce its ports")
        changed = state.heard != origin
        state.heard, state.heard_round = origin, self._round
        state.role = far.role = PortRole.TRUNK
        return changed

    def next_round(self, unreachable: Container[str] = ()) -> None:
        """Lost probes do not count against a link while one of its switches is disconnected."""
        self._round += 1
        self._nonces.append({})
        for port, state in self._ports.items():
            if port.node in unreachable or (state.heard and state.heard.node in unreachable):
                state.since_round += 1
                state.heard_round += 1
            elif state.role is PortRole.UNKNOWN and self._round - state.since_round > QUIET_ROUNDS:
                state.role = PortRole.EDGE
            elif state.role is PortRole.BLOCKED and self._round - state.since_round > self._misses:
                self._ports[port] = _State(self._expected_role(port) or PortRole.EDGE, self._round)
            elif state.heard and self._round - state.heard_round > self._misses:
                state.heard = None

    def role(self, port: Port) -> PortRole | None:
        """None for a port that is down."""
        return self._ports[port].role if port in self._ports else None

    def roles(self) -> Mapping[Port, PortRole]:
        return {port: state.role for port, state in self._ports.items()}

    def links(self) -> list[tuple[Port, Port]]:
        """Those that work, each once."""
        return sorted(
            (port, state.heard)
            for port, state in self._ports.items()
            if state.heard
            and state.heard in self._ports
            and port.node < state.heard.node
            and self._ports[state.heard].heard == port
            and (not self.expected or self.expected_peer(port) == state.heard)
        )

    def expected_peer(self, port: Port) -> Port | None:
        if self.expected is None or port.node not in self.expected:
            return None
        return self.expected.peers(port.node).get(port.number)

    def _expected_role(self, port: Port) -> PortRole | None:
        if self.expected and (far := self.expected_peer(port)):
            return PortRole.EDGE if self.expected.is_host(far.node) else PortRole.TRUNK
        return None

    def _block(self, port: Port, origin: Port, reason: str) -> bool:
        changed = any(self._ports[end].role is not PortRole.BLOCKED for end in (port, origin))
        if changed:
            log.warning("%s port %d and %s port %d are blocked: %s", *port, *origin, reason)
        for end in (port, origin):
            self._ports[end] = _State(PortRole.BLOCKED, self._round)
        return changed

"""Which trees reach which ToRs.

A silent flow may be idle or cut off, and its counters cannot say which. So trees in use are tested
with echoes. One loss has every tree to that ToR tested, and a tree that goes on losing is
blacklisted only if another answers: when none does, the host is down and no tree is to blame.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, field

from tpm.schemes.host.tpm.events import Echo, EchoResult
from tpm.schemes.host.tpm.settings import TpmSettings
from tpm.schemes.streak import Streak
from tpm.topology import Topology


@dataclass(slots=True)
class _Record:
    """Of one tree towards one ToR."""

    host: str = ""
    sent_s: float = -math.inf
    waiting: bool = False
    losses: Streak = field(default_factory=Streak)
    """In a row, to `host`."""
    witnessed: bool = False
    """Whether that host has answered on another tree since those losses began."""


class TreeHealth:
    def __init__(self, topology: Topology, vlans: Sequence[int], settings: TpmSettings) -> None:
        self._topology = topology
        self._vlans = vlans
        self._settings = settings
        self._records: dict[str, dict[int, _Record]] = {}
        self._blacklists: dict[str, set[int]] = {}

    def blacklist(self, tor: str) -> Set[int]:
        return self._blacklists.get(tor, frozenset())

    def suspects(self, tor: str) -> Set[int]:
        """The blacklist, and the trees that are on their way onto it."""
        records = self._records.get(tor, {}).items()
        return {vlan for vlan, record in records if record.witnessed} | self.blacklist(tor)

    def blacklists(self) -> dict[str, list[int]]:
        return {tor: sorted(vlans) for tor, vlans in self._blacklists.items()}

    def faults(self) -> Counter[int]:
        """For how many ToRs each tree is blacklisted."""
        return Counter(vlan for vlans in self._blacklists.values() for vlan in vlans)

    def test(self, now_s: float, in_use: Iterable[tuple[str, int]]) -> list[Echo]:
        """The echoes that are due, given the hosts that are sent to and the VLANs that do it."""
        echoes = []
        for host, vlan in in_use:
            echoes += self._send(now_s, host, vlan, self._settings.echo_s)
        for tor, vlans in self._blacklists.items():
            records = self._records[tor].values()
            answering = max(records, key=lambda record: (not record.losses.bad, record.sent_s)).host
            for vlan in sorted(vlans):
                echoes += self._send(now_s, answering, vlan, self._settings.retry_s)
        return echoes

    def hear(self, now_s: float, result: EchoResult) -> list[Echo]:
        host, vlan = result.echo.host, result.echo.vlan
        tor = self._topology.tor_of(host)
        records = self._records.get(tor, {})
        if vlan not in records:
            return []
        record, blacklist = records[vlan], self._blacklists.setdefault(tor, set())
        record.waiting = False
        echoes = []
        if result.answered:
            record.losses, record.witnessed = Streak(), False
            blacklist.discard(vlan)
            for other, suspect in records.items():
                if suspect.losses.bad and suspect.host == host and not suspect.witnessed:
                    # The host may only just be back, so earlier losses prove little.
                    suspect.witnessed, suspect.losses = True, Streak(bad=1)
                    echoes += self._send(now_s, host, other)
        elif vlan not in blacklist:
            if record.losses.note(is_bad=True) == 1:
                for other in self._vlans:
                    if other not in blacklist and not (
                        other in records and records[other].losses.bad
                    ):
                        echoes += self._send(now_s, host, other)
            if record.losses.bad < self._settings.echo_losses:
                echoes += self._send(now_s, host, vlan)
            elif record.witnessed:
                blacklist.add(vlan)
        if not blacklist:
            del self._blacklists[tor]
        return echoes

    def _send(self, now_s: float, host: str, vlan: int, interval_s: float = 0.0) -> list[Echo]:
        records = self._records.setdefault(self._topology.tor_of(host), {})
        record = records.setdefault(vlan, _Record())
        if record.waiting or now_s - record.sent_s < interval_s:
            return []
        if host != record.host and not record.witnessed:
            record.losses = Streak()
        record.host, record.sent_s, record.waiting = host, now_s, True
        return [Echo(host, vlan, self._settings.echo_timeout_s)]

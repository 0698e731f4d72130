"""Finding the link at which a path loses probes: the PFLBS paper's Algorithm 4, then a trial.

One locating packet turns back at each switch of the path, and the first link that loses one is
the suspect. It is to blame when probes that cross it are lost and those that turn just short of it
are not. Were the fault nearer, both kinds would be lost alike, so ten losses against none blame the
wrong link about once in 2¹⁰ trials at worst, and never if the faulty link is quite dead.
"""

from collections.abc import Iterable
from typing import NamedTuple

from tpm.schemes.failures.probing import ProbeBurst, Timeouts
from tpm.topology import Path, Port

_LOSSES_TO_BLAME = 10
_PAIRS_PER_BURST = _LOSSES_TO_BLAME - 1  # so one stall of the host cannot blame a link
_LEAST_LOSS = 0.1
_MAX_BURSTS = 20


class FaultyLink(NamedTuple):
    port: Port
    """The link's nearer end."""
    loss: float
    """The share of round trips over it that were lost."""


class Search:
    """Bursts along one path, until they give a finding or lose too little to go on."""

    def __init__(self, path: Path, timeouts: Timeouts, witness: Path | None) -> None:
        self.path = path
        self.fruitless = False
        self._timeouts = timeouts
        self._witness = witness
        self._shortest = 0 if witness else 1
        self._bursts = 0
        self._length = 0  # of the prefix whose last link is on trial
        self._sent = self._lost = 0

    def burst(self) -> ProbeBurst:
        self._bursts += 1
        lengths: Iterable[int] = range(len(self.path.ports), -1, -1)
        if self._length:
            lengths = [self._length, self._length - 1] * _PAIRS_PER_BURST
        timeout_s = self._timeouts.of(self.path, patient=bool(self._length))
        return ProbeBurst(self.path, lengths, timeout_s, self._witness)

    def tally(self, burst: ProbeBurst) -> FaultyLink | None:
        self.fruitless = self._bursts >= _MAX_BURSTS
        if burst.lost[self._shortest]:
            return None  # no ToR of ours answered: this host stalled, or is cut off
        if not self._length:
            self._try(min(burst.lost, default=len(self.path.ports)), accused=bool(burst.lost))
            return None
        across, short = burst.lost[self._length], burst.lost[self._length - 1]
        if short:
            self._try(self._length if across > 2 * short else self._length - 1, accused=True)
            return None
        self._sent += _PAIRS_PER_BURST
        self._lost += across
        if self._lost >= _LOSSES_TO_BLAME:
            return FaultyLink(self.path.exits[self._length - 1], self._lost / self._sent)
        self.fruitless |= self._lost <= _LEAST_LOSS * self._sent
        return None

    def _try(self, length: int, accused: bool) -> None:
        """Start a link's trial afresh. The loss that it is accused of counts as the first."""
        self._length = length
        self._sent = self._lost = int(accused)

"""Finding the link at which a path loses probes: Algorithm 4 of the PFLBS paper, by tally.

Locating packets turn back at each switch of the path. A link is to blame when those that cross it
are lost and those that turn just short of it are not. Were the fault nearer, both kinds would be
lost alike, so ten losses against none blame the wrong link once in 2¹⁰ searches at worst, and
never if the faulty link is quite dead.
"""

from collections import Counter
from typing import NamedTuple

from tpm.schemes.failures.probing import Timeouts, Volley
from tpm.topology import Path, Port

_PROBES_PER_SWITCH = 5
_LOSSES_TO_BLAME = 10
_LEAST_LOSS = 0.1
_MIN_VOLLEYS = 3
_MAX_VOLLEYS = 30


class Finding(NamedTuple):
    port: Port
    """The link's nearer end."""
    loss: float
    """The share of round trips over it that were lost."""


class Search:
    """Volleys along one path, until they give a finding or lose too little to go on."""

    def __init__(self, path: Path, timeouts: Timeouts) -> None:
        self.path = path
        self._timeouts = timeouts
        self._lost: Counter[int] = Counter()
        self._volleys = 0
        self._sent = 0

    def volley(self) -> Volley:
        # No link is blamed on one volley, and the later ones leave time for slow answers.
        timeout_s = self._timeouts.of(self.path) * (2 if self._volleys else 1)
        self._volleys += 1
        lengths = [*range(len(self.path.ports), 0, -1)] * _PROBES_PER_SWITCH
        return Volley(self.path, lengths, timeout_s)

    def tally(self, volley: Volley) -> Finding | None:
        if volley.lost[1]:
            return None  # not even our ToR answered: this host stalled, or is cut off
        self._lost += volley.lost
        self._sent += _PROBES_PER_SWITCH
        for length, port in enumerate(self.path.exits, start=1):
            if self._lost[length] >= _LOSSES_TO_BLAME * (1 + self._lost[length - 1]):
                return Finding(port, self._lost[length] / self._sent)
        return None

    @property
    def fruitless(self) -> bool:
        if self._volleys < _MIN_VOLLEYS:
            return False
        worst = max(self._lost.values(), default=0)
        return worst <= _LEAST_LOSS * self._sent or self._volleys >= _MAX_VOLLEYS

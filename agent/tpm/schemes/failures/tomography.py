"""Finding the failed link on a routed fabric, where a probe cannot be turned back halfway.

A path that fails makes all of its links suspects. A link is cleared by any path that crosses it
and passes the same test later, whichever host's path that is. What is never cleared is to blame.
007 and NetBouncer work in the same way, and as in 007, a tie goes to the link that most failing
paths cross.

Links have a direction here, so a link that is dead both ways is two failed links.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

_FORGET_S = 60.0


class Fault(StrEnum):
    DEAD = "dead"
    LARGE_PACKETS = "large-packets"
    LOSSY = "lossy"


@dataclass(frozen=True)
class FailedLink:
    """A link that `finder` blames. `a` sends over it and `b` receives."""

    link: str
    a: str
    b: str
    fault: Fault
    loss: float
    finder: str
    on_probation: bool = False
    hold_s: float = 0.0


class Tomography:
    """One host's evidence on links: from its own paths, and from those that others tell of."""

    def __init__(self) -> None:
        self._passed_s: dict[tuple[str, Fault], float] = {}
        self._accusers: defaultdict[tuple[str, Fault], dict[Hashable, float]] = defaultdict(dict)

    def clear(self, now_s: float, links: Iterable[str | None], fault: Fault) -> None:
        """A path over these links has passed the test for this fault, and so is not dead either."""
        for link in filter(None, links):
            self._passed_s[link, fault] = self._passed_s[link, Fault.DEAD] = now_s

    def accuse(self, now_s: float, link: str, fault: Fault, accuser: Hashable) -> None:
        self._accusers[link, fault][accuser] = now_s

    def is_clear(self, link: str | None, fault: Fault, since_s: float) -> bool:
        return link is not None and self._passed_s.get((link, fault), -math.inf) >= since_s

    def is_accused(self, link: str, fault: Fault, since_s: float) -> bool:
        return self._votes(link, fault, since_s) > 0

    def suspects(self, links: Sequence[str | None], fault: Fault, since_s: float) -> list[int]:
        """The places of the links that nothing has cleared since a path over them began to fail.

        None stands for a link whose name is unknown, which nothing can clear.
        """
        return [n for n, link in enumerate(links) if not self.is_clear(link, fault, since_s)]

    def most_accused(self, links: Sequence[str | None], fault: Fault, since_s: float) -> int | None:
        """The place of the suspect that more failing paths cross than any other, if any."""
        votes = {
            place: self._votes(links[place] or "", fault, since_s)
            for place in self.suspects(links, fault, since_s)
        }
        most = max(votes.values(), default=0)
        leaders = [place for place, count in votes.items() if count == most]
        return leaders[0] if len(leaders) == 1 else None

    def forget_old(self, now_s: float) -> None:
        since_s = now_s - _FORGET_S
        self._passed_s = {key: at_s for key, at_s in self._passed_s.items() if at_s >= since_s}
        for key, accusers in list(self._accusers.items()):
            self._accusers[key] = {who: at_s for who, at_s in accusers.items() if at_s >= since_s}
            if not self._accusers[key]:
                del self._accusers[key]

    def _votes(self, link: str, fault: Fault, since_s: float) -> int:
        return sum(at_s >= since_s for at_s in self._accusers.get((link, fault), {}).values())

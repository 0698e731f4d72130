"""One step of DARD's selfish scheduling.

A link's BoNF is its bandwidth over the number of elephants on it, and a path's is the least among
its switch-to-switch links. A step takes an elephant off our worst path only if every link of the
new path then has a higher BoNF than the one it left. So steps made one at a time never lower the
least BoNF of the fabric, and they end.
"""

import math
import random
from collections.abc import Iterable, Mapping, Sequence

from tpm.schemes.events import LinkState
from tpm.topology import Path
from tpm.topology.paths import LinkId

LinkStates = Mapping[LinkId, LinkState]


def bonf_bps(state: LinkState) -> float:
    return state.rate_bps / state.elephants if state.elephants else math.inf


def bottleneck(path: Path, links: LinkStates) -> LinkState | None:
    """The state of the path's link with the least BoNF, or None if a link's is not known."""
    ports = path.links
    if not ports or any(port not in links for port in ports):
        return None
    return min((links[port] for port in ports), key=bonf_bps)


def shifted(links: LinkStates, old: Path, new: Path) -> dict[LinkId, LinkState]:
    """The state of both paths' links once an elephant has gone from one to the other."""
    leaves, joins = old.links, new.links
    return {
        port: links[port]._replace(
            elephants=links[port].elephants - (port in leaves) + (port in joins)
        )
        for port in (*leaves, *joins)
    }


def selfish_step(
    active: Iterable[Path],
    candidates: Sequence[Path],
    links: LinkStates,
    min_gain_bps: float,
    rng: random.Random,
) -> tuple[Path, Path] | None:
    """The path that one elephant should leave and the one it should take, if a move pays.

    `active` are the paths that carry elephants of ours, which `links` must count.
    """
    current = {path: bonf_bps(state) for path in active if (state := bottleneck(path, links))}
    if not current:
        return None
    worst = min(current, key=lambda path: (current[path], rng.random()))
    estimates = {}
    for path in candidates:
        if bottleneck(path, links):
            after = shifted(links, worst, path)
            estimates[path] = min(bonf_bps(after[port]) for port in path.links)
    best = max(estimates, key=lambda path: (estimates[path], rng.random()), default=None)
    if best is None or estimates[best] - current[worst] <= min_gain_bps:
        return None
    return worst, best

"""Telling which of the traced addresses belong to one router.

On numbered links a router answers from a different address on each link into it. But a link has
only one sender, so hops that are followed by the same link are the same router. Nothing else is
assumed: addresses that the paths do not tie together stay apart.
"""

from collections.abc import Iterable


def group_addresses(departures: Iterable[tuple[str, str | None]]) -> list[list[str]]:
    """Each router's addresses, from pairs of a hop and the link, if known, that follows it."""
    router_of: dict[str, set[str]] = {}
    sender_of: dict[str, str] = {}
    for address, link in departures:
        router = router_of.setdefault(address, {address})
        if link and (sender := sender_of.setdefault(link, address)) not in router:
            router |= router_of[sender]
            router_of |= dict.fromkeys(router, router)
    return sorted(map(sorted, {frozenset(router) for router in router_of.values()}))

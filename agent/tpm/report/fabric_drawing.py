"""The discovered fabric as SVG, in tiers with the hosts at the bottom. It needs no matplotlib.

It is drawn from what `tpmctl fabric --json` prints. A path climbs to its middle hop and comes down
again, so a router's tier is its distance from the nearer end of a path.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape
from statistics import fmean
from typing import Any

Link = dict[str, Any]

GREY, BLUE, AMBER, RED, INK = "#aab2bf", "#1f6fc4", "#c77700", "#d0202e", "#1c2330"

_MAX_HOSTS = 40
_LETTER, _LINE, _TIER, _HOST_GAP, _MARGIN, _LEAST_WIDTH = 7, 14, 130, 34, 24, 720


@dataclass(eq=False)
class _Node:
    names: list[str]
    tier: int
    below: list["_Node"] = field(default_factory=list)
    x: float = 0.0
    y: float = 0.0

    @property
    def lines(self) -> list[str]:
        more = len(self.names) - 1
        return self.names if more < 2 else [self.names[0], f"and {more} more"]

    @property
    def width(self) -> int:
        return _LETTER * max(map(len, self.lines)) + 14

    @property
    def height(self) -> int:
        return _LINE * len(self.lines) + 10 if self.tier else 10


_Edges = dict[tuple[_Node, _Node, str | None], Link]


def health(link: Link) -> str:
    words = {"lossy": f"drops {link['loss']:.1%}", "large-packets": "drops large packets"}
    return str(words.get(link["fault"], link["fault"] or "ok"))


def draw_fabric(report: dict[str, Any]) -> str:
    edges = _edges(report)
    tiers = _tiers(edges)
    width, height = _place(tiers)
    loudest_last = sorted(edges.items(), key=lambda each: _loudness(each[1]))
    parts = [
        *(_line(a, b, link) for (a, b, _), link in loudest_last),
        *(_router(node) for tier in tiers[1:] for node in tier),
        *(_host(node, is_own=node is next(iter(edges))[0]) for node in tiers[0]),
        *(_badge(a, b, link) for (a, b, _), link in loudest_last),
    ]
    return (
        f'<svg role="img" aria-label="The discovered fabric" viewBox="0 0 {width} {height}" '
        f'width="{width}" style="min-width: {0.7 * width:.0f}px" font-size="11.5" '
        f'font-family="ui-monospace, monospace" text-anchor="middle" fill="{INK}">\n'
        + "\n".join(filter(None, parts))
        + "\n</svg>"
    )


def _edges(report: dict[str, Any]) -> _Edges:
    """In a large fabric, the peers of a ToR with nothing to show are drawn as one."""
    links = {link["link"]: link for link in report["links"]}
    routers = {address: router for router in report["routers"] for address in router}
    peers = {path["peer"] for path in report["paths"]}
    notable = {p["peer"] for p in report["paths"] if any(_loudness(links[p["links"][-1]]))}
    own, edges = _Node([report["host"]], 0), _Edges()
    nodes: dict[object, _Node] = {}
    for path in report["paths"]:
        chain, (_, *hops, peer), way = path["links"], path["hops"], [own]
        for place, hop in enumerate(hops, 1):
            names, tier = routers.get(hop, ["no answer"]), min(place, len(chain) - place)
            key = names[0] if hop else (way[-1], chain[place])
            way.append(nodes.setdefault(key, _Node(names, tier)))
        is_alone = len(peers) <= _MAX_HOSTS or peer in notable
        end = nodes.setdefault(peer if is_alone else (way[-1], "peers"), _Node([], 0))
        end.names += [peer] * (peer not in end.names)
        for (a, b), link in zip(itertools.pairwise([*way, end]), chain, strict=True):
            edges[a, b, link if is_alone or b is not end else None] = links.get(link, {})
    return edges


def _tiers(edges: _Edges) -> list[list[_Node]]:
    """Hosts follow the routers above them, and routers lie over what is below them."""
    tiers, above = defaultdict[int, list[_Node]](list), defaultdict[_Node, list[_Node]](list)
    for node in dict.fromkeys(node for a, b, _ in edges for node in (a, b)):
        tiers[node.tier].append(node)
    for a, b, _ in edges:
        low, high = sorted((a, b), key=lambda node: node.tier)
        if low.tier < high.tier:
            high.below.append(low)
            above[low].append(high)
    lineage: dict[_Node, list[Any]] = {}
    for number in sorted(tiers, reverse=True):
        for node in tiers[number]:
            eldest = min((lineage[each] for each in above[node]), default=[])
            lineage[node] = [*eldest, (len(node.names[0]), node.names[0])]
    return [sorted(tiers[number], key=lineage.__getitem__) for number in sorted(tiers)]


def _place(tiers: list[list[_Node]]) -> tuple[int, int]:
    """Spread each tier over the drawing's width, and return the drawing's size."""
    needs = (len(tier) * (max(node.width for node in tier) + 8) for tier in tiers[1:])
    width = max(_LEAST_WIDTH, _HOST_GAP * len(tiers[0]), *needs)
    for number, tier in enumerate(tiers):
        tier.sort(key=lambda node: round(fmean([low.x for low in node.below] or [0])))
        for place, node in enumerate(tier):
            node.x = _MARGIN + (place + 0.5) * width / len(tier)
            node.y = _MARGIN + _TIER * (len(tiers) - 1 - number)
    names = _LETTER * max(len(_host_name(node)) for node in tiers[0])
    return width + 2 * _MARGIN, round(tiers[0][0].y) + names + _MARGIN


def _loudness(link: Link) -> tuple[bool, int]:
    return bool(link.get("fault")), link.get("elephants") or 0


def _colour(link: Link) -> str:
    has_failed, elephants = _loudness(link)
    return RED if has_failed else (GREY, BLUE, AMBER)[min(elephants, 2)]


def _ends(a: _Node, b: _Node) -> Iterator[tuple[float, float]]:
    for near, far in ((a, b), (b, a)):
        yield near.x, near.y + near.height / 2 * (1 if far.y > near.y else -1)


def _line(a: _Node, b: _Node, link: Link) -> str:
    (x1, y1), (x2, y2) = _ends(a, b)
    dashes = ' stroke-dasharray="7 4"' if link.get("fault") else ""
    title = f"{link['a']} > {link['b']}: {health(link)}" if link else "a router did not answer"
    return (
        f'<path d="M{x1:.0f} {y1:.0f}L{x2:.0f} {y2:.0f}" stroke="{_colour(link)}" '
        f'stroke-width="{3 if any(_loudness(link)) else 1.2}"{dashes}>'
        f"<title>{escape(title)}</title></path>"
    )


def _badge(a: _Node, b: _Node, link: Link) -> str:
    """Off the middle of the line, which is where lines cross."""
    if not any(_loudness(link)):
        return ""
    text = health(link) if link["fault"] else str(link["elephants"])
    (x1, y1), (x2, y2) = _ends(a, b)
    x, y, width = 0.3 * x1 + 0.7 * x2, 0.3 * y1 + 0.7 * y2, _LETTER * len(text) + 11
    return (
        f'<rect x="{x - width / 2:.0f}" y="{y - 9:.0f}" width="{width}" height="18" rx="9" '
        f'fill="{_colour(link)}"/><text x="{x:.0f}" y="{y + 4:.0f}" fill="white">'
        f"{escape(text)}</text>"
    )


def _router(node: _Node) -> str:
    top = node.y - node.height / 2
    lines = (
        f'<text x="{node.x:.0f}" y="{top + 2 + _LINE * number:.0f}">{escape(line)}</text>'
        for number, line in enumerate(node.lines, 1)
    )
    return (
        f"<g><title>{escape(', '.join(node.names))}</title>"
        f'<rect x="{node.x - node.width / 2:.0f}" y="{top:.0f}" width="{node.width}" '
        f'height="{node.height}" rx="4" fill="#f3f5f8" stroke="{GREY}"/>{"".join(lines)}</g>'
    )


def _host(node: _Node, is_own: bool) -> str:
    return (
        f'<g transform="translate({node.x:.0f} {node.y:.0f})">'
        f"<title>{escape(', '.join(node.names))}</title>"
        f'<circle r="5" fill="{INK if is_own else "white"}" stroke="{INK}"/>'
        f'<text transform="rotate(-90)" x="-12" y="4" text-anchor="end" '
        f'font-weight="{"bold" if is_own else "normal"}">{escape(_host_name(node))}</text>'
        "</g>"
    )


def _host_name(node: _Node) -> str:
    return f"{len(node.names)} peers" if len(node.names) > 1 else node.names[0]

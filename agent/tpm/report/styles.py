"""Each scheme's colour, which is the same in every plot of every report."""

from collections import Counter
from collections.abc import Iterable
from typing import Any
from zlib import crc32

from tpm.workload import NON_BLOCKING

GREY = "#8c8c8c"

_COLOURS = {
    "adaptive": "#0072b2",
    "dard": "#9467bd",
    "dfsm": "#1b4f72",
    "ecmp": "#d55e00",
    "even": "#c9a227",
    "hedera-gff": "#a6761d",
    "hedera-sa": "#222222",
    "linux-ecmp": "#8c2d04",
    "mptcp": "#e377c2",
    "per-flow": "#b05c9a",
    "pflbs": "#e69f00",
    "pvlb": "#bcbd22",
    "rehash": "#56b4e9",
    "reroute": "#17becf",
    "tpm": "#009e73",
    "tunnels": "#4daf8d",
}
_OTHER_COLOURS = ("#e7298a", "#66a61e", "#5254a3", "#ff9896", "#006d2c", "#c5b0d5", "#7b4173")
_DASHES = ("solid", (0, (1, 1)), (0, (4, 1, 1, 1)), (0, (8, 1.5)))


def line_styles(schemes: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Matplotlib's arguments for each scheme's line.

    Schemes that share a colour, as one scheme with different settings does, differ in their dashes.
    The non-blocking switch is wide and lies underneath, so it shows beside a line that it equals.
    """
    styles: dict[str, dict[str, Any]] = {}
    uses = Counter[str]()
    for scheme in schemes:
        if scheme == NON_BLOCKING:
            styles[scheme] = {
                "color": GREY,
                "linestyle": (0, (2, 1.2)),
                "linewidth": 3,
                "zorder": 1,
            }
        else:
            colour = colour_of(scheme)
            styles[scheme] = {"color": colour, "linestyle": _DASHES[uses[colour] % len(_DASHES)]}
            uses[colour] += 1
    return styles


def bar_style(scheme: str) -> dict[str, Any]:
    if scheme == NON_BLOCKING:
        return {"facecolor": "none", "edgecolor": GREY, "linestyle": "--", "linewidth": 1.5}
    return {"color": colour_of(scheme)}


def colour_of(scheme: str) -> str:
    name = scheme.partition(":")[0]
    return _COLOURS.get(name) or _OTHER_COLOURS[crc32(name.encode()) % len(_OTHER_COLOURS)]

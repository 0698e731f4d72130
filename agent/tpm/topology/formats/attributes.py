"""A link's rate and delay, from whatever attributes a published graph gives its edge and nodes.

An attribute's unit is in its value (`delay "20ms"`) or in its name (`delay_ms 20`). A capacity with
neither counts only if the user gives the unit. A link without a delay gets that of light in fibre,
over its length or else between its nodes' positions.
"""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from tpm.errors import InputError
from tpm.notes import count_of, some_of
from tpm.table.columns import Column, Heading
from tpm.topology.formats.source import Source
from tpm.units import is_bare, parse_duration, parse_rate, parse_traffic_rate, with_unit

FIBRE_KM_PER_S = 200_000
EARTH_RADIUS_KM = 6371

_RATE = Column("rate", "capacity bandwidth bw speed link_speed cap", parse_traffic_rate)
_DELAY = Column("delay", "latency propagation_delay", parse_duration)
_LENGTHS_IN_KM = ("dist", "dist_km", "distance_km", "length_km")
_IDENTIFIERS = {"id", "key", "source", "target"}


@dataclass(frozen=True, slots=True)
class Element:
    """A node or an edge, with its attributes as text."""

    attributes: Mapping[str, str]
    line: int

    def get(self, *keys: str) -> str:
        """The first of these attributes that is not blank."""
        return next(filter(None, (self.attributes.get(key, "").strip() for key in keys)), "")

    def in_lower_case(self) -> "Element":
        """The same, for look-ups that ignore the letter case of keys."""
        return Element({key.lower(): value for key, value in self.attributes.items()}, self.line)


class LinkAttributes:
    """Reads the edges of one file, and then notes all that it ignored or assumed."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._match = cache(Column.match)
        self._seen: dict[str, None] = {}
        self._used = set(_IDENTIFIERS)
        self._bare_capacities: list[float] = []
        self._delays: Counter[str] = Counter()

    def rate_bps(self, edge: Element) -> int | None:
        self._seen |= {key: None for key in edge.attributes if edge.get(key)}
        # Topology Zoo's names
        self._used |= {"LinkSpeedRaw", "LinkSpeed", "LinkSpeedUnits"}
        if raw := edge.get("LinkSpeedRaw"):
            text = with_unit(raw, "bit/s")
        elif edge.get("LinkSpeed") and edge.get("LinkSpeedUnits"):
            text = edge.get("LinkSpeed") + edge.get("LinkSpeedUnits")
        else:
            text = with_unit(self._quantity(edge, _RATE), self._source.capacity_unit)
        if (bare := _number(text)) is not None:
            self._bare_capacities += [bare] if bare else []
            return None
        return parse_rate(text) if text and parse_traffic_rate(text) else None

    def delay_s(self, edge: Element, a: Element, b: Element) -> float:
        if text := self._quantity(edge, _DELAY):
            self._delays["have no unit, and are read as ms" if is_bare(text) else "given"] += 1
            return parse_duration(with_unit(text, "ms"))
        if key := next(filter(edge.get, _LENGTHS_IN_KM), None):
            self._used.add(key)
            length_km = _number(edge.get(key))
            if length_km is None or not 0 <= length_km < math.inf:
                raise InputError(f"{key} must be a number from 0 up, not {edge.get(key)!r}")
            self._delays[f"follow from lengths in km, at {FIBRE_KM_PER_S:,} km/s"] += 1
            return length_km / FIBRE_KM_PER_S
        if (here := _position(a)) and (there := _position(b)):
            self._delays[f"follow from the nodes' positions, at {FIBRE_KM_PER_S:,} km/s"] += 1
            return _great_circle_km(here, there) / FIBRE_KM_PER_S
        self._delays["are unknown, and taken as 0"] += 1
        return 0.0

    def take_notes(self) -> None:
        if bare := self._bare_capacities:
            span = " to ".join(dict.fromkeys(f"{value:,.12g}" for value in (min(bare), max(bare))))
            self._source.note(
                f"the capacities of {count_of(len(bare), 'edge')} ({span}) have no unit, so --rate "
                "replaces them; to keep them, give --capacity-unit, like M for Mbit/s"
            )
        if list(self._delays) != ["are unknown, and taken as 0"]:
            for origin, count in self._delays.items():
                if origin != "given":
                    self._source.note(f"the delays of {count_of(count, 'edge')} {origin}")
        if ignored := [key for key in self._seen if key not in self._used]:
            self._source.note(f"ignored attributes of edges: {some_of(ignored, 8)}")

    def _quantity(self, edge: Element, column: Column) -> str:
        """The text of the attribute that best fits the column, with its name's unit."""
        found: list[tuple[bool, Heading, str, str]] = []
        for key in filter(edge.get, edge.attributes):
            if heading := self._match(column, key):
                text = with_unit(edge.get(key), heading.unit)
                found.append((is_bare(text), heading, key, text))
        for _, _, key, text in sorted(found):
            # Under a vaguer name than these, a value such as "fast" is a remark, not a mistake.
            is_sure = key in ("rate", "rate_bps", "capacity", "bandwidth", "delay_s")
            with suppress(*() if is_sure else (InputError,)):
                if column.parse and not (column is _RATE and _number(text) is not None):
                    column.parse(text)
                self._used.add(key)
                return text
        return ""


def _position(node: Element) -> tuple[float, float] | None:
    """Latitude and longitude in radians, if the node has both."""
    node = node.in_lower_case()
    north = _number(node.get("latitude", "lat"))
    east = _number(node.get("longitude", "lon", "lng", "long"))
    if north is None or east is None or not (abs(north) <= 90 and abs(east) <= 180):
        return None
    return math.radians(north), math.radians(east)


def _great_circle_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    across = math.cos(a[0]) * math.cos(b[0]) * math.cos(a[1] - b[1])
    cosine = math.sin(a[0]) * math.sin(b[0]) + across
    return math.acos(max(-1.0, min(1.0, cosine))) * EARTH_RADIUS_KM


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None

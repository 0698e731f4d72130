"""Rates, sizes and times as people type and read them."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal

from tpm.errors import InputError

PACKET_BYTES = 1460
"""What a size in packets is multiplied by: TCP's payload at an MTU of 1,500."""
MIN_LIKELY_RATE_BPS = 10**6
"""A rate below this that has no unit was probably meant in Mbit/s."""

_NUMBER = r"(?P<number>\+?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,3})?)"
_BARE = re.compile(_NUMBER)
_QUANTITY = re.compile(rf"{_NUMBER}\s*(?P<unit>[^\d\s.,+-]*)")

_PREFIXES = {"T": 10**12, "G": 10**9, "M": 10**6, "k": 10**3, "": 1}
_SCALES = {prefix.lower(): scale for prefix, scale in _PREFIXES.items()}
_SCALES |= {"tera": 10**12, "giga": 10**9, "mega": 10**6, "kilo": 10**3}
_BINARY_SCALES = {"ti": 2**40, "gi": 2**30, "mi": 2**20, "ki": 2**10}
_MAX_RATE_BPS = 10**15

_BITS_PER_SECOND = {
    prefix + unit: scale
    for prefix, scale in _SCALES.items()
    for bit in ("b", "bit", "bits")
    for unit in ("", "be", bit, f"{bit}ps", f"{bit}/s", f"{bit}/sec", f"{bit}persec")
}
_BYTES = {
    prefix + unit: scale * size
    for prefix, scale in (_SCALES | _BINARY_SCALES).items()
    for unit, size in {"": 1, "b": 1, "byte": 1, "bytes": 1, "bit": 1 / 8, "bits": 1 / 8}.items()
} | dict.fromkeys(["pkt", "pkts", "packet", "packets"], PACKET_BYTES)
_SECONDS = {
    unit: Decimal(seconds)
    for units, seconds in {
        "h hour hours": "3600",
        "m min minute minutes": "60",
        "s sec secs second seconds": "1",
        "ms msec millis millisecond milliseconds": "1e-3",
        "us µs μs usec micros microsecond microseconds": "1e-6",
        "ns nsec nanos nanosecond nanoseconds": "1e-9",
        "ps picosecond picoseconds": "1e-12",
    }.items()
    for unit in units.split()
} | {"": Decimal(1)}


def parse_rate(text: str) -> int:
    """Read a link's rate, such as `10M`, `1Gbps` or `2.5 Gbit/s`, as bits per second."""
    rate_bps = round(parse_traffic_rate(text))
    if not 0 < rate_bps <= _MAX_RATE_BPS:
        raise InputError(f"the rate {text!r} is not between 1 bit/s and 1000 Tbit/s")
    return rate_bps


def parse_traffic_rate(text: str) -> float:
    """Read a rate that, unlike a link's, may be zero or a fraction of a bit per second."""
    if re.search(r"[\d\skKmMgGtT]B(/s|ps)?$", text.strip()):
        raise InputError(f"{text!r} reads as bytes; give rates in bits, like 80M or 1 Gbit/s")
    rate_bps = _parse(text, _BITS_PER_SECOND, "a rate", "10M, 1Gbps or 2.5 Gbit/s")
    if rate_bps > _MAX_RATE_BPS:
        raise InputError(f"the rate {text!r} is above 1000 Tbit/s")
    return rate_bps


def parse_size(text: str) -> float:
    """Read `1500`, `64KiB`, `1.5 MB` or `10 packets` as bytes. A kB or KB is 1,000 of them."""
    if re.search(r"[MGT]b$", text.strip()):
        raise InputError(f"{text!r} may mean bits or bytes; write it like 1MB or 8Mbit")
    return _parse(text, _BYTES, "a size", "1500, 64KiB or 1.5MB")


def parse_duration(text: str) -> float:
    """Read `10`, `10s`, `20 ms` or `2min` as seconds."""
    return _parse(text, _SECONDS, "a time", "0.02, 10s, 20ms or 150us")


def _parse(text: str, units: Mapping[str, float | Decimal], kind: str, examples: str) -> float:
    match = _QUANTITY.fullmatch(text.strip())
    if match and len(text) < 100 and (scale := units.get(match["unit"].lower())):
        value = float(Decimal(match["number"]) * Decimal(scale))
        if math.isfinite(value):
            return value
    raise InputError(f"{text!r} is not {kind}; write it like {examples}")


def is_bare(text: str) -> bool:
    """Whether the text is a number with no unit."""
    return _BARE.fullmatch(text.strip()) is not None


def with_unit(text: str, unit: str | None) -> str:
    """Give a bare number the unit. A number that has its own keeps it."""
    return f"{text} {unit}" if unit and is_bare(text) else text


def doubt_about_rate(text: str) -> str | None:
    """A warning, if the text is a bare number too small to be meant in bit/s."""
    if not is_bare(text) or not 0 < float(text) < MIN_LIKELY_RATE_BPS:
        return None
    return (
        f"the rate {text} has no unit, so it is {format_rate(float(text))}; "
        f"Mbit/s was probably meant, which is written {text}M"
    )


def format_rate(rate_bps: float) -> str:
    """Write a rate to three or four digits, for people."""
    return _with_prefix(rate_bps, "bit/s")


def format_size(size_bytes: float) -> str:
    return _with_prefix(size_bytes, "B")


def format_duration(seconds: float) -> str:
    unit = next((unit for unit in ("s", "ms", "µs") if seconds >= float(_SECONDS[unit])), "ns")
    return f"{seconds / float(_SECONDS[unit]):.4g} {unit}"


def _with_prefix(value: float, unit: str) -> str:
    prefix = next((prefix for prefix, scale in _PREFIXES.items() if value >= scale), "")
    return f"{value / _PREFIXES[prefix]:.4g} {prefix}{unit}"

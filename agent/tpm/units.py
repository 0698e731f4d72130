"""Rates as people type and read them."""

import re
from decimal import Decimal

from tpm.errors import InputError

_PREFIXES = {"T": 10**12, "G": 10**9, "M": 10**6, "k": 10**3, "": 1}
_SCALES = {prefix.lower(): scale for prefix, scale in _PREFIXES.items()}
_RATE = re.compile(
    r"(?P<number>(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?)\s*(?P<prefix>[kmgt]?)"
    r"(?P<unit>bps|b/s|bits?(/s(ec)?)?|b)?",
    re.IGNORECASE | re.ASCII,
)
_MAX_RATE_BPS = 10**15


def parse_rate(text: str) -> int:
    """Read `10M`, `1Gbps` or `2.5 Gbit/s` as bits per second."""
    match = _RATE.fullmatch(text.strip())
    if match is None:
        raise InputError(f"{text!r} is not a rate; write it like 10M, 1Gbps or 2.5 Gbit/s")
    if match["unit"] in ("B", "B/s", "Bps"):
        raise InputError(f"{text!r} reads as bytes; give rates in bits, like 80M or 1 Gbit/s")
    rate_bps = round(Decimal(match["number"]) * _SCALES[match["prefix"].lower()])
    if not 0 < rate_bps <= _MAX_RATE_BPS:
        raise InputError(f"the rate {text!r} is not between 1 bit/s and 1000 Tbit/s")
    return rate_bps


def format_rate(rate_bps: float) -> str:
    """Write a rate to three or four digits, for people."""
    prefix = next((prefix for prefix, scale in _PREFIXES.items() if rate_bps >= scale), "")
    return f"{rate_bps / _PREFIXES[prefix]:.4g} {prefix}bit/s"

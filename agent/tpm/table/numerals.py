"""Numbers with a decimal comma or grouped digits.

Where a number could be read in two ways, as `1,500` can, the file's other numbers decide. If none
does, it is refused.
"""

import re
from collections.abc import Iterable

from tpm.errors import InputError

_DIGITS = r"[.,]?\d(?:[\d.,]|['\u2019\s](?=\d{3}))*"
_QUANTITY = re.compile(rf"(?P<sign>[+-]?)(?P<digits>{_DIGITS})(?P<rest>.*)", re.DOTALL)
_NUMBER = re.compile(rf"[+-]?{_DIGITS}(e[+-]?\d+)?\s?(%|[kmgt]?i?(b|bps|bit/s)?)", re.IGNORECASE)
_NOTATIONS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?:[{other}'\u2019\s]\d{{3}})+)(?:[{mark}](?P<fraction>\d*))?"
    )
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any notation, perhaps with the unit of a size or a rate."""
    return _NUMBER.fullmatch(cell) is not None


class Numerals:
    """The notation of one table, learned from all of its numbers."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        self._readings = {cell: _readings(cell) for cell in set(cells) if not cell.isdigit()}
        self._marks = {mark for ways in self._readings.values() if len(ways) == 1 for mark in ways}
        if not self._marks and separator != ";" and not any("," in c for c in self._readings):
            self._marks = {"."}

    def plain(self, cell: str) -> str:
        """The cell with a decimal point and no grouping."""
        ways = self._readings.get(cell)
        if not ways:
            return cell
        if len(set(ways.values())) == 1:
            return next(iter(ways.values()))
        if len(self._marks) == 1:
            return ways[next(iter(self._marks))]
        raise InputError(
            f"{cell!r} may mean {' or '.join(ways.values())}; "
            "leave out the thousands separator, or add a zero to the decimals"
        )


def _readings(cell: str) -> dict[str, str]:
    """What a cell says under each decimal mark by which it makes sense."""
    quantity = _QUANTITY.fullmatch(cell)
    readings = {}
    for mark, notation in _NOTATIONS.items():
        if quantity and (number := notation.fullmatch(quantity["digits"])):
            whole = re.sub(r"\D", "", number["whole"])
            fraction = f".{number['fraction']}" if number["fraction"] else ""
            readings[mark] = quantity["sign"] + whole + fraction + quantity["rest"]
    return readings

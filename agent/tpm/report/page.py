"""One HTML page that needs no other file, and CSV files that a spreadsheet can open safely.

Names come from users' files. Whatever they hold, they stay text: never markup, TeX or a formula.
"""

import csv
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = Iterable[Sequence[object]]

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #d9dde4; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
figure { margin: 1rem 0; overflow-x: auto; }
svg { max-width: 100%; height: auto; }
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def draw_svg(draw: Callable[["Figure"], None], height_in: float = 3.4) -> str:
    """The same drawing always gives the same text."""
    import matplotlib  # hypervisors lack it, and write pages without it
    from matplotlib.figure import Figure

    style: dict[Any, object] = {
        "text.parse_math": False,
        "svg.fonttype": "none",
        "svg.hashsalt": "tpm",
        "font.size": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure, text = Figure(figsize=(10, height_in), layout="constrained"), io.StringIO()
        draw(figure)
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", dpi=150, metadata=metadata)
    return "<svg" + text.getvalue().partition("<svg")[2]


class Page:
    """An HTML report, built from top to bottom and then saved."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, headings: Sequence[str], rows: Rows) -> None:
        """`None` is shown as a dash."""

        def row(tag: str, cells: Sequence[object]) -> str:
            texts = ("–" if cell is None else escape(str(cell)) for cell in cells)
            return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

        lines = [row("th", headings), *(row("td", cells) for cells in rows)]
        self._parts.append("<div><table>\n" + "\n".join(lines) + "\n</table></div>")

    def figure(self, draw: Callable[["Figure"], None], height_in: float = 3.4) -> None:
        self.svg(draw_svg(draw, height_in))

    def svg(self, markup: str) -> None:
        """The caller has escaped the names in it."""
        self._parts.append(f"<figure>{markup}</figure>")

    def save(self, file: Path) -> None:
        lines = [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{self._title}</title>\n<style>{_STYLE}</style>\n<h1>{self._title}</h1>",
            *self._parts,
            "</html>\n",
        ]
        file.write_text("\n".join(lines), encoding="utf-8", errors="replace")


def write_csv(file: Path, headings: Sequence[str], rows: Rows) -> None:
    """Text that a spreadsheet would run gets the apostrophe that marks it as text."""
    with file.open("w", encoding="utf-8", errors="replace", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(headings)
        writer.writerows(map(_disarm, row) for row in rows)


def _disarm(cell: object) -> object:
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if formula else cell

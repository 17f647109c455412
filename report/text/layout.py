"""Numbers, tables and paragraphs as plain text that reads well at 80 columns."""

from __future__ import annotations

import datetime
import math
import textwrap
from collections.abc import Iterable, Sequence

from ...dsl.ir.model import Clock
from ...grammar.errors import width

COLUMNS = 80


def number(value: float, digits: int = 4) -> str:
    """Whole people for counts, and a few significant digits for all else."""
    if math.isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e13:
        return f"{value:,.0f}"
    return "n/a" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def moment(clock: Clock, t: float) -> str:
    """Return a time as a date under calendar time, and otherwise as a number."""
    if clock.origin is None or not abs(t) < 700_000:
        return number(t, 6)
    return str(clock.origin + datetime.timedelta(days=math.floor(t + 1e-9)))


def printable(text: str) -> str:
    """Return a user's text without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def table(rows: Iterable[Sequence[str]], align: str = "", indent: int = 0) -> str:
    """Aligned columns: `align` has "<" or ">" for each, and by default all but the first go right.

    A last column that goes left is wrapped to fit.
    """
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(width, column)) for column in zip(*cells, strict=True)]
    align = (align or "<").ljust(len(widths), ">")
    lines = []
    for row in cells:
        padded = [
            cell + " " * (room - width(cell)) if side == "<" else " " * (room - width(cell)) + cell
            for cell, room, side in zip(row, widths, align, strict=True)
        ]
        lead = " " * indent + "".join(cell + "  " for cell in padded[:-1])
        wraps = align[-1] == "<" and width(lead) < COLUMNS - 24 and row[-1]
        lines.append(paragraph(row[-1], lead, " " * width(lead)) if wraps else (lead + padded[-1]).rstrip())
    return "\n".join(lines)


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    options = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(printable(text), COLUMNS, initial_indent=first, subsequent_indent=rest, **options)  # type: ignore[arg-type]

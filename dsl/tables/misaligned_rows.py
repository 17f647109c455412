"""Mends rows that the program which wrote them left out of line with their header."""

from __future__ import annotations

import re

import numpy as np

from ...grammar.errors import warn
from .grid import Grid, Texts, is_counter, quoted
from .numbers import is_number
from .options import option

_LEADING = re.compile(r"-?[1-9]\d{0,2}")
_GROUP = re.compile(r"\d{3}(?:\.\d+)?")


def with_corner(grid: Grid, quoted_names: bool) -> Grid:
    """Shift the header of R's write.table, which gives its column of row names no title."""
    if len(grid.rows) < 2 or grid.cells.shape[1] < 2:
        return grid
    header = grid.cells[0]
    body = grid.cells[1:]
    if header[-1] or not all(header[:-1]) or any(map(is_number, header)) or not all(body[:, -1]):
        return grid
    if quoted_names or (grid.separator != "," and is_counter(body[:, 0])):
        return grid.with_cells(np.vstack([np.roll(header, 1), body]))
    return grid


def rejoin_thousands(body: Grid, header: Texts) -> Grid:
    """Join an unquoted 1,234 that was split into two cells if the option says so, or else warn of it."""
    if body.separator != "," or len(header) < 3:
        return body
    if body.options.thousands:
        return _rejoined(body, header)
    last = body.cells[:, -1]
    if not header[-1] or not len(last) or len(last) > 200_000:
        return body
    rows = [row for row, cell in enumerate(last.tolist()) if cell[:1].isdigit() and is_number(cell)]
    for place in range(len(header) - 1) if rows else ():
        if _is_split(body.cells[:, place : place + 2], rows):
            whole = ",".join(body.cells[rows[0], place : place + 2])
            warn(
                f"{body.name}, row {body.rows[rows[0]]}: {whole} is read as two cells, so"
                f" {quoted(header[place])} is {body.cells[rows[0], place]}, but it may be one number"
                f" ({len(rows):,} of the rows are so)",
                hint=f"give {option('thousands', ',')} if it is",
                code="data-cell",
            )
            break
    return body


def _is_split(pairs: Texts, rows: list[int]) -> bool:
    """Say whether these rows hold the thousands of a column whose other numbers are in the hundreds."""
    if not all(_LEADING.fullmatch(pairs[row, 0]) and _GROUP.fullmatch(pairs[row, 1]) for row in rows):
        return False
    if any(pairs[row, 1].startswith("0") for row in rows):
        return True
    others = [
        int(cell) for cell in np.delete(pairs[:, 0], rows).tolist() if cell.isdecimal() and len(cell) < 9
    ]
    return (
        bool(others)
        and 3 * min(abs(int(pairs[row, 0])) for row in rows) < max(others) < 1000
        and max(others) > 99
    )


def _rejoined(body: Grid, header: Texts) -> Grid:
    """Join split numbers in each row that is longer than the header or spills into a last column of notes."""
    named = int(np.flatnonzero(header != "")[-1]) + 1
    last = body.cells[:, named - 1].tolist()
    spills = (body.cells[:, named:] != "").any(axis=1)
    if not all(map(is_number, np.array(last, dtype=object)[~spills])) or not spills.any():
        named -= 1
    cells = body.cells.copy()
    for row in cells:
        place = 0
        while place + 1 < len(row) and any(map(is_number, row[named:])):
            if _LEADING.fullmatch(row[place].partition(",")[0]) and _GROUP.fullmatch(row[place + 1]):
                row[place:] = [f"{row[place]},{row[place + 1]}", *row[place + 2 :], ""]
            else:
                place += 1
    joined = cells != body.cells
    cells[joined] = [cell.replace(",", "") if is_number(cell) else cell for cell in cells[joined].tolist()]
    return body.with_cells(cells)

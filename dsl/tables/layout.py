"""Finds the table among the titles above it and the notes below it."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from ...grammar.errors import DataError
from .dates import is_date
from .grid import Grid
from .labels import fold
from .numbers import is_gap, is_number

_MOST_NOTES = 50
_USUAL_HEADERS = ("name", "code", "label", "id", "region", "age", "nome", "código", "nombre")
_KEYWORD = re.compile(
    r"(?:(?:data )?sources?|(?:foot)?notes?|fontes?|fuentes?|notas?|quelle|obs|legenda?|(?:last )?updated)\b"
    r"[^:]{0,20}:",
    re.IGNORECASE,
)
_SIGN = re.compile(r"[*#†‡¹²³]+ ?[^\W\d]\S* |[*#†‡]+ |©")


def table_in(grid: Grid, wanted: str | None = None) -> Grid:
    """Return the grid without its titles and notes. `wanted` is a name that the header should have."""
    if not grid.cells.size:
        raise DataError(f"{grid.name} is empty")
    if grid.rows[0] == 0:  # A frame has neither titles nor notes.
        return grid
    grid = grid.part(slice(_end(grid))).trimmed()
    return grid.part(slice(_start(grid, wanted), None)).trimmed()


def is_value(text: str) -> bool:
    return is_number(text) or is_date(text)


def after_a_gap(grid: Grid) -> NDArray[np.bool_]:
    """Mark the rows that follow an empty one, unless the whole file is double-spaced."""
    apart = np.diff(grid.rows, prepend=grid.rows[0]) > 1
    return apart & (len(apart) < 3 or not apart[1:].all())


def _filled(grid: Grid, row: int) -> list[str]:
    return [cell for cell in grid.cells[row].tolist() if cell]


def _usual_width(grid: Grid) -> int:
    """Return how many cells a row of the table fills, judged by those with numbers if there are any."""
    rows = [_filled(grid, row) for row in range(min(len(grid.rows), 2 * _MOST_NOTES))]
    widths = sorted([len(row) for row in rows if any(map(is_value, row[:20]))] or map(len, rows))
    return widths[len(widths) // 2]


def _is_prose(grid: Grid, row: int) -> bool:
    """Say whether the row is a sentence rather than a long name."""
    text = " ".join(_filled(grid, row))
    others = grid.cells[1:-1][: 2 * _MOST_NOTES, (grid.cells[row] != "").argmax()]
    lengths = sorted(len(cell) for cell in others.tolist() if cell != text) or [0]
    return len(text.split()) >= 4 and (text.endswith(".") or len(text) > 4 * lengths[len(lengths) // 2] + 20)


def _end(grid: Grid) -> int:
    """Return the row at which the notes begin.

    Losing data would be silent, so a row stays unless it is plainly a note.
    """
    count = len(grid.rows)
    wide = _usual_width(grid) > 1
    apart = after_a_gap(grid)
    end = count
    for row in range(count - 1, max(0, count - _MOST_NOTES), -1):
        cells = _filled(grid, row)
        alone = len(cells) == 1
        set_off = apart[row]
        has_values = any(map(is_value, cells))
        if is_value(cells[0]):
            break
        if (
            _KEYWORD.match(cells[0])
            or cells[0].startswith("# ")
            or (_SIGN.match(cells[0]) and (set_off or not has_values))
            or (not has_values and _is_prose(grid, row) and (set_off or (wide and alone)))
            or (not has_values and len(cells[0].split()) > 2 and is_date(grid.cells[row - 1, 0]))
        ):
            end = row
        elif wide and alone:  # Perhaps a later line of a note.
            end = row if set_off and " " in cells[0] else end
        else:
            break
    return end


def _start(grid: Grid, wanted: str | None) -> int:
    """Return the first row below the titles."""
    width = _usual_width(grid)
    candidates = range(min(len(grid.rows) - 1, _MOST_NOTES))
    if wanted is not None:
        for row in candidates:
            cells = _filled(grid, row)
            if fold(wanted) in map(fold, cells) and len(cells) >= width - (not grid.cells[row, 0]):
                return row
    apart = after_a_gap(grid)
    start = 0
    for row in candidates:
        if not _is_title(grid, row, width, bool(apart[row + 1])):
            break
        start = row + 1
    return start


def _is_title(grid: Grid, row: int, width: int, apart: bool) -> bool:
    """Say whether the row is a title above the table. `apart` says that an empty row follows it."""
    cells = _filled(grid, row)
    below = _filled(grid, row + 1)
    if all(map(is_value, cells)) and (len(cells) > 1 or width < 3):
        return False
    names_below = not any(is_value(cell) or is_gap(cell) for cell in below)
    prose = any(" " in cell for cell in cells)
    if _KEYWORD.match(cells[0]) or _SIGN.match(cells[0]):
        # NumPy writes its header as a comment.
        return names_below or len(cells) != width or not cells[0].startswith("#")
    if width == 1:
        return names_below and prose and (apart or _is_prose(grid, row) or fold(below[0]) in _USUAL_HEADERS)
    if cells[0].endswith(":") and (len(cells) < width or names_below):
        return True
    if len(cells) == 1:
        return names_below or len(below) != 2 or bool(grid.cells[row, (grid.cells[row + 1] != "").argmax()])
    values_further = row + 2 < len(grid.rows) and any(map(is_value, _filled(grid, row + 2)))
    if len(below) < 2 and not values_further:
        return prose
    if names_below and len(below) >= max(width - 1, len(cells)) and (values_further or (apart and prose)):
        return prose or apart or len(cells) < len(below) or any(map(is_date, cells[1:]))
    return len(cells) < len(below) - 1 and (prose or apart) and not any(map(is_value, cells[1:-1]))

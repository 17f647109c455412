"""Tables with their times across the columns and a place in each row, as in the Johns Hopkins series."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .dates import is_date
from .grid import Grid, Texts
from .labels import fold
from .numbers import is_gap, is_number
from .periods import read_period
from .table import Table, body_of

_LEAST = 3  # times in a header
_TITLE_ROWS = 20
VALUE = "value"  # the column of numbers in the long form


def time_of(title: str) -> str:
    """Return the time that a column's title gives, or "". R's read.csv writes 1/22/20 as X1.22.20."""
    if from_r := re.fullmatch(r"X(\d+)\.(\d+)\.(\d+)", title):
        title = "/".join(from_r.groups())
    title = title[1:] if re.fullmatch(r"X[12]\d{3}", title) else title
    return title if is_date(title) or read_period(title) or re.fullmatch(r"[12]\d{3}", title) else ""


def time_columns(header: Texts) -> list[int]:
    """Return the columns whose titles are times. Plain numbers count only if they rise as years do."""
    places = [place for place, title in enumerate(header.tolist()) if time_of(title)]
    numbers = [int(header[place]) for place in places if header[place].isdigit()]
    if numbers and len(numbers) < len(places):
        places = [place for place in places if not header[place].isdigit()]
    elif numbers and (len(numbers) < 4 or np.median(np.diff(numbers)) not in (1, 5, 10)):
        return []
    return places if len(places) >= _LEAST and len(set(header[places])) == len(places) else []


def header_across(grid: Grid) -> int | None:
    """Return the row whose titles are times, or None if the times do not run across the table."""
    for row in range(min(len(grid.rows) - 1, _TITLE_ROWS)):
        places = time_columns(grid.cells[row])
        if places:
            below = grid.cells[row + 1, places].tolist()
            above = grid.cells[row - 1, places].tolist() if row else [""]
            numbers = 2 * sum(is_number(cell) or is_gap(cell) for cell in below) > len(below)
            has_values = any(is_number(cell) for cell in grid.cells[row + 1 : row + 20, places].ravel())
            return (
                row
                if numbers and has_values and not all(above) and len(places) < grid.cells.shape[1]
                else None
            )
    return None


def key_columns(table: Table) -> list[int]:
    """Return the columns that say what a row is: those before the times, or else those after them."""
    places = _time_places(table)
    return list(range(places[0])) or sorted(set(range(len(table.columns))) - set(places))


def _time_places(table: Table) -> list[int]:
    return time_columns(np.array(table.columns, dtype=object))


def without_notes(table: Table) -> Table:
    """Return the table with only the rows that have a value under some time."""
    cells = body_of(table).cells[:, _time_places(table)]
    has_values = [
        any(cell and (is_number(cell) or is_gap(cell) or cell[0] == "<") for cell in row) for row in cells
    ]
    return table.take(np.array(has_values, dtype=bool))


def row_names(table: Table) -> list[str]:
    """Return a name for each row, made of the texts that tell it from the others."""
    cells = body_of(table).cells
    keys = [
        place
        for place in key_columns(table)
        if not all(is_number(cell) or is_gap(cell) for cell in cells[:, place])
    ]
    keys = [place for place in keys if len(set(cells[:, place])) > 1] or keys or key_columns(table)[:1]
    unique = [place for place in keys if len(set(cells[:, place]) - {""}) == len(cells)]
    return [", ".join(filter(None, row)) for row in cells[:, unique[-1:] or keys].tolist()]


def rows_named(table: Table, name: str) -> np.ndarray:
    """Mark the row of that name, or else all that have it in a cell, such as a country's provinces."""
    own = np.array([fold(other) == fold(name) for other in row_names(table)], dtype=bool)
    return own if own.any() else rows_holding(table, name)


def rows_holding(table: Table, name: str) -> np.ndarray:
    """Mark the rows that have the name in one of their key columns."""
    wanted = fold(name)
    keys = body_of(table).cells[:, key_columns(table)].tolist()
    # TabNet puts a place's code before its name, in one cell.
    return np.array([any(wanted in _spellings(cell) for cell in row) for row in keys], dtype=bool)


def _spellings(cell: str) -> tuple[str, ...]:
    coded = re.fullmatch(r"(\d+) (\D.*)", folded := fold(cell))
    return (folded, *coded.groups()) if coded else (folded,)


def to_long_form(table: Table) -> Table:
    """Return the table with a row for each time. Each keeps the number of the row that it came from."""
    body = body_of(table)
    keys = key_columns(table)
    places = _time_places(table)
    times = np.array([time_of(table.columns[place]) for place in places], dtype=object)
    cells = np.column_stack(
        [
            body.cells[:, keys].repeat(len(places), axis=0),
            np.tile(times, len(body.rows)),
            body.cells[:, places].ravel(),
        ]
    )
    stored = None
    if body.stored is not None:
        stored = np.full(cells.shape, np.nan)
        stored[:, -1] = body.stored[:, places].ravel()
    grid = replace(
        body, cells=cells, rows=body.rows.repeat(len(places)), stored=stored, flags=None, index=None
    )
    time = "year" if all(len(text) == 4 and text.isdigit() for text in times) else "date"
    titles = [table.columns[place] + "_" * (fold(table.columns[place]) in (time, VALUE)) for place in keys]
    return Table((*titles, time, VALUE), grid, grid, table.titles)

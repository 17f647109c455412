"""Reads the sheet of an .xlsx workbook that holds the table, as a spreadsheet shows it."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from ...grammar import limits
from ...grammar.errors import DataError, listing, optional, suggest, warn
from .frames import MOST_CELLS, typed
from .grid import MERGED, UNSAVED, Grid, opening
from .labels import fold, matching
from .options import ReadOptions, option

# openpyxl's quick, read-only sheets tell nothing of merged cells, nor of formulas when asked for values.
_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell [^>]*?ref=["']([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)""")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^<>]*)(?<!/)>\s*<(?:\w+:)?f\b(?:[^<>]*/>|[^<]*</[^<>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)
_ADDRESS = re.compile(rb"""\br=["']([A-Z]{1,3})(\d+)""")
_DAYS_TO_1904 = 1462
SAVE_IT = "open the workbook in a spreadsheet and save it"


def read_workbook(content: bytes, name: str, options: ReadOptions, wanted: str | None) -> Grid:
    """Return the cells of the sheet with the table. `wanted` names a column, which helps to find it."""
    with optional("files", f"reading {name}"):
        import openpyxl
    with opening(name, "an .xlsx workbook"):
        most = 4 * limits.TABLE_BYTES
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > most:
            raise DataError(f"{name} is too large: it unpacks to over {most:,} bytes", code="limit")
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            titles = _candidates(sheets, name, options)
            read = {title: _sheet(sheets[title], name, options) for title in titles}
    title = _chosen({title: grid for title, (grid, _) in read.items()}, list(sheets), name, wanted)
    grid, zeroed = read[title]
    if zeroed:
        warn(
            f"{name}, row {zeroed}: every formula has the value 0, as when a program wrote them without"
            " computing",
            hint=SAVE_IT,
            code="data-cell",
        )
    return grid


def _candidates(sheets: Mapping[str, Any], name: str, options: ReadOptions) -> list[str]:
    """Return the titles of the sheet that the option names, or else of all visible sheets."""
    if options.sheet is None:
        return [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    titles = [list(sheets)[place] for place in matching(options.sheet, list(sheets))]
    if not titles:
        hint = suggest(options.sheet, sheets, f"its sheets are {listing(map(repr, sheets))}")
        raise DataError(f"{name} has no sheet {options.sheet!r}", hint=hint)
    return titles


def _chosen(grids: Mapping[str, Grid], every_title: list[str], name: str, wanted: str | None) -> str:
    """Return the title of the one sheet that holds a table, passing over empty sheets and notes."""

    def has_wanted(grid: Grid) -> bool:
        return wanted is not None and fold(wanted) in map(fold, grid.cells[:50].ravel().tolist())

    def is_table(grid: Grid) -> bool:
        return min(grid.cells.shape) > 1 or (grid.stored is not None and bool(np.isfinite(grid.stored).any()))

    titles = [title for title, grid in grids.items() if grid.cells.size] or list(grids)[:1]
    for test in (has_wanted, is_table):
        titles = [title for title in titles if test(grids[title])] or titles
    if len(titles) != 1:
        raise DataError(
            f"{name} has several sheets: {listing(map(repr, titles or every_title))}",
            hint=f"choose one with {option('sheet', 'NAME')}",
        )
    return titles[0]


def _sheet(sheet: Any, name: str, options: ReadOptions) -> tuple[Grid, int]:
    """Return a sheet's cells, and the row of its first formula if several were all saved as 0 (or else 0)."""
    sheet.reset_dimensions()  # Some writers declare a size of one cell.
    filled = {
        (cell.row, cell.column): _as_shown(cell)
        for row in sheet.iter_rows()
        for cell in row
        if cell.value is not None
    }
    with sheet._get_source() as source:
        markup = source.read()
    formulas = _formulas(markup)
    marks = {address: UNSAVED for address, value in formulas.items() if not value}
    rows = np.unique([row for row, _ in (*filled, *marks)]).astype(np.int64)
    columns = np.unique([column for _, column in (*filled, *marks)]).astype(np.int64)
    if len(rows) * len(columns) > MOST_CELLS:
        raise DataError(f"{name} is too large: the limit is {MOST_CELLS:,} cells", code="limit")

    def placed(cells: Mapping[tuple[int, int], object], array: np.ndarray) -> np.ndarray:
        down, across = np.array(list(cells), dtype=np.int64).reshape(-1, 2).T
        array[rows.searchsorted(down), columns.searchsorted(across)] = np.fromiter(
            cells.values(), array.dtype
        )
        return array

    values = placed(filled, np.empty((len(rows), len(columns)), dtype=object))
    flags = placed(marks, np.zeros(values.shape, dtype=np.int8))
    for letters, first, last in _MERGE.findall(markup):
        if (int(first), _column_number(letters)) in filled:
            top, bottom = rows.searchsorted([int(first), int(last) + 1])
            column = columns.searchsorted(_column_number(letters))
            values[top:bottom, column] = values[top, column]
            flags[top : bottom - 1, column] = MERGED
    cells, stored = typed(values)
    shift = _DAYS_TO_1904 if sheet.parent.epoch.year == 1904 else 0
    grid = Grid(name, options, cells, rows, stored, flags=flags, serial_shift=shift).trimmed()
    uncomputed = len(formulas) > 2 and set(formulas.values()) == {b"0"}
    return grid, min(formulas)[0] if uncomputed else 0


def _formulas(markup: bytes) -> dict[tuple[int, int], bytes]:
    """Return the saved value of each formula that gives no text, by row and column."""
    saved = {}
    for attributes, value in _FORMULA.findall(markup) if re.search(rb"[<:]f[ >]", markup) else ():
        address = _ADDRESS.search(attributes)
        if address and not re.search(rb"""\bt=["'](?:str|inlineStr)""", attributes):
            saved[int(address[2]), _column_number(address[1])] = value
    return saved


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _as_shown(cell: Any) -> object:
    """Return a cell's value with its leading zeros: 09001 is often the number 9001 in the format 00000."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value

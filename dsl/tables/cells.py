"""A column of observations: numbers, gaps, and censored counts such as `<5`."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .grid import MERGED, UNSAVED, Floats, distinct, quoted
from .numbers import is_code, parse_numbers
from .table import Table, body_of, title_of

_BOUND = r"([-−]?\d[\d.,]*(?:[eE][-+]?\d+)?)"
_ONE_SIDED = re.compile(rf"(<=|>=|[<>≤≥]) ?{_BOUND}|{_BOUND}\+")
_BETWEEN = re.compile(r"(\d{1,3}(?:\.\d+)?) ?(?:[-–]|to) ?(\d{1,3}(?:\.\d+)?)")
_LARGEST = 1e150  # whose square a loss can still take
_DASHES = ("-", "–", "—")
_WITHHELD = ("x", "*", "**", "suppressed", "not reported", "[x]", "[c]", "[z]", ":")


class Readings(NamedTuple):
    """The cells of a column, one for each row. A gap is NaN, and an exact value has `low == high`."""

    low: Floats
    high: Floats
    withheld: NDArray[np.bool_]  # the gaps where something was counted, but is not shown
    dashes: NDArray[np.bool_]  # the gaps that are written as a dash


def read_cells(table: Table, place: int, whole_numbers: bool | None = None, signed: bool = False) -> Readings:
    """Read a column as numbers, gaps and ranges.

    Among `whole_numbers` `<5` is 0 to 4, and among others 0 to 5. Where that is not known, the column's other
    cells decide. If the values are `signed`, it has no lower end.
    """
    column = body_of(table).part(columns=[place])
    unsaved = np.zeros(len(column.rows), dtype=bool)
    if column.flags is not None:  # A count that is merged over several rows is one count, in the last.
        unsaved = column.flags[:, 0] == UNSAVED
        column = replace(column, cells=np.where(column.flags == MERGED, "", column.cells))
    codes, texts = distinct(column.cells)
    options = column.options
    lows = list(texts)
    highs = list(texts)
    signs = [""] * len(texts)
    withheld = np.zeros(len(texts), dtype=bool)
    for at, text in enumerate(texts):
        if is_code(text, options.zero):
            continue
        if text.lower() in _WITHHELD or is_code(text, options.missing):
            withheld[at] = True
            lows[at] = highs[at] = ""
        elif bound := _ONE_SIDED.fullmatch(text):
            signs[at] = bound[1] or ">="
            lows[at] = highs[at] = bound[2] or bound[3]
        elif (between := _BETWEEN.fullmatch(text)) and float(between[1]) < float(between[2]):
            lows[at], highs[at] = between.groups()

    def numbers(spelled: list[str]) -> Floats:
        cells = np.array(spelled, dtype=object)[codes, None]
        stored = None if column.stored is None else np.where(cells == "", np.nan, column.stored)
        everything = body_of(table.whole())
        around = everything.part(columns=[place]), everything
        block = replace(column, cells=cells, stored=stored)
        return parse_numbers(block, around, [title_of(table, place)], gaps=True)[:, 0]

    low = numbers(lows)
    high = low.copy() if lows == highs else numbers(highs)
    if any(signs):
        sign = np.array(signs)[codes]
        if whole_numbers is None:
            whole_numbers = not np.nan_to_num(low % 1).any()
        below, above = np.isin(sign, ["<", "<=", "≤"]), np.isin(sign, [">", ">=", "≥"])
        if whole_numbers:
            high = np.where(below, np.where(sign == "<", np.ceil(high) - 1, np.floor(high)), high)
            high = np.where(below & (low == 0), 0, high)
            low = np.where(above, np.where(sign == ">", np.floor(low) + 1, np.ceil(low)), low)
        low = np.where(below, np.where(signed | (high < 0), -np.inf, 0), low)
        high = np.where(above, np.inf, high)
    huge = np.isfinite(low) & (np.abs(low) > _LARGEST)
    if huge.any():
        problem = (
            f"{quoted(column.cells[huge.argmax(), 0])} in {title_of(table, place)} is too large a number"
        )
        raise column.fault(huge.argmax(), problem)
    dashes = np.array([text in _DASHES for text in texts], dtype=bool) & ~withheld
    return Readings(low, high, withheld[codes] | unsaved, dashes[codes] & np.isnan(low))

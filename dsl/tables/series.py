"""One column of a table against its dates or times."""

from __future__ import annotations

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...grammar.errors import DataError
from .grid import Floats
from .options import ReadOptions
from .table import body_of, open_table


class Series(NamedTuple):
    times: Floats  # Increasing; ordinal days if `dated`.
    values: Floats
    dated: bool


def read_series(path: Path, column: str, options: ReadOptions, *, calendar: bool = False) -> Series:
    table = open_table(path, options, column)
    values = table.numbers(column, gaps=True)
    given = ~np.isnan(values)
    if not given.any():
        raise DataError(f"{table.name} has no numbers in column {column!r}")
    body = body_of(table).part(given)
    times, dated = replace(table, _body=body).times(calendar=calendar)
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(np.diff(times[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0]], order[repeats[0] + 1]
        when = f"the date {date.fromordinal(int(times[first]))}" if dated else f"the time {times[first]:g}"
        raise body.fault(
            second, f"{when} is already in row {body.rows[first]}", "a series has one row a time"
        )
    return Series(times[order], values[given][order], dated)

"""Opens a table over time in any shape, and reads one column of it as a function of time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...grammar import limits
from ...grammar.errors import DataError, listing, suggest, warn
from . import across
from .frames import from_frame
from .grid import Floats, Integers, distinct, quoted
from .labels import Axis, find, fold, is_total, matching
from .layout import is_value, table_in
from .loading import load
from .options import ReadOptions
from .table import Table, body_of, column_index, has_column, with_header
from .times import latest_rows, read_times, version_column, without_total_rows

if TYPE_CHECKING:
    import pandas as pd


class Series(NamedTuple):
    times: Floats  # Increasing; ordinal days if `dated`.
    values: Floats  # As (*axes, time).
    dated: bool
    axes: tuple[Axis, ...] = ()
    covered: tuple[float, float] = (-math.inf, math.inf)  # The times that every stratum has rows for.


def open_over_time(
    origin: Path | pd.DataFrame, options: ReadOptions, wanted: str | None, frame_name: str = ""
) -> tuple[Table, bool]:
    """Return a table, and whether its times run across the columns. `wanted` is a title it may have."""
    grid = (
        load(origin, options, wanted) if isinstance(origin, Path) else from_frame(origin, frame_name, options)
    )
    header = across.header_across(grid)
    if header is not None and wanted and matching(wanted, grid.cells[header].tolist()):
        header = None
    if header is None:
        part = table_in(grid, wanted if wanted and _is_title(grid.cells[:50].tolist(), wanted) else None)
    else:
        part = grid.part(slice(header, None)).trimmed()
    above = grid.cells[grid.rows < part.rows[0]].tolist()
    table = replace(with_header(part), titles="\n".join(" ".join(filter(None, row)) for row in above))
    return (table, False) if header is None else (across.without_notes(table), True)


def _is_title(rows: list[list[str]], name: str) -> bool:
    """Say whether the name is a column's title, and not the label of a series in a long table."""
    filled = [[cell for cell in row if cell] for row in rows]
    at = next((at for at, row in enumerate(filled) if fold(name) in map(fold, row)), 0)
    headers_above = [
        row for row in filled[:at] if len(row) >= max(len(filled[at]), 3) and not any(map(is_value, row))
    ]
    return not (headers_above and any(map(is_value, filled[at])))


def read_series(
    path: Path,
    column: str,
    options: ReadOptions,
    *,
    calendar: bool = False,
    axes: Sequence[Axis] = (),
    where: Mapping[str, str] | None = None,
    time: str | None = None,
) -> Series:
    """Read a column against its times. Where times repeat, columns of the `axes` tell the rows apart."""
    table, is_across = open_over_time(path, options, column)
    for title, label in (where or {}).items():
        table = table.where(title, label)
    if is_across:
        table = _rows_across(table, column, axes)
        column = across.VALUE
    table, totals = without_total_rows(table, time)
    if totals:
        warn(f"{table.name}, row {totals[0]}: a total, which is left out", code="data-layout")
    values = table.numbers(column, gaps=True)
    given = ~np.isnan(values)
    if not given.any():
        raise DataError(f"{table.name} has no numbers in column {column!r}", code="data-cell")
    table = table.take(given)
    values = values[given]
    read = read_times(table, time, calendar)
    times = (read.first + read.last) / 2  # A week's value stands at its middle.

    used: list[Axis] = []
    strata = np.zeros(len(times), dtype=np.int64)
    if len(np.unique(times)) < len(times):
        used, strata = _strata(table, axes, column_index(table, column))
    kept = strata >= 0
    version = version_column(table)
    if version:
        kept[kept] = latest_rows(table.take(kept), version, times[kept], strata[kept], summed=False)
    return _on_one_grid(
        table.take(kept), Series(times[kept], values[kept], read.dated, tuple(used)), strata[kept]
    )


def _rows_across(table: Table, name: str, axes: Sequence[Axis]) -> Table:
    """Return the long form of the row of that name. The name `value` stands for all rows."""
    rows = across.rows_named(table, name)
    if not rows.any() and name != across.VALUE:
        names = across.row_names(table)
        known = f'name one of {listing(map(quoted, names))}, or "value" for all rows'
        raise DataError(f"{table.name} has no row {quoted(name)}", hint=suggest(name, names, known))
    return across.to_long_form(table.take(rows) if rows.any() else table)


def _strata(table: Table, axes: Sequence[Axis], value: int) -> tuple[list[Axis], Integers]:
    """Return the axes that have a column, and each row's flat position on them, or -1 for another place."""
    cells = body_of(table).cells
    used: list[Axis] = []
    taken = {value}
    strata = np.zeros(len(cells), dtype=np.int64)
    for axis in axes:
        places = [column_index(table, axis.name)] if has_column(table, axis.name) else []
        if not places and axis.labels[0] != "1":
            places = [place for place in range(cells.shape[1]) if _holds_all(cells[:, place], axis)]
        places = [place for place in places if place not in taken]
        if places:
            positions = find(cells[:, places[0]], axis)
            strata = np.where((strata < 0) | (positions < 0), -1, strata * len(axis.labels) + positions)
            used.append(axis)
            taken.add(places[0])
    return used, strata


def _holds_all(cells: np.ndarray, axis: Axis) -> bool:
    texts = np.array(distinct(cells)[1], dtype=object)
    return len(texts) >= len(axis.labels) and len(set(find(texts, axis).tolist()) - {-1}) == len(axis.labels)


def _on_one_grid(table: Table, rows: Series, strata: Integers) -> Series:
    """Interpolate each stratum at the times of all strata, which leaves its own straight lines alone."""
    shape = tuple(len(axis.labels) for axis in rows.axes)
    grid = np.unique(rows.times)
    if math.prod(shape) * len(grid) > limits.ARRAY_CELLS:
        raise DataError(
            f"{table.name}: the series would pass the limit of {limits.ARRAY_CELLS:,} cells", code="limit"
        )
    order = np.lexsort((rows.times, strata))
    edges = np.searchsorted(strata[order], np.arange(math.prod(shape) + 1))
    values = np.empty((math.prod(shape), len(grid)))
    first, last = -math.inf, math.inf
    for stratum in range(len(values)):
        own = order[edges[stratum] : edges[stratum + 1]]
        if not len(own):
            positions = np.unravel_index(stratum, shape)
            names = (
                f"{axis.name} {quoted(axis.labels[at])}"
                for axis, at in zip(rows.axes, positions, strict=True)
            )
            raise DataError(f"{table.name} has no row for {', '.join(names)}", code="data-label")
        times = rows.times[own]
        repeats = np.flatnonzero(np.diff(times) == 0)
        if len(repeats):
            raise _repeated_time_error(table, rows, *own[repeats[0] : repeats[0] + 2])
        values[stratum] = np.interp(grid, times, rows.values[own])
        first, last = max(first, times[0]), min(last, times[-1])
    return rows._replace(times=grid, values=values.reshape(*shape, -1), covered=(first, last))


def _repeated_time_error(table: Table, rows: Series, first: int, second: int) -> DataError:
    """Return the error for two rows of one time, with a hint on what tells them apart."""
    body = body_of(table)
    time = rows.times[first]
    when = f"the date {date.fromordinal(int(time))}" if rows.dated else f"the time {time:g}"
    hint = "a series has one row a time"
    for title, label, other in zip(table.columns, body.cells[first], body.cells[second], strict=True):
        if label != other and any(map(str.isalpha, label)) and not is_total(label):
            hint = f'pick one with where="{title}={label}", or declare a dimension named {title}'
            break
    return body.fault(second, f"{when} is already in row {body.rows[first]}", hint)

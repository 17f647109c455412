"""Reads files that hold several versions of their data: as they stood on a day, and how each value grew.

In a table of versions, a later row replaces an earlier one, and may stand only where something changed. In a
line list with a date of report, later rows add to the earlier ones.
"""

from __future__ import annotations

import datetime
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...dsl.tables import Table
from ...dsl.tables.grid import distinct
from ...dsl.tables.labels import words_of
from ...dsl.tables.numbers import is_number
from ...dsl.tables.period_columns import KEY_TITLE, REPORT_TITLE, titled
from ...dsl.tables.table import body_of, column_index, has_column
from ...dsl.tables.times import VersionKeys, time_column_indices, version_column, version_keys
from ...grammar.errors import DataError
from .dataset import History, Reports
from .options import DataOptions

_MOST_CELLS = 100_000_000  # in the histories of one column, at 8 bytes each
_LONGEST_HISTORY = 1000  # days of reports that are told apart; earlier ones count as one version


class Versions(NamedTuple):
    """The column that says when each row of a table became known."""

    column: str
    is_report: bool  # whether it is a date of report, so that rows which are counted or summed add up


def find_versions(table: Table, time: str | None, options: DataOptions, wanted: bool) -> Versions | None:
    """Return the table's column of versions. A date of report counts as one only if versions are `wanted`."""
    if options.reported and has_column(table, options.reported):
        return Versions(table.columns[column_index(table, options.reported)], True)
    if options.latest and has_column(table, options.latest):
        title = table.columns[column_index(table, options.latest)]
        return Versions(title, wanted and bool(REPORT_TITLE.fullmatch(words_of(title))))
    if column := version_column(table):
        return Versions(column, False)
    if not wanted:
        return None
    times = time_column_indices(table, time)
    reports = [index for index in titled(table, REPORT_TITLE) if time is None or index not in times]
    reports = [index for index in reports if index in table.date_columns()]
    if len(reports) != 1 or not set(times) - set(reports):
        return None
    return Versions(table.columns[reports[0]], True)


def as_it_stood(table: Table, versions: Versions, as_of: object) -> Table:
    """Return the rows that had been published by the version or the day `as_of`."""
    keys = version_keys(table, versions.column)
    known = keys.of_rows <= _key_of(as_of, keys, versions.column)
    if not known.any():
        message = f"{table.name} has no version as early as {as_of}"
        raise DataError(message, hint=f"its first is {keys.spelled(keys.of_rows.min())}", code="data-time")
    return table.take(known)


def as_of_date(as_of: object) -> datetime.date | None:
    """Return the option as a date, or None if it is none."""
    try:
        return datetime.date.fromisoformat(str(as_of).strip()[:10]) if "-" in str(as_of) else None
    except ValueError:
        return None


def _key_of(as_of: object, keys: VersionKeys, column: str) -> float:
    """Return the option `as_of` on the scale on which the versions are ordered."""
    text = str(as_of).strip()
    if keys.texts:
        return float(np.searchsorted(keys.texts, text, side="right") - 1)
    day = as_of_date(as_of)
    if keys.dated and day:
        return day.toordinal()
    if not keys.dated and is_number(text) and "," not in text:
        return float(text)
    example = keys.spelled(keys.of_rows.min())
    raise DataError(
        f"as_of must be like the cells of {column!r}, such as {example}, not {text!r:.60}", code="bad-value"
    )


def parts_of(table: Table, value: int, version: str, time: str | None) -> Ints:
    """Number the parts, such as places, that a sum adds up, so that each can have its own last version."""
    cells = body_of(table).cells
    skipped = {value, column_index(table, version), *time_column_indices(table, time)}
    parts = np.zeros(len(cells), dtype=np.int64)
    for index, title in enumerate(table.columns):
        is_label = KEY_TITLE.search(words_of(title)) or not all(map(is_number, table.sample(index)))
        if is_label and index not in skipped:
            codes, texts = distinct(cells[:, index])
            parts = np.unique(parts * len(texts) + codes, return_inverse=True)[1]
    return parts


def has_room(name: str, keys: VersionKeys, strata: Ints, times: Floats, needed: bool) -> bool:
    """Say whether each value can be kept for each version, and refuse if that is `needed` and it cannot."""
    cells = math.prod(len(np.unique(values)) for values in (keys.of_rows, strata, times))
    if needed and cells > _MOST_CELLS:
        message = (
            f"{name} has {cells:,} combinations of version, stratum and time, and the limit is"
            f" {_MOST_CELLS:,}"
        )
        raise DataError(message, hint="keep fewer places, or only the recent versions", code="limit")
    return cells <= (_MOST_CELLS if needed else _MOST_CELLS // 10)


class Entries(NamedTuple):
    """Every row of a table of versions, as what it added to the value of its time."""

    strata: Ints
    times: Floats
    versions: Ints
    changes: Floats
    version_times: Floats  # on the model's clock
    labels: tuple[str, ...]  # of the versions, as `as_of` takes them
    adds: bool

    def history_of(self, stratum: int, reports: Reports) -> History:
        """Return the value that each of a stratum's reports had in each version."""
        ends = reports.times.last
        own = (self.strata == stratum) & (self.times <= ends[-1])
        shape = len(ends), len(self.labels)
        cells = np.ravel_multi_index((np.searchsorted(ends, self.times[own]), self.versions[own]), shape)
        values = np.bincount(cells, self.changes[own], np.prod(shape)).reshape(shape).cumsum(axis=1)
        known: NDArray[np.bool_] = self.version_times >= ends[:, None]
        if not self.adds:
            known = np.bincount(cells, minlength=np.prod(shape)).reshape(shape).cumsum(axis=1) > 0
        return History(self.version_times, self.labels, np.where(known, values, np.nan))


def entries(
    keys: VersionKeys,
    strata: Ints,
    parts: Ints,
    times: Floats,
    values: Floats,
    adds: bool,
    clock: Clock,
    as_of: object,
) -> Entries | None:
    """Turn the rows of all versions into changes. Return None if no row has both a value and a version."""
    usable = np.isfinite(keys.of_rows) & ~np.isnan(values)
    if not usable.any():
        return None
    of_rows, times, values = keys.of_rows[usable], times[usable], values[usable]
    strata, parts = strata[usable], parts[usable]
    every = np.unique(of_rows)
    if adds and keys.dated:  # a day without a report is a version too
        day = as_of_date(as_of)
        last = day.toordinal() if day and day.toordinal() < every[-1] + _LONGEST_HISTORY else every[-1]
        every = np.arange(max(every[0], last - _LONGEST_HISTORY), last + 1)
    versions = np.searchsorted(every, of_rows)
    if keys.dated and clock.origin:
        version_times: Floats = every - clock.origin.toordinal()
    elif adds and not (keys.dated or keys.texts):
        version_times = every
    else:  # a version without a date is as old as its newest row
        version_times = np.full(len(every), -np.inf)
        np.maximum.at(version_times, versions, times)
        version_times = np.maximum.accumulate(version_times)
    if not adds:
        cells, of_cell = np.unique(
            np.column_stack([strata, parts, times, versions]), axis=0, return_inverse=True
        )
        totals = np.asarray(np.bincount(of_cell.ravel(), values), float)
        replaces = np.append(False, (cells[1:, :3] == cells[:-1, :3]).all(axis=1))
        values = totals - np.where(replaces, np.roll(totals, 1), 0)
        strata, times, versions = cells[:, 0].astype(np.int64), cells[:, 2], cells[:, 3].astype(np.int64)
    return Entries(strata, times, versions, values, version_times, tuple(map(keys.spelled, every)), adds)

"""Opens the data, and finds the rows and the column that a match asks for, whatever the table's shape."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...dsl.tables import Table, across
from ...dsl.tables.grid import distinct, quoted
from ...dsl.tables.labels import fold, is_total, words_of
from ...dsl.tables.line_lists import REPORT_DATES, open_line_list
from ...dsl.tables.numbers import is_number
from ...dsl.tables.series import open_over_time
from ...dsl.tables.table import body_of, column_index, has_column
from ...dsl.tables.times import time_column_indices, version_column, without_total_rows
from ...grammar.errors import DataError, listing, suggest
from .dataset import Remarks
from .formulas import Formula
from .options import DataOptions
from .versions import Versions, as_it_stood, find_versions

# What a long table calls its one column of numbers, best first.
_VALUE_TITLES = (
    "value",
    "observation",
    "oracle value",
    "metric value",
    "weekly count",
    "count",
    "valor",
    "n",
)


class Selection(NamedTuple):
    """The rows and the column of one table that a match asks for."""

    table: Table
    place: int | None  # of the column of numbers; None where rows are counted
    summed: bool  # whether rows of one time are added up


@dataclass(eq=False)
class Source:
    """One file or DataFrame, after `where`."""

    table: Table
    is_across: bool  # whether its times run across the columns
    time: str | None  # the option, if it is meant for this table
    versions: Versions | None = None
    needs_versions: bool = False  # whether a nowcast or a backtest will read its earlier versions

    @cached_property
    def label_places(self) -> list[int]:
        """The columns of text, which may say what a row is."""
        if self.is_across:
            return across.key_columns(self.table)
        times = time_column_indices(self.table, self.time)
        return [
            place
            for place in range(len(self.table.columns))
            if place not in times and not all(map(is_number, self.table.sample(place)))
        ]

    @cached_property
    def value_place(self) -> int | None:
        """The column that holds a long table's numbers, if it has one with a usual title."""
        titles = [words_of(title) for title in self.table.columns]
        return next((titles.index(title) for title in _VALUE_TITLES if title in titles), None)

    def has(self, name: str) -> bool:
        """Say whether the name is a column here, or the label of a series in a long table."""
        if self.is_across:
            return name == across.VALUE or bool(across.rows_named(self.table, name).any())
        return has_column(self.table, name) or (self.value_place is not None and bool(self._holding(name)))

    def select(self, formula: Formula, remarks: Remarks) -> Selection:
        """Return the rows and the column that a formula names."""
        if self.is_across:
            return self._select_across(formula, remarks)
        table = self._labelled(self.table, formula.label) if formula.label else self.table
        if formula.counts_rows:
            return Selection(table, None, True)
        if has_column(table, formula.column) or not self.has(formula.column):
            return Selection(table, self._place_of(formula.column), formula.summed)
        return Selection(self._labelled(table, formula.column), self.value_place, formula.summed)

    def series_titles(self) -> list[int]:
        """Return the columns that name a series in each row."""
        names = ("series", "target", "indicator", "metric", "variable")
        return [place for place in self.label_places if words_of(self.table.columns[place]) in names]

    def _place_of(self, column: str) -> int:
        """Return a column's index, or raise an error that also suggests a long table's series."""
        if not has_column(self.table, column) and self.value_place is not None and self.series_titles():
            names = distinct(body_of(self.table).cells[:, self.series_titles()[0]])[1]
            hint = suggest(
                column, [*names, *self.table.columns], f"its series are {listing(map(quoted, names))}"
            )
            raise DataError(f"{self.table.name} has no column {column!r}, and no such series", hint=hint)
        return column_index(self.table, column)

    def _holding(self, label: str) -> list[int]:
        """Return the columns of text that hold this label in some row."""
        cells = body_of(self.table).cells
        wanted = fold(label)
        return [
            place
            for place in dict.fromkeys([*self.series_titles(), *self.label_places])
            if len(texts := distinct(cells[:, place])[1]) < 20_000 and wanted in map(fold, texts)
        ]

    def _labelled(self, table: Table, label: str) -> Table:
        """Return the rows with this label, which may name its column, as in `age=0-4`."""
        column, _, value = label.partition("=")
        if value and has_column(table, column.strip()):
            return table.where(column.strip(), value)
        if not (places := self._holding(label)):
            hint = "name its column too, as in cases[code=35]"
            raise DataError(f"{table.name} has no row with the label {quoted(label)}", hint=hint)
        return table.where(table.columns[places[0]], label)

    def _select_across(self, formula: Formula, remarks: Remarks) -> Selection:
        """Return the long form of the rows that a formula names, where times run across the columns."""
        table = self.table
        name = formula.label or formula.column
        summed = formula.summed
        rows = across.rows_named(table, name)
        if rows.any():
            table = table.take(rows)
            if rows.sum() > 1:
                summed = True
                remarks.note(f"{name} is the sum of {rows.sum():,} rows of {table.name}.")
            elif (others := int(across.rows_holding(self.table, name).sum()) - 1) > 0:
                remarks.note(
                    f"{name} is its own row of {table.name}, without the {others:,} more that name it."
                )
        elif name != across.VALUE:
            names = across.row_names(table)
            known = f"its times run across the columns, and its rows are {listing(map(quoted, names))}"
            raise DataError(f"{table.name} has no row {quoted(name)}", hint=suggest(name, names, known))
        else:
            table = table.take(np.array([not is_total(name) for name in across.row_names(table)]))
        table = across.to_long_form(table)
        return Selection(table, len(table.columns) - 1, summed)


def open_sources(
    data: Any,
    names: Sequence[str],
    options: DataOptions,
    remarks: Remarks,
    line_list: bool = False,
    by_version: bool = False,
) -> list[Source]:
    """Open each file or frame and apply `where`.

    `names` are the titles and labels that may be needed, and the first helps to find the header.
    """
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise DataError("no data is given", hint="give a path, a DataFrame or a list of them")
    frames = [f"DataFrame {n + 1}" if len(items) > 1 else "the DataFrame" for n in range(len(items))]
    needed = [*names, *options.conditions, options.latest or "", options.reported or ""]
    needs_versions = by_version or options.nowcast
    by_version = needs_versions or options.as_of is not None
    needed += [REPORT_DATES] * by_version
    sources = [
        _open(item, frame, needed, options, line_list) for item, frame in zip(items, frames, strict=True)
    ]
    for column, value in options.conditions.items():
        having = [source for source in sources if has_column(source.table, column)]
        for source in having or sources[:1]:
            source.table = source.table.where(column, value)
    timed = [source for source in sources if options.time and time_column_indices(source.table, options.time)]
    for source in timed or sources:
        source.time = None if source.is_across else options.time
    for source in sources:
        source.needs_versions = needs_versions
        _apply_versions(source, options, by_version)
    if (options.as_of is not None or options.nowcast) and not any(source.versions for source in sources):
        option = "--nowcast" if options.nowcast else "--as-of"
        hint = "name the column of versions with --latest, or a line list's date of report with --reported"
        hint += "; to leave out later rows, give --until" * (not options.nowcast)
        raise DataError(f"{sources[0].table.name} has no versions, which {option} needs", hint=hint)
    return [_tidied(source, remarks) for source in sources]


def _apply_versions(source: Source, options: DataOptions, by_version: bool) -> None:
    """Find the source's column of versions, and keep only the rows that were known by `as_of`."""
    table = source.table
    versions = source.versions = find_versions(table, source.time, options, by_version)
    if versions is None:
        return
    others = [
        table.columns[index] for index in table.date_columns() if table.columns[index] != versions.column
    ]
    if source.time is None and len(others) == 1 and versions.column != version_column(table):
        source.time = others[0]
    if options.as_of is not None:
        source.table = as_it_stood(table, versions, options.as_of)


def _open(item: Any, frame_name: str, needed: Sequence[str], options: DataOptions, line_list: bool) -> Source:
    """Open one file or frame, by the quick reader if it is a long line list."""
    import pandas as pd

    if not isinstance(item, str | os.PathLike | pd.DataFrame):
        raise DataError(f"the data must be a path or a pandas DataFrame, not {type(item).__name__}")
    origin = item if isinstance(item, pd.DataFrame) else Path(item)
    narrow = open_line_list(origin, options.reading, needed, options.time, frame_name) if line_list else None
    if narrow is not None and all(has_column(narrow, column) for column in options.conditions):
        return Source(narrow, False, None)
    table, is_across = open_over_time(origin, options.reading, needed[0] or None, frame_name)
    return Source(table, is_across, None)


def _tidied(source: Source, remarks: Remarks) -> Source:
    """Return the source without its rows of totals, and refuse it if no rows are left."""
    table = source.table
    if not source.is_across:
        table, totals = without_total_rows(table, source.time)
        if totals:
            rows = f"row{'s' * (len(totals) > 1)} {listing(totals)}"
            remarks.note(f"Totals and rows without a time are left out: {rows} of {table.name}.")
    _warn_of_provisional(table, remarks)
    if not len(table.rows):
        raise DataError(f"{table.name} has no rows below its header")
    return replace(source, table=table)


def _warn_of_provisional(table: Table, remarks: Remarks) -> None:
    """Warn of the rows that the UK Health Security Agency marks as still incomplete."""
    column = "in_reporting_delay_period"
    if column not in table.columns:
        return
    marked = np.array([fold(label) == "true" for label in table.labels(column)], dtype=bool)
    if marked.any():
        remarks.add_finding(
            f"{table.name}, row {table.rows[marked.argmax()]}: {marked.sum():,} of the rows are marked as"
            " still incomplete",
            f"leave them out with --where {column}=False",
        )

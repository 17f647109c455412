"""Finds the columns of a table that give the time, and the rows that are totals or older versions."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np

from ...grammar.errors import DataError
from .ages import age_range
from .dates import is_date
from .grid import Floats, Integers, distinct, quoted
from .labels import is_total, matching, words_of
from .numbers import is_gap, is_number
from .period_columns import (
    MONTH_TITLE,
    VERSION_TITLE,
    WEEK_TITLE,
    YEAR_TITLE,
    Times,
    are_parts,
    event_dates,
    labelled_times,
    part_of_year,
    period_columns,
    titled,
    year_and_part,
)
from .periods import read_period, week_number
from .table import Table, body_of, column_index, title_of

_START = re.compile(
    r"\b(?:(?:week|month)?(?:start|begin|commenc)\w*|ini|inise|inicio|debut|wochenbeginn|from|von|week of)\b"
)
_END = re.compile(r"\b(?:(?:week|month)?end(?:e|ing|ed|date)?|fim|fin|final|to|until|bis)\b")
_NOT_A_PERIOD = re.compile(r"sintoma|symptom|onset|illness|treatment|erkrank")
_MOST_NOTES = 100
_UNDATED = re.compile(r"(?:em branco|ign|unknown|unbekannt|nao informad).*")


def read_times(table: Table, column: str | None, calendar: bool) -> Times:
    """Read each row's time.

    `column` may name two, as in "YEAR,WEEK". Without a `calendar`, numbered weeks stay numbers.
    """
    if column is not None and "," in column and not matching(column, table.columns):
        first, second = (column_index(table, name.strip()) for name in column.split(",", 1))
        dated = any(map(is_date, table.sample(first)))
        years = all(re.fullmatch(r"[12]\d{3}(?:\.0+)?", cell) for cell in table.sample(first))
        is_pair = not dated and years and are_parts(table.sample(second))
        return year_and_part(table, first, second) if is_pair else _range(table, first, second)
    if column is not None and not calendar and (bands := _age_bands(table, column_index(table, column))):
        return bands
    if column is None and (ends := _start_and_end(table)):
        return _range(table, *ends)
    only_releases = column is None and table.date_columns() and not event_dates(table)
    if only_releases and (labelled := labelled_times(table, None, calendar)):
        return labelled
    try:
        times = _plain_times(table, column, calendar)
    except DataError:
        labelled = labelled_times(table, column, calendar)
        if labelled is None:
            raise
        return labelled
    if calendar and not times.dated and (times.last > 100_000).all():  # 202105 is no number of days
        with suppress(DataError):
            return labelled_times(table, times.title, calendar) or times
    return times


def version_column(table: Table) -> str | None:
    """Return the column that says when each row was published, if the table has one."""
    return next((table.columns[place] for place in titled(table, VERSION_TITLE)), None)


class VersionKeys(NamedTuple):
    """Each row's version as a number that orders it: its ordinal day, its own number, or its text's rank."""

    of_rows: Floats  # infinite for a row without a version, which is the current one
    dated: bool
    texts: tuple[str, ...] = ()  # in order, if the versions are neither dates nor numbers

    def spelled(self, key: float) -> str:
        """Return a version as a user would type it."""
        if self.texts:
            return self.texts[int(key)]
        return str(date.fromordinal(int(key))) if self.dated else f"{key:.15g}"


def version_keys(table: Table, column: str) -> VersionKeys:
    """Read a column of versions."""
    index = column_index(table, column)
    codes, texts = distinct(body_of(table).cells[:, index])
    given = np.array([not is_gap(text) for text in texts], dtype=bool)[codes]
    keys = np.full(len(codes), np.inf)
    try:
        keys[given], dated = table.take(given).times_at(index)
    except DataError:
        return VersionKeys(
            np.argsort(np.argsort(texts))[codes].astype(np.float64), False, tuple(sorted(texts))
        )
    return VersionKeys(keys, dated)


def latest_rows(table: Table, column: str, times: Floats, strata: Integers, summed: bool) -> np.ndarray:
    """Mark the rows of the last version of each time and stratum, which is one unless they are `summed`."""
    if not len(times):
        return np.ones(0, dtype=bool)
    versions = np.unique(version_keys(table, column).of_rows, return_inverse=True)[1]
    groups = np.unique(times, return_inverse=True)[1] * (strata.max() + 1) + strata
    groups = np.unique(groups, return_inverse=True)[1]
    if not summed and len(np.unique(groups * (versions.max() + 1) + versions)) < len(groups):
        return np.ones(len(groups), dtype=bool)  # Something else repeats too, which an error will name.
    newest = np.zeros(groups.max() + 1, dtype=np.int64)
    np.maximum.at(newest, groups, versions)
    return np.asarray(versions == newest[groups])


def time_column_indices(table: Table, column: str | None = None) -> list[int]:
    """Return the columns that `read_times` may use, as far as the first rows tell."""
    if column is not None:
        whole = matching(column, table.columns)
        return whole or [
            place for name in column.split(",") for place in matching(name.strip(), table.columns)
        ]
    years = [place for place, title in enumerate(table.columns) if YEAR_TITLE.fullmatch(words_of(title))]
    parts = titled(table, WEEK_TITLE) + titled(table, MONTH_TITLE)
    parts = [place for place in parts if years and are_parts(table.sample(place))]
    return sorted({*table.date_columns(), *table.named_times(), *period_columns(table), *years, *parts})


def without_total_rows(table: Table, column: str | None) -> tuple[Table, list[int]]:
    """Return the table without its rows of totals, which have no time, and the numbers of those rows."""
    body = body_of(table)
    totals = np.zeros(len(body.rows), dtype=bool)
    kept = ~totals
    for place in time_column_indices(table, column):
        codes, texts = distinct(body.cells[:, place])
        words = [n for n, text in enumerate(texts) if text[:1].isalpha() and _is_summary(text)]
        totals |= np.isin(codes, words)
        if "" in texts:
            blank = np.flatnonzero(codes == texts.index(""))[-100:]
            totals[blank] |= np.array([is_total(next(filter(None, row), "")) for row in body.cells[blank]])
        # TabNet puts each year's total above its months.
        years = [n for n, text in enumerate(texts) if re.fullmatch(r"[12]\d{3}", text)]
        if years and 2 * sum(read_period(text) is not None for text in texts) > len(texts):
            totals |= np.isin(codes, years)
    if not totals.any():
        return table, []
    below = int(np.flatnonzero(totals)[-1]) + 1
    first_cells = body.cells[below : below + _MOST_NOTES + 1, 0].tolist()
    if (
        len(first_cells) <= _MOST_NOTES
        and 0 in time_column_indices(table, column)
        and not any(map(_has_time, first_cells))
    ):
        kept[below:] = False  # Only notes follow.
    return table.take(kept & ~totals), body.rows[totals].tolist()


def _is_summary(text: str) -> bool:
    return is_total(text) or bool(_UNDATED.fullmatch(words_of(text)))


def _has_time(text: str) -> bool:
    return is_date(text) or read_period(text) is not None or is_number(text)


def _anchor(title: str) -> str:
    """Return "start" or "end" if the title says which day of its period a date is, and otherwise ""."""
    words = words_of(title)
    if _NOT_A_PERIOD.search(words):
        return ""
    return "start" if _START.search(words) else "end" if _END.search(words) else ""


def _start_and_end(table: Table) -> tuple[int, int] | None:
    """Return the two columns of dates, if one is titled as a start and the other as an end."""
    dated = event_dates(table)
    anchors = [_anchor(table.columns[place]) for place in dated]
    if sorted(anchors) != ["end", "start"]:
        return None
    return dated[anchors.index("start")], dated[anchors.index("end")]


def _range(table: Table, start: int, end: int) -> Times:
    """Return the times of rows that give their own first and last time."""
    first, dated = table.times_at(start)
    last, also_dated = table.times_at(end)
    wrong = (last < first) | (dated != also_dated)
    if wrong.any():
        problem = f"{title_of(table, end)} does not give a time at or after that in {title_of(table, start)}"
        raise body_of(table).fault(wrong.argmax(), problem)
    return Times(first, last, dated, table.columns[end], "range")


def _age_bands(table: Table, index: int) -> Times | None:
    """Return each row's first and last whole age if the column holds bands such as 20-39, or else None."""
    if not re.search(r"\b(?:ages?|idade|edad|alter)", words_of(table.columns[index])):
        return None
    body = body_of(table)
    codes, texts = distinct(body.cells[:, index])
    if all(map(is_number, texts)):
        return None
    bands = []
    for code, text in enumerate(texts):
        ages = age_range(text)
        if ages is None or np.isinf(ages.high):
            problem = f"{quoted(text)} in {title_of(table, index)} is not a band of ages with two ends"
            raise body.fault((codes == code).argmax(), problem, "write it as 20-39")
        bands.append((ages.low, ages.high - 1))
    first, last = np.array(bands)[codes].T
    return Times(first, last, False, table.columns[index], "range")


def _plain_times(table: Table, column: str | None, calendar: bool) -> Times:
    """Return the times of a table that has one date or number in each row."""
    dated_columns = table.date_columns() if column is None else []
    if len(dated_columns) > 1:
        titles = [table.columns[place] for place in event_dates(table)]
        column = titles[0] if len(titles) == 1 else "target_end_date" if "target_end_date" in titles else None
    times, dated = table.times(column, calendar=calendar)
    if column is None and not dated_columns and dated:
        return Times(times, times, True, "year, month and day")
    huge = np.abs(times) > 1e100
    if huge.any():
        raise body_of(table).fault(huge.argmax(), "the time is too large a number")
    title = table.columns[table.time_column() if column is None else column_index(table, column)]
    anchor = _anchor(title) or ("start" if dated and _are_first_days_of_weeks(table, times) else "")
    return Times(times, times, dated, title, anchor=anchor)


def _are_first_days_of_weeks(table: Table, days: Floats) -> bool:
    """Say whether another column numbers the weeks, and each date is the first day of its week."""
    if not len(days) or np.ptp(days % 7) or days[0] % 7 > 1:
        return False
    weeks = "iso" if days[0] % 7 == 1 else "mmwr"
    some = days[:20].astype(int).tolist()
    opened = [week_number(day, weeks) for day in some]
    if weeks == "mmwr" and opened == [week_number(day, "iso") for day in some]:
        return False  # these Sundays also close the ISO weeks of those numbers
    for place in titled(table, WEEK_TITLE):
        parts = [part_of_year(cell, "week") for cell in body_of(table).cells[:20, place].tolist()]
        if [part and part.number for part in parts] == opened:
            return True
    return False

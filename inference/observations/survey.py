"""Looks at data without a model, to say which columns hold series and what kind each seems to be."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.model import Clock
from ...dsl.tables import Axis, Table, across
from ...dsl.tables.grid import distinct
from ...dsl.tables.labels import words_of
from ...dsl.tables.line_lists import first_rows
from ...dsl.tables.numbers import is_number
from ...dsl.tables.period_columns import KEY_TITLE, Times
from ...dsl.tables.table import body_of
from ...dsl.tables.times import read_times, time_column_indices
from ...grammar.errors import DataError, listing
from .dataset import Dataset, Remarks, SeriesRequest
from .findings import looks_like_total
from .formulas import parse_formula
from .measuring import parse_time
from .options import DataOptions
from .patterns import never_falls
from .reading import read_sources
from .reports import with_times
from .rows import usual_gap
from .sources import Source, open_sources

_MOST_COLUMNS = 12
_MOST_STRATA = 12
_COUNT = re.compile(r"\b(?:n|counts?|cases|confirm|value|deaths|admissions|total)\b")
_NEW_EVENTS = re.compile(r"\b(?:new|inc|incidence|daily|weekly)\b")
# Titles of numbers that are not counts of events.
_LEVEL = re.compile(
    r"\b(?:percent|pct|share|rate|ratio|rt|prev\w*|active|current|bed|occup\w+|temp\w*|umid\w*)\b"
)


class Survey(NamedTuple):
    dataset: Dataset
    clock: Clock
    axes: Mapping[str, tuple[Axis, ...]] = {}  # of each series, as the file's columns of labels give them


def survey(
    data: Any,
    match: Mapping[str, str] | None,
    options: DataOptions,
    until: str | None,
    every_stratum: bool = False,
) -> Survey:
    """Read the matched columns, or without `match` every column of numbers, on a clock made for them.

    With `every_stratum`, a long table is split by its labels however many there are, even under `match`.
    """
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if not isinstance(match, Mapping | None):
        raise DataError(f"match must be a dict from names to columns, not {match!r:.60}")
    remarks = Remarks()
    formulas = [parse_formula(column, lambda _: False) for column in (match or {}).values()]
    names = [formula.column for formula in formulas] + [formula.label for formula in formulas]
    if match:
        line_list = all(formula.counts_rows for formula in formulas)
    else:
        heads = [first_rows(path, options.reading) if isinstance(path, Path) else None for path in paths]
        line_list = all(head is not None and _is_line_list(head, options.time) for head in heads)
    sources = open_sources(list(paths), names, options, remarks, line_list)
    times = [_times(source) for source in sources]
    clock = _clock(times)
    end = math.inf if until is None else parse_time(until, clock, "until")

    if match:
        axes = _keys(sources[0], times[0], math.inf) if every_stratum and not line_list else None
        wanted = [
            SeriesRequest(name, column, axes=() if formula.summed or formula.label else axes or ())
            for (name, column), formula in zip(match.items(), formulas, strict=True)
        ]
    else:
        every = (
            _columns(*pair, line_list, math.inf if every_stratum else _MOST_STRATA, remarks)
            for pair in zip(sources, times, strict=True)
        )
        wanted = list({series.column: series for some in every for series in some}.values())
    parts = []
    errors = []
    for series in wanted:
        try:
            series = _with_kind(series, sources, clock, options, remarks, named=bool(match))
            parts.append(read_sources(sources, [series], clock, options, end, remarks, check_names=False))
        except DataError as error:
            if match:
                raise
            errors.append(error)
            remarks.note(f"Not shown: {error}.")
    if not parts:
        raise (
            errors[0]
            if errors
            else DataError(f"{sources[0].table.name} has no column of numbers beside its times")
        )
    dataset = replace(
        parts[0],
        series=[series for part in parts for series in part.series],
        held=[series for part in parts for series in part.held],
        versioned=[series for part in parts for series in part.versioned],
    )
    return Survey(dataset, clock, {series.name: series.axes for series in wanted})


def _is_line_list(head: Table, time: str | None) -> bool:
    """Say whether times repeat, and no columns tell the rows of one time apart."""
    source = Source(head, False, time)
    try:
        times = _times(source)
        return len(np.unique(times.last)) < len(times.last) and _keys(source, times) is None
    except DataError:
        return False


def _times(source: Source) -> Times:
    """Read a table's times without knowing whether the model has a calendar."""
    table = source.table
    if source.is_across:
        table = across.to_long_form(table.take(np.arange(1)))
    table = with_times(table, source.time, Remarks())
    times = read_times(table, source.time, calendar=False)
    return (
        read_times(table, source.time, calendar=True)
        if times.last.min() > 100_000 and not times.dated
        else times
    )


def _clock(times: Sequence[Times]) -> Clock:
    """Make a clock that starts before every span. Dates count from the day before the first."""
    first = min(part.first.min() for part in times)
    last = max(part.last.max() for part in times)
    gap = usual_gap(np.unique(times[0].last), 1.0)
    if not any(part.dated for part in times):
        return Clock(start=first - 7 * gap, end=last, every=gap)
    origin = max(int(min(part.first.min() for part in times if part.dated)) - 1, 1)
    return Clock(start=-7 * max(gap, 100), end=last - origin, origin=datetime.date.fromordinal(origin))


def _columns(
    source: Source, times: Times, line_list: bool, most_strata: float, remarks: Remarks
) -> list[SeriesRequest]:
    """Return a request for each column of a table that seems to hold a series."""
    table = source.table
    if source.is_across:
        names = list(dict.fromkeys(across.row_names(table)))
        remarks.note(f"The times of {table.name} run across its columns, so each row is a series.")
        return [SeriesRequest(name, name) for name in _first_few(names, remarks)]
    repeats = len(np.unique(times.last)) < len(times.last)
    axes = _keys(source, times, most_strata) if repeats and not line_list else ()
    has_reports = source.versions and source.versions.is_report
    if has_reports and not any(
        _has_numbers(table, at) for at, title in enumerate(table.columns) if _COUNT.search(words_of(title))
    ):
        return [SeriesRequest("cases", "count()", "count")]
    if axes is None or line_list:
        remarks.note(
            f"Many rows of {table.name} share a time, so they are counted as the cases of a line list, which"
            " is --match 'NAME=count()'. To add a column up instead, match 'sum(COLUMN)', or pick rows with"
            " --where."
        )
        return [SeriesRequest("cases", "count()", "count")]
    not_series = {*time_column_indices(table, source.time), *time_column_indices(table), *table.date_parts()}
    titles = [
        title
        for place, title in enumerate(table.columns)
        if title
        and place not in not_series
        and title != (source.versions and source.versions.column)
        and not KEY_TITLE.search(words_of(title))
        if title not in (axis.name for axis in axes) and _has_numbers(table, place)
    ]
    return [SeriesRequest(title, title, axes=axes) for title in _first_few(titles, remarks)]


def _has_numbers(table: Table, place: int) -> bool:
    texts = distinct(body_of(table).cells[:, place])[1][:50]
    return 2 * sum(map(is_number, texts)) >= len(texts) and (len(texts) > 1 or len(table.rows) < 3)


def _first_few(names: list[str], remarks: Remarks) -> list[str]:
    if len(names) > _MOST_COLUMNS:
        remarks.note(f"Not shown: {listing(names[_MOST_COLUMNS:])}. Choose with --match NAME=COLUMN.")
    return names[:_MOST_COLUMNS]


def _keys(source: Source, times: Times, most_strata: float = _MOST_STRATA) -> tuple[Axis, ...] | None:
    """Return the columns that tell the rows of one time apart, as axes, or None if none do."""
    table = source.table
    cells = body_of(source.table).cells
    if len(times.last) < len(cells):
        return None
    groups = np.unique(times.last, return_inverse=True)[1]
    moments = groups.max() + 1
    version = source.versions.column if source.versions else None
    coded = [place for place, title in enumerate(table.columns) if KEY_TITLE.search(words_of(title))]
    coded += [place for place, title in enumerate(table.columns) if words_of(title) == "location"]
    # Names say more than codes, and a state makes its region needless.
    named = sorted(source.label_places, key=lambda place: -len(distinct(cells[:, place])[1]))
    axes = []
    for place in dict.fromkeys([*([table.columns.index(version)] if version else []), *named, *coded]):
        codes, labels = distinct(cells[:, place])
        finer = np.unique(groups * len(labels) + codes, return_inverse=True)[1]
        if finer.max() > groups.max() and len(labels) < len(cells) / min(moments, 2):
            groups = finer
            if table.columns[place] != version:
                axes.append(Axis(table.columns[place], tuple(labels)))
    if groups.max() + 1 < len(cells):
        return None
    if math.prod(len(axis.labels) for axis in axes) > most_strata:
        choices = " ".join(f"--where '{axis.name}={axis.labels[0]}'" for axis in axes)
        names = listing(f"{axis.name} ({len(axis.labels):,})" for axis in axes)
        raise DataError(f"{table.name} holds many series, by {names}", hint=f"pick one, as with {choices}")
    return tuple(axes)


def _with_kind(
    series: SeriesRequest,
    sources: Sequence[Source],
    clock: Clock,
    options: DataOptions,
    remarks: Remarks,
    named: bool,
) -> SeriesRequest:
    """Guess a column's kind: counts, unless it looks like a running total or its title says otherwise."""
    formula = parse_formula(series.column, lambda name: any(source.has(name) for source in sources))
    if formula.differences or formula.counts_rows or (named and _NEW_EVENTS.search(words_of(series.name))):
        return series._replace(kind="count")
    plain = replace(options, per=None, nowcast=False)
    strata = read_sources(sources, [series], clock, plain, math.inf, Remarks(), check_names=False).series
    named_total = re.search(r"total|^[DR]$", series.name) and all(
        never_falls(stratum.values) for stratum in strata
    )
    if named_total or 2 * sum(looks_like_total(stratum.values, series.column) for stratum in strata) >= len(
        strata
    ):
        first = strata[0].values[0]
        earlier = (
            f" It starts at {first:,.10g}; if the model's starts at 0, give --baseline." if first > 20 else ""
        )
        remarks.note(
            f"{series.column} is a running total: match it to a cumulative, or match its diff().{earlier}"
        )
        return series._replace(kind="total")
    falling = all((np.diff(stratum.values) <= 0).all() for stratum in strata)
    is_level = (
        "%" in series.column or _LEVEL.search(words_of(series.column)) or re.fullmatch("[A-Z]", series.column)
    )
    return series._replace(kind="level" if falling or is_level else "count")

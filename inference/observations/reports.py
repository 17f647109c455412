"""Turns a table's rows into one report for each time and stratum, through versions, sums and line lists."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...dsl.tables import Axis, Table
from ...dsl.tables.cells import Readings, read_cells
from ...dsl.tables.grid import distinct, quoted
from ...dsl.tables.labels import age_groups, find, find_within, is_everyone, matching, mostly_labels, words_of
from ...dsl.tables.numbers import is_gap
from ...dsl.tables.period_columns import Times
from ...dsl.tables.periods import MONTHS_IN, enclosing
from ...dsl.tables.table import body_of, column_index, title_of
from ...dsl.tables.times import latest_rows, read_times, time_column_indices, version_keys
from ...grammar import limits
from ...grammar.errors import DataError, listing, suggest
from .dataset import Remarks, Reports, SeriesRequest, format_time
from .options import DataOptions, flag
from .repeats import check_replicates, summed_by_time
from .rows import snapped
from .sources import Selection, Source
from .versions import entries, has_room, parts_of


def read_reports(
    source: Source,
    selection: Selection,
    wanted: SeriesRequest,
    clock: Clock,
    options: DataOptions,
    remarks: Remarks,
) -> dict[int | None, Reports]:
    """Return the reports of each stratum by its position, which is None for a series without strata."""
    table, place, summed = selection
    time = source.time
    if place is None:
        table = with_times(table, time, remarks)
    table, strata = _strata(table, wanted, summed, remarks)
    times = _model_times(table, time, clock, remarks)
    if times.unit == "range" and place is not None and not options.dated:
        times = _of_ranges(times, wanted, clock, remarks)
    if summed and place is not None:
        kept = _rows_that_are_not_totals(table, place, remarks)
        table, times, strata = table.take(kept), times.take(kept), strata[kept]
    versions = source.versions
    if versions is None or versions.column == times.title:
        return _by_stratum(Selection(table, place, summed), times, strata, wanted, clock, options, remarks)

    adds = versions.is_report and summed
    parts = np.zeros_like(strata)
    if summed and place is not None and not adds:
        parts = parts_of(table, place, versions.column, time)
    keys = version_keys(table, versions.column)
    changes = None
    if has_room(table.name, keys, strata, times.last, source.needs_versions):
        values = table.weights.astype(np.float64) if place is None else _exact_values(table, place)
        changes = entries(keys, strata, parts, times.last, values, adds, clock, options.as_of)
    if not adds:
        units = strata * (parts.max() + 1) + parts
        kept = latest_rows(table, versions.column, times.last, units, summed or wanted.may_repeat)
        if not kept.all() and options.as_of is None:
            remarks.note(
                f"Each time has its latest value by {versions.column}; --as-of DATE takes an earlier one."
            )
        table, times, strata = table.take(kept), times.take(kept), strata[kept]
    # On the last days there may be no case yet, which is a count of 0 so far.
    now = changes.version_times[-1] if changes and adds and options.nowcast else -np.inf
    by_stratum = _by_stratum(
        Selection(table, place, summed), times, strata, wanted, clock, options, remarks, now
    )
    return {
        position: replace(reports, history=changes.history_of(position or 0, reports))
        if changes and np.diff(reports.times.last).all()
        else reports
        for position, reports in by_stratum.items()
    }


def _exact_values(table: Table, index: int) -> Floats:
    """Return the numbers of every version, with NaN for a range. An old version's bad cell spoils no fit."""
    try:
        cells = read_cells(table, index)
    except DataError:
        return np.full(len(table.rows), np.nan)
    return np.where(cells.low == cells.high, cells.low, np.nan)


def _by_stratum(
    selection: Selection,
    times: Times,
    strata: Ints,
    wanted: SeriesRequest,
    clock: Clock,
    options: DataOptions,
    remarks: Remarks,
    now: float = -np.inf,
) -> dict[int | None, Reports]:
    """Split one version's rows by stratum. A line list is counted at least up to `now`."""
    table, place, summed = selection
    if place is None:
        return _count_cases(table, times, strata, wanted, clock, options, now)
    extra = {name: read_cells(table, column_index(table, name)).low for name in wanted.extra}
    whole_numbers = wanted.counts or (False if wanted.continuous else None)
    # The parts of a sum are taken to be 0 or more, or one `<5` would leave the total with no lower end.
    cells = read_cells(table, place, whole_numbers, wanted.signed and not (summed or options.per))
    everything = Reports(table.name, table.rows, times, cells, extra)
    order = np.lexsort((times.last, strata))
    by_stratum: dict[int | None, Reports] = {}
    for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        reports = everything.take(rows)
        if not np.diff(reports.times.last).all():
            if summed:
                reports = summed_by_time(reports, wanted, remarks)
            else:
                check_replicates(reports, table.take(rows), place, wanted, clock, remarks)
        by_stratum[int(strata[rows[0]]) if wanted.axes else None] = reports
    return by_stratum


def _model_times(table: Table, column: str | None, clock: Clock, remarks: Remarks) -> Times:
    """Read each row's time, and count dates from the model's origin."""
    times = read_times(table, column, calendar=clock.origin is not None)
    remarks.note(times.note)
    if not times.dated:
        return times._replace(first=snapped(times.first, clock), last=snapped(times.last, clock))
    if clock.origin is None:
        raise DataError(
            f"{table.name} has dates, and the model's time is in plain numbers",
            hint="give the model calendar time, with a line such as: time 2020-03-27 to 2020-08-15",
            code="data-time",
        )
    origin = clock.origin.toordinal()
    return times._replace(first=times.first - origin, last=times.last - origin)


def _of_ranges(times: Times, wanted: SeriesRequest, clock: Clock, remarks: Remarks) -> Times:
    """Return the times of rows that each give a range, such as a band of ages or a survey's fieldwork.

    A count covers its range, and a running total stands at its end. A sample stands at its middle.
    """
    of_ages = not times.dated and bool(re.search(r"\b(?:ages?|idade|edad|alter)\b", words_of(times.title)))
    if wanted.kind in ("count", "window") or "diff(" in wanted.column:
        # Whole numbers such as 1-7 and 8-14 include both their ends, as dates do.
        edges = np.unique(np.column_stack([times.first, times.last]), axis=0)
        steps = edges[1:, 0] - edges[:-1, 1]
        if times.dated or (edges % 1).any() or not len(steps) or np.mean(steps == 1) <= 0.5:
            return times
        return times._replace(last=times.last + 1) if of_ages else times._replace(first=times.first - 1)
    if wanted.kind == "total" and not of_ages:
        return times
    middle = (times.first + times.last) / 2
    if times.dated:
        middle = np.ceil(middle)
    if clock.discrete:
        middle = clock.start + np.floor((middle - clock.start) / clock.every + 0.5) * clock.every
    remarks.note(
        f"Each row of `{wanted.column}` is taken at the middle of its range; {flag('dated', 'end')} takes it"
        f" at the end."
    )
    return Times(middle, middle, times.dated, times.title)


def with_times(table: Table, column: str | None, remarks: Remarks) -> Table:
    """Return a line list without the cases that have no date, and warn of those."""
    places = time_column_indices(table, column)
    if column is None:
        places = (table.plain_date_columns() or table.date_columns() or places)[:1]
    undated = np.zeros(len(table.rows), dtype=bool)
    for place in places:
        codes, texts = distinct(body_of(table).cells[:, place])
        undated |= np.array([is_gap(text) for text in texts], dtype=bool)[codes]
    if places and undated.all():
        raise DataError(f"{table.name} has no time in {title_of(table, places[0])}", code="data-time")
    if not undated.any():
        return table
    remarks.add_finding(
        f"{table.name}, row {table.rows[undated.argmax()]}: {table.weights[undated].sum():,} of the"
        f" {table.weights.sum():,} cases have no time in {title_of(table, places[0])}, and are not counted",
        "another column may be fuller: name it with --time",
    )
    return table.take(~undated)


def _axis_place(table: Table, axis: Axis, taken: list[int], name: str) -> int:
    """Return the column of the dimension's name, or else one that holds its labels."""
    free = [place for place in range(len(table.columns)) if place not in taken]
    named = [place for place in matching(axis.name, table.columns) if place in free]
    if named:
        return named[0]
    cells = body_of(table).cells[:20_000]
    for place in [] if axis.labels[0] == "1" else free:
        texts = np.array(distinct(cells[:, place])[1], dtype=object)
        if mostly_labels(texts, axis) or len(set(find(texts, axis).tolist()) - {-1}) == len(axis.labels):
            return place
    raise DataError(
        f"{table.name} has no column {axis.name!r}, which {name} needs for its strata",
        hint=f"give a long table, with a column for each dimension; its columns are {listing(table.columns)}",
        code="data-layout",
    )


def _strata(table: Table, wanted: SeriesRequest, summed: bool, remarks: Remarks) -> tuple[Table, Ints]:
    """Return the rows that belong to a stratum, and the flat position of each."""
    strata = np.zeros(len(table.rows), dtype=np.int64)
    taken: list[int] = []
    for axis in wanted.axes:
        place = _axis_place(table, axis, taken, wanted.name)
        taken.append(place)
        cells = body_of(table).cells[:, place]
        positions = find_within(cells, axis) if summed else find(cells, axis)
        known = positions >= 0
        if not known.all():
            _report_unknown_labels(table, place, axis, positions, remarks)
            table = table.take(known)
        strata = strata[known] * len(axis.labels) + positions[known]
    return table, strata


def _report_unknown_labels(table: Table, place: int, axis: Axis, positions: Ints, remarks: Remarks) -> None:
    """Name the rows that match no label.

    Rows of other places are usual in a long file, and get a note. Beside a label that has no row they may be
    misspelt, and get a warning.
    """
    cells = body_of(table).cells[:, place]
    first = int(positions.argmin())
    unknown = distinct(cells[positions < 0])[1]
    absent = [axis.labels[at] for at in np.setdiff1d(np.arange(len(axis.labels)), positions)]
    hint = suggest(cells[first], absent, f"no row has {listing(map(quoted, absent))}")
    if age_groups(axis) and (find_within(cells, axis) > positions).any():
        hint = "to add narrower groups of ages up, match sum(COLUMN)"
    problem = f"in {title_of(table, place)}, {quoted(cells[first])} is not a label of {axis.name}"
    if len(absent) == len(axis.labels):
        raise body_of(table).fault(first, problem, hint)
    if absent:
        remarks.add_finding(
            f"{table.name}, row {table.rows[first]}: {problem}, and is left out", hint, "data-label"
        )
    else:
        remarks.note(f"The rows of {listing(map(quoted, unknown))} are left out, as no label of {axis.name}.")


def _rows_that_are_not_totals(table: Table, value: int, remarks: Remarks) -> NDArray[np.bool_]:
    """Mark the rows to add up, since adding a "Total" to its parts would count them twice."""
    kept = np.ones(len(table.rows), dtype=bool)
    for place in set(range(len(table.columns))) - {value}:
        codes, texts = distinct(body_of(table).cells[:, place])
        sums = [code for code, text in enumerate(texts[:20_000]) if is_everyone(text)]
        if 0 < len(sums) < len(texts):
            kept &= ~np.isin(codes, sums)
            remarks.note(
                f"The rows with {quoted(texts[sums[0]])} in {title_of(table, place)} are left out, as totals."
            )
    return kept if kept.any() else ~kept


def _count_cases(
    table: Table,
    times: Times,
    strata: Ints,
    wanted: SeriesRequest,
    clock: Clock,
    options: DataOptions,
    now: float,
) -> dict[int | None, Reports]:
    """Count a line list's cases on every day, or in every period, from its first case to its last."""
    if wanted.extra:
        raise DataError(f"{wanted.name} reads column(...), so it cannot be matched to count()")
    step = options.period if isinstance(options.period, float) and not times.dated else 1.0
    ends = times.last if times.dated else np.ceil(times.last / step - 1e-9) * step
    size = int(np.prod([len(axis.labels) for axis in wanted.axes]))
    if size * np.ptp(ends) / step > limits.OUTPUT_ROWS:
        problem = (
            f"its cases run from {format_time(clock, ends.min())} to {format_time(clock, ends.max())},"
            f" too long to count"
        )
        raise DataError(f"{table.name}: {problem}", code="limit")
    last = ends.min() + step * np.arange(round(np.ptp(ends) / step) + 1)
    if not times.unit:
        last = np.append(
            last, np.arange(last[-1] + step, now + step / 2 if now > last[-1] else last[-1], step)
        )
    first = last - (not times.dated) * step
    unit = "range"
    if times.unit == "week":
        first = last[::7] - 6
        last = last[::7]
        unit = "week"
    elif times.unit in MONTHS_IN and clock.origin:
        origin = clock.origin.toordinal()
        unit = times.unit
        first, last = (np.unique(days) - origin for days in enclosing(last + origin, unit))
    cells = strata * len(last) + np.searchsorted(last, ends - 1e-6 * step)
    counts = (
        np.bincount(cells, table.weights, minlength=size * len(last)).reshape(size, -1).astype(np.float64)
    )
    rows = np.full(size * len(last), table.rows[-1])
    rows[cells[::-1]] = table.rows[::-1]
    grid = Times(first, last, times.dated, times.title, unit)
    never = np.zeros(len(last), dtype=bool)
    return {
        at if wanted.axes else None: Reports(
            table.name, its_rows, grid, Readings(count, count, never, never), {}
        )
        for at, (count, its_rows) in enumerate(zip(counts, rows.reshape(size, -1), strict=True))
    }

"""The rows of a series: the spans that they cover, and the spans of the rows that are still to come.

A *span* is the stretch of time (start, end] that a value covers. For a level, the two are equal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...dsl.tables.periods import month_starts, months_of
from ...grammar import limits
from ...grammar.errors import ModelError

SAME_SPAN = 1e-6  # times that differ by less than this share of a series' spacing differ only by rounding
_LONGEST_CYCLE = 7  # rows: a pattern of reporting repeats within a week
_RECENT = 4  # rows that must keep to one day of the month, for the next ones to follow the calendar
_SHORTEST_MONTH = 28
_PARTS_OF_A_YEAR = (12, 52, 365)
# In weeks or years, a round number of days can fall just short of a row: 28 days are 3.99 / 52 of a year.
_NEARLY_REACHED = 0.02


class Spans(NamedTuple):
    """The start and the end of each of some rows. A start is NaN where it cannot be told."""

    start: Floats
    end: Floats


class Rows(NamedTuple):
    """The table of one observation's rows, in order of time, which every likelihood reads.

    A *cell* is one observed value. A row holds the cells that share a span, at most one for each stratum.
    """

    start: Floats
    end: Floats
    of_cell: Ints  # the row that holds each cell
    cells: Ints  # the cells, row after row
    first_cell: Ints  # for each row and one more, where its cells begin in `cells`

    @staticmethod
    def of(start: Floats, end: Floats, replicate: Ints) -> Rows:
        """Build the table from each cell's span, and its number among its stratum's samples of that time."""
        keys, of_cell = np.unique(np.column_stack([end, start, replicate]), axis=0, return_inverse=True)
        of_cell = of_cell.ravel()
        cells = np.argsort(of_cell, kind="stable")
        first_cell = np.searchsorted(of_cell[cells], np.arange(len(keys) + 1))
        return Rows(keys[:, 1], keys[:, 0], of_cell, cells, first_cell)


def time_tolerance(clock: Clock) -> float:
    """Return the distance within which two times of this model differ only by floating-point error."""
    return max(1e-9 * clock.every, 8 * math.ulp(abs(clock.start)))


def snapped(times: Floats, clock: Clock) -> Floats:
    """Return times that were written to a few decimals, such as 2020.019165, as the times they stand for.

    That is done only if all are within their last digit of the model's steps, of whole days, or of usual
    parts of a year.
    """
    noise = time_tolerance(clock)
    decimals = next((n for n in range(12) if (np.abs(times - times.round(n)) <= noise).all()), 12)
    last_digit = 10.0**-decimals
    steps = [clock.every]
    if len(times) > 2 or decimals > 5:  # a few short numbers could lie on a fine grid by chance
        steps += [1 / clock.unit_in_days] if clock.unit_in_days else []
        steps += [1 / parts for parts in _PARTS_OF_A_YEAR] if clock.unit in ("years", "") else []
    for step in steps:
        exact = clock.start + np.round((times - clock.start) / step) * step
        if 8 * last_digit <= step and (np.abs(times - exact) < max(0.99 * last_digit, noise)).all():
            return np.where(np.abs(times - exact) <= noise, times, exact)
    return times


def most_common(lengths: Floats) -> float:
    """Return the most common of some lengths of time, where those that differ by rounding count as one."""
    ordered = np.sort(lengths)
    groups = np.cumsum(np.diff(ordered, prepend=ordered[0]) > SAME_SPAN * ordered)
    alike = ordered[groups == np.bincount(groups).argmax()]
    return float(alike[0] if (alike == alike[0]).all() else alike.mean())


def usual_gap(times: Floats, otherwise: float) -> float:
    """Return the most common distance between successive different times, or `otherwise` if there is none."""
    gaps = np.diff(times)
    gaps = gaps[gaps.round(9) > 0]
    return most_common(gaps) if len(gaps) else otherwise


def future_spans(past: Spans, spacing: float, clock: Clock, until: float) -> Spans:
    """Return the spans of the rows that would follow the `past` ones, up to `until`.

    They go on as the latest rows did: by calendar months, in a cycle such as a Monday that holds its weekend,
    or evenly. Where the latest rows show no pattern, they follow at the series' usual `spacing`.
    """
    ends, firsts = np.unique(past.end, return_index=True)
    past = Spans(past.start[firsts], ends)
    gaps, lengths = _latest_cycle(past, spacing)
    if not (until - ends[-1]) / gaps.mean() <= limits.OUTPUT_ROWS:
        raise ModelError(f"that is more than the limit of {limits.OUTPUT_ROWS:,} output times", code="limit")
    future = _by_calendar(past, clock, until)
    if future is None:
        cycles = np.arange(max((until - ends[-1]) // gaps.sum(), 0) + 2)
        later = ends[-1] + (gaps.sum() * cycles[:, None] + np.cumsum(gaps)).ravel()
        future = Spans(later - np.tile(lengths, len(cycles)), later)
    slack = _NEARLY_REACHED if (clock.unit_in_days or 1) > 1 else SAME_SPAN
    reached = future.end <= until + slack * gaps.min()
    return Spans(future.start[reached], future.end[reached])


def _latest_cycle(past: Spans, spacing: float) -> tuple[Floats, Floats]:
    """Return the distance from the row before, and the length, of each row in the cycle that comes next."""
    lengths = past.end - past.start
    gaps = np.diff(past.end, prepend=past.end[0] - (lengths[0] or np.inf))
    shapes = np.column_stack([gaps, lengths])[::-1]
    tiny = SAME_SPAN * spacing
    best = np.array([[spacing, most_common(lengths)]])
    most_repeats = 0
    for size in range(1, min(_LONGEST_CYCLE, len(shapes) // 2) + 1):
        alike = (np.abs(shapes[size:] - shapes[:-size]) <= tiny).all(axis=1)
        repeats = int(np.argmin(np.append(alike, False)))
        # Two counts that each reach back to the row before show a new spacing. Gaps may only be lost rows.
        adjoining = (np.abs(shapes[:size, 0] - shapes[:size, 1]) <= tiny).all()
        enough = (1 if size == 1 else 2 * size) if adjoining else 3 * size
        if repeats >= enough and repeats > most_repeats:
            best = shapes[:size][::-1]
            most_repeats = repeats
    return best[:, 0], best[:, 1]


def _by_calendar(past: Spans, clock: Clock, until: float) -> Spans | None:
    """Return the next rows if the latest keep to one day of the month, or to its end, and otherwise None."""
    if clock.origin is None:
        return None
    origin = clock.origin.toordinal()
    edges = past.end[-_RECENT:]
    length = past.end[-1] - past.start[-1]
    by_months = length >= _SHORTEST_MONTH
    if by_months:
        edges = np.union1d(edges, past.start[-1:])
    if len(edges) < 2 or np.diff(edges).min() < _SHORTEST_MONTH:
        return None
    for shift in (origin + 1, origin):  # the day after a month's end is always a first
        months = months_of(edges + shift)
        day = edges + shift - month_starts(months)
        if np.ptp(day) == 0 and day[0] < _SHORTEST_MONTH:
            ends = months_of(past.end[-_RECENT:] + shift)
            counted = ends[-1] - months_of(past.start[-1:] + shift)[0] if by_months else 0
            step = max(usual_gap(ends, counted), counted)
            later = ends[-1] + step * np.arange(1, (until - edges[-1]) / _SHORTEST_MONTH / step + 2)
            start, end = (month_starts(edge) + day[0] - shift for edge in (later - counted, later))
            return Spans(start if by_months else end - length, end)
    return None

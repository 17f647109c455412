"""Works out which stretch of time each count of a column covers, from the rows that have a value."""

from __future__ import annotations

import re

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.tables.labels import words_of
from ...dsl.tables.periods import MONTHS_IN, enclosing, month_starts, months_of
from ...grammar.errors import DataError
from .dataset import Remarks, Reports, format_length, format_time
from .options import PREVIOUS, flag
from .rows import SAME_SPAN, Spans, usual_gap

GAP = 1.5  # rows that are further apart than so many usual spacings have others missing between them
_DAYS_IN = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
_REGULAR = 0.6  # the share of gaps that are the usual one, in regular reports


def in_model_units(length: str | float, clock: Clock) -> float:
    """Return a length such as "week" or 7 in the model's unit of time."""
    if not isinstance(length, str):
        return length
    if clock.unit_in_days is not None:
        return _DAYS_IN[length] / clock.unit_in_days
    if length == "year" and clock.start > 1000:
        return 1.0
    raise DataError(
        f"the model's time has no unit, so the length of a {length} is unknown",
        hint="give a number, or state the unit as in: time 0 to 100 days",
        code="data-span",
    )


class SpanFinder:
    """Finds the spans of one column. `reports` has only the rows in which something was reported."""

    def __init__(
        self, reports: Reports, column: str, row_gap: float, clock: Clock, dated: str | None, remarks: Remarks
    ) -> None:
        """`row_gap` is the usual distance between all rows of the file, and `dated` is that option."""
        self.reports = reports
        self.column = column
        self.row_gap = row_gap
        self.clock = clock
        self.dated = dated
        self.remarks = remarks
        self.times = reports.times.last
        self.gaps = np.diff(self.times)
        self.usual = usual_gap(self.times, row_gap)
        self.from_start = (dated or reports.times.anchor) == "start"
        # A date is a whole day, which ends at its time. A plain number is an instant.
        self.day = float(reports.times.dated)
        self.origin = clock.origin.toordinal() if clock.origin and reports.times.dated else None

    def _length(self, length: float) -> str:
        return format_length(self.clock, length)

    def of_totals(self) -> Floats:
        """Return when each running total was reached, which is at the end of its row's period."""
        if self.reports.times.unit:
            return self._labelled().end
        if not self.from_start:
            return self.times
        months = self._months_apart()
        if months:
            return self._months(months).end
        return self.times + self.row_gap - self.day

    def of_counts(self, span: str | float | None) -> Spans:
        """Return each count's span: as the option `span` says, or else as the rows show."""
        if self.reports.times.unit:
            return self._of_labels(span)
        if span == PREVIOUS:
            return self._adjoining(self.usual)
        if span in MONTHS_IN and self.origin is not None:
            return self._months(MONTHS_IN[str(span)])
        if span is not None:
            return self._fixed(in_model_units(span, self.clock))
        self._warn_of_years_apart()
        months = self._months_apart()
        if months:
            return self._months(months)
        self._warn_of_week_dates()
        return self._inferred()

    def _of_labels(self, span: str | float | None) -> Spans:
        """Return the spans of rows that name their periods, unless the option `span` gives others."""
        own = self._labelled()
        if span == PREVIOUS:
            return Spans(np.append(own.start[:1], own.end[:-1]), own.end)
        if span is None or span == self.reports.times.unit:
            return own
        return Spans(own.end - in_model_units(span, self.clock), own.end)

    def _labelled(self) -> Spans:
        """Return the periods that the rows name. A day that two of them share goes to the later."""
        first, last = self.reports.times.first, self.times
        shared_day = self.day and len(last) > 1 and np.mean(first[1:] == last[:-1]) > 0.5
        return Spans(first - self.day, last - bool(shared_day))

    def _fixed(self, length: float | Floats) -> Spans:
        """Return spans of a given length that end, or begin, at each row's time."""
        if self.from_start:
            return Spans(self.times - self.day, self.times - self.day + length)
        return Spans(self.times - length, self.times)

    def _adjoining(self, outermost: float, gaps: Floats | None = None) -> Spans:
        """Return spans that each reach to their neighbour. The one without any is `outermost` long."""
        gaps = self.gaps if gaps is None else gaps
        return self._fixed(np.append(gaps, outermost) if self.from_start else np.append(outermost, gaps))

    def _months_apart(self) -> int:
        """Return the months between rows if all are dated by a month's first or last day, or else 0."""
        if self.origin is None or len(self.times) < 2 or self.usual < 28:
            return 0
        days = self.times + self.origin
        if not any((days == edge).all() for edge in enclosing(days, "month")):
            return 0
        return int(usual_gap(months_of(days), 1))

    def _months(self, count: int) -> Spans:
        """Return spans of `count` calendar months each."""
        assert self.origin is not None
        days = self.times + self.origin
        months = months_of(days)
        firsts = (days == month_starts(months)).all()
        lasts = (days + 1 == month_starts(months + 1)).all()
        anchor = self.dated or self.reports.times.anchor
        if firsts and not anchor:
            self.remarks.note(
                f"The dates are first days of months, so each {self.column} is counted from its date on;"
                f" {flag('dated', 'end')} counts up to it."
            )
        day: Floats | float
        if lasts and anchor != "start":
            opening = months + 1 - count
            day = 0.0
        elif not anchor:
            opening = months if firsts else months // count * count
            day = 0.0
        elif anchor == "start":
            opening = months
            day = days - month_starts(months)
        else:
            opening = months - count
            day = days + 1 - month_starts(months)
        start, end = (month_starts(edge) + day - 1 - self.origin for edge in (opening, opening + count))
        return Spans(start, end)

    def _inferred(self) -> Spans:
        """Return the spans that the rows' spacing and values suggest, and say where that is in doubt."""
        gaps = self.gaps
        usual = self.usual
        regular = len(gaps) == 0 or bool(np.mean(np.abs(gaps - usual) < SAME_SPAN * usual) >= _REGULAR)
        slope, error = _growth_with_gap(self.times, self.reports.cells.low, self.from_start)
        thinner = usual > GAP * self.row_gap  # than the file's rows
        if max(0.5, 3 * error) < slope < 1.6 and (gaps > GAP * gaps.min()).any():
            self._warn_of_adjoining(regular)
            return self._adjoining(usual if regular else np.nan)
        if thinner and not (regular and len(gaps) > 1):
            usual = self.row_gap
        elif thinner:
            self.remarks.note(
                f"`{self.column}` has a value only every {self._length(usual)}, so each is taken as the total"
                f" of that time. If each covers {self._length(self.row_gap)}, give"
                f" {flag('span', self.row_gap)}."
            )
        apart = gaps > GAP * usual
        if (thrice := apart[2:] & apart[1:-1] & apart[:-2]).any() or (not regular and apart.sum() > 2):
            self.remarks.add_finding(
                f"{self.reports.place((thrice if thrice.any() else apart).argmax() + 1)}: from here the rows"
                f" are further apart than the usual {self._length(usual)}, but each value of {self.column!r}"
                f" is still taken as the total of {self._length(usual)}",
                f"if each holds all since the row before, give {flag('span', PREVIOUS)}, and otherwise"
                f" {flag('span', usual)}",
                "data-span",
            )
        return self._adjoining(usual, np.where(apart, usual, gaps))

    def _warn_of_adjoining(self, regular: bool) -> None:
        """Say that each count is taken to hold all that came since the row before."""
        if not regular:
            self.remarks.note(
                f"The reports are irregular, so each row of `{self.column}` counts from the one before."
            )
            return
        odd = np.flatnonzero(np.abs(self.gaps - self.usual) > 0.25 * self.usual) + 1
        first = int(odd[0]) if len(odd) else 1
        self.remarks.add_finding(
            f"{self.reports.place(first)}: {self.column!r} seems to hold all that came since the row before,"
            " as a Monday holds its weekend, and is read that way; the rows are not the usual"
            f" {self._length(self.usual)} apart on {format_time(self.clock, self.times[first])}, and in"
            f" {len(odd) - 1:,} later rows",
            f"give {flag('span', PREVIOUS)} to confirm that, or {flag('span', self.usual)} if it does not",
            "data-span",
        )

    def _warn_of_years_apart(self) -> None:
        """Warn of rows several years apart, since such a figure is seldom the sum of those years."""
        if self.origin is None:
            named = re.search(r"\b(?:years?|ano|jahr|annee)\b", words_of(self.reports.times.title))
            in_years = named or self.clock.unit == "years" or 1500 < self.times[0] <= self.times[-1] < 2300
            years = self.usual if in_years and self.clock.unit in ("", "years") else 0
        else:
            years = round(self.usual / 365.25)
        if years > 1 and len(self.times) > 1:
            self.remarks.add_finding(
                f"{self.reports.place(1)}: the values of {self.column!r} are {years:g} years apart, and each"
                f" may be the count of one year or of {years:g}",
                f"give {flag('span', 'year' if self.origin else 1)} for one year, or"
                f" {flag('span', PREVIOUS)}",
                "data-span",
            )

    def _warn_of_week_dates(self) -> None:
        """Warn of weeks dated by a day that often begins one: a Monday (ISO) or a Sunday (MMWR)."""
        times = self.reports.times
        if self.origin is None or self.usual != 7 or self.dated or times.anchor or self.row_gap != 7:
            return
        weekday = (self.times[0] + self.origin) % 7
        titled = re.search(r"week|semana|woche|semaine", words_of(times.title))
        if weekday == 0 and not titled:
            self.remarks.note(
                f"The Sundays are taken as the last days of weeks; if not, give {flag('dated', 'start')}."
            )
        elif weekday < 2:
            self.remarks.add_finding(
                f"{self.reports.place(0)}: each week is dated by a {'Monday' if weekday else 'Sunday'},"
                " which is taken as its last day",
                f"give {flag('dated', 'start')} if it is the first, or else {flag('dated', 'end')}",
                "data-span",
            )


@np.errstate(all="ignore")
def _growth_with_gap(times: Floats, values: Floats, from_start: bool) -> tuple[float, float]:
    """Return the slope of log value on log gap, and its standard error.

    It is 1 if a value holds all since the row before, and 0 if rows are only missing. Each is compared with
    the line between its neighbours, which takes out the epidemic's own growth.
    """
    gaps = np.diff(times)
    own = slice(None, -1) if from_start else slice(1, None)
    times = times[own]
    values = values[own]
    if len(times) < 4:
        return 0.0, np.inf
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])

    def off_line(logs: Floats) -> Floats:
        return logs[1:-1] - (1 - share) * logs[:-2] - share * logs[2:]

    gap_change = off_line(np.log(gaps))
    value_change = off_line(np.log(values))
    usable = np.isfinite(value_change)
    gap_change = gap_change[usable]
    value_change = value_change[usable]
    sizes = values[1:-1][usable]
    weights = 1 / (0.02 + 1 / (sizes if not (sizes % 1).any() else np.maximum(sizes, 2)))
    information = np.sum(weights * gap_change**2)
    if usable.sum() < 2 or not information > 1e-9:
        return 0.0, np.inf
    slope = np.sum(weights * gap_change * value_change) / information
    scatter = np.sum(weights * (value_change - slope * gap_change) ** 2) / (usable.sum() - 1)
    # Neighbouring comparisons share their values, which the factor allows for.
    return float(slope), float(1.4 * np.sqrt(max(scatter, 0.25) / information))

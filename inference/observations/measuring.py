"""Turns one stratum's reports into values with spans, by its formula and the options."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.tables.periods import enclosing
from ...grammar.errors import DataError
from .column_roles import combined, share_weights
from .dataset import Measurements, Remarks, Reports, SeriesRequest
from .formulas import Formula
from .options import REPEATS, DataOptions, flag, several
from .patterns import never_falls
from .rows import SAME_SPAN, Spans, time_tolerance, usual_gap
from .spans import GAP, SpanFinder, in_model_units

_CODE = re.compile(r"-(?:9{2,}|8{3,}|7{3,})|9{5,}")


@dataclass(frozen=True)
class ColumnReader:
    """Reads the column of one match, with the options that apply to it."""

    wanted: SeriesRequest
    formula: Formula
    clock: Clock
    options: DataOptions

    @property
    def names(self) -> tuple[str, ...]:
        """The names by which an option for one column may refer to this one."""
        return self.wanted.column, self.formula.column, self.wanted.name

    @property
    def counted(self) -> bool:
        """Whether the values are numbers of events, each over some span."""
        return self.wanted.kind in ("count", "window") or self.formula.differences or self.formula.counts_rows

    def measure(self, reports: Reports, row_gap: float, remarks: Remarks) -> Measurements:
        """Return the reports as values.

        Those that are counted keep their spans, whatever the series' kind.
        """
        reports = self._reported(reports, remarks)
        times = reports.times.last
        cells = reports.cells
        start, end = Spans(times, times)
        low, high = cells.low, cells.high
        if len(times):
            start, end = self._spans(reports, row_gap, remarks)
        extra = reports.extra
        history = reports.history
        if history:
            past = (
                np.diff(history.values, axis=0, prepend=np.nan)
                if self.formula.differences
                else history.values
            )
            history = history._replace(values=past * self.formula.factor)
        baseline = 0.0 if self.counted else self.options.baseline_of(*self.names) or 0.0
        if self.formula.differences:
            low = high = np.diff(low, prepend=np.nan)
            extra = {title: self._differenced(title, reports, remarks) for title in extra}
        elif baseline:
            low, high = low - baseline, high - baseline
            history = history and history._replace(values=history.values - baseline * self.formula.factor)
        measured = Measurements(
            name=self.wanted.name,
            position=None,
            label=self.wanted.name,
            column=self.wanted.column,
            kind=self.wanted.kind,
            start=start,
            end=end,
            low=low * self.formula.factor,
            high=high * self.formula.factor,
            spacing=usual_gap(end, row_gap),
            extra=extra,
            history=history,
            rows=reports.rows,
            files=np.full(len(times), reports.file, dtype=object),
            baseline=baseline * self.formula.factor,
        )
        usable = ~np.isnan(low) & ~self._skipped(reports, end)
        lacking = {"it has no row before it to count from": np.isnan(start)}
        lacking |= {f"it has no `{title}`": np.isnan(column) for title, column in extra.items()}
        if self.formula.differences and self.wanted.kind != "count":
            lacking["it spans a gap in the reports"] = end - start > GAP * measured.spacing
        for reason, which in lacking.items():
            remarks.note_left_out(measured, usable & which, reason)
            usable &= ~which
        has_replicates = not np.diff(times[usable]).all()
        measured = measured.take(usable)
        shares_periods = self.counted and not np.diff(measured.end).all()
        if (self.wanted.kind == "count" or shares_periods) and not has_replicates:
            return _without_overlaps(measured, remarks)
        return measured

    def _differenced(self, title: str, reports: Reports, remarks: Remarks) -> Floats:
        """Return a `column()` for the differences: its own differences, if it is a running total too."""
        role = self.wanted.role_of(title)
        column = reports.extra[title]
        known = column[~np.isnan(column)]
        rises = np.diff(column, prepend=np.nan)
        is_total = never_falls(known) or (
            len(known) > 1 and (np.diff(known) >= 0).all() and known[-1] > known[0]
        )
        if role.is_trials:  # a day's own number of tests may rise too, but by less than the day's positives
            is_total = is_total and np.mean(rises[1:] < np.diff(reports.cells.low)) < 0.2
        if not is_total or not (role.over_time == "add" or role.is_trials):
            return column
        remarks.note(f"`{title}` is a running total too, so its differences are taken.")
        return np.where(rises < 0, np.nan, rises)

    def _reported(self, reports: Reports, remarks: Remarks) -> Reports:
        """Return the rows in which something was reported, even if its value is withheld."""
        reports = _without_codes(reports, self.formula.column, remarks)
        cells = reports.cells
        if self.formula.differences:
            reports = reports.take(cells.low == cells.high)
        else:
            reports = reports.take(~np.isnan(cells.low) | cells.withheld)
        if REPEATS not in map(str, several(self.options.skip)):
            return reports
        values = reports.cells.high
        is_total = self.formula.differences or not self.counted
        return reports.take((np.diff(values, prepend=np.nan) if is_total else values) != 0)

    def _spans(self, reports: Reports, row_gap: float, remarks: Remarks) -> Spans:
        """Return each report's span, which for a level or a running total has no length."""
        _, firsts, of_row = np.unique(reports.times.last, return_index=True, return_inverse=True)
        if len(firsts) < len(of_row):  # replicates share their span
            spans = self._spans(reports.take(firsts), row_gap, remarks)
            return Spans(spans.start[of_row], spans.end[of_row])
        finder = SpanFinder(reports, self.wanted.column, row_gap, self.clock, self.options.dated, remarks)
        if self.formula.differences:
            ends = finder.of_totals()
            return Spans(np.append(np.nan, ends[:-1]), ends)
        if self.counted:
            span = self.options.span_of(*self.names)
            if span is None and REPEATS in map(str, several(self.options.skip)):
                span = "previous"
            if span is None and self.wanted.window and not self.options.per and not reports.times.unit:
                span = self.wanted.window
            return finder.of_counts(span)
        moved = self.wanted.kind == "total" or self.options.dated or reports.times.unit
        ends = finder.of_totals() if moved else reports.times.last
        return Spans(ends, ends)

    def _skipped(self, reports: Reports, end: Floats) -> NDArray[np.bool_]:
        """Mark the rows that `skip` names, by their own time or any later one within their span."""
        skipped = np.zeros(len(reports.rows), dtype=bool)
        tiny = time_tolerance(self.clock)
        opening = reports.times.first if reports.times.dated else end
        for item in several(self.options.skip):
            if str(item) != REPEATS:
                first, last = _stretch(item, self.clock)
                skipped |= (np.maximum(reports.times.last, end) >= first - tiny) & (opening <= last + tiny)
        return skipped

    def regrouped(self, measured: Measurements, remarks: Remarks) -> Measurements:
        """Apply the option `per`: add counts up by period, and take other values at the end of each."""
        period = self.options.period
        if period is None or not len(measured):
            return measured
        start, end = self._periods(measured, period)
        tiny = time_tolerance(self.clock)
        spacing = float(np.median(end - start))
        if not self.counted:
            at_end = np.abs(measured.end - end) <= tiny
            remarks.note_left_out(measured, ~at_end, f"it does not end a period of {flag('per', period)}")
            return replace(measured.take(at_end), spacing=spacing)
        firsts = np.flatnonzero(np.diff(end, prepend=-np.inf))
        inside = measured.start >= start - tiny
        covered = np.add.reduceat((measured.end - measured.start) * inside, firsts)
        complete = np.abs(covered - (end - start)[firsts]) <= 1e3 * tiny
        if not complete.any():
            raise DataError(
                f"{measured.place(0)}: the values of {measured.column!r} fill no whole period of"
                f" {flag('per', period)}",
                hint="their spans must fit into it; --weeks chooses between weeks from Monday and from"
                " Sunday",
                code="data-span",
            )
        partial = np.repeat(~complete, np.diff(firsts, append=len(measured)))
        remarks.note_left_out(measured, partial, f"its period of {flag('per', period)} is not whole")
        extra = {}
        for title, column in measured.extra.items():
            role = self.wanted.role_of(title)
            weights = measured.lengths
            if role.is_factor and role.over_time == "average":
                weights = share_weights(column, measured.values, weights, firsts)
            extra[title] = combined(column, role.over_time, firsts, weights)
            done = "averaged" if role.over_time == "average" else "added up"
            remarks.note(
                f"`{title}` is {done} over each period{', as squares' * (role.over_time == 'add squares')}."
            )
        history = measured.history
        added = replace(
            measured.take(firsts),
            start=start[firsts],
            end=end[firsts],
            low=np.add.reduceat(measured.low, firsts),
            high=np.add.reduceat(measured.high, firsts),
            extra=extra,
            spacing=spacing,
            history=history and history._replace(values=np.add.reduceat(history.values, firsts)),
        )
        return added.take(complete)

    def _periods(self, measured: Measurements, period: str | float) -> Spans:
        """Return the period in which each value ends."""
        if isinstance(period, str) and self.clock.origin:
            origin = self.clock.origin.toordinal()
            first, last = enclosing(np.ceil(measured.end) + origin, period, self.options.weeks or "iso")
            return Spans(first - 1 - origin, last - origin)
        length = in_model_units(period, self.clock)
        end = self.clock.start + np.ceil((measured.end - self.clock.start) / length - 1e-9) * length
        return Spans(end - length, end)


def _stretch(item: Any, clock: Clock) -> tuple[float, float]:
    """Parse a time, or FIRST..LAST with either end left out, as a first and a last time."""
    first, dots, last = str(item).partition("..")
    if not dots:
        return parse_time(first, clock, "skip"), parse_time(first, clock, "skip")
    start = parse_time(first, clock, "skip") if first else -np.inf
    end = parse_time(last, clock, "skip") if last else np.inf
    return start, end


def parse_time(text: str, clock: Clock, option: str) -> float:
    """Parse the date or number that an option gives as a time of the model."""
    try:
        if clock.origin and re.match(r"\d{4}-\d", text):
            return float(clock.origin.fromisoformat(text[:10]).toordinal() - clock.origin.toordinal())
        return float(text)
    except ValueError:
        hint = f"write a time such as {'2021-03-27' if clock.origin else '12'}"
        if option == "skip":
            hint += f", a stretch as FIRST..LAST, or the word {REPEATS}"
        raise DataError(
            f"the option {option} cannot take {text!r:.60}", hint=hint, code="bad-value"
        ) from None


def _without_codes(reports: Reports, column: str, remarks: Remarks) -> Reports:
    """Blank a number such as -999999 that is far from all others, as a code for a withheld value."""
    cells = reports.cells
    values = cells.low
    for suspect in np.unique(values[(values <= -99) | (values >= 99_999)]).tolist():
        if suspect % 1 or not _CODE.fullmatch(str(int(suspect))):
            continue
        coded = values == suspect
        others = values[~coded & ~np.isnan(values)]
        if len(others) and (others.min() >= 0 if suspect < 0 else 3 * others.max() < suspect):
            remarks.add_finding(
                f"{reports.place(coded.argmax())}: {suspect:.0f} in {column!r} looks like a code for a"
                f" missing value, and is left out ({coded.sum():,} of the rows)",
                f"give {flag('missing', int(suspect))} to confirm that, or {flag('zero', int(suspect))}",
                "data-cell",
            )
            low, high = (np.where(coded, np.nan, edge) for edge in (cells.low, cells.high))
            cells = cells._replace(low=low, high=high, withheld=cells.withheld | coded)
    if cells.dashes.any() and not (cells.high == 0).any():
        remarks.add_finding(
            f"{reports.place(cells.dashes.argmax())}: {column!r} has a dash in {cells.dashes.sum():,} of the"
            " rows, and no 0; a dash is taken as a gap, but in DATASUS's TabNet and other tables it means"
            " zero",
            f"give {flag('zero', '-')} if it is 0, or else {flag('missing', '-')}",
            "data-cell",
        )
    return replace(reports, cells=cells)


def _without_overlaps(measured: Measurements, remarks: Remarks) -> Measurements:
    """Keep only spans that follow on one another, since rolling sums would count each case many times."""
    tiny = SAME_SPAN * measured.spacing
    if not (measured.start[1:] < measured.end[:-1] - tiny).any():
        return measured
    kept: list[int] = []
    for at in reversed(range(len(measured))):
        if not kept or measured.end[at] <= measured.start[kept[-1]] + tiny:
            kept.append(at)
    remarks.note(
        f"The spans of `{measured.column}` overlap, so only those that follow on one another are used."
    )
    thinned = measured.take(np.array(kept[::-1]))
    return replace(thinned, spacing=usual_gap(thinned.end, measured.spacing))


def running_total(measured: Measurements) -> Measurements:
    """Return the running total of a line list's counts, for a cumulative series."""
    total: Floats = np.cumsum(measured.low)
    history = measured.history and measured.history._replace(
        values=np.cumsum(measured.history.values, axis=0)
    )
    return replace(measured, low=total, high=total, history=history)

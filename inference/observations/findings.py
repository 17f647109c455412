"""Finds faults of reporting in the values, and names each with its rows and the option that deals with it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.tables.labels import words_of
from ...grammar.errors import Diagnostic, listing
from . import patterns
from .dataset import Dataset, Measurements, Premise, Remarks, format_length, format_time, time_argument
from .measuring import ColumnReader
from .options import REPEATS, flag, several

_TOTAL_TITLE = re.compile(r"\b(?:cum|cumul\w*|a(?:c|cc)um\w*|kumul\w*|running)\b")
_ROLLING_TITLE = re.compile(
    r"(?<!\d)(?:7|14|seven|sieben) ?(?:[dtj]|days?|dias?|tag\w*|jours?|giorni)(?:sum\w*)?\b"
    r"|\b(?:mm|ma|last|past|sum|roll) ?(?:7|14)(?!\d)|\b(?:rolling|moving|movel)\b"
)
_MEAN_TITLE = re.compile(r"\b(?:avg|average|mean|media|smoothed|mm\w*|ma7|mittel\w*)\b")
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_RUNNING_HINT = "match its differences, as in diff({}), or match it to a cumulative(...) output"


def looks_like_total(values: Floats, title: str) -> bool:
    """Say whether a column is a running total, by its title and its values."""
    titled = _TOTAL_TITLE.search(words_of(title))
    return bool(titled and patterns.never_falls(values)) or patterns.is_running_total(values)


def examine(measured: Measurements, reader: ColumnReader, is_end: bool, remarks: Remarks) -> None:
    """Add the findings of one series. `is_end` says whether its last value is the last in the file."""
    exact = measured.take(~measured.censored & (measured.replicates == 0))
    if len(exact) < 2 or not np.isfinite(exact.low).all():
        return
    checks = _SeriesChecks(exact, reader, remarks)
    with np.errstate(all="ignore"):
        if measured.kind == "total" and not reader.formula.differences:
            if not 0 < exact.low.max() <= 1:  # shares come from samples, and may fall by chance
                checks.running_total()
        elif reader.counted and not any(role.is_trials for role in reader.wanted.roles):
            checks.counts(is_end and not measured.censored[-1])


@dataclass(frozen=True)
class _SeriesChecks:
    """The checks of one series without censored values. Each adds its findings to `remarks`."""

    series: Measurements
    reader: ColumnReader
    remarks: Remarks

    @property
    def name(self) -> str:
        stratum = self.series.label.removeprefix(self.series.name)
        return f"{self.series.column!r}{f' for {stratum}' if stratum else ''}"

    def when(self, at: int | np.integer) -> str:
        return format_time(self.reader.clock, self.series.end[at])

    def typed(self, at: int | np.integer) -> str:
        return time_argument(self.reader.clock, self.series.end[at])

    def running_total(self) -> None:
        """Check a running total, and the counts that its rises imply."""
        series = self.series
        self._falls(np.diff(series.low, prepend=series.low[0]))
        self._offset()
        if self.reader.formula.counts_rows or not patterns.never_falls(series.low):
            return
        steps = np.diff(series.low)
        increments = replace(series.take(slice(1, None)), start=series.end[:-1], low=steps, high=steps)
        if series.low[0] == 0 and steps[0] > 4 * steps[1:3].max() + 15:
            self.remarks.add_finding(
                f"{series.place(0)}: the running total {self.name} is 0 at {self.when(0)} and"
                f" {steps[0]:,.10g} in the next row, as if the first figure were missing",
                f"leave it out with {flag('skip', self.typed(0))}",
            )
            increments = increments.take(slice(1, None))
        of_increments = replace(self, series=increments)
        if not of_increments._unreported():
            of_increments._backlogs()
            if (
                of_increments._is_daily()
                and patterns.weekday_factors(increments.end, increments.low) is not None
            ):
                self.remarks.note(
                    f"The daily rises of {series.column} have a weekday pattern. To fit its diff(), give"
                    " --per week."
                )

    def counts(self, is_end: bool) -> None:
        """Check a series of counts. A fault that explains the whole series ends the checks."""
        series = self.series
        reader = self.reader
        if reader.formula.differences and not (reader.wanted.nonnegative or reader.wanted.counts):
            self._falls(series.low)
        elif not (reader.wanted.nonnegative or reader.wanted.counts):
            self._negatives()
        if series.kind == "window":
            self._other_window()
        is_plain = not (reader.formula.differences or reader.formula.counts_rows)
        if is_plain and looks_like_total(series.low, reader.formula.column):
            self.remarks.add_finding(
                f"{series.place(0)} on: {self.name} looks like a running total, but {series.name} counts new"
                " events",
                _RUNNING_HINT.format(series.column),
                premise=Premise(series.label, "column is a running total"),
            )
            return
        if self._unreported() or (is_plain and self._rolling()):
            return
        factors = self._weekdays() if self._is_daily() else None
        spikes = self._backlogs()
        if is_end:
            kept = np.delete(np.arange(len(series)), spikes[spikes < len(series) - 1])
            kept = kept[series.low[kept] >= 0]
            replace(self, series=series.take(kept))._incomplete_end(1.0 if factors is None else factors[kept])

    def _is_daily(self) -> bool:
        lengths = self.series.lengths
        return self.reader.clock.unit_in_days in (None, 1) and bool(np.mean(lengths == 1) > 0.9)

    def _other_window(self) -> None:
        """Warn if the rows do not cover the length that `incidence(e, 7)` states."""
        series = self.series
        reader = self.reader
        window = reader.wanted.window or 0.0
        span = float(np.median(series.lengths))
        if np.isclose(span, window):
            if reader.options.span_of(*reader.names) or abs(series.spacing - window) < 0.1 * window:
                return
            span = series.spacing
            if span < window and not patterns.is_independent(series.low):
                self.remarks.note(
                    f"Each row of `{series.column}` is taken as a rolling sum over"
                    f" {format_length(reader.clock, window)}."
                )
                return
        per = f"add them up with {flag('per', window)}, " if span < window else ""
        self.remarks.add_finding(
            f"{series.place(0)} on: the values of {self.name} seem to cover"
            f" {format_length(reader.clock, span)} each, but the model adds {series.name} up over"
            f" {format_length(reader.clock, window)}",
            f"{per}write incidence(...) with no length, or give {flag('span', window)} if they cover that",
            "data-span",
        )

    def _falls(self, steps: Floats) -> None:
        """Warn of the steps at which a running total goes down."""
        series = self.series
        falls = np.flatnonzero(steps < 0)
        if not len(falls):
            return
        at = falls[0]
        more = f", and {len(falls) - 1} more time{'s' * (len(falls) > 2)} later" if len(falls) > 1 else ""
        hint = "it is fitted as it stands"
        if self.reader.formula.differences:
            change = f"by {-steps[at]:.10g}"
            premise = None
            hint += f", and {flag('skip', self.typed(at))} leaves that difference out"
        else:
            change = f"from {series.low[at - 1]:.10g} to {series.low[at]:.10g}"
            premise = Premise(series.label, "never falls")
            if len(falls) > max(3, len(series) / 5):
                hint += "; if it counts new events, match it to an incidence(...) output"
        message = (
            f"the cumulative column {self.reader.formula.column!r} falls {change} at {self.when(at)}{more}"
        )
        self.remarks.add_finding(f"{series.place(at)}: {message}", hint, premise=premise)

    def _negatives(self) -> None:
        """Warn of a few negative counts. Many would be noise around 0, as in simulated data."""
        series = self.series
        negative = np.flatnonzero(series.low < 0)
        if 0 < len(negative) <= max(2, len(series) / 20) and not (series.low % 1).any():
            at = negative[0]
            self.remarks.add_finding(
                f"{series.place(at)}: {self.name} is {series.low[at]:.10g} at {self.when(at)}, as after a"
                " revision",
                f"it is fitted as it stands, and {flag('skip', self.typed(at))} leaves it out",
            )

    def _offset(self) -> None:
        """Warn of a running total that starts far above what the model can have gained by then."""
        series = self.series
        reader = self.reader
        waited = series.end[0] - reader.clock.start
        if reader.options.baseline_of(*reader.names) is not None or waited > 3 * series.spacing:
            return
        rates = np.diff(series.low[:8]) / np.diff(series.end[:8])
        if series.low[0] > 10 * rates.max() * (waited + series.spacing) + 20:
            baseline = float(np.round(series.low[0] - max(rates[0], 0) * waited))
            self.remarks.add_finding(
                f"{series.place(0)}: the running total {self.name} is already {series.low[0]:,.10g} at"
                f" {self.when(0)}, far more than {series.name} can have gained since the model's start",
                f"if it holds earlier cases, give {flag('baseline', baseline)}",
                premise=Premise(series.label, "starts low"),
            )

    def _unreported(self) -> bool:
        """Warn of zeros that stand for days without a report, and say whether there are any."""
        series = self.series
        reader = self.reader
        if REPEATS in map(str, several(reader.options.skip)) or reader.options.per or reader.options.zero:
            return False
        zeros = patterns.unreported(series.low)
        if len(zeros):
            is_total = reader.formula.differences or series.kind == "total"
            self.remarks.add_finding(
                f"{series.place(zeros[0])}: {self.name} {'does not change' if is_total else 'is 0'} on"
                f" {self.when(zeros[0])} and in {len(zeros) - 1:,} later rows, between large counts, as if"
                " nothing was"
                " reported then" + " and the total was repeated" * is_total,
                f"give {flag('skip', REPEATS)}, so that each report counts from the one before",
                "data-span",
            )
        return bool(len(zeros))

    def _rolling(self) -> bool:
        """Warn of a rolling sum or mean that is taken for daily counts, and say whether it is one."""
        series = self.series
        reader = self.reader
        if not self._is_daily() or series.kind == "window" or reader.options.span_of(*reader.names):
            return False
        title = words_of(reader.formula.column)
        titled = _ROLLING_TITLE.search(title)
        is_mean = patterns.is_weekly_mean(series.low) or bool(titled and _MEAN_TITLE.search(title))
        length = 14 if titled and "14" in title else 7
        if not (titled or is_mean):
            length = patterns.rolling_window(series.end, series.low) or 0
        if length:
            is_mean = is_mean or bool((series.low % 1).any() and not titled)
            match = f" and match '{length}*{series.column}'" if is_mean else ""
            self.remarks.add_finding(
                f"{series.place(0)} on: {self.name} looks like a rolling {'mean' if is_mean else 'sum'} over"
                f" {length} days, but each value is taken as the count of one day",
                f"give {flag('span', length)}{match}, or {flag('span', 1)} if it is not",
                "data-span",
            )
        return bool(length)

    def _weekdays(self) -> Floats | None:
        """Warn of a weekday pattern that the model lacks, and return each value's factor, or None."""
        series = self.series
        origin = self.reader.clock.origin
        days = series.end + (origin.toordinal() - 1 if origin else 0)
        factors = patterns.weekday_factors(days, series.low)
        if factors is None:
            return None
        if not self.reader.wanted.by_weekday:
            low, high = (
                f"{_WEEKDAYS[at]}s" if origin else "one day" for at in (factors.argmin(), factors.argmax())
            )
            self.remarks.add_finding(
                f"{series.place(0)} on: {self.name} has a weekday pattern, with {factors.min():.0%} of the"
                f" week's mean on {low} and {factors.max():.0%} on {high if origin else 'another'}",
                f"add the days up with {flag('per', 'week' if origin else 7)}, or give the model a weight"
                " for each weekday",
            )
        return np.asarray(factors[(days % 7).astype(int)].clip(0.05))

    def _backlogs(self) -> np.ndarray:
        """Warn of counts far above their neighbours, and return their positions."""
        series = self.series
        lengths = series.lengths
        spikes = patterns.backlogs(series.low / lengths, series.low, reach=7 if self._is_daily() else 2)
        if len(spikes):
            at = spikes[series.low[spikes].argmax()]
            others = [self.when(other) for other in spikes if other != at]
            skips = " ".join(
                flag("skip", self.typed(spike)) for spike in sorted([at, *spikes[spikes != at][:5]])
            )
            first = (
                "" if series.kind != "total" else f"match diff({series.column}) to an incidence(...), and "
            )
            self.remarks.add_finding(
                f"{series.place(at)}: {self.name} {'rises by' if first else 'is'} {series.low[at]:,.10g} at"
                f" {self.when(at)}, far above the rows around it, as when a backlog is reported at once"
                + (f" (also at {listing(others, 5)})" if others else ""),
                f"{first}leave it out with {skips}",
            )
        return spikes

    def _incomplete_end(self, factors: Floats | float) -> None:
        """Warn if the last counts fall far below the trend, given each one's weekday factor."""
        series = self.series
        if len(series) < 6:
            return
        lengths = series.lengths
        counts = series.low * np.median(lengths) / lengths / factors
        longest, history = (7, 14) if self._is_daily() else (3, 6)
        shortfall = patterns.incomplete_end(series.end, counts, longest, history)
        if shortfall:
            count = len(series) - shortfall.first
            self.remarks.add_finding(
                f"{series.place(shortfall.first)} on: from {self.when(shortfall.first)}, the last"
                f" {f'{count} values' if count > 1 else 'value'} of {self.name} fall{'s' * (count == 1)} to"
                f" {shortfall.share:.0%} of the trend, as when reports are still incomplete",
                f"leave the end out with {flag('until', self.typed(shortfall.first - 1))}",
            )


def findings_after_fit(dataset: Dataset, curves: Mapping[str, Floats]) -> list[Diagnostic]:
    """Return the findings without those that the fitted curves refute, and with any that they show."""
    by_label = {series.label: series for series in dataset.series if series.label in curves}

    def holds(premise: Premise | None) -> bool:
        if premise is None or premise.label not in by_label:
            return True
        curve = curves[premise.label]
        if premise.claim == "never falls":
            return bool(np.diff(curve).min(initial=0) >= -1e-6 * np.abs(curve).max())
        if premise.claim == "starts low":
            return bool(curve[0] < by_label[premise.label].values[0] / 2)
        return True

    remarks = Remarks(findings=[item for item in dataset.findings if holds(dataset.premises.get(item))])
    told = {
        premise.label for premise in dataset.premises.values() if premise.claim == "column is a running total"
    }
    for label, series in by_label.items():
        curve = curves[label]
        turned = curve[-1] < 0.9 * curve[:-1].max(initial=0) and curve.argmax() > 0
        suspect = series.kind != "total" and label not in told and patterns.never_falls(series.values)
        if suspect and turned:
            remarks.add_finding(
                f"{series.place(0)} on: {series.column!r} never falls, like a running total, but {label}"
                " does",
                _RUNNING_HINT.format(series.column),
            )
    return remarks.findings

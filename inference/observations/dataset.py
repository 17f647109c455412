"""The records of reading data: the series that a model asks for, and the values that the files give."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...dsl.tables import Axis
from ...dsl.tables.cells import Readings
from ...dsl.tables.period_columns import Times
from ...grammar.errors import Diagnostic, Span, warn
from .column_roles import ColumnRole
from .rows import Spans, future_spans, usual_gap

# A count is a plain `incidence`, over the span of each value. A window is one that states its own length.
Kind = Literal["count", "window", "total", "level"]


class SeriesRequest(NamedTuple):
    """A series of the model, and the column that observes it."""

    name: str
    column: str  # may hold diff(), sum(), count() and a factor
    kind: Kind = "level"
    axes: tuple[Axis, ...] = ()  # read from a long table, with a column for each
    extra: tuple[str, ...] = ()  # other columns of the same row
    counts: bool = False  # whether the values must be whole numbers
    nonnegative: bool = False
    window: float | None = None  # the length that a "window" states
    span: Span | None = None  # of the `observe` line, for an error
    by_weekday: bool = False  # whether the model has a weekday pattern of its own
    signed: bool = False  # whether its density reaches below 0, so that `<5` has no lower end
    judge: str = "its density"  # what takes no negatives, for an error
    continuous: bool = False  # whether its density is, so that `<5` reaches up to 5
    roles: tuple[ColumnRole, ...] = ()  # of the `extra` columns
    may_repeat: bool = False  # whether rows of one time may be independent samples

    def role_of(self, title: str) -> ColumnRole:
        """Return the role of one of the `extra` columns."""
        return self.roles[self.extra.index(title)] if self.roles else ColumnRole()


class History(NamedTuple):
    """The value that each row of a series had in each version of its file."""

    times: Floats  # of the versions, on the model's clock
    labels: tuple[str, ...]  # of the versions, as the option `as_of` takes them
    values: Floats  # (row, version), with NaN before a row was known

    def take(self, which: np.ndarray | slice) -> History:
        return self._replace(values=self.values[which])


@dataclass(frozen=True, eq=False)
class Reports:
    """One stratum's rows in order of time, with those that have no value. Times are the model's."""

    file: str
    rows: Ints
    times: Times
    cells: Readings
    extra: dict[str, Floats]
    history: History | None = None

    def take(self, which: np.ndarray) -> Reports:
        cells = Readings(*(part[which] for part in self.cells))
        extra = {name: values[which] for name, values in self.extra.items()}
        history = self.history and self.history.take(which)
        return Reports(self.file, self.rows[which], self.times.take(which), cells, extra, history)

    def place(self, at: int | np.integer[Any]) -> str:
        return f"{self.file}, row {self.rows[at]}"


@dataclass(frozen=True, eq=False)
class Measurements:
    """The values of one series or stratum, in order of time. A count covers (start, end]."""

    name: str
    position: int | None  # of the stratum, counted flat
    label: str  # such as "admitted[0-19]"
    column: str
    kind: Kind
    start: Floats  # equal to `end`, but for a count
    end: Floats
    low: Floats  # below `high` only where the value is censored; both ends belong to the range
    high: Floats
    spacing: float = 1.0  # the usual time from one value to the next
    extra: Mapping[str, Floats] = field(default_factory=dict)
    rows: Ints | None = None  # where each value stands in its file
    files: NDArray[np.object_] | None = None
    history: History | None = None  # only while the data are read, and in `Dataset.versioned`
    baseline: float = 0.0  # what was taken off each value of a running total

    def __len__(self) -> int:
        return len(self.end)

    def as_reported(self) -> Measurements:
        """Return the values as the file has them, with the baseline put back."""
        return replace(self, low=self.low + self.baseline, high=self.high + self.baseline, baseline=0.0)

    @property
    def lengths(self) -> Floats:
        """The length of each value's span."""
        return self.end - self.start

    @property
    def replicates(self) -> Ints:
        """For each value, how many earlier ones have the same time."""
        return np.arange(len(self)) - np.searchsorted(self.end, self.end)

    @property
    def censored(self) -> NDArray[np.bool_]:
        return self.low < self.high

    @property
    def values(self) -> Floats:
        """The values, where a censored one is the middle of its range or the one end that it has."""
        low = np.where(np.isneginf(self.low), self.high, self.low)
        return np.where(self.censored & np.isfinite(self.high), (low + self.high) / 2, low)

    def place(self, at: int | np.integer[Any]) -> str:
        """Say where a value stands in its file, for a message."""
        if self.rows is None or self.files is None:
            return f"{self.label} at t = {self.end[at]:g}"
        return f"{self.files[at]}, row {self.rows[at]}"

    def take(self, which: np.ndarray | slice) -> Measurements:
        """Return the series with only these values."""
        return replace(
            self,
            start=self.start[which],
            end=self.end[which],
            low=self.low[which],
            high=self.high[which],
            extra={name: values[which] for name, values in self.extra.items()},
            rows=None if self.rows is None else self.rows[which],
            files=None if self.files is None else self.files[which],
            history=self.history and self.history.take(which),
        )

    def future(self, clock: Clock, until: float) -> Measurements:
        """Return the rows that would follow these up to `until`, with NaN for each value and column."""
        return self.blank_at(future_spans(Spans(self.start, self.end), self.spacing, clock, until))

    def blank_at(self, spans: Spans) -> Measurements:
        """Return rows of this series at other spans, with NaN for each value and column."""
        unknown = np.full(len(spans.end), np.nan)
        return replace(
            self,
            start=spans.start,
            end=spans.end,
            low=unknown,
            high=unknown,
            spacing=usual_gap(np.append(self.end[-1:], spans.end), self.spacing),
            extra={name: unknown.copy() for name in self.extra},
            rows=None,
            files=None,
        )


class Premise(NamedTuple):
    """What a finding assumes about a series, so that a fitted curve can refute it or need not repeat it."""

    label: str
    claim: Literal["never falls", "starts low", "column is a running total"]


@dataclass
class Remarks:
    """Notes say how the data were understood, and findings say what looks wrong."""

    notes: list[str] = field(default_factory=list)
    findings: list[Diagnostic] = field(default_factory=list)
    premises: dict[Diagnostic, Premise] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def note_left_out(self, measured: Measurements, which: NDArray[np.bool_], reason: str) -> None:
        """Name the first of some values that are left out, if there are any, and count the others."""
        if which.any():
            others = f" So are {which.sum() - 1:,} more." if which.sum() > 1 else ""
            self.note(
                f"`{measured.column}` in {measured.place(which.argmax())} is left out, as {reason}.{others}"
            )

    def add_finding(
        self, message: str, hint: str, code: str = "data-quality", premise: Premise | None = None
    ) -> None:
        finding = Diagnostic(message, hint=hint, severity="warning", code=code)
        if finding not in self.findings:
            self.findings.append(finding)
        if premise:
            self.premises[finding] = premise


@dataclass(frozen=True, eq=False)
class Dataset:
    """All the series that were read, with the notes and findings that reading them gave."""

    name: str  # of the files
    series: list[Measurements]
    held: list[Measurements]  # for each series, its values after the end of the fit
    notes: list[str] = field(default_factory=list)
    findings: list[Diagnostic] = field(default_factory=list)
    premises: Mapping[Diagnostic, Premise] = field(default_factory=dict)
    # Each series that has versions, as reported and with its history, from before the model's start too.
    versioned: list[Measurements] = field(default_factory=list)

    def warn(self) -> None:
        for finding in self.findings:
            warn(finding.message, hint=finding.hint, code=finding.code)


def format_time(clock: Clock, time: float) -> str:
    """Return a time for a message: its date under a calendar, and otherwise as "t = 12"."""
    day = clock.origin.toordinal() + time + 1e-9 if clock.origin else 0
    return str(date.fromordinal(int(day))) if 1 <= day <= date.max.toordinal() else f"t = {time:.6g}"


def time_argument(clock: Clock, time: float) -> str:
    """Return a time as it would be typed after an option such as --until."""
    return format_time(clock, time) if clock.origin and abs(time) < 700_000 else f"{time:.10g}"


def format_length(clock: Clock, length: float) -> str:
    """Return a length of time for a message, with its unit if the model has one."""
    unit = "days" if clock.origin else clock.unit or "units of time"
    return f"{length:g} {unit.replace('s', '', 1) if length == 1 else unit}"

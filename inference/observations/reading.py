"""Reads files or DataFrames as observations on the model's clock.

`sources` finds each match's rows, `reports` gives one for each time and stratum, `measuring` gives each its
span, and `findings` names what looks wrong.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.model import Clock, element_names
from ...dsl.tables.table import has_column
from ...grammar.errors import DataError, ModelError, listing, suggest
from .dataset import Dataset, Measurements, Remarks, Reports, SeriesRequest, format_length, format_time
from .findings import examine
from .formulas import Formula, parse_formula
from .matching import nearest
from .measuring import ColumnReader, running_total
from .nowcasting import FEWEST_PAIRS, completed, learn_growth
from .options import DataOptions, flag
from .reports import read_reports
from .revisions import without_negatives
from .rows import snapped, time_tolerance, usual_gap
from .sources import Source, open_sources
from .versions import as_of_date

_NEARLY_COMPLETE = 0.9  # a last value that has this share of its final one is no cause for a warning


class _Split(NamedTuple):
    fitted: Measurements
    held: Measurements
    versioned: Measurements | None = None  # as reported, with its history, and from before the start too


def read_data(
    data: Any,
    wanted: Sequence[SeriesRequest],
    clock: Clock,
    options: DataOptions,
    until: float = math.inf,
    by_version: bool = False,
) -> Dataset:
    """Read the series from a path, a DataFrame or a list of them, and hold out values after `until`.

    With `by_version`, a line list's dates of report are read as versions even if no option asks for that.
    """
    if not isinstance(options.where, Mapping | None):
        raise ModelError(f"where must be a dict from columns to values, not {options.where!r:.60}")
    if math.isfinite(until) and not clock.origin:
        until = max(until, float(snapped(np.array([until]), clock)[0]))
    if clock.origin and (day := as_of_date(options.as_of)):  # for the sake of other files, without versions
        until = min(until, (day - clock.origin).days)
    remarks = Remarks()
    formulas = [parse_formula(series.column, lambda _: False) for series in wanted]
    line_list = all(formula.counts_rows for formula in formulas)
    sources = open_sources(data, _titles(wanted, formulas), options, remarks, line_list, by_version)
    dataset = read_sources(sources, wanted, clock, options, until, remarks)
    for series in dataset.series:
        if series.kind == "count":
            remarks.note(_span_note(series, clock))
    return dataset


def read_sources(
    sources: Sequence[Source],
    wanted: Sequence[SeriesRequest],
    clock: Clock,
    options: DataOptions,
    until: float,
    remarks: Remarks,
    check_names: bool = True,
) -> Dataset:
    """Read the series from tables that are already open."""
    name = ", ".join(source.table.name for source in sources)
    readers = [ColumnReader(series, _formula(series, sources), clock, options) for series in wanted]
    if check_names:
        _check_names(options, readers, sources)
    splits = []
    versioned = []
    for reader in readers:
        _require_column(sources, reader)
        own, with_history = _read(sources, reader, until, remarks)
        splits += own
        versioned += with_history
    return Dataset(
        name=name,
        series=[split.fitted for split in splits],
        held=[split.held for split in splits],
        notes=remarks.notes,
        findings=remarks.findings,
        premises=remarks.premises,
        versioned=versioned,
    )


def _titles(wanted: Sequence[SeriesRequest], formulas: Sequence[Formula]) -> list[str]:
    """Return the titles and labels by which the needed columns can be told."""
    titles = [formula.column for formula in formulas]
    for series, formula in zip(wanted, formulas, strict=True):
        titles += [*formula.label.split("="), *series.extra]
        titles += [text for axis in series.axes for text in (axis.name, *axis.labels[:20])]
    return titles


def _formula(wanted: SeriesRequest, sources: Sequence[Source]) -> Formula:
    return parse_formula(wanted.column, lambda name: any(source.has(name) for source in sources))


def _check_names(options: DataOptions, readers: Sequence[ColumnReader], sources: Sequence[Source]) -> None:
    """Refuse an option that names a column which is not there, since it would do nothing."""
    names = [name for reader in readers for name in reader.names]
    for option, value in (("span", options.span), ("baseline", options.baseline)):
        for name in value if isinstance(value, Mapping) else ():
            if name and name not in names:
                hint = suggest(str(name), names, f"those matched are {listing(dict.fromkeys(names))}")
                raise DataError(f"the option {option} names {name!r}, which is not matched", hint=hint)
    for option, column in (("latest", options.latest), ("reported", options.reported)):
        if column and not any(has_column(source.table, column) for source in sources):
            raise DataError(f"{sources[0].table.name} has no column {column!r}, which --{option} names")


def _require_column(sources: Sequence[Source], reader: ColumnReader) -> None:
    """Refuse a match whose column is in none of the tables."""
    formula = reader.formula
    span = reader.wanted.span
    if formula.counts_rows or any(source.has(formula.column) for source in sources):
        return
    titles = [title for source in sources for title in source.table.columns]
    message = f"none of the files has a column {formula.column!r}"
    hint = suggest(formula.column, titles, f"they have {listing(dict.fromkeys(titles), 20)}")
    if len(sources) == 1:
        try:
            sources[0].select(formula, Remarks())
            return
        except DataError as error:
            message = error.diagnostics[0].message
            hint = error.diagnostics[0].hint
    if span:
        hint = f"name its column with --match {reader.wanted.name}=COLUMN; {hint}"
    raise DataError(message, span, hint, code="observation" if span else "data-layout")


def _read(
    sources: Sequence[Source], reader: ColumnReader, until: float, remarks: Remarks
) -> tuple[list[_Split], list[Measurements]]:
    """Read each stratum of one match from the tables that have its column. Also return their histories."""
    wanted = reader.wanted
    formula = reader.formula
    clock = reader.clock
    having = [source for source in sources if formula.counts_rows or source.has(formula.column)]
    labels = element_names(wanted.name, [axis.labels for axis in wanted.axes])
    found = []
    times = []
    for source in having or sources:
        selection = source.select(formula, remarks)
        strata = read_reports(source, selection, wanted, clock, reader.options, remarks)
        for position, reports in strata.items():
            if not np.isnan(reports.cells.low).all():
                times += [reports.times.last[0], reports.times.last[-1]]
                found.append(_measure(reports, reader, position, labels[position or 0], until, remarks))
    pieces: dict[int | None, list[_Split]] = {}
    for split in _allowing_for_revisions(found, reader, remarks):
        pieces.setdefault(split.fitted.position, []).append(split)
    files = ", ".join(source.table.name for source in having or sources)
    if not pieces:
        raise DataError(f"{files} has no numbers in column {formula.column!r}", code="data-cell")
    splits = [
        _Split(
            _joined([piece.fitted for piece in parts], clock), _joined([piece.held for piece in parts], clock)
        )
        for _, parts in sorted(pieces.items(), key=lambda item: item[0] or 0)
    ]
    if not any(len(split.fitted) for split in splits):
        end = f" to {format_time(clock, until)}" if until < math.inf else " on"
        raise DataError(
            f"{files} has no value of {wanted.column!r} in the span that is fitted,"
            f" {format_time(clock, clock.start)}{end}",
            hint=f"its rows run from {format_time(clock, min(times))} to {format_time(clock, max(times))};"
            " change the model's 'time' line, or --until",
            code="outside-run",
        )
    return [split for split in splits if len(split.fitted)], [s.versioned for s in found if s.versioned]


def _allowing_for_revisions(splits: list[_Split], reader: ColumnReader, remarks: Remarks) -> list[_Split]:
    """Complete the recent values under `nowcast`, and otherwise warn if the versions show them incomplete."""
    versioned = [split.versioned for split in splits if split.versioned]
    column = reader.wanted.column
    if reader.wanted.extra:  # late trials, or a share that has been reported, already say what is missing
        if reader.options.nowcast:
            remarks.note(
                f"`{column}` is not completed, as its observation reads a column() of the same rows."
            )
        return splits
    growths = learn_growth(versioned, reader.clock) if versioned else None
    if growths is None:
        if reader.options.nowcast and versioned:
            message = (
                f"{versioned[0].place(-1)}: there are too few earlier versions of {column!r} to learn from,"
                f" so its values are taken as reported"
            )
            remarks.add_finding(message, "a nowcast needs three rows that were each seen twice")
        return splits
    shares = np.array([1 / growth.factor[-1] for growth in growths])
    if not reader.options.nowcast:
        if shares.min() < _NEARLY_COMPLETE:
            worst = versioned[shares.argmin()]
            others = (shares < _NEARLY_COMPLETE).sum() - 1
            remarks.add_finding(
                f"{worst.place(-1)}: by the earlier versions, {worst.label} at"
                f" {format_time(reader.clock, worst.end[-1])} is still incomplete, at about"
                f" {shares.min():.0%} of its final value"
                + f" (and so are {others:,} other strata)"
                * bool(others),
                "give --nowcast to allow for that, or leave the end out with --until",
            )
        return splits
    remarks.note(
        f"Recent values of `{column}` are completed from the earlier versions, by which the last is about"
        f" {np.median(shares):.0%} of its final value."
    )
    complete = iter(map(completed, versioned, growths))
    return [
        split._replace(fitted=_with_values(split.fitted, next(complete))) if split.versioned else split
        for split in splits
    ]


def _with_values(fitted: Measurements, complete: Measurements) -> Measurements:
    """Return the fitted rows with the completed values of the same spans. Rows that were pooled stay."""
    at = nearest(complete.end, fitted.end)
    same = ~fitted.censored & ((fitted.kind != "count") | (complete.start[at] == fitted.start))
    low, high = (
        np.where(same, new[at], old)
        for new, old in ((complete.low, fitted.low), (complete.high, fitted.high))
    )
    return replace(fitted, low=low, high=high)


def _measure(
    reports: Reports, reader: ColumnReader, position: int | None, label: str, until: float, remarks: Remarks
) -> _Split:
    """Split one stratum at `until`.

    The fitted part is read without the later rows, so that none of them can sway it.
    """
    tiny = time_tolerance(reader.clock)
    row_gap = usual_gap(reports.times.last, reader.clock.every)

    def measured(some: Reports, gap: float, remarks: Remarks) -> Measurements:
        values = reader.regrouped(reader.measure(some, gap, remarks), remarks)
        if reader.formula.counts_rows and reader.wanted.kind == "total":
            values = running_total(values)
        return replace(values, position=position, label=label)

    is_end = reports.times.last[-1] <= until + tiny
    earlier = reports.take(reports.times.last <= until + tiny)
    reported = measured(earlier, usual_gap(earlier.times.last, row_gap), remarks)
    # Where there are enough versions, they say whether the end is incomplete, and no test of its shape does.
    has_versions = reported.history is not None and len(reported.history.labels) > FEWEST_PAIRS
    everything = fitted = _finished(reported, reader, is_end and not has_versions, remarks)
    if not is_end:
        everything = _finished(measured(reports, row_gap, Remarks()), reader, False, Remarks())
    fitted = fitted.take(fitted.end <= until + tiny)
    _check_values(fitted, reader)
    versioned = reported.take(reported.end <= until + tiny) if reported.history else None
    return _Split(fitted, everything.take(everything.end > until + tiny), versioned or None)


def _finished(measured: Measurements, reader: ColumnReader, is_end: bool, remarks: Remarks) -> Measurements:
    """Drop what lies before the model's start, mend revisions and add its findings."""
    wanted = reader.wanted
    clock = reader.clock
    measured = replace(measured, history=None)
    tiny = time_tolerance(clock)
    early = int((measured.end < clock.start - tiny).sum())
    if early:
        remarks.note(
            f"{early:,} of the values of `{wanted.column}` are left out, as before the model's start."
        )
    opening = measured.start if wanted.kind in ("count", "window") else measured.end
    begun = opening >= clock.start - tiny
    cut = ~begun & (measured.end > clock.start + tiny)
    remarks.note_left_out(measured, cut, "its span begins before the model's start")
    if clock.warmup and wanted.window and wanted.span:
        # A likelihood counts from the start. That is all there is, unless a warm-up came before it.
        reaching = begun & (measured.end - wanted.window < clock.start - tiny)
        begun &= ~reaching
        if reaching.any():
            remarks.add_finding(
                f"{measured.place(reaching.argmax())}: the window of {format_length(clock, wanted.window)}"
                f" reaches back into the warm-up, so {reaching.sum():,} of the values of {wanted.column!r}"
                f" are left out",
                "to use them, start the model's time that much earlier",
                "data-span",
            )
    measured = measured.take(begun)
    if (wanted.nonnegative or wanted.counts) and reader.counted:
        measured = without_negatives(measured, clock, remarks)
    examine(measured, reader, is_end, remarks)
    if wanted.signed and (reader.formula.summed or reader.options.per):
        measured = replace(
            measured, low=np.where(measured.censored & (measured.low == 0), -np.inf, measured.low)
        )
    return measured if wanted.kind == "count" else replace(measured, start=measured.end)


def _span_note(measured: Measurements, clock: Clock) -> str:
    """Say what time each count covers, unless that is the model's own spacing of outputs."""
    lengths = measured.lengths
    if np.allclose(lengths, clock.every):
        return ""
    shortest = "" if np.allclose(lengths, lengths[0]) else f"{lengths.min():g} to "
    length = shortest + format_length(clock, lengths.max())
    first = format_time(clock, measured.start[0] + bool(clock.origin))
    return (
        f"Each row of `{measured.column}` is a total of `{measured.name}` over {length}. The first"
        f" runs from {first} to {format_time(clock, measured.end[0])}."
    )


def _check_values(measured: Measurements, reader: ColumnReader) -> None:
    """Refuse values that the density or the loss cannot take, and times between discrete steps."""
    wanted = reader.wanted
    clock = reader.clock

    def refuse(wrong: np.ndarray, problem: str, hint: str = "", code: str = "data-cell") -> None:
        if wrong.any():
            at = wrong.argmax()
            problem = problem.replace("{}", f"{measured.low[at]:.10g}", 1)
            raise DataError(f"{measured.place(at)}: {problem}", hint=hint, code=code)

    refuse(np.isinf(measured.values), f"the number in column {wanted.column!r} is infinite")
    if (wanted.nonnegative or wanted.counts) and (negative := measured.low < 0).any():
        hint = f"correct the cell, or give {flag('missing', float(measured.low[negative][0]))}"
        refuse(negative, f"{wanted.column} is {{}}, but {wanted.judge} takes no negatives", hint)
    if wanted.counts:
        hint = "a rate, an average or an estimate needs a density such as normal or lognormal"
        fractions = np.abs(measured.low - measured.low.round()) > 1e-9
        refuse(fractions, f"{wanted.column} is {{}}, but a count is a whole number", hint)
    if clock.discrete:
        steps = (np.array([measured.start, measured.end]) - clock.start) / clock.every
        problem = f"the model takes steps of {clock.every:g}, so it has no state at this time"
        refuse(np.abs(steps - steps.round()).max(axis=0) > 1e-9, problem, code="data-time")


def _joined(parts: Sequence[Measurements], clock: Clock) -> Measurements:
    """Join the parts of one series from several files, and refuse any that overlap."""
    if len(parts) == 1:
        return parts[0]

    def chained(name: str) -> Any:
        return np.concatenate([getattr(part, name) for part in parts])

    arrays = {name: chained(name) for name in ("start", "end", "low", "high", "rows", "files")}
    extra = {name: np.concatenate([part.extra[name] for part in parts]) for name in parts[0].extra}
    joined = replace(parts[0], extra=extra, **arrays)
    order = np.argsort(joined.end, kind="stable")
    joined = joined.take(order)
    tiny = time_tolerance(clock)
    twice = (np.diff(joined.end) <= tiny) | (joined.start[1:] < joined.end[:-1] - tiny)
    twice &= np.diff(np.repeat(np.arange(len(parts)), list(map(len, parts)))[order]) != 0  # not replicates
    if twice.any():
        at = twice.argmax()
        problem = f"{joined.label} at {format_time(clock, joined.end[at])} is already in {joined.place(at)}"
        raise DataError(f"{joined.place(at + 1)}: {problem}", code="data-time")
    return joined

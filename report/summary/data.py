"""The summary of how a data file was understood."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...dsl.ir.model import Clock
from ...inference.observations.dataset import Dataset, Measurements, time_argument
from ..text.layout import number
from .blocks import Block, Note, Summary, Table

if TYPE_CHECKING:
    import pandas as pd

_KINDS = {"count": "counts", "window": "counts", "total": "running total", "level": "level"}
_SHOWN_RUNS = 6
_DETAILED = 4  # series up to which each has a table of its spans


def first_times(series: Measurements, clock: Clock) -> np.ndarray:
    """Return where each span begins. Under a calendar, that is the first day in it."""
    return series.start + (bool(clock.origin) & (series.start < series.end))


def gaps(series: Measurements) -> np.ndarray:
    """Return the positions of the values before which others are missing."""
    if series.kind == "count":
        return np.flatnonzero(series.start[1:] > series.end[:-1] + 1e-6 * series.spacing) + 1
    return np.flatnonzero(np.diff(series.end) > 1.5 * series.spacing) + 1


def _lengths(lengths: np.ndarray) -> str:
    least, most = number(lengths.min()), number(lengths.max())
    return least if least == most else f"{least}-{most}"


def _amount(series: Measurements) -> str:
    """Return the sum of counts, or the last of a running total, as text."""
    if series.kind == "level":
        return ""
    total = series.values[-1] if series.kind == "total" else series.values.sum()
    return f"{total:,.0f}" if total >= 100 else number(total)


def _overview(series: Measurements, clock: Clock) -> tuple[str, ...]:
    """Return a series' row in the table of all series."""
    return (
        series.label,
        _KINDS[series.kind],
        f"{len(series):,}",
        time_argument(clock, first_times(series, clock)[0]),
        time_argument(clock, series.end[-1]),
        _lengths(series.end - series.start) if series.kind == "count" else "",
        f"{len(gaps(series)):,}",
        _amount(series),
    )


def _stretches(series: Measurements, clock: Clock) -> Table:
    """Return a table of a series' stretches of equal spans, with the gaps between them."""
    lengths = series.end - series.start
    uneven = np.flatnonzero(np.abs(np.diff(lengths)) > 0.15 * lengths[1:]) + 1
    missing = gaps(series)
    rows = []
    for run in np.split(np.arange(len(series)), np.union1d(uneven, missing)):
        part = series.take(run)
        begins = first_times(part, clock)[0]
        if run[0] in missing:
            day = bool(clock.origin)
            rows.append(
                (
                    time_argument(clock, series.end[run[0] - 1] + day),
                    time_argument(clock, begins - day),
                    "gap",
                    "",
                    "",
                    "",
                )
            )
        span = _lengths(lengths[run]) if series.kind == "count" else ""
        places = ""
        if part.rows is not None and "count(" not in series.column:
            places = "-".join(dict.fromkeys(map(str, part.rows[[0, -1]])))
        rows.append(
            (
                time_argument(clock, begins),
                time_argument(clock, part.end[-1]),
                f"{len(run):,}",
                span,
                _amount(part),
                places,
            )
        )
    if len(rows) > 2 * _SHOWN_RUNS + 1:
        rows[_SHOWN_RUNS:-_SHOWN_RUNS] = [("...", "", "", "", "", "")]
    title = series.label if series.name == series.column else f"{series.label}, from {series.column}"
    if series.censored.any():
        title += f", with {series.censored.sum():,} censored"
    return Table(("from", "to", "values", "span", "total", "rows"), rows, title, "<<")


def _needs_detail(series: Measurements) -> bool:
    return series.kind == "count" or bool(len(gaps(series)) or series.censored.any())


def data_summary(dataset: Dataset, clock: Clock) -> Summary:
    """Return what `epigen data` prints."""
    unit = "days" if clock.origin else clock.unit or "the units of its times"
    header = ("series", "read as", "values", "from", "to", "span", "gaps", "total")
    blocks: list[Block] = [
        Table(header, [_overview(series, clock) for series in dataset.series], align="<<><<")
    ]
    if len(dataset.series) <= _DETAILED:
        blocks += [_stretches(series, clock) for series in dataset.series if _needs_detail(series)]
    notes = list(dataset.notes)
    held = sum(map(len, dataset.held))
    if held:
        notes.append(f"{held:,} of the values come after the end, and are held out.")
    if not dataset.findings:
        notes.append("Nothing looks wrong.")
    return Summary(f"{dataset.name}, with spans in {unit}", [], [*blocks, *map(Note, notes)])


def data_frame(dataset: Dataset, clock: Clock) -> pd.DataFrame:
    """Return a table with a row for each value, which can be read as data again."""
    import pandas as pd

    parts = [
        {
            "series": series.label,
            "start": [time_argument(clock, time) for time in first_times(series, clock)],
            "end": [time_argument(clock, time) for time in series.end],
            "value": np.where(series.censored, np.nan, series.low),
            "low": series.low,
            "high": series.high,
            "row": series.rows,
        }
        for series in dataset.series
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

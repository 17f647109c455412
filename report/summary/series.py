"""How summaries and plots name a series, and which of its figures is the headline."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.units import per_span
from ...runtime.results.members import Members
from ...runtime.results.series import Results
from ..text.layout import moment
from .blocks import Note

if TYPE_CHECKING:
    from ...inference.observations.dataset import Measurements

_FALL = 0.95  # a wave begins and ends below this share of its peak
# Where a wave ends says little of it, so the peak is the headline even if few of the runs have one.
_SHARE_OF_RUNS = 0.1
_UNEVEN = 0.15  # spans that differ by less, as months do, count as equal


def is_wave(start: Floats | float, peak: Floats, final: Floats) -> bool:
    """Return whether a series rises and falls, given its first, highest and last value in each run."""
    return bool(np.mean(np.maximum(start, final) < _FALL * peak) > _SHARE_OF_RUNS)


def is_wave_in(runs: Members, name: str) -> bool:
    """Return whether a series rises and falls in an ensemble, whose curves may have gone to a file."""
    peak, time, final = runs.peaks(name)
    start = runs._curves(name)[:, 0] if runs._has_curves else np.where(time > runs.time[0], 0, peak)
    return is_wave(start, peak, final)


def model_title(results: Results) -> str:
    catalogue = results._catalogue
    return f"{catalogue.name}: {catalogue.title}" if catalogue.title else catalogue.name


def when(results: Results, time: float) -> str:
    """Return a time of these results as text, which is a date under calendar time."""
    return moment(results._catalogue.clock, time)


def about_span(results: Results, how: str, scenario: str | None = None) -> str:
    """Return the line under a summary's title: the span of time, the scenario, and how it was run."""
    clock = results._catalogue.clock
    span = f"{when(results, results.time[0])} to {when(results, results.time[-1])}"
    if clock.unit and not clock.origin:
        span += f" {clock.unit}"
    return f"{span}, scenario {scenario}, {how}" if scenario else f"{span}, {how}"


def series_label(results: Results, name: str) -> str:
    """Return a series' name, which says whether its strata are added up or given as a range."""
    series = results._catalogue.series.get(name)
    if series is None or not series.dims:
        return name
    return f"{name} (total)" if series.adds else f"{name} (range)"


def described(results: Results, name: str, label: str) -> str:
    """Return a series' label with its description and its unit, as in "cases: new cases (per day)"."""
    series = results._catalogue.series[name]
    text = f"{label}: {series.description}" if series.description else label
    if not series.unit:
        return text
    return f"{text}, {series.unit}" if text.endswith(")") else f"{text} ({series.unit})"


def legend(results: Results, names: Iterable[str]) -> Note:
    """Return a note that gives the description and the unit of each of these series that has a unit."""
    series = results._catalogue.series
    units = [described(results, name, name) for name in names if series[name].unit]
    return Note(f"Units: {'; '.join(units)}." if units else "", "method")


def row_unit(rows: Measurements, clock: Clock) -> str:
    """Return what each value of an observed series covers, as in "per week". A level covers nothing."""
    if rows.kind != "count":
        return "running total" if rows.kind == "total" else ""
    lengths = rows.end - rows.start
    if np.ptp(lengths) > _UNEVEN * lengths.max():
        return f"each over its own span, the last {per_span(clock, lengths[-1])}"
    return per_span(clock, float(lengths.mean()))


def observed_title(rows: Measurements, clock: Clock) -> str:
    """Return an observed series' name, with its column if that has another, and what each value covers."""
    title = rows.label if rows.column in (rows.name, "value") else f"{rows.label}: {rows.column}"
    unit = row_unit(rows, clock)
    return f"{title} ({unit})" if unit else title


def peak_heading(results: Results) -> str:
    return "date of peak" if results._catalogue.clock.origin else "time of peak"

"""A forecast as a hubverse model output table: a row for each quantile or sample of each target and date."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...grammar.errors import EpigenError, listing, suggest, warn
from ...runtime.ensemble.variation import evenly_spaced
from ...runtime.results.series import Catalogue
from ...runtime.results.writing import check_format, write_rows
from ..observations.dataset import Measurements
from .prediction import HUB_LEVELS, Prediction, predictive_quantiles, same_series

if TYPE_CHECKING:
    import pandas as pd

_SATURDAY = 5
_TASKS = ("reference_date", "target", "horizon", "target_end_date")
_OUTPUTS = ("output_type", "output_type_id", "value")


@dataclass(frozen=True)
class HubOptions:
    """`PredictiveForecast.to_hub` explains each."""

    quantiles: Sequence[float] = HUB_LEVELS
    samples: int | None = None
    weekly: bool = False
    reference_date: Any = None
    location: str | None = None
    target: str | Mapping[str, str] | None = None


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows, columns=self.header)


class _Target(NamedTuple):
    """One stratum of one observation."""

    ends: Floats
    draws: Floats  # (draw, end)
    spacing: float


def check_hub_path(path: str | os.PathLike[str]) -> None:
    if check_format(path) == ".nc":
        raise EpigenError(f"a hub takes .csv or .parquet, not {path}", code="output-file")


def write_table(table: Table, path: str | os.PathLike[str]) -> None:
    check_hub_path(path)
    write_rows(path, table.header, table.rows)


def calendar(clock: Clock) -> datetime.date:
    """The date of t = 0."""
    if clock.origin is None:
        hint = "give the model calendar time, as in 'time 2024-10-05 to 2025-05-31', or infer with --start"
        raise EpigenError("a hub's file needs dates, and this model has none", hint=hint, code="time-span")
    return clock.origin


def _reference(prediction: Prediction, options: HubOptions) -> float:
    """By default the origin, or for weeks the Saturday on or before it."""
    zero = calendar(prediction._catalogue.clock)
    if options.reference_date is None:
        day = int(np.floor(prediction.origin + 1e-9))
        return day - (zero.weekday() + day - _SATURDAY) % 7 if options.weekly else day
    try:
        return (datetime.date.fromisoformat(str(options.reference_date).strip()[:10]) - zero).days
    except ValueError:
        message = f"the reference date must be a date such as 2024-11-23, not {options.reference_date!r:.60}"
        raise EpigenError(message, code="bad-value") from None


def _by_week(rows: Measurements, past: Measurements | None, daily: _Target, reference: float) -> _Target:
    """Whole weeks that end on the reference's day of the week. Days that were observed count as they were."""
    lengths = rows.end - rows.start
    if rows.kind != "count" or (lengths == 7).all():  # a level or a window is that of the week's last day
        last = (daily.ends - reference) % 7 == 0
        return _Target(daily.ends[last], daily.draws[:, last], 7)
    if (lengths != 1).any():
        raise EpigenError(
            f"only daily counts add up to weeks, and {rows.name} is counted over {lengths[0]:g} days"
        )
    by_day = dict(zip(daily.ends.tolist(), daily.draws.T, strict=True))
    if past is not None:
        seen = past.take((past.end - past.start == 1) & ~past.censored)
        by_day |= {
            day: np.full(len(daily.draws), value) for day, value in zip(seen.end, seen.values, strict=True)
        }
    ends = [
        end
        for end in daily.ends
        if (end - reference) % 7 == 0 and all(end - back in by_day for back in range(7))
    ]
    weeks = np.zeros((len(daily.draws), len(ends)))
    for at, end in enumerate(ends):
        weeks[:, at] = sum(by_day[end - back] for back in range(7))
    return _Target(np.array(ends), weeks, 7)


def _horizon(end: float, reference: float, spacing: float) -> int:
    steps = (end - reference) / spacing
    by_calendar = spacing >= 28 and spacing % 7  # months and years differ in length
    if abs(steps - round(steps)) > (0.25 if by_calendar else 1e-6):
        raise EpigenError(
            f"the rows are {spacing:g} days apart, and the reference date falls between them",
            hint="give a reference date on the rows' own day of the week",
        )
    return round(steps)


def _outputs(draws: Floats, options: HubOptions) -> Iterator[tuple[str, Any, float]]:
    if options.samples is None:
        values = predictive_quantiles(draws, options.quantiles)
        yield from (
            ("quantile", float(level), value) for level, value in zip(options.quantiles, values, strict=True)
        )
    else:
        yield from (("sample", number, value) for number, value in enumerate(draws, 1))


def _chosen_draws(prediction: Prediction, samples: Any) -> Any:
    """The same for every row, so that a sample's id names one trajectory."""
    if samples is None:
        return slice(None)
    known = np.column_stack([~np.isnan(prediction._draws_of(rows)) for rows in prediction._rows])
    whole = np.flatnonzero(known[:, known.any(axis=0)].all(axis=1))
    if (
        isinstance(samples, bool)
        or not isinstance(samples, int | np.integer)
        or not 0 < samples <= len(whole)
    ):
        raise EpigenError(
            f"samples must be a whole number from 1 to {len(whole):,}, not {samples!r}", code="bad-value"
        )
    return whole[evenly_spaced(len(whole), int(samples))]


def _target_names(observations: Sequence[str], target: str | Mapping[str, str] | None) -> dict[str, str]:
    if isinstance(target, str):
        if len(observations) > 1:
            hint = f"name each, as in --target '{observations[0]}={target}'"
            raise EpigenError(f"one target's name cannot serve {listing(observations)}", hint=hint)
        target = {observations[0]: target}
    for name in target or {}:
        if name not in observations:
            hint = suggest(name, observations, f"it has {listing(observations)}")
            raise EpigenError(f"the forecast has no observation '{name}'", hint=hint, code="unknown-name")
    return {name: str((target or {}).get(name, name)) for name in observations}


def stratum_labels(catalogue: Catalogue, rows: Measurements) -> dict[str, str]:
    """By dimension, which is a column of the table."""
    dims = catalogue.series[rows.name].dims
    at = np.unravel_index(rows.position or 0, [len(catalogue.dims[dim]) for dim in dims])
    labels: dict[str, str] = {}
    for dim, position in zip(dims, at, strict=True):
        column = "location" if dim.lower() == "location" else dim
        while column in (*labels, *_TASKS, *_OUTPUTS):
            column += "_"
        labels[column] = catalogue.dims[dim][position]
    return labels


def _check_levels(levels: Any) -> None:
    try:
        rising = np.all(np.diff([0, *levels, 1]) > 0) and len(levels) > 0
    except (TypeError, ValueError):
        rising = False
    if not rising:
        raise EpigenError(
            f"quantiles must rise from above 0 to below 1, not {levels!r:.60}", code="bad-value"
        )


def hub_table(prediction: Prediction, options: HubOptions) -> Table:
    """A horizon counts steps of the rows' spacing, or weeks, from the reference date."""
    _check_levels(options.quantiles)
    zero = calendar(prediction._catalogue.clock)
    reference = _reference(prediction, options)
    names = _target_names(prediction.observations, options.target)
    chosen = _chosen_draws(prediction, options.samples)
    location = options.location or prediction._location
    place = {"location": str(location)} if location else {}
    strata = [place | stratum_labels(prediction._catalogue, rows) for rows in prediction._rows]
    columns = sorted(
        dict.fromkeys(key for labels in strata for key in labels), key=lambda key: key != "location"
    )

    def date(time: float) -> datetime.date:
        return zero + datetime.timedelta(days=int(np.floor(time + 1e-9)))

    table = Table([*_TASKS, *columns, *_OUTPUTS], [])
    for rows, labels in zip(prediction._rows, strata, strict=True):
        target = _Target(rows.end, prediction._draws_of(rows)[chosen], rows.spacing)
        if options.weekly:
            target = _by_week(rows, same_series(rows, prediction._past), target, reference)
        for end, draws in zip(target.ends, target.draws.T, strict=True):
            if np.isnan(draws).all():
                continue
            task = [date(reference), names[rows.name], _horizon(end, reference, target.spacing), date(end)]
            task += [labels.get(column) for column in columns]
            for kind, identifier, value in _outputs(draws, options):
                table.rows.append(
                    [*task, kind, identifier, int(value) if value.is_integer() else float(value)]
                )
    if not table.rows:
        hint = "forecast more days" if options.weekly else "an observation with column() has no values here"
        raise EpigenError("the forecast has nothing for a hub's file", hint=hint)
    if any(row[-1] < 0 for row in table.rows):
        warn("some values are below 0, which hubs of counts refuse", hint="use a density of counts")
    return table

"""Writes a forecast as a hubverse model output table, with a row for each quantile or sample of each target
and date.
"""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...grammar.errors import EpigenError, listing, suggest, warn
from ...runtime.ensemble.variation import evenly_spaced
from ...runtime.results.atomic import replacing
from ...runtime.results.series import Catalogue
from ...runtime.results.writing import check_format, write_rows
from ..observations.dataset import Measurements
from .prediction import HUB_LEVELS, Prediction, predictive_quantiles, same_series

if TYPE_CHECKING:
    import pandas as pd

_SATURDAY = 5
_TASKS = ("reference_date", "target", "horizon", "target_end_date")
_OUTPUTS = ("output_type", "output_type_id", "value")
# As FluSight and the COVID-19 Forecast Hub have them. The other columns are text.
_USUAL_TYPES = {"reference_date": "Date", "horizon": "integer", "target_end_date": "Date", "value": "double"}


@dataclass(frozen=True)
class HubOptions:
    """The options of `PredictiveForecast.to_hub`, which explains each."""

    quantiles: Sequence[float] = HUB_LEVELS
    samples: int | None = None
    weekly: bool = False
    reference_date: Any = None
    location: str | None = None
    target: str | Mapping[str, str] | None = None


class Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]
    types: Mapping[str, str]  # of each column in a Parquet file, as R names them
    round: datetime.date | None = None  # if it was made for one round of a hub's configuration

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows, columns=self.header)


class HubSeries(NamedTuple):
    """The draws of one stratum of one observation, at the ends of the spans that a hub asks for."""

    name: str
    labels: dict[str, Any]  # by column
    ends: Floats
    draws: Floats  # (draw, end)
    spacing: float
    is_count: bool


def check_hub_path(path: str | os.PathLike[str]) -> None:
    if check_format(path) == ".nc":
        raise EpigenError(f"a hub takes .csv or .parquet, not {path}", code="output-file")


def write_table(table: Table, path: str | os.PathLike[str]) -> None:
    """Write a hub's table. A hub reads Parquet as it is, so there each column gets the hub's own type."""
    check_hub_path(path)
    named = re.match(r"\d{4}-\d\d-\d\d(?=-\w+-\w+\.)", Path(path).name)
    if named and table.round and named[0] != str(table.round):
        hint = "rename the file, or choose the round with --reference-date"
        raise EpigenError(
            f"{path} is named for {named[0]}, but its round is {table.round}", hint=hint, code="hub"
        )
    if check_format(path) == ".csv":
        write_rows(path, table.header, table.rows)
        return
    import pyarrow as arrow
    import pyarrow.parquet

    kinds = {
        "Date": arrow.date32(),
        "integer": arrow.int32(),
        "double": arrow.float64(),
        "logical": arrow.bool_(),
    }
    columns = {}
    for title, values in zip(table.header, zip(*table.rows, strict=True), strict=True):
        kind = kinds.get(table.types[title])
        cells = values if kind else [None if value is None else str(value) for value in values]
        columns[title] = arrow.array(cells, kind or arrow.string())
    with replacing(Path(path)) as draft:
        pyarrow.parquet.write_table(arrow.table(columns), draft)


def calendar(clock: Clock) -> datetime.date:
    """Return the date of t = 0, and refuse a model without one."""
    if clock.origin is None:
        hint = "give the model calendar time, as in 'time 2024-10-05 to 2025-05-31', or infer with --start"
        raise EpigenError("a hub's file needs dates, and this model has none", hint=hint, code="time-span")
    return clock.origin


def reference_day(prediction: Prediction, options: HubOptions) -> float:
    """Return the reference date as a time.

    By default it is the origin, or for weeks the last day on or before it on which one ends: Saturday, unless
    weekly rows end on another day.
    """
    zero = calendar(prediction._catalogue.clock)
    if options.reference_date is None:
        day = int(np.floor(prediction.origin + 1e-9))
        own = (rows.end[0] for rows in prediction._rows if rows.spacing == 7)
        week_end = int(next(own, _SATURDAY - zero.weekday()))
        return day - (day - week_end) % 7 if options.weekly else day
    try:
        return (datetime.date.fromisoformat(str(options.reference_date).strip()[:10]) - zero).days
    except ValueError:
        message = f"the reference date must be a date such as 2024-11-23, not {options.reference_date!r:.60}"
        raise EpigenError(message, code="bad-value") from None


def _by_week(prediction: Prediction, rows: Measurements, own: HubSeries, reference: float) -> HubSeries:
    """Return the series by whole weeks that end on the reference's day of the week."""
    ends_a_week = (own.ends - reference) % 7 == 0
    if (
        rows.kind != "count" or (rows.lengths == 7).all()
    ):  # a level or a window is that of the week's last day
        if rows.spacing >= 7 and not ends_a_week.any():
            days = [
                f"{calendar(prediction._catalogue.clock) + datetime.timedelta(day):%A}"
                for day in (own.ends[0], reference)
            ]
            message = f"the rows of {rows.label} end on a {days[0]}, and the hub's weeks on a {days[1]}"
            raise EpigenError(
                message, hint=f"give a reference date on a {days[0]}, or daily data", code="hub"
            )
        return own._replace(ends=own.ends[ends_a_week], draws=own.draws[:, ends_a_week], spacing=7)
    if rows.lengths.max() > 7:
        raise EpigenError(
            f"rows of {rows.label} cover {rows.lengths.max():g} days, so they do not add up to weeks"
        )
    parts = [*_recent_draws(prediction, rows), (rows, own.draws)]
    starts, ends = (np.concatenate([getattr(part, edge) for part, _ in parts]) for edge in ("start", "end"))
    draws = np.concatenate([values for _, values in parts], axis=1)
    weeks = {}
    for end in own.ends[ends_a_week]:
        inside = (starts >= end - 7) & (ends <= end)
        if (ends - starts)[inside].sum() == 7:
            weeks[end] = draws[:, inside].sum(axis=1)
    totals = np.array(list(weeks.values())).reshape(-1, len(draws)).T
    return own._replace(ends=np.array(list(weeks)), draws=totals, spacing=7)


def _recent_draws(prediction: Prediction, rows: Measurements) -> Iterator[tuple[Measurements, Floats]]:
    """Yield draws for the days of the week under way: as observed, or else as the model has them."""
    if past := same_series(rows, prediction._past):
        seen = past.take((past.end > prediction.origin - 7) & np.isfinite(past.high - past.low))
        rng = np.random.default_rng([prediction.seed, rows.position or 0])
        within = rng.uniform(seen.low - 0.5, seen.high + 0.5, (prediction.draws, len(seen))).round()
        yield seen, np.where(seen.censored, within, seen.low)
    for others, draws in prediction._others:
        if same_series(rows, [others]):
            yield others.take(others.end <= prediction.origin), draws[:, others.end <= prediction.origin]


def hub_series(prediction: Prediction, options: HubOptions, reference: float) -> list[HubSeries]:
    """Return each stratum of each observation with its labels, by week if that is asked for."""
    location = options.location or prediction._location
    place = {"location": str(location)} if location else {}
    series = []
    for rows in prediction._rows:
        labels = place | stratum_labels(prediction._catalogue, rows)
        one = HubSeries(
            rows.name, labels, rows.end, prediction._draws_of(rows), rows.spacing, rows.kind != "level"
        )
        if options.weekly:
            one = _by_week(prediction, rows, one, reference)
        drawn = ~np.isnan(one.draws).all(axis=0)
        series.append(one._replace(ends=one.ends[drawn], draws=one.draws[:, drawn]))
    return series


def warn_of_uneven_horizons(series: Sequence[HubSeries], zero: datetime.date) -> None:
    """Warn if a stratum lacks a date that another of the same spacing has, since a hub may refuse that."""
    dates: dict[tuple[str, float], set[float]] = {}
    for one in series:
        dates.setdefault((one.name, one.spacing), set()).update(one.ends)
    for one in series:
        if lacking := dates[one.name, one.spacing] - set(one.ends):
            day = zero + datetime.timedelta(min(lacking))
            message = (
                f"{one.name} has no row for {listing(map(str, one.labels.values()))} on {day}, unlike other"
                f" strata"
            )
            warn(message, hint="a part of that span was neither observed nor forecast", code="hub")
            return


def _horizon(end: float, reference: float, spacing: float) -> int:
    """Return how many rows of this spacing lie between the reference date and `end`."""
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


def chosen_draws(prediction: Prediction, samples: Any) -> Any:
    """Return which draws serve as samples.

    They are the same for every row, so that an id names one trajectory.
    """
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


def target_names(observations: Sequence[str], target: str | Mapping[str, str] | None) -> dict[str, str]:
    """Return the hub's name for each observation, which by default is its own."""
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
    """Return a stratum's label in each dimension, by the title of that dimension's column."""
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
    """Return the table in the hubverse's usual columns.

    A horizon counts rows, or weeks, from the reference date.
    """
    _check_levels(options.quantiles)
    zero = calendar(prediction._catalogue.clock)
    reference = reference_day(prediction, options)
    names = target_names(prediction.observations, options.target)
    chosen = chosen_draws(prediction, options.samples)
    series = hub_series(prediction, options, reference)
    columns = sorted(
        dict.fromkeys(key for one in series for key in one.labels), key=lambda key: key != "location"
    )

    def date(time: float) -> datetime.date:
        return zero + datetime.timedelta(days=int(np.floor(time + 1e-9)))

    header = [*_TASKS, *columns, *_OUTPUTS]
    table = Table(header, [], dict.fromkeys(header, "character") | _USUAL_TYPES)
    for one in series:
        for end, draws in zip(one.ends, one.draws[chosen].T, strict=True):
            task = [date(reference), names[one.name], _horizon(end, reference, one.spacing), date(end)]
            task += [one.labels.get(column) for column in columns]
            for kind, identifier, value in _outputs(draws, options):
                table.rows.append(
                    [*task, kind, identifier, int(value) if value.is_integer() else float(value)]
                )
    warn_of_uneven_horizons(series, zero)
    if not table.rows:
        needs_column = any(rows.extra for rows in prediction._rows)
        hint = "an observation with column() has no values here" if needs_column else "forecast more days"
        raise EpigenError("the forecast has nothing for a hub's file", hint=hint)
    if any(row[-1] < 0 for row in table.rows):
        warn("some values are below 0, which hubs of counts refuse", hint="use a density of counts")
    return table

"""Learns from earlier versions how much each recent value will still grow, and how surely.

It is the chain ladder of Mack, "Distribution-free calculation of the standard error of chain ladder reserve
estimates": a value grows from each age to the next by the factor by which earlier rows did. Each stratum's
factors, and each weekday's in daily data, are drawn towards those of all as far as its own rows leave doubt.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from .dataset import History, Measurements
from .matching import nearest
from .rows import SAME_SPAN

FEWEST_PAIRS = 3  # earlier rows, seen at two successive ages, from which a factor can be learned
_RECENT_ROWS = 26  # of each stratum (and weekday) that are learned from, as habits of reporting change
_FEWEST_STEPS = 4  # for which a row is followed, even if it is revised as often down as up
_MOST_STEPS = 60
_SETTLED = 0.01  # a row counts as complete once it is expected to grow by less than this share
_LARGE_COUNT = (
    100  # from about here on, habits and not chance decide a revision, so larger rows weigh no more
)
_PRIOR_ROWS = 6  # a stratum's scatter counts those of all strata as so many rows of its own
_LATE_RELEASE = 0.25  # of the rows' spacing: a version that comes this much later than usual is the usual one
_TAIL = 5  # degrees of freedom of a revision's Student t, since a few are far larger than the rest


class Growth(NamedTuple):
    """What is still to come to each row of a series."""

    factor: Floats  # the expected complete value, over the one reported
    scatter: Floats  # the sd of its logarithm, beyond the chance of single late reports
    is_count: bool

    @property
    def is_open(self) -> NDArray[np.bool_]:
        """Whether each row may still change."""
        return np.asarray((self.factor != 1) | (self.scatter > 0))

    def moments(self, reported: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the sd of each complete value."""
        late = self.is_count * np.maximum(self.factor - 1, 0)
        mean = reported * self.factor + 0.5 * late
        return mean, np.sqrt((mean * self.scatter) ** 2 + (reported.clip(0) + 0.5) * late * (1 + late))

    def draws(self, reported: Floats, first: int, count: int, rng: Generator) -> Floats:
        """Draw the complete values of the rows from `first` on, as (draw, row)."""
        reported = reported[first:]
        noise = rng.standard_t(_TAIL, (count, len(reported))) * np.sqrt((_TAIL - 2) / _TAIL)
        factor = self.factor[first:] * np.exp(self.scatter[first:] * noise.clip(-10, 10))
        if not self.is_count:
            return np.asarray(reported * factor)
        # Given the cases that came in time, and Jeffreys's prior, the late ones are negative binomial.
        late = rng.standard_gamma(reported.clip(0) + 0.5, factor.shape) * np.maximum(factor - 1, 0)
        return np.asarray(np.round(reported * np.minimum(factor, 1)) + rng.poisson(late.clip(max=1e15)))


def learn_growth(strata: Sequence[Measurements], clock: Clock) -> list[Growth] | None:
    """Return the growth to come in each stratum, or None if the versions are too few to learn from."""
    tables = [_by_age(series) for series in strata]
    steps = max(table.shape[1] for table, _ in tables) - 1
    # Rows whose age is a whole number of weeks from the newest row's share its weekday.
    cycle = 7 if clock.unit_in_days == 1 and all(series.spacing == 1 for series in strata) else 1
    groups = [table[::-1][day::cycle] for table, _ in tables for day in range(cycle)]
    ladder = [_step_of(groups, step) for step in range(steps)]
    learned = next((step for step, rung in enumerate(ladder) if rung is None), steps)
    rungs = [rung for rung in ladder[:learned] if rung]
    if not rungs:
        return None
    to_come = np.cumsum([rung.overall for rung in rungs][::-1])[::-1]
    growing = np.flatnonzero(np.append(to_come, 0) < _SETTLED)[0]
    rungs = rungs[: max(growing, _FEWEST_STEPS * cycle)]

    def still_to_come(parts: list[Floats]) -> Floats:
        """Add up the steps from each age on, as (age, group), with nothing left at the last age."""
        return np.cumsum([np.zeros(len(groups)), *parts[::-1]], axis=0)[::-1]

    logs = still_to_come([rung.logs for rung in rungs])
    variances = still_to_come([rung.variances for rung in rungs])
    growths = []
    for number, (series, (_, ages)) in enumerate(zip(strata, tables, strict=True)):
        at = ages.clip(0, len(rungs)), number * cycle + np.arange(len(ages))[::-1] % cycle
        is_count = not (series.values % 1)[~series.censored].any()
        growths.append(Growth(np.exp(logs[at]), np.sqrt(variances[at]), is_count))
    return growths


def _by_age(series: Measurements) -> tuple[Floats, np.ndarray]:
    """Return each row's value at each age as (row, age), and each row's present age.

    Ages count rows, from that of the series' newest row in the last version, or from the youngest possible.
    """
    history = series.history
    assert isinstance(history, History)
    now = history.times[-1]
    slack = _LATE_RELEASE * series.spacing
    seen = ~np.isnan(history.values)
    first_seen = history.times[seen.argmax(axis=1)] - series.end
    youngest = np.median(first_seen[-_RECENT_ROWS:].clip(max=now - series.end[-1]))
    behind = max((now - series.end[-1] - youngest) // series.spacing, 0)
    ages = np.round((series.end[-1] - series.end) / series.spacing + behind).astype(np.int64)
    steps = np.arange(min(ages.max(), _MOST_STEPS) + 1) - behind
    wanted = series.end[:, None] + (now - series.end[-1]) + series.spacing * steps
    latest = np.searchsorted(history.times, wanted, side="right") - 1
    closest = np.maximum(nearest(history.times, wanted), latest)
    version = np.where(np.abs(history.times[closest] - wanted) <= slack, closest, latest)
    fresh = (version >= 0) & (
        history.times[version] > wanted - series.spacing * (1 - _LATE_RELEASE - SAME_SPAN)
    )
    table = np.take_along_axis(history.values, version, axis=1)
    return np.where(fresh & (wanted <= now + slack), table, np.nan), ages


class _Rung(NamedTuple):
    """The growth from one age to the next."""

    overall: float  # the log of the factor of all groups together
    logs: Floats  # that of each group
    variances: Floats  # of the log of a new row's factor, in each group


@np.errstate(all="ignore")
def _step_of(groups: Sequence[Floats], step: int) -> _Rung | None:
    """Estimate the growth from age `step` to the next. Each group is (row, age), newest row first."""
    pairs = [table[:, step : step + 2] for table in groups]
    pairs = [
        pair[(pair >= 0).all(axis=1)][:_RECENT_ROWS] if pair.shape[1] == 2 else np.empty((0, 2))
        for pair in pairs
    ]
    before, after = np.concatenate(pairs).T
    if np.count_nonzero(after) < FEWEST_PAIRS or not before.any():
        return None
    group = np.repeat(np.arange(len(groups)), list(map(len, pairs)))

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(group, values, len(groups)), float)

    is_count = not (after % 1).any()
    weights = 1 / (after + _LARGE_COUNT) if is_count else np.where(after > 0, 1 / after, 0)
    overall = (weights @ after) / (weights @ before)
    size = weights * after  # from 0 to 1: how much a row counts
    rows = total(size)

    def excess(factors: Floats) -> Floats:
        """Return each row's squared relative error, less what the chance of late reports explains."""
        expected = (before + after / factors) / 2 * factors
        chance = is_count * np.maximum(factors - 1, 0) / expected
        return np.asarray(np.nan_to_num(((after - before * factors) / expected) ** 2 - chance))

    # Each group's factor moves from the overall one by the share of its difference that is not noise.
    own = np.nan_to_num(
        np.log(total(weights * after) / total(weights * before) / overall), posinf=0, neginf=0
    )
    noise = np.average(
        np.nan_to_num(((after - before * overall) / (after + before * overall) * 2) ** 2), weights=size
    )
    between = max(np.average(own**2, weights=rows) - noise * np.count_nonzero(rows) / rows.sum(), 0)
    trust = np.nan_to_num(between * rows / (between * rows + noise))
    logs = np.log(overall) + trust * own

    errors = size * excess(np.exp(logs)[group])
    pooled = max(errors.sum() / size.sum(), 0) * len(after) / (len(after) - 1)
    variances = np.maximum(total(errors) + _PRIOR_ROWS * pooled, 0) / (rows + _PRIOR_ROWS)
    doubt = (1 - trust) * between + noise / rows.sum()  # of the factor itself
    return _Rung(float(np.log(overall)), logs, variances + doubt)


def completed(series: Measurements, growth: Growth) -> Measurements:
    """Return the series with each value that will still change as the range in which it may end.

    The range has the mean and the sd of the complete value. A likelihood takes the chance of the whole range,
    and so allows for both. A doubt far below a count's own noise is left out, as ranges take longer.
    """
    mean, sd = growth.moments(series.low)
    matters = sd > (0.5 * np.sqrt(mean.clip(1)) if growth.is_count else 0)
    reach = np.where(matters, np.sqrt(3) * sd, 0)
    low = np.where(mean < 0, mean - reach, np.maximum(mean - reach, 0))
    high = mean + reach
    if growth.is_count:
        low, high = low.round(), high.round()
    changed = ~series.censored & growth.is_open
    return replace(series, low=np.where(changed, low, series.low), high=np.where(changed, high, series.high))

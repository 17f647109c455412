"""The result of a forecast from a posterior: draws of what will be observed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import Diagnostic, EpigenError
from ...runtime.results.members import quantiles
from ...runtime.results.series import Results
from ..observations.dataset import Measurements, format_time
from ..observations.matching import nearest
from ..observations.rows import SAME_SPAN

# The levels that forecast hubs ask for: the median, and 11 central intervals.
HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
# A 99% quantile is beyond belief at this many times its median, if it also far exceeds its series' record.
_WILD_RATIO = 20
_WILD_RECORD = 3
_SMALL_COUNT = 5  # a median below this is taken as this, since a few cases can follow none by chance


def predictive_quantiles(draws: Floats, levels: Sequence[float]) -> Floats:
    """Return quantiles over the first axis, without NaN.

    Each is one of the draws, so those of a count are whole.
    """
    ordered = np.sort(draws, axis=0)
    known = (~np.isnan(draws)).sum(axis=0)
    ranks = np.ceil(np.multiply.outer(np.asarray(levels), known) - 1e-9).astype(int) - 1
    return np.take_along_axis(ordered, ranks.clip(0), axis=0)


@dataclass(eq=False, repr=False)
class Prediction(Results):
    """Draws of the future, each series as (draw, time, *dimensions).

    An observation is NaN where it has no row.
    """

    origin: float  # nothing later was used
    observations: list[str]  # the series that include the noise of observation
    seed: int
    scenario: str | None
    notes: list[str]
    _rows: list[Measurements]  # for each stratum of each observation, the spans that are forecast
    _past: list[Measurements]
    _held: list[Measurements]  # any values after the origin
    _location: str | None
    over: Floats | None = None  # from a stochastic posterior, the chance at each time that nobody is infected
    # Rows off the forecast's own spans, such as a recent day without a report, each with its (draw, row).
    _others: Sequence[tuple[Measurements, Floats]] = ()

    @property
    def draws(self) -> int:
        return len(self[self.observations[0]])

    def quantiles(self, name: str, levels: Sequence[float] = HUB_LEVELS) -> Floats:
        """Return quantiles as (level, time, *dimensions), by default at the 23 levels of the forecast hubs.

        >>> low, median, high = forecast.quantiles("ill", [0.05, 0.5, 0.95])
        """
        if not all(0 <= level <= 1 for level in levels):
            raise EpigenError(f"a quantile's level is a share from 0 to 1, not {levels!r:.60}")
        if name.partition("[")[0] in self.observations:
            return predictive_quantiles(self[name], levels)
        return quantiles(self[name], levels)

    def median(self, name: str) -> Floats:
        """Return the median of the draws, as (time, *dimensions)."""
        median: Floats = self.quantiles(name, [0.5])[0]
        return median

    def band(self, name: str, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the lower and the upper edge of the central share `level` of the draws."""
        if not 0 <= level <= 1:
            raise EpigenError(f"a band's level is a share from 0 to 1, not {level}")
        low, high = self.quantiles(name, [(1 - level) / 2, (1 + level) / 2])
        return low, high

    def _draws_of(self, rows: Measurements) -> Floats:
        """Return the draws of these rows of one stratum, as (draw, row)."""
        return self._flat(rows.name)[:, nearest(self.time, rows.end), rows.position or 0]

    def _lead(self) -> tuple[str, Ints]:
        return "draw", np.arange(self.draws)


def same_series(rows: Measurements, among: Sequence[Measurements]) -> Measurements | None:
    """Return the series among these that has the same observation and stratum, or None."""
    key = (rows.name, rows.position or 0)
    return next((other for other in among if (other.name, other.position or 0) == key), None)


def matching_rows(rows: Measurements, data: Measurements | None) -> tuple[Ints, Ints]:
    """Return the positions, in each of two series, of the values that cover the same span."""
    if data is None:
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    tiny = SAME_SPAN * rows.spacing
    same = (abs(rows.end[:, None] - data.end) < tiny) & (abs(rows.start[:, None] - data.start) < tiny)
    own, other = np.nonzero(same)
    return own, other


def location_in(where: Mapping[str, str]) -> str | None:
    """Return the place that the option `where` picked from a column `location`, if it did."""
    return next((value for column, value in where.items() if column.lower() == "location"), None)


def beyond_belief(prediction: Prediction) -> Diagnostic | None:
    """Return a warning if some 99% quantile is far above both its median and all that its series has had."""
    ratios = {}
    for rows in prediction._rows:
        median, upper = predictive_quantiles(prediction._draws_of(rows), [0.5, 0.99])
        past = same_series(rows, prediction._past)
        highest = np.abs(past.values).max() if past else 0
        is_count = not np.nan_to_num(upper % 1).any()
        wild = upper > np.maximum(
            _WILD_RATIO * np.maximum(median, is_count * _SMALL_COUNT), _WILD_RECORD * highest
        )
        for at in np.flatnonzero(wild & ((median > 0) | is_count))[:1]:
            ratios[rows.label] = rows.end[at], upper[at], median[at]
    if not ratios:
        return None
    label, (time, upper, median) = next(iter(ratios.items()))
    others = f", and so in {len(ratios) - 1:,} more series" * (len(ratios) > 1)
    message = (
        f"the upper quantiles are beyond belief: at {format_time(prediction._catalogue.clock, time)} the 99%"
        f" quantile of {label} is {upper:,.6g}, for a median of {median:,.6g}{others}"
    )
    hint = "forecast fewer days, let the walks decay, or give the model something that ends growth"
    return Diagnostic(message, None, hint, "warning", "forecast")

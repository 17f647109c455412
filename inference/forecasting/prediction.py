"""The result of a forecast from a posterior: draws of what will be observed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import EpigenError
from ...runtime.results.members import quantiles
from ...runtime.results.series import Results
from ..observations.dataset import Measurements
from ..observations.matching import nearest
from ..observations.rows import SAME_SPAN

# The levels that forecast hubs ask for: the median, and 11 central intervals.
HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


def predictive_quantiles(draws: Floats, levels: Sequence[float]) -> Floats:
    """Over the first axis, without NaN. Each is one of the draws, so those of a count are whole."""
    ordered = np.sort(draws, axis=0)
    known = (~np.isnan(draws)).sum(axis=0)
    ranks = np.ceil(np.multiply.outer(np.asarray(levels), known) - 1e-9).astype(int) - 1
    return np.take_along_axis(ordered, ranks.clip(0), axis=0)


@dataclass(eq=False, repr=False)
class Prediction(Results):
    """Each series is (draw, time, *dimensions). An observation is NaN at a time when it has no row."""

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

    @property
    def draws(self) -> int:
        return len(self[self.observations[0]])

    def quantiles(self, name: str, levels: Sequence[float] = HUB_LEVELS) -> Floats:
        """As (level, time, *dimensions), by default at the 23 levels of the forecast hubs.

        >>> low, median, high = forecast.quantiles("deaths", [0.05, 0.5, 0.95])
        """
        if not all(0 <= level <= 1 for level in levels):
            raise EpigenError(f"a quantile's level is a share from 0 to 1, not {levels!r:.60}")
        if name.partition("[")[0] in self.observations:
            return predictive_quantiles(self[name], levels)
        return quantiles(self[name], levels)

    def median(self, name: str) -> Floats:
        """Over the draws: (time, *dimensions)."""
        median: Floats = self.quantiles(name, [0.5])[0]
        return median

    def band(self, name: str, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper edge of the central share `level` of the draws."""
        if not 0 <= level <= 1:
            raise EpigenError(f"a band's level is a share from 0 to 1, not {level}")
        low, high = self.quantiles(name, [(1 - level) / 2, (1 + level) / 2])
        return low, high

    def _draws_of(self, rows: Measurements) -> Floats:
        """As (draw, row)."""
        return self._flat(rows.name)[:, nearest(self.time, rows.end), rows.position or 0]

    def _lead(self) -> tuple[str, Ints]:
        return "draw", np.arange(self.draws)


def same_series(rows: Measurements, among: Sequence[Measurements]) -> Measurements | None:
    key = (rows.name, rows.position or 0)
    return next((other for other in among if (other.name, other.position or 0) == key), None)


def matching_rows(rows: Measurements, data: Measurements | None) -> tuple[Ints, Ints]:
    """The places in each of the values that cover the same span."""
    if data is None:
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    tiny = SAME_SPAN * rows.spacing
    same = (abs(rows.end[:, None] - data.end) < tiny) & (abs(rows.start[:, None] - data.start) < tiny)
    own, other = np.nonzero(same)
    return own, other

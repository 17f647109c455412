"""One column of observations, as a fit keeps it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from .dataset import Measurements
from .rows import most_common


class Observed(NamedTuple):
    """A column of the data, and the series that it is matched to."""

    series: str  # such as "D" or "I[0-19]"; a name with strata stands for their total
    column: str
    time: Floats
    values: Floats
    held_time: Floats  # those after the end of the fit
    held_values: Floats
    window: float | None = None  # for an incidence, the time that one value usually covers
    start: Floats | None = None  # for an incidence, when each value's span begins; see `starts`
    held_start: Floats | None = None
    low: Floats | None = None  # if any value is censored, the range of each; `values` then has its middle
    high: Floats | None = None
    baseline: float = 0.0  # what was taken off each value of a running total

    @staticmethod
    def of(fitted: Measurements, held: Measurements) -> Observed:
        """Return the record of a series from its fitted and its held-out values."""
        held = held.take(~held.censored)
        observed = Observed(fitted.label, fitted.column, fitted.end, fitted.values, held.end, held.values)
        observed = observed._replace(baseline=fitted.baseline)
        if fitted.kind == "count":
            window = most_common(fitted.lengths)
            observed = observed._replace(window=window, start=fitted.start, held_start=held.start)
        if fitted.censored.any():
            observed = observed._replace(low=fitted.low, high=fitted.high)
        return observed

    def as_reported(self) -> Observed:
        """Return the values as the file has them, with the baseline put back."""
        parts = {name: getattr(self, name) for name in ("values", "held_values", "low", "high")}
        return self._replace(
            baseline=0.0, **{name: part + self.baseline for name, part in parts.items() if part is not None}
        )

    def take(self, which: np.ndarray) -> Observed:
        """Return the record with only some of the fitted values."""
        start, low, high = (
            None if part is None else part[which] for part in (self.start, self.low, self.high)
        )
        return self._replace(
            time=self.time[which], values=self.values[which], start=start, low=low, high=high
        )

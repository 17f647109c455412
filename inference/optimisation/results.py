"""What a fit and a forecast give.

Times are the model's `t`; `clock.origin` is the date of t = 0 under calendar time.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.layers import FittedParams
from ...dsl.provenance import Provenance
from ...runtime.results.members import Stacked
from ..observations.observed import Observed

CASES = ("best", "middle", "worst")
LEVEL = 0.95
WARNING = "Warning: "


class Estimate(NamedTuple):
    """One free number, with its standard error (infinite if undetermined) and 95% confidence interval."""

    name: str  # such as "beta" or "beta_w[3]"
    value: float
    error: float
    low: float
    high: float
    bounds: tuple[float, float]
    remark: str = ""  # "on its bound", "no effect" or "not separable"


class Score(NamedTuple):
    """How far a curve is from some observations."""

    points: int
    rmse: float
    relative: float  # the L2 norm of the misses over that of the observations

    @staticmethod
    def of(curve: Floats, values: Floats) -> Score:
        """Return the score of a curve that is given at the times of the values."""
        miss = float(np.linalg.norm(curve - values))
        size = float(np.linalg.norm(values))
        return Score(len(values), miss / len(values) ** 0.5, miss / size if size else np.nan)


class Settings(NamedTuple):
    """What was asked of a fit."""

    data: str
    where: dict[str, str]
    free: list[str]
    loss: str
    scenario: str | None
    given: list[str]  # the keys of `params` that were set for this fit
    fitted: list[str]  # the keys of `params` that this fit or an earlier one estimated
    seed: int
    starts: int
    derivatives: str  # "exact" or "differences"
    intervals: str  # "curvature" or "profile"
    start: str | None = None  # the date on which the model was begun, if that was not its own


@dataclass(eq=False, repr=False)
class Fitted:
    params: dict[str, Any]  # all that reproduces the fit: estimated, set, or taken from an earlier fit
    loss: float
    estimates: dict[str, Estimate]
    covariance: Floats  # in the order of `estimates`
    dispersion: Estimate | None  # k of the negative binomial
    profiles: dict[str, Floats]  # rows of a value, and the rise in -2 log likelihood there
    observed: list[Observed]
    time: Floats  # from the model's start to the last observation fitted
    curves: dict[str, Floats]  # the fitted model at `time`, by `Observed.series`
    notes: list[str]  # what a reader of the estimates must know; those that were warnings begin with WARNING
    settings: Settings
    name: str  # the model's
    clock: Clock
    fingerprint: str
    reach: float = 1.96  # the half-width of an interval in standard errors: a quantile of Student's t
    loss_error: float | None = None  # the Monte Carlo error of a loss that was found by simulation
    provenance: Provenance = Provenance()  # noqa: RUF009

    def __post_init__(self) -> None:
        self.params = FittedParams(self.params)

    @property
    def until(self) -> float:
        """The time of the last observation that was fitted."""
        return max(float(series.time[-1]) for series in self.observed)

    @property
    def correlation(self) -> Floats:
        """The correlation matrix in the order of `estimates`, with NaN for one that is undetermined."""
        errors = np.sqrt(np.diag(self.covariance))
        known = np.array([np.isfinite(estimate.error) for estimate in self.estimates.values()]) & (errors > 0)
        errors = np.where(known, errors, np.nan)
        return np.asarray(np.clip(self.covariance / np.outer(errors, errors), -1, 1))

    @property
    def scores(self) -> dict[str, Score]:
        """How far each fitted curve is from its data, over the observations that were fitted."""
        scores = {}
        for observed in self.observed:
            curve = np.interp(observed.time, self.time, self.curves[observed.series])
            values = observed.values if observed.low is None else curve.clip(observed.low, observed.high)
            scores[observed.series] = Score.of(curve, values)
        return scores


@dataclass(eq=False, repr=False)
class Projection(Stacked):
    """Each series is (case, time, *dimensions), from the end of the fit on."""

    fit: Fitted
    curves: dict[str, Floats]  # each matched series as (case, time), by `Observed.series`
    rates: dict[str, tuple[float, float, float]]  # each piecewise param's value in the three cases
    periods: int  # how many periods those come from
    scores: dict[str, dict[str, Score]]  # by series, then by case, against the observations held out
    covered: dict[str, float]  # by series, the share of those that lies between the best and the worst case
    scenario: str | None = None

    @property
    def cases(self) -> list[str]:
        """`CASES`. With `rates`, "low" and "high" may follow: the 95% band around the middle case.

        Without `rates`, the best and the worst case are themselves the edges of that band.
        """
        return list(self._labels)

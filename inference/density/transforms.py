"""The coordinates in which methods move through a parameter space.

Samplers and iterated filtering take random steps, so a `Transform` gives them the whole real line. An
optimiser can stop on a bound, so a `Scaling` keeps the bounds and only evens out the sizes. In both, a
*point* is a row of coordinates.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...dsl.ir.arrays import Floats
from ...dsl.ir.distributions import Frozen
from .space import TINY_SHARE, ParameterSpace

_FLOOR = 1e-40  # the share of its range that stands for 0 when a number is searched in logs
_AT_BOUND = 30.0  # an unbounded coordinate of this size is within 1e-13 of its bound
_INSIDE = 4.0  # and one of this size is 2% of the range away from it


class _Range(NamedTuple):
    low: Floats
    high: Floats


class Transform(NamedTuple):
    """A map from the real line to a support: a logistic for two bounds, and an exponential for one.

    With no bound it shifts and scales, after a sinh if the tails are heavy.
    """

    has_low: bool
    has_high: bool
    centre: Floats | float = 0.0
    scale: Floats | float = 1.0
    heavy: bool = False

    @staticmethod
    def for_prior(prior: Frozen, pooled: bool) -> Transform:
        """Return the transform for a prior. A pooled param stays linear, so a normal prior stays normal."""
        lower, centre, upper = (prior.ppf(share) for share in (0.16, 0.5, 0.84))
        return Transform(
            has_low=bool(np.isfinite(prior.low).all()),
            has_high=bool(np.isfinite(prior.high).all()),
            centre=centre,
            scale=(upper - lower) / 2,
            heavy=prior.distribution in ("student", "cauchy") and not pooled,
        )

    def value(self, point: Floats, bounds: Frozen | _Range) -> tuple[Floats, Floats]:
        """Return the value at a point, and the log of its derivative there."""
        if self.has_low and self.has_high:
            width = bounds.high - bounds.low
            log_derivative = np.log(width) + point - 2 * np.logaddexp(0, point)
            return bounds.low + width * special.expit(point), log_derivative
        if self.has_low:
            return bounds.low + np.exp(point), point
        if self.has_high:
            return bounds.high - np.exp(-point), -point
        if self.heavy:
            return self.centre + self.scale * np.sinh(point), np.log(self.scale * np.cosh(point))
        return self.centre + self.scale * point, np.log(self.scale)

    def point(self, value: Floats, bounds: Frozen | _Range) -> Floats:
        """Return the point that has this value."""
        if self.has_low and self.has_high:
            return np.asarray(special.logit((value - bounds.low) / (bounds.high - bounds.low)))
        if self.has_low:
            return np.log(value - bounds.low)
        if self.has_high:
            return -np.log(bounds.high - value)
        standard = (value - self.centre) / self.scale
        return np.arcsinh(standard) if self.heavy else standard


class Scaling:
    """Coordinates for an optimiser: each number in units of its typical size, or its log.

    `low` and `high` are the bounds, and `guess` is the point of the space's defaults.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self.least, self.most, self.width, self.logged = space.ranges
        self._measure_against(space.defaults)

    def _measure_against(self, values: Floats) -> None:
        self.units = np.where(self.logged, 1.0, np.where(self.are_tiny(values), np.abs(values), self.width))
        self.low = self.points(self.least)
        self.high = self.points(self.most)
        guess = self.points(self.space.defaults)
        self.guess = np.where(np.isfinite(guess), guess, 0.0).clip(self.low, self.high)

    def are_tiny(self, values: Floats) -> NDArray[np.bool_]:
        """Return which params' values are lost beside their ranges, as 1.5 is in a range of 1e9."""
        sizes = np.abs(values)
        is_param = np.arange(self.space.size) < self.space.param_size
        return is_param & ~self.logged & (sizes > _FLOOR * self.width) & (sizes < TINY_SHARE * self.width)

    def around(self, values: Floats) -> Scaling:
        """Return coordinates that suit the neighbourhood of these values."""
        scaling = copy.copy(self)
        scaling._measure_against(values)
        return scaling

    def in_logs(self) -> Scaling:
        """Return coordinates in which each number whose range reaches 0 is a log."""
        reaches_zero = self.space.reaches_zero
        scaling = copy.copy(self)
        scaling.least = np.where(reaches_zero, np.maximum(self.least, _FLOOR * self.width), self.least)
        scaling.logged = self.logged | reaches_zero
        scaling._measure_against(self.space.defaults)
        return scaling

    @np.errstate(all="ignore")
    def points(self, values: Floats) -> Floats:
        """Return the points that have these values, once those are moved within the bounds."""
        values = values.clip(self.least, self.most)
        return np.where(self.logged, np.log(values), values / self.units)

    @np.errstate(all="ignore")
    def values(self, points: Floats) -> Floats:
        """Return the values at these points."""
        return np.where(self.logged, np.exp(points), points * self.units).clip(self.least, self.most)

    def derivatives(self, points: Floats) -> Floats:
        """Return the derivative of each value with respect to its coordinate."""
        return np.where(self.logged, self.values(points), self.units)


class Unbounded:
    """Coordinates on the whole real line for a space that has ranges but no prior, as in iterated filtering.

    `low` and `high` are the coordinates that stand for the bounds.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self.overrides = space.overrides
        self._scaling = scaling = Scaling(space)
        self.low = np.where(np.isfinite(scaling.low), -_AT_BOUND, -np.inf)
        self.high = np.where(np.isfinite(scaling.high), _AT_BOUND, np.inf)
        self._columns = [
            (Transform(bool(np.isfinite(low)), bool(np.isfinite(high))), _Range(low, high))
            for low, high in zip(scaling.low, scaling.high, strict=True)
        ]

    @np.errstate(all="ignore")
    def points(self, values: Floats) -> Floats:
        """Return the points that have these values. A value on a bound moves a little inside."""
        pairs = zip(self._columns, self._scaling.points(values).T, strict=True)
        points = np.array([transform.point(scaled, bounds) for (transform, bounds), scaled in pairs]).T
        return np.nan_to_num(points, neginf=-_INSIDE, posinf=_INSIDE)

    @np.errstate(all="ignore")
    def values(self, points: Floats) -> Floats:
        """Return the values at these points."""
        pairs = zip(self._columns, points.T, strict=True)
        scaled = np.array([transform.value(point, bounds)[0] for (transform, bounds), point in pairs]).T
        least, most, *_ = self.space.ranges
        return np.select(
            [points <= self.low, points >= self.high], [least, most], self._scaling.values(scaled)
        )

    def derivatives(self, points: Floats) -> Floats:
        """Return the derivative of each value with respect to its coordinate."""
        return (self.values(points + 1e-5) - self.values(points - 1e-5)) / 2e-5

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values and a log prior of 0, as a filter's estimator asks of `Priors`."""
        return self.values(points), np.zeros(len(points))

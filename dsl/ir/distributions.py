"""The distributions that may follow a `~`: those of params, and the densities of observations.

The formulas are written out because one of scipy's frozen distributions costs more to make than a sampler's
whole gradient. Tails are kept as logs, so that a distribution can be truncated far from its centre.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats

Formula = Callable[..., Floats]
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class _SpecialFunctions:
    """Stands for `scipy.special`, which is imported on first use because a plain run does without it."""

    def __getattr__(self, name: str) -> Formula:
        from scipy import special

        function: Formula = getattr(special, name)
        return function


_special = _SpecialFunctions()


class Tail(NamedTuple):
    """One tail of a distribution: the log of the chance beyond a value, and the inverse of that."""

    log_chance: Formula
    value: Formula


class Distribution(NamedTuple):
    """A distribution of params. Each formula takes the distribution's own arguments last."""

    usage: str
    rule: str  # what `valid` asks of the arguments, in words
    valid: Callable[..., Any]
    support: Callable[..., tuple[Any, Any]]
    kernel: Formula  # the log density of a value, less `constant`
    constant: Formula
    lower: Tail
    upper: Tail

    @property
    def arity(self) -> int:
        """The number of arguments, not counting the bounds of a truncation."""
        return self.usage.count(",") + 1


DISTRIBUTIONS = {
    "uniform": Distribution(
        "low, high",
        "low < high",
        valid=lambda low, high: low < high,
        support=lambda low, high: (low, high),
        kernel=lambda x, low, high: np.zeros_like(x),
        constant=lambda low, high: -np.log(high - low),
        lower=Tail(
            lambda x, low, high: np.log((x - low) / (high - low)),
            lambda log_p, low, high: low + np.exp(log_p) * (high - low),
        ),
        upper=Tail(
            lambda x, low, high: np.log((high - x) / (high - low)),
            lambda log_p, low, high: high - np.exp(log_p) * (high - low),
        ),
    ),
    "loguniform": Distribution(
        "low, high",
        "0 < low < high",
        valid=lambda low, high: (low > 0) & (low < high),
        support=lambda low, high: (low, high),
        kernel=lambda x, low, high: -np.log(x),
        constant=lambda low, high: -np.log(np.log(high / low)),
        lower=Tail(
            lambda x, low, high: np.log(np.log(x / low) / np.log(high / low)),
            lambda log_p, low, high: low * (high / low) ** np.exp(log_p),
        ),
        upper=Tail(
            lambda x, low, high: np.log(np.log(high / x) / np.log(high / low)),
            lambda log_p, low, high: high * (low / high) ** np.exp(log_p),
        ),
    ),
    "normal": Distribution(
        "mean, sd",
        "sd > 0",
        valid=lambda mean, sd: sd > 0,
        support=lambda *_: (-math.inf, math.inf),
        kernel=lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
        constant=lambda mean, sd: -LOG_ROOT_TWO_PI - np.log(sd),
        lower=Tail(
            lambda x, mean, sd: _special.log_ndtr((x - mean) / sd),
            lambda log_p, mean, sd: mean + sd * _special.ndtri_exp(log_p),
        ),
        upper=Tail(
            lambda x, mean, sd: _special.log_ndtr((mean - x) / sd),
            lambda log_p, mean, sd: mean - sd * _special.ndtri_exp(log_p),
        ),
    ),
    "lognormal": Distribution(
        "meanlog, sdlog",
        "sdlog > 0",
        valid=lambda meanlog, sdlog: sdlog > 0,
        support=lambda *_: (0.0, math.inf),
        kernel=lambda x, meanlog, sdlog: -0.5 * ((np.log(x) - meanlog) / sdlog) ** 2 - np.log(x),
        constant=lambda meanlog, sdlog: -LOG_ROOT_TWO_PI - np.log(sdlog),
        lower=Tail(
            lambda x, meanlog, sdlog: _special.log_ndtr((np.log(x) - meanlog) / sdlog),
            lambda log_p, meanlog, sdlog: np.exp(meanlog + sdlog * _special.ndtri_exp(log_p)),
        ),
        upper=Tail(
            lambda x, meanlog, sdlog: _special.log_ndtr((meanlog - np.log(x)) / sdlog),
            lambda log_p, meanlog, sdlog: np.exp(meanlog - sdlog * _special.ndtri_exp(log_p)),
        ),
    ),
    "gamma": Distribution(
        "shape, scale",
        "both above 0",
        valid=lambda shape, scale: (shape > 0) & (scale > 0),
        support=lambda *_: (0.0, math.inf),
        kernel=lambda x, shape, scale: (shape - 1) * np.log(x) - x / scale,
        constant=lambda shape, scale: -_special.gammaln(shape) - shape * np.log(scale),
        lower=Tail(
            lambda x, shape, scale: np.log(_special.gammainc(shape, x / scale)),
            lambda log_p, shape, scale: scale * _special.gammaincinv(shape, np.exp(log_p)),
        ),
        upper=Tail(
            lambda x, shape, scale: np.log(_special.gammaincc(shape, x / scale)),
            lambda log_p, shape, scale: scale * _special.gammainccinv(shape, np.exp(log_p)),
        ),
    ),
    "beta": Distribution(
        "a, b",
        "both above 0",
        valid=lambda a, b: (a > 0) & (b > 0),
        support=lambda *_: (0.0, 1.0),
        kernel=lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        constant=lambda a, b: -_special.betaln(a, b),
        lower=Tail(
            lambda x, a, b: np.log(_special.betainc(a, b, x)),
            lambda log_p, a, b: _special.betaincinv(a, b, np.exp(log_p)),
        ),
        upper=Tail(
            lambda x, a, b: np.log(_special.betainc(b, a, 1 - x)),
            lambda log_p, a, b: 1 - _special.betaincinv(b, a, np.exp(log_p)),
        ),
    ),
    "exponential": Distribution(
        "rate",
        "rate > 0",
        valid=lambda rate: rate > 0,
        support=lambda _: (0.0, math.inf),
        kernel=lambda x, rate: -rate * x,
        constant=np.log,
        lower=Tail(
            lambda x, rate: np.log(-np.expm1(-rate * x)), lambda log_p, rate: -np.log1p(-np.exp(log_p)) / rate
        ),
        upper=Tail(lambda x, rate: -rate * x, lambda log_p, rate: -log_p / rate),
    ),
    "student": Distribution(
        "df, centre, scale",
        "df > 0 and scale > 0",
        valid=lambda df, centre, scale: (df > 0) & (scale > 0),
        support=lambda *_: (-math.inf, math.inf),
        kernel=lambda x, df, centre, scale: -0.5 * (df + 1) * np.log1p(((x - centre) / scale) ** 2 / df),
        constant=lambda df, centre, scale: -_special.betaln(0.5, 0.5 * df) - np.log(scale * np.sqrt(df)),
        lower=Tail(
            lambda x, df, centre, scale: np.log(_special.stdtr(df, (x - centre) / scale)),
            lambda log_p, df, centre, scale: centre + scale * _special.stdtrit(df, np.exp(log_p)),
        ),
        upper=Tail(
            lambda x, df, centre, scale: np.log(_special.stdtr(df, (centre - x) / scale)),
            lambda log_p, df, centre, scale: centre - scale * _special.stdtrit(df, np.exp(log_p)),
        ),
    ),
    "cauchy": Distribution(
        "centre, scale",
        "scale > 0",
        valid=lambda centre, scale: scale > 0,
        support=lambda *_: (-math.inf, math.inf),
        kernel=lambda x, centre, scale: -np.log1p(((x - centre) / scale) ** 2),
        constant=lambda centre, scale: -np.log(math.pi * scale),
        lower=Tail(
            lambda x, centre, scale: np.log(np.arctan2(scale, centre - x) / math.pi),
            lambda log_p, centre, scale: centre - scale / np.tan(math.pi * np.exp(log_p)),
        ),
        upper=Tail(
            lambda x, centre, scale: np.log(np.arctan2(scale, x - centre) / math.pi),
            lambda log_p, centre, scale: centre + scale / np.tan(math.pi * np.exp(log_p)),
        ),
    ),
}

# The arguments of each density of an `observe` line. For negbin the variance is mean + mean^2 / k. For
# betabinomial the chance of success is beta(p * k, (1 - p) * k).
DENSITIES = {
    "poisson": ("mean",),
    "negbin": ("mean", "k"),
    "binomial": ("n", "p"),
    "betabinomial": ("n", "p", "k"),
    "normal": ("mean", "sd"),
    "lognormal": ("meanlog", "sdlog"),
    "multinomial": ("weight",),
    "dirichletmultinomial": ("weight", "k"),
}


def is_valid(distribution: str, args: Sequence[Any]) -> Any:
    """Return whether the values of a `Prior.args` are allowed, element by element."""
    known = DISTRIBUTIONS[distribution]
    low, high = args[known.arity :] or (-np.inf, np.inf)
    return known.valid(*args[: known.arity]) & (low < high)


class Frozen:
    """A distribution at the values of a `Prior.args`, which may end in the bounds of a truncation.

    Arguments broadcast, and the methods have scipy's names. Where no chance lies between the bounds,
    `constant` is not finite.
    """

    @np.errstate(all="ignore")
    def __init__(self, distribution: str, args: Sequence[Any]) -> None:
        known = DISTRIBUTIONS[distribution]
        self.distribution = distribution
        self.parameters = args[: known.arity]
        self.low, self.high = known.support(*self.parameters)
        self.constant = known.constant(*self.parameters)
        # Chances are measured in the tail that holds the range, since those in the other would round to 1.
        self._in_upper_tail: NDArray[np.bool_] | np.bool_ = np.False_
        self._log_outside: Floats | float = -math.inf  # of the part of that tail beyond the range
        self.log_mass: Floats | float = 0.0  # of the range, before the truncation
        if len(args) > known.arity:
            self._truncate(*args[known.arity :])

    def _truncate(self, low: Floats, high: Floats) -> None:
        self.low = np.maximum(self.low, low)
        self.high = np.minimum(self.high, high)
        self._in_upper_tail = self._log_tail(self.low) > math.log(0.5)
        at_low = self._log_tail(self.low)
        at_high = self._log_tail(self.high)
        self._log_outside = np.minimum(at_low, at_high)
        log_inside = np.maximum(at_low, at_high) + np.log(-np.expm1(-np.abs(at_low - at_high)))
        self.log_mass = np.where(self.low < self.high, log_inside, np.nan)
        self.constant = self.constant - self.log_mass

    def _in_own_tail(self, formula: Callable[[Tail], Formula], x: Floats) -> Floats:
        """Apply a formula of the lower tail to x, or that of the upper one where the range lies in it."""
        known = DISTRIBUTIONS[self.distribution]
        lower = formula(known.lower)(x, *self.parameters)
        if not self._in_upper_tail.any():
            return lower
        return np.where(self._in_upper_tail, formula(known.upper)(x, *self.parameters), lower)

    def _log_tail(self, x: Floats) -> Floats:
        return self._in_own_tail(lambda tail: tail.log_chance, x)

    def logpdf(self, x: Floats) -> Floats:
        """Return the log density of values that lie between `low` and `high`."""
        return DISTRIBUTIONS[self.distribution].kernel(x, *self.parameters) + self.constant

    @np.errstate(all="ignore")
    def cdf(self, x: Floats) -> Floats:
        """Return the chance of a value up to x."""
        log_tail = self._log_tail(np.clip(x, self.low, self.high))
        share = np.exp(log_tail - self.log_mass) - np.exp(self._log_outside - self.log_mass)
        return np.where(self._in_upper_tail, 1 - share, share)

    @np.errstate(all="ignore")
    def ppf(self, share: Floats | float) -> Floats:
        """Return the quantile: the value below which this share of the distribution lies."""
        share = np.where(self._in_upper_tail, 1 - share, share)
        log_tail = np.logaddexp(self._log_outside, np.log(share) + self.log_mass)
        quantile: Floats = np.clip(self._in_own_tail(lambda tail: tail.value, log_tail), self.low, self.high)
        return quantile


freeze = Frozen

"""The observation families: the densities of `observe` lines and of the losses for counts, in NumPy.

templates/density.h has the same for compiled code. Arguments broadcast. Where they are not valid, a log
density is -inf and a draw is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.distributions import LOG_ROOT_TWO_PI, Frozen

MOST_TERMS = 1000  # a range of counts up to this wide is summed term by term
_ROUNDING = 1e-6  # a mean or a chance that strays no further past its bound is at the bound
_LARGEST_K = 1e15  # from here on there is no overdispersion to speak of
_MANY_RANGES = 8
_CANCELLING = 1e-4  # a difference that is a smaller share of its two chances has lost too many digits
_TINY = 1e-300  # about the least number that a double holds in full
_STEP = 1e-4  # of a central difference on a link's scale, whose error is then about 1e-9


class Link(NamedTuple):
    """A scale on which the log density is nearly quadratic in an argument, as in a GLM."""

    forward: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of `forward`, and 0 at the ends of the argument's range


IDENTITY = Link(lambda x: x, lambda x: x, np.ones_like)
LOG = Link(lambda x: np.log(np.maximum(x, _TINY)), np.exp, lambda x: (x > _TINY) / np.maximum(x, _TINY))
LOGIT = Link(
    lambda p: special.logit(np.clip(p, _TINY, 1 - 1e-15)), special.expit, lambda p: LOG.slope(p * (1 - p))
)


def _mean(mean: Floats) -> Floats:
    return np.where(mean >= -_ROUNDING, np.maximum(mean, 0), np.nan)


def _chance(p: Floats) -> Floats:
    return np.where((p >= -_ROUNDING) & (p <= 1 + _ROUNDING), np.clip(p, 0, 1), np.nan)


def _positive(x: Floats, most: float = math.inf) -> Floats:
    return np.where(x > 0, np.minimum(x, most), np.nan)


def _log_rising(a: Floats, count: Floats) -> Floats:
    """Return lgamma(a + count) - lgamma(a), by Stirling's series where the two would cancel."""
    rising = special.gammaln(a + count) - special.gammaln(a)
    if np.any(a > 1e5):
        series = (a + count - 0.5) * np.log1p(count / a) + count * (np.log(a) - 1)
        rising = np.where(a > 1e5, series - count / (12 * a * (a + count)), rising)
    return np.where(count == 0, 0 * a, rising)


def _log_ways(y: Floats, n: Floats) -> Floats:
    """Return log(n choose y), less the log of y factorial.

    A deterministic n is no whole number, and part of a trial can still succeed. So the number of ways falls
    smoothly to 0 at n = y - 1, and 0.6 trials give one success with a chance of 0.6 p.
    """
    room = n + (1 - y)
    return np.where(room > _ROUNDING * (y > 1), _log_rising(room, y), -np.inf)


class Family:
    """A family of densities. The formulas of subclasses take arguments that `checked` has passed."""

    counts = True
    least = 0.0  # of the support
    links: tuple[Link, ...]
    noise: int | None = None  # the argument that sets the dispersion
    tails_take_arrays = False  # whether `tails` takes a value for each cell
    widest_sum = 30  # a wider range of counts is found sooner from the tails than term by term

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        """Return the arguments, with NaN for each that is not valid."""
        raise NotImplementedError

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        """Return the log density of y, less `constant`."""
        raise NotImplementedError

    def tails(self, y: Floats, *args: Floats) -> tuple[Floats, Floats]:
        """Return the chance of a count of at most y, and that of a larger one."""
        raise NotImplementedError

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        """Return roughly the Fisher information in each argument, on the scale of its link."""
        raise NotImplementedError

    def sample(self, rng: Generator, *args: Floats) -> Floats | Ints:
        """Return a random value for each set of valid arguments."""
        raise NotImplementedError

    def mean(self, *args: Floats) -> Floats:
        """Return the mean, or for a lognormal the median."""
        return args[0]

    def mean_change(self, args: Sequence[Floats], changes: Sequence[Floats]) -> Floats:
        """Return how `mean` changes when the arguments change by a little."""
        return changes[0]

    def variance(self, *args: Floats) -> Floats:
        """Return the variance of a value."""
        raise NotImplementedError

    def pearson_residuals(self, y: Floats, *args: Floats) -> tuple[Floats, Floats]:
        """Return how many sds the mean lies above y, and the derivative of that with respect to the mean."""
        variance = self.variance(*args)
        slope = np.where(variance > 0, variance**-0.5, 0)
        return (self.mean(*args) - y) * slope, slope

    def constant(self, y: Floats) -> Floats:
        """Return the part of the log density that depends on the value alone."""
        return -special.gammaln(y + 1)

    @np.errstate(all="ignore")
    def log_density(self, y: Floats, *args: Floats) -> Floats:
        """Return the log density of y."""
        density = self.kernel(y, *self.checked(*args)) + self.constant(y)
        return np.where(density < np.inf, density, -np.inf)

    @np.errstate(all="ignore")
    def log_range(self, low: float, high: float, *args: Floats) -> Floats:
        """Return the log of the chance of a count from `low` to `high`, both included."""
        if high - low < self.widest_sum:
            return self._log_sum(np.arange(low, high + 1), args)
        args = tuple(np.broadcast_arrays(*self.checked(*args)))
        before, from_low = self.tails(np.asarray(low - 1), *args) if low > 0 else (0.0, 1.0)
        to_high, after = self.tails(np.asarray(high), *args) if high < math.inf else (1.0, 0.0)
        chance = np.where(before > 0.5, from_low - after, to_high - before) + 0 * sum(args)
        logs = np.where(chance > 0, np.log(chance), -np.inf)
        # Far in a tail that chance underflows, and the counts nearest the mean hold nearly all of it.
        lost = chance < _TINY
        if lost.any():
            far = [arg[lost] for arg in args]
            terms = min(high + 1 - low, MOST_TERMS)
            first = np.where(self.mean(*far) > high, high + 1 - terms, low)
            logs[lost] = self._log_sum(first[:, None] + np.arange(terms), far)
        return logs

    def _log_sum(self, counts: Floats, args: Sequence[Floats]) -> Floats:
        terms = self.log_density(counts, *(np.asarray(arg)[..., None] for arg in args))
        return np.asarray(np.logaddexp.reduce(terms, axis=-1))

    def log_cells(self, low: Floats, high: Floats, args: Sequence[Floats]) -> Floats:
        """Return the log likelihood of each cell of data, which is a value or a range such as `<5`.

        The arguments are (..., cell), and a cell is a value where `low` equals `high`.
        """
        logs = self.log_density(low, *args)
        censored = np.flatnonzero(low < high)
        if self.tails_take_arrays and len(censored) > _MANY_RANGES:
            censored = self._fill_plain_ranges(logs, low, high, args)
        for bounds in set(zip(low[censored].tolist(), high[censored].tolist(), strict=True)):
            alike = np.flatnonzero((low == bounds[0]) & (high == bounds[1]))
            logs[..., alike] = self.log_range(*bounds, *(arg[..., alike] for arg in args))
        return logs

    @np.errstate(all="ignore")
    def _fill_plain_ranges(self, logs: Floats, low: Floats, high: Floats, args: Sequence[Floats]) -> Ints:
        """Work out all finite ranges at once, as a nowcast has many. Return the cells that need more care."""
        finite = np.flatnonzero((low < high) & np.isfinite(high))
        own = self.checked(*(arg[..., finite] for arg in args))
        before = np.where(low[finite] > 0, self.at_most(low[finite] - 1, *own), 0)
        chance = self.at_most(high[finite], *own) - before
        logs[..., finite] = np.log(chance)
        is_sure = np.all((chance > _CANCELLING * before + _TINY).reshape(-1, len(finite) or 1), axis=0)
        return np.setdiff1d(np.flatnonzero(low < high), finite[is_sure[: len(finite)]])

    def at_most(self, y: Floats, *args: Floats) -> Floats:
        """Return the chance of at most y."""
        return self.tails(y, *args)[0]

    def scores(self, low: Floats, high: Floats, args: Sequence[Floats]) -> list[Floats]:
        """Return the derivative of `log_cells` with respect to each argument, on the scale of its link.

        Central differences serve ranges as well as they do values.
        """
        shifted = [np.repeat(arg[None], 2 * len(args), axis=0) for arg in args]
        steps = [_STEP * args[1] if link is IDENTITY else _STEP for link in self.links]
        for at, (link, arg, step) in enumerate(zip(self.links, args, steps, strict=True)):
            shifted[at][2 * at] = link.back(link.forward(arg) + step)
            shifted[at][2 * at + 1] = link.back(link.forward(arg) - step)
        logs = self.log_cells(low, high, shifted)
        return [(logs[2 * at] - logs[2 * at + 1]) / (2 * step) for at, step in enumerate(steps)]

    @np.errstate(all="ignore")
    def draw(self, rng: Generator, *args: Floats) -> Floats:
        """Return a random value for each set of arguments, or NaN where they are not valid."""
        checked = np.broadcast_arrays(*self.checked(*args))
        valid = np.isfinite(sum(checked))
        if valid.all():
            return np.asarray(self.sample(rng, *checked), dtype=float)
        return np.where(valid, self.sample(rng, *(np.where(valid, x, 0.5) for x in checked)), np.nan)


def _poisson_draws(rng: Generator, mean: Floats) -> Floats:
    """Return Poisson counts. NumPy refuses a huge mean, where the noise is lost in rounding anyway."""
    return np.where(mean < 1e15, rng.poisson(np.minimum(mean, 1e15)), np.round(mean))


def _trials(n: Floats) -> Ints:
    return np.round(np.minimum(n, 1e18)).astype(np.int64)


class Poisson(Family):
    tails_take_arrays = True
    links = (LOG,)

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        return (_mean(args[0]),)

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        (mean,) = args
        return special.xlogy(y, mean) - mean

    def tails(self, y: Floats, *args: Floats) -> tuple[Floats, Floats]:
        return special.pdtr(y, *args), special.pdtrc(y, *args)

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        return (np.maximum(args[0], 0.5 * y),)

    def variance(self, *args: Floats) -> Floats:
        return args[0]

    def sample(self, rng: Generator, *args: Floats) -> Floats:
        return _poisson_draws(rng, *args)


class NegativeBinomial(Family):
    tails_take_arrays = True
    links = (LOG, LOG)
    noise = 1

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        return _mean(args[0]), _positive(args[1], _LARGEST_K)

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        mean, k = args
        return _log_rising(k, y) + special.xlogy(y, mean / k) - (y + k) * np.log1p(mean / k)

    def at_most(self, y: Floats, *args: Floats) -> Floats:
        """This form is several times quicker than that of `tails`, but loses digits where k is huge."""
        mean, k = args
        if np.any(k > 1e4 * mean):
            return super().at_most(y, mean, k)
        return np.asarray(special.betainc(k, y + 1, k / (mean + k)))

    def tails(self, y: Floats, *args: Floats) -> tuple[Floats, Floats]:
        mean, k = args
        chance = mean / (mean + k)
        return np.asarray(special.betaincc(y + 1, k, chance)), np.asarray(special.betainc(y + 1, k, chance))

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        size = np.maximum(args[0], 0.5 * y)
        k = args[1]
        share = size / (size + k)  # of the variance that is overdispersion
        return k * share, 0.5 * share**2

    def variance(self, *args: Floats) -> Floats:
        mean, k = args
        return mean + mean**2 / k

    def sample(self, rng: Generator, *args: Floats) -> Floats:
        mean, k = args
        return _poisson_draws(rng, rng.standard_gamma(k) * (mean / k))


class Binomial(Family):
    links: tuple[Link, ...] = (LOG, LOGIT)

    def mean(self, *args: Floats) -> Floats:
        return args[0] * args[1]

    def mean_change(self, args: Sequence[Floats], changes: Sequence[Floats]) -> Floats:
        return changes[0] * args[1] + args[0] * changes[1]

    def variance(self, *args: Floats) -> Floats:
        n, p = args
        return n * p * (1 - p)

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        return _mean(args[0]), _chance(args[1])

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        n, p = args
        return _log_ways(y, n) + special.xlogy(y, p) + special.xlog1py(np.maximum(n - y, 0), -p)

    def tails(self, y: Floats, *args: Floats) -> tuple[Floats, Floats]:
        n, p = args
        rest = np.maximum(n - y, _TINY)
        return np.asarray(special.betaincc(y + 1, rest, p)), np.asarray(special.betainc(y + 1, rest, p))

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        n, p = args
        size = np.maximum(n * p * (1 - p), 0.5 * y * (1 - y / np.maximum(n, 1)))
        return size / np.maximum(1 - p, 1e-3) ** 2, size

    def sample(self, rng: Generator, *args: Floats) -> Ints:
        n, p = args
        return rng.binomial(_trials(n), p)


class BetaBinomial(Binomial):
    links = (LOG, LOGIT, LOG)
    noise = 2

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        return _mean(args[0]), _chance(args[1]), _positive(args[2], _LARGEST_K)

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        n, p, k = args
        failures = np.maximum(n - y, 0)
        mixed = _log_rising(p * k, y) + _log_rising((1 - p) * k, failures) - _log_rising(k, y + failures)
        return _log_ways(y, n) + mixed

    widest_sum = MOST_TERMS  # its tails are sums too

    def tails(self, y: Floats, *args: Floats) -> tuple[Floats, Floats]:
        most = np.max(args[0], where=np.isfinite(args[0]), initial=float(y))
        values = np.arange(most + 1)
        chances = np.exp(self.log_density(values, *(np.asarray(x)[..., None] for x in args)))
        return chances[..., values <= y].sum(axis=-1), chances[..., values > y].sum(axis=-1)

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        n, p, k = args
        inflation = (n + k) / (1 + k)
        in_n, in_p = super().information(y, n, p)
        return in_n / inflation, in_p / inflation, 0.5 * (n / (n + k)) ** 2

    def variance(self, *args: Floats) -> Floats:
        n, p, k = args
        return n * p * (1 - p) * (n + k) / (1 + k)

    def sample(self, rng: Generator, *args: Floats) -> Ints:
        n, p, k = args
        return rng.binomial(_trials(n), rng.beta(np.maximum(p * k, _TINY), np.maximum((1 - p) * k, _TINY)))


def _log_total_ways(y: Floats, n: Floats) -> Floats:
    """Return a cell's part of log(n!) - n log(n + 1) + n, in proportion to its count."""
    return y / np.maximum(n, 1) * (special.gammaln(n + 1) - n * np.log1p(n) + n)


class Multinomial(Binomial):
    """One category of a multinomial sample, with the sample's total and its own share as arguments.

    The log densities of a sample's cells add up to the sample's. They are divided so that each is nearly
    that of a Poisson count, whose slope and curvature then serve. multinomial.py draws whole samples.
    """

    links: tuple[Link, ...] = (LOG, LOG)

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        return _mean(args[0]), _mean(args[1])

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        n, p = args
        return special.xlogy(y, p * (n + 1)) - n * p + _log_total_ways(y, n)

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        size = np.maximum(args[0] * args[1], 0.5 * y)
        return size, size


class DirichletMultinomial(BetaBinomial):
    """As `Multinomial`, with the shares drawn from a Dirichlet distribution of concentration k."""

    links = (LOG, LOG, LOG)

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        return _mean(args[0]), _mean(args[1]), _positive(args[2], _LARGEST_K)

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        n, p, k = args
        balanced = (n * p - y) * np.log1p(k / (n + 1))  # adds up to 0 over the sample
        of_sample = n * np.log1p(n) - n - _log_rising(k, n)
        return _log_rising(p * k, y) + p * of_sample + balanced + _log_total_ways(y, n)

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        n, p, k = args
        size = np.maximum(n * p, 0.5 * y) * (1 + k) / (n + k)
        return size, size, 0.5 * (1 - p) * (n / (n + k)) ** 2


class Normal(Family):
    counts = False
    links = (IDENTITY, LOG)
    noise = 1
    least = -math.inf

    def checked(self, *args: Floats) -> tuple[Floats, ...]:
        return args[0], _positive(args[1])

    def constant(self, y: Floats) -> Floats:
        return np.full(np.shape(y), -LOG_ROOT_TWO_PI)

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        mean, sd = args
        return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd)

    @np.errstate(all="ignore")
    def log_range(self, low: float, high: float, *args: Floats) -> Floats:
        logs = Frozen("normal", [*self.checked(*args), low, high]).log_mass
        return np.where(logs <= 0, logs, -np.inf)

    def variance(self, *args: Floats) -> Floats:
        return args[1] ** 2

    def information(self, y: Floats, *args: Floats) -> tuple[Floats, ...]:
        return 1 / args[1] ** 2, np.full(np.shape(args[1]), 2.0)

    def sample(self, rng: Generator, *args: Floats) -> Floats:
        mean, sd = args
        return rng.normal(mean, sd)


class LogNormal(Normal):
    least = 0.0

    def mean(self, *args: Floats) -> Floats:
        return np.exp(args[0])

    def constant(self, y: Floats) -> Floats:
        return -LOG_ROOT_TWO_PI - np.log(y)

    def kernel(self, y: Floats, *args: Floats) -> Floats:
        return super().kernel(np.log(y), *args)

    @np.errstate(all="ignore")
    def log_range(self, low: float, high: float, *args: Floats) -> Floats:
        return super().log_range(np.log(max(low, 0)), np.log(high), *args)

    def mean_change(self, args: Sequence[Floats], changes: Sequence[Floats]) -> Floats:
        return np.exp(args[0]) * changes[0]

    def pearson_residuals(self, y: Floats, *args: Floats) -> tuple[Floats, Floats]:
        meanlog, sdlog = args
        return (meanlog - np.log(y)) / sdlog, np.exp(-meanlog) / sdlog

    def sample(self, rng: Generator, *args: Floats) -> Floats:
        meanlog, sdlog = args
        return rng.lognormal(meanlog, sdlog)


FAMILIES: dict[str, Family] = {
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "binomial": Binomial(),
    "betabinomial": BetaBinomial(),
    "normal": Normal(),
    "lognormal": LogNormal(),
    "multinomial": Multinomial(),
    "dirichletmultinomial": DirichletMultinomial(),
}

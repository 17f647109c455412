"""The measures of misfit. Each is the negative log likelihood of some family of observations.

The three kinds of least squares are normal families whose variance is unknown, and `negbin` has an unknown
dispersion. Those are set to their likeliest values for each run's predictions, so that a search moves only
the model's own unknowns.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...dsl.ir.arrays import Floats
from ...grammar.errors import DataError, ModelError, listing, suggest
from ..density.binding import Binding
from ..density.families import FAMILIES, Family
from ..observations.observed import Observed
from .results import LEVEL, Estimate

DISPERSION_BOUNDS = 1e-3, 1e8
_RESOLUTION = 1e-4  # a miss of this share of a value is within the solver's error during a search
_NEGLIGIBLE = 1e-30  # this share of one case stands for a mean of 0, whose log is infinite


class Loss:
    """A loss that is bound to some data. Its methods take predictions, as `predictors` defines them.

    It depends on the predictions' `terms`, and is nearly quadratic in those on the scale of `linked`.
    """

    name: str
    title: str
    needs_positive = True
    knows_noise = True  # whether it says how large the noise is, or the residuals must

    def __init__(self, observed: Sequence[Observed]) -> None:
        self.observed = observed
        self.sizes = [len(series.values) for series in observed]
        stops = np.cumsum(self.sizes).tolist()
        self.parts = list(map(slice, [0, *stops], stops))  # where each series lies among the observations
        self.values = np.concatenate([series.values for series in observed])
        self.low = np.concatenate([one.values if one.low is None else one.low for one in observed])
        self.high = np.concatenate([one.values if one.high is None else one.high for one in observed])
        self.censored = self.low < self.high
        self.are_counts = np.zeros(len(self.values), dtype=bool)
        self.means = self.terms = slice(0, len(self.values))

    def nearest(self, means: Floats) -> Floats:
        """Return the observations. A censored one is the point of its range that is nearest to the model."""
        return means.clip(self.low, self.high) if self.censored.any() else self.values

    def in_range(self, means: Floats) -> np.ndarray | np.bool_:
        """Return which means lie within the range of a censored observation."""
        return (self.low < means) & (means < self.high) if self.censored.any() else np.False_

    def stabilised(self, means: Floats) -> Floats:
        """Return means or observations on a scale on which their noise has roughly one size."""
        raise NotImplementedError

    def misses(self, predictions: Floats) -> Floats:
        """Return how far each mean is from its observation, on the scale of `stabilised`."""
        means = predictions[..., self.means]
        return self.stabilised(means) - self.stabilised(self.nearest(means))

    @property
    def resolution(self) -> float:
        """The sum of squared misses below which a search cannot tell curves apart."""
        misses = self.misses(self.values * (1 + _RESOLUTION))[~self.censored]
        return float(misses @ misses) or _NEGLIGIBLE

    @property
    def variation(self) -> float:
        """The sum of squared misses of a model that gives each series its own average throughout."""
        misses = self.misses(np.repeat([self.values[part].mean() for part in self.parts], self.sizes))
        return float(misses @ misses)

    def costs(self, predictions: Floats) -> Floats:
        """Return the negative log likelihood of each run, up to a constant. A failure is not finite."""
        raise NotImplementedError

    def linked(self, predictions: Floats) -> tuple[Floats, Floats]:
        """Return the terms on the scale of their links, and the slope of each link."""
        raise NotImplementedError

    def working(self, predictions: Floats) -> tuple[Floats, Floats]:
        """Return the working residuals of Fisher scoring, and the root of each linked term's information.

        The product of the two is the derivative of the cost with respect to the linked term.
        """
        raise NotImplementedError

    def pearson(self, predictions: Floats) -> tuple[Floats, Floats]:
        """Return each observation's residual in units of its sd, and that one's slope in the mean."""
        raise NotImplementedError

    def at(self, predictions: Floats) -> Loss:
        """Return the loss with any unknown variance held at its estimate for one run's predictions."""
        return self

    def value(self, predictions: Floats) -> float:
        """Return the figure that is reported as `fit.loss`."""
        return float(self.costs(predictions))

    def dispersion(self, predictions: Floats) -> Estimate | None:
        """Return the estimate of the loss's own dispersion, if it has one."""
        return None


class Squares(Loss):
    """Least squares. A censored value is missed by the distance to its range."""

    name = "squares"
    title = "sum of squares"
    needs_positive = knows_noise = False
    weights: Floats | float = 1.0
    variance: float | None = None  # if it is held

    def __init__(self, observed: Sequence[Observed]) -> None:
        super().__init__(observed)
        self._weigh()
        self._least_squares = self.resolution

    def _weigh(self) -> None:
        """Set what `stabilised` needs to know of the data."""

    def stabilised(self, means: Floats) -> Floats:
        return means * self.weights

    def _slopes(self, means: Floats) -> Floats:
        return np.broadcast_to(self.weights, means.shape)

    def _variances(self, misses: Floats) -> Floats:
        if self.variance is not None:
            return np.full(misses.shape[:-1], self.variance)
        return np.asarray((np.sum(misses**2, axis=-1) + self._least_squares) / misses.shape[-1])

    def costs(self, predictions: Floats) -> Floats:
        misses = self.misses(predictions)
        if self.variance is None:
            return np.asarray(0.5 * misses.shape[-1] * np.log(self._variances(misses)))
        return np.asarray(0.5 * np.sum(misses**2, axis=-1) / self.variance)

    def linked(self, predictions: Floats) -> tuple[Floats, Floats]:
        means = predictions[..., self.means]
        return self.stabilised(means), self._slopes(means)

    def working(self, predictions: Floats) -> tuple[Floats, Floats]:
        misses = self.misses(predictions)
        precision = self._variances(misses)[..., None] ** -0.5
        return misses * precision, precision * ~self.in_range(predictions[..., self.means])

    def pearson(self, predictions: Floats) -> tuple[Floats, Floats]:
        residuals, roots = self.working(predictions)
        return residuals, roots * self.linked(predictions)[1]

    def at(self, predictions: Floats) -> Loss:
        held = copy.copy(self)
        held.variance = float(self._variances(self.misses(predictions)))
        return held

    def value(self, predictions: Floats) -> float:
        return float(np.sum(self.misses(predictions) ** 2))


class Relative(Squares):
    """Least squares in which each series is measured against its own size."""

    name = "relative"
    title = "relative L2 error"

    def _weigh(self) -> None:
        for series in self.observed:
            if not series.values.any():
                raise DataError(f"{series.column} is 0 throughout, so an error relative to it has no meaning")
        self.weights = 1 / np.repeat([np.linalg.norm(series.values) for series in self.observed], self.sizes)

    def value(self, predictions: Floats) -> float:
        return float(np.sqrt(super().value(predictions)))


def _one_case(values: Floats) -> float:
    """Return 1, or for data in shares, the smallest share that was seen."""
    return float(values[values > 0].min(initial=1.0))


class Logs(Squares):
    """Least squares of logs. If a series has zeros, one case is added to it and to the model."""

    name = "log"
    title = "sum of squares of logs"
    needs_positive = True

    def _weigh(self) -> None:
        shifts = [_one_case(one.values) * (_NEGLIGIBLE if one.values.all() else 1) for one in self.observed]
        self.shift = np.repeat(shifts, self.sizes)

    def stabilised(self, means: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(means, 0) + self.shift))

    def _slopes(self, means: Floats) -> Floats:
        return np.asarray((means > 0) / (np.maximum(means, 0) + self.shift))


class _Block(NamedTuple):
    """Observations of one family, with the arguments of their densities for some runs."""

    family: Family
    cells: slice
    args: Sequence[Floats]  # each as (..., cell)
    predicted: int  # how many of the first arguments are among the predictions' terms


class FamilyLoss(Loss):
    """The negative log likelihood of observation families, whose arguments `_blocks` reads."""

    def __init__(self, observed: Sequence[Observed]) -> None:
        super().__init__(observed)
        roots = np.sqrt(np.abs(self.values))
        self._weights = 1 / np.repeat([np.linalg.norm(roots[part]) or 1 for part in self.parts], self.sizes)

    def _blocks(self, predictions: Floats) -> list[_Block]:
        raise NotImplementedError

    def stabilised(self, means: Floats) -> Floats:
        return np.asarray(np.copysign(np.sqrt(np.abs(means)), means) * self._weights)

    def costs(self, predictions: Floats) -> Floats:
        costs = np.zeros(predictions.shape[:-1])
        for family, cells, args, _ in self._blocks(predictions):
            costs -= family.log_cells(self.low[cells], self.high[cells], args).sum(axis=-1)
        return costs

    def linked(self, predictions: Floats) -> tuple[Floats, Floats]:
        blocks = self._blocks(predictions)
        terms = [
            term for one in blocks for term in zip(one.family.links, one.args[: one.predicted], strict=False)
        ]
        slopes = np.concatenate([link.slope(arg) for link, arg in terms], axis=-1)
        return np.concatenate([link.forward(arg) for link, arg in terms], axis=-1), slopes

    def working(self, predictions: Floats) -> tuple[Floats, Floats]:
        residuals = []
        roots = []
        for family, cells, args, predicted in self._blocks(predictions):
            scores = family.scores(self.low[cells], self.high[cells], args)
            information = family.information(self.values[cells], *family.checked(*args))
            for score, usual in zip(scores[:predicted], information, strict=False):
                # A range says nothing about a mean that lies well inside it.
                roots.append(np.sqrt(np.where(self.censored[cells], np.minimum(usual, score**2), usual)))
                residuals.append(np.where(roots[-1] > 0, -score / roots[-1], 0))
        return np.concatenate(residuals, axis=-1), np.concatenate(roots, axis=-1)

    def pearson(self, predictions: Floats) -> tuple[Floats, Floats]:
        means = predictions[..., self.means]
        nearest = self.nearest(means)
        residuals, slopes = np.empty((2, *means.shape))
        for family, cells, args, _ in self._blocks(predictions):
            pair = family.pearson_residuals(nearest[..., cells], *family.checked(*args))
            residuals[..., cells], slopes[..., cells] = pair
        return residuals, slopes * ~self.in_range(means)


class Poisson(FamilyLoss):
    """Each series is the mean of Poisson counts."""

    name = "poisson"
    title = "negative log likelihood (Poisson)"

    def __init__(self, observed: Sequence[Observed]) -> None:
        super().__init__(observed)
        self.are_counts[:] = True
        self.low = np.where(self.censored, np.ceil(self.low), self.low)
        self.high = np.where(self.censored, np.floor(self.high), self.high)
        self._floor = _NEGLIGIBLE * _one_case(self.values)

    def _blocks(self, predictions: Floats) -> list[_Block]:
        return [_Block(FAMILIES["poisson"], self.means, [np.maximum(predictions, self._floor)], 1)]

    def linked(self, predictions: Floats) -> tuple[Floats, Floats]:
        means = np.maximum(predictions, self._floor)
        return np.log(means), (predictions > self._floor) / means


class NegativeBinomial(Poisson):
    """Each series is the mean of counts whose variance is mean + mean² / k, with one k for all."""

    name = "negbin"
    title = "negative log likelihood (negative binomial)"

    def _log_likelihoods(self, means: Floats, log_k: Floats) -> Floats:
        """Return the log likelihood of means as (..., cell) under each log k, given as (try, ...)."""
        k = np.exp(log_k)[..., None]
        args = np.broadcast_arrays(means, k) if self.censored.any() else (means, k)
        return np.asarray(FAMILIES["negbin"].log_cells(self.low, self.high, args).sum(axis=-1))

    def _likeliest_k(self, means: Floats) -> Floats:
        """Return each run's likeliest k: the best on a grid in log k, refined by Newton's method."""
        bounds = np.log(DISPERSION_BOUNDS)
        axes = [1] * (means.ndim - 1)
        grid = np.linspace(bounds[0], bounds[1], 12)
        on_grid = self._log_likelihoods(means, grid.reshape(-1, *axes))
        log_k = grid[on_grid.argmax(axis=0)]
        for step in (1.0, 0.2, 0.03, 0.01):
            lower, middle, upper = self._log_likelihoods(
                means, log_k + step * np.arange(-1, 2).reshape(3, *axes)
            )
            newton = step * (upper - lower) / (2 * np.maximum(2 * middle - lower - upper, 1e-12))
            log_k = (log_k + np.nan_to_num(newton).clip(-1, 1)).clip(*bounds)
        like_poisson = on_grid[-1] > middle - 1e-4
        return np.where(like_poisson, DISPERSION_BOUNDS[1], np.exp(log_k))

    def _blocks(self, predictions: Floats) -> list[_Block]:
        means = np.maximum(predictions, self._floor)
        args = np.broadcast_arrays(means, self._likeliest_k(means)[..., None])
        return [_Block(FAMILIES["negbin"], self.means, args, 1)]

    def dispersion(self, predictions: Floats) -> Estimate:
        """Return k, with its error from the curvature in log k."""
        means = np.maximum(predictions, self._floor)
        k = float(self._likeliest_k(means))
        step = 0.05
        lower, middle, upper = self._log_likelihoods(means, np.log(k) + step * np.arange(-1, 2))
        information = (2 * middle - lower - upper) / step**2
        if k >= DISPERSION_BOUNDS[1] or information < 1e-3:
            return Estimate("dispersion", k, np.inf, *DISPERSION_BOUNDS, DISPERSION_BOUNDS, "like Poisson")
        width = special.ndtri((1 + LEVEL) / 2) / information**0.5
        low, high = (k * np.exp([-width, width])).clip(*DISPERSION_BOUNDS).tolist()
        return Estimate("dispersion", k, float(k / information**0.5), low, high, DISPERSION_BOUNDS)


class ObserveLines(FamilyLoss):
    """The families and the arguments are those of the model's `observe` lines."""

    name = "likelihood"
    title = "negative log likelihood of the observe lines"

    def __init__(self, binding: Binding) -> None:
        super().__init__([Observed.of(series, series.take(slice(0))) for series in binding.series])
        self._groups = binding.groups
        self.terms = slice(binding.size, None)
        for group in binding.groups:
            self.are_counts[group.cells] = group.family.counts

    def _blocks(self, predictions: Floats) -> list[_Block]:
        blocks = []
        first = self.terms.start
        for group in self._groups:
            count = len(group.observation.args)
            args = np.split(predictions[..., first : first + count * len(group.low)], count, axis=-1)
            blocks.append(_Block(group.family, group.cells, args, count))
            first += count * len(group.low)
        return blocks


LOSSES: dict[str, type[Loss]] = {
    loss.name: loss for loss in (Squares, Relative, Logs, Poisson, NegativeBinomial)
}
FILTERING = "filtering"  # what a saved fit calls the likelihood that a particle filter estimates
TITLES = {name: loss.title for name, loss in LOSSES.items()} | {
    ObserveLines.name: ObserveLines.title,
    FILTERING: "negative log likelihood, by a particle filter",
}


def loss_named(name: str | None) -> type[Loss]:
    """Return the loss that a user asks for, which is least squares by default."""
    name = Squares.name if name is None else name
    if not isinstance(name, str) or name not in LOSSES:
        near = suggest(str(name), LOSSES)
        raise ModelError(f"unknown loss {name!r}", hint=f"{near} The losses are {listing(LOSSES)}".strip())
    return LOSSES[name]

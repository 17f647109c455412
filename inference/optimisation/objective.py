"""What a deterministic fit minimises: a loss of the model's predictions, plus a penalty on walks' steps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.dependencies import names_in
from ...dsl.lowering.walks import innovations, spread
from ...runtime.solvers.tolerances import RTOL
from ..density.optimiser import Information, QuadraticApproximation
from ..density.space import ParameterSpace
from ..density.transforms import Scaling
from .losses import Loss
from .predictors import Predictor

_STEP = 1e-4  # of a central difference, as a share of the coordinate: the root of the solver's error
_CELLS = 10_000_000  # of derivatives at a time
_FEW = 60  # with more unknowns than this, a gradient costs enough runs for steps to be screened first


class WalkPenalty(NamedTuple):
    """The negative log density of the walks' steps, which is quadratic in their levels."""

    rows: Floats  # (level, column): takes a point to independent standard normal numbers
    constant: float

    @staticmethod
    def of(space: ParameterSpace) -> WalkPenalty:
        """Return the penalty with each walk's sd, momentum and decay held at the setting's values."""
        setting = space.setting
        rows = [np.empty((0, space.size))]
        constant = 0.5 * (space.size - space.param_size) * math.log(2 * math.pi)
        for walk in space.walks:
            assert walk.walk
            evaluator = Constants(setting.model).evaluate(setting.overrides, names_in(walk.args))
            strata = walk.places[:: walk.steps] // walk.steps
            sd, momentum, decay = (value.ravel()[strata, None] for value in spread(walk.walk, evaluator))
            levels = np.eye(space.size)[walk.columns].reshape(len(strata), walk.steps, -1)
            rows.append(np.concatenate(innovations(levels, momentum, decay) / sd[:, None]))
            constant += walk.steps * float(np.log(np.abs(sd)).sum())
        return WalkPenalty(np.concatenate(rows), constant)

    def costs(self, points: Floats) -> Floats:
        """Return the penalty of each point."""
        return np.asarray(self.constant + 0.5 * np.sum((points @ self.rows.T) ** 2, axis=-1))


@dataclass(frozen=True)
class FitObjective:
    """The cost of points in the coordinates of `scaling`, with its gradient and its information."""

    predictor: Predictor
    loss: Loss
    scaling: Scaling
    penalty: WalkPenalty
    rtol: float = RTOL
    retry: bool = True  # whether runs that the stepper cannot finish are worth the time of an implicit method

    @staticmethod
    def of(predictor: Predictor, loss: Loss) -> FitObjective:
        """Return the objective at full accuracy, in coordinates that suit the model's own values."""
        return FitObjective(predictor, loss, Scaling(predictor.space), WalkPenalty.of(predictor.space))

    @property
    def screens(self) -> bool:
        """Whether the optimiser should try several steps by their cost alone."""
        return self.predictor.space.size > _FEW

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each coordinate."""
        return self.scaling.low, self.scaling.high

    def predictions(self, points: Floats) -> Floats:
        """Return the model's predictions at these points."""
        return self.predictor.predictions(self.scaling.values(points), self.rtol, self.retry)

    @np.errstate(all="ignore")
    def costs_of(self, points: Floats, predictions: Floats) -> Floats:
        """Return the costs of points whose predictions are known. A run that failed has an infinite cost."""
        costs = self.loss.costs(predictions) + self.penalty.costs(points)
        return np.where(np.isnan(costs), np.inf, costs)

    def costs(self, points: Floats, starts: Ints | None = None) -> Floats:
        """Return the cost of each point."""
        return self.costs_of(points, self.predictions(points))

    def linearised(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the predictions, and their Jacobian as (point, coordinate, term)."""
        if not self.predictor.exact:
            return self._central_differences(points)
        count, size = points.shape
        values = self.scaling.values(points).repeat(size, axis=0)
        directions = (self.scaling.derivatives(points)[:, None] * np.eye(size)).reshape(-1, size)
        predictions, changes = self.predictor.sensitivities(values, directions, self.rtol, self.retry)
        return predictions[::size], changes.reshape(count, size, -1)

    def _central_differences(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the predictions and their Jacobian, from a run on each side of each coordinate."""
        scaling = self.scaling
        count, size = points.shape
        has_units = scaling.logged | (np.arange(size) >= scaling.space.param_size)
        lengths = _STEP * np.where(has_units, 1, np.maximum(np.abs(points), 0.01))
        lengths = np.maximum(
            lengths, np.minimum(self.predictor.least_steps / scaling.derivatives(points), 0.1)
        )
        steps = lengths[:, None] * np.eye(size)
        centre = points[:, None]
        tried = np.concatenate([centre, centre + steps, centre - steps], axis=1).clip(*self.bounds)
        values = scaling.values(tried.reshape(-1, size))
        results = self.predictor.predictions(values, min(self.rtol, 1e-7), self.retry)
        results = results.reshape(count, 2 * size + 1, -1)

        # Where one side fails, the point itself stands in for it.
        failed = np.isnan(results).any(axis=2, keepdims=True)
        results = np.where(failed, results[:, :1], results)
        tried = np.where(failed, tried[:, :1], tried)
        up, down = slice(1, size + 1), slice(size + 1, None)
        widths = (tried[:, up] - tried[:, down]).sum(axis=2, keepdims=True)
        return results[:, 0], (results[:, up] - results[:, down]) / np.where(widths, widths, 1)

    def weighted(self, predictions: Floats, jacobians: Floats, roots: Floats) -> Floats:
        """Return the Jacobian of the linked terms times `roots`, followed by that of the walks' steps."""
        weights = roots * self.loss.linked(predictions)[1]
        weighted = np.where(weights[:, None] == 0, 0, jacobians[..., self.loss.terms] * weights[:, None])
        if not len(self.penalty.rows):
            return weighted
        rows = np.broadcast_to(self.penalty.rows.T, (len(weighted), *self.penalty.rows.T.shape))
        return np.concatenate([weighted, rows], axis=2)

    @np.errstate(all="ignore")
    def quadratic(self, points: Floats, starts: Ints | None = None) -> QuadraticApproximation:
        """Return the cost of each point, with its gradient and its Fisher information."""
        count, size = points.shape
        together = max(1, _CELLS // (size * (size + 4 * len(self.loss.values))))
        parts = [self._quadratic(points[first : first + together]) for first in range(0, count, together)]
        costs, gradients, information, misses = map(np.concatenate, zip(*parts, strict=True))
        return QuadraticApproximation(points, costs, gradients, Information(information), misses)

    def _quadratic(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        predictions, jacobians = self.linearised(points)
        residuals, roots = self.loss.working(predictions)
        residuals = np.hstack([residuals, points @ self.penalty.rows.T])
        weighted = self.weighted(predictions, jacobians, roots)
        costs = self.costs_of(points, predictions)
        return *normal_equations(costs, residuals, weighted), self.loss.misses(predictions)


def normal_equations(costs: Floats, residuals: Floats, jacobians: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the costs with Gauss and Newton's gradients and Hessians. Where any is not finite, all fail."""
    gradients = (jacobians @ residuals[..., None])[..., 0]
    hessians = jacobians @ jacobians.transpose(0, 2, 1)
    failed = ~np.isfinite(costs + gradients.sum(axis=1) + hessians.sum(axis=(1, 2)))
    gradients[failed] = hessians[failed] = 0
    return np.where(failed, np.inf, costs), gradients, hessians

"""Draws of a fit's free params that are about as likely as its estimates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.param_values import locate
from ...dsl.setting import Setting
from ...grammar.errors import ModelError, listing, warn
from ...runtime.ensemble.draws import unit_sample
from ...runtime.solvers.plan import Plans
from ..density.binding import Binding
from ..density.optimiser import Descent, Information, QuadraticApproximation
from ..density.problem import plans_at
from ..density.space import ParameterSpace
from ..density.transforms import Scaling
from ..density.unknowns import unknown_params, unknown_walks
from ..observations.dataset import Measurements
from ..observations.matching import starts, target
from .inheritance import params_taken
from .losses import FILTERING, ObserveLines, loss_named
from .objective import FitObjective, normal_equations
from .predictors import ObservationPredictor, SeriesPredictor
from .results import LEVEL, Estimate, Fitted

DRAWS = 256
_MOST_CORRECTED = 60  # unknowns; past that, correcting the draws would cost many times the fit
_NEAR_ENOUGH = 0.02  # the share of a typical draw's squared distance by which a corrected one may still miss


class _Correction(NamedTuple):
    """The optimiser's objective that brings each draw's weighted predictions to a target of its own."""

    fit: FitObjective
    roots: Floats  # the weight of each linked term, at the estimates
    targets: Floats
    screens: bool = False

    def _residuals(self, points: Floats, predictions: Floats, starts: Ints) -> Floats:
        terms = self.fit.loss.linked(predictions)[0] * self.roots
        return np.asarray(np.hstack([terms, points @ self.fit.penalty.rows.T]) - self.targets[starts])

    def costs(self, points: Floats, starts: Ints) -> Floats:
        return np.asarray(
            np.sum(self._residuals(points, self.fit.predictions(points), starts) ** 2, axis=1) / 2
        )

    def quadratic(self, points: Floats, starts: Ints) -> QuadraticApproximation:
        predictions, jacobians = self.fit.linearised(points)
        residuals = self._residuals(points, predictions, starts)
        weighted = self.fit.weighted(predictions, jacobians, self.roots)
        costs, gradients, hessians = normal_equations(np.sum(residuals**2, axis=1) / 2, residuals, weighted)
        return QuadraticApproximation(points, costs, gradients, Information(hessians), points[:, :0])


@np.errstate(all="ignore")
def _corrected(objective: FitObjective, centre: Floats, shifts: Floats) -> Floats:
    """Return the points whose curves are those that a linear model predicts for these shifts of the centre.

    A normal distribution is straight where the valley of good fits is curved, so a plain draw from it can
    miss the data by far more than it should.
    """
    predictions, jacobians = objective.linearised(centre[None])
    roots = objective.loss.working(predictions)[1]
    moves = shifts @ np.nan_to_num(objective.weighted(predictions, jacobians, roots)[0])
    at_centre = np.append(objective.loss.linked(predictions)[0] * roots, objective.penalty.rows @ centre)
    correction = _Correction(objective, roots, at_centre + moves)
    sizes = np.sum(moves**2, axis=1) / 2
    enough = _NEAR_ENOUGH * float(np.median(sizes)) + 1e-4  # with a floor for data that have no noise
    points = (centre + shifts).clip(*objective.bounds)
    misses = correction.costs(points, np.arange(len(points)))
    off = ~(misses <= enough)
    if off.any():
        begin = np.where((misses < 10 * sizes)[:, None], points, centre)[off]
        descent = Descent(
            correction._replace(targets=correction.targets[off]), begin, objective.bounds, enough
        )
        points[off] = descent.run(drop=lambda live: descent.best.costs[live] < enough).best.points
    return points


def _objective(plans: Plans, fit: Fitted, space: ParameterSpace, threads: int) -> FitObjective | None:
    """Rebuild the objective of a saved fit, unless it was stochastic or has not kept the columns it read."""
    model = space.setting.model
    if fit.settings.loss == FILTERING:
        return None
    if fit.settings.loss != ObserveLines.name:
        loss = loss_named(fit.settings.loss)(fit.observed)
        return FitObjective.of(SeriesPredictor(plans, space, threads, fit.observed), loss)
    if any(reading.kind == "column" for line in model.observations for reading in line.readings):
        return None
    series = []
    for one in fit.observed:
        label, name, position = target(model, one.series)
        start = starts(one)[: len(one.time)] if one.window else one.time
        low, high = (one.values if end is None else end for end in (one.low, one.high))
        series.append(Measurements(name, position, label, one.column, "level", start, one.time, low, high))
    binding = Binding(model, series)
    if binding.size < sum(map(len, series)):  # an observe line has gone since
        return None
    return FitObjective.of(ObservationPredictor(plans, space, threads, binding), ObserveLines(binding))


def _normal_shifts(covariance: Floats, scaling: Scaling, centre: Floats, count: int, seed: int) -> Floats:
    """Return shifts of the centre from a normal distribution, given the covariance of the values."""
    derivatives = scaling.derivatives(centre)
    covariance = covariance / np.outer(derivatives, derivatives)
    # What the data hardly limit, the bounds do.
    widths = np.diag(np.minimum(scaling.high - scaling.low, 20) ** 2 / 4)
    covariance = covariance - covariance @ np.linalg.solve(covariance + widths, covariance)
    variances, axes = np.linalg.eigh(covariance)
    normals = special.ndtri(unit_sample(count, len(centre), seed))[:, ::-1]
    return np.asarray(normals * np.sqrt(variances.clip(0)) @ axes.T)


def _is_understated(fit: Fitted, estimate: Estimate) -> bool:
    """Return whether a profile gave an interval more than twice as wide as the standard error would."""
    return bool(fit.profiles) and estimate.high - estimate.low > 4 * fit.reach * estimate.error


def draws_by_key(
    plans: Plans, fit: Fitted, count: int, seed: int, threads: int, quiet: Collection[str] = ()
) -> dict[str, Floats]:
    """Return draws of each free param and walk of a fit, as (draw, *dimensions).

    It warns of the params that the data do not determine, unless they are named in `quiet`.
    """
    plans = plans_at(plans, None, fit.until)
    taken = params_taken(plans.model, fit)
    setting = Setting.of(plans.model, fit.settings.scenario, taken)
    params = unknown_params(setting, fit.settings.free, [locate(plans.model, key) for key in taken.given])
    has_walks = fit.settings.loss == ObserveLines.name
    space = ParameterSpace(setting, params, unknown_walks(setting, fit.until) if has_walks else ())
    if sorted(space.labels) != sorted(fit.estimates) or np.isinf(fit.reach):
        raise ModelError("the fit gives no uncertainty for this model's params", hint="fit again")
    unknown = [
        name
        for name, estimate in fit.estimates.items()
        if np.isinf(estimate.error) or _is_understated(fit, estimate)
        if name not in quiet and name.partition("[")[0] not in quiet
    ]
    if unknown:
        message = f"the data do not determine {listing(unknown)}, so the band may be far too narrow"
        warn(message, code="identifiability")

    # The model may list its strata in another order than it did when it was fitted.
    order = [list(fit.estimates).index(label) for label in space.labels]
    covariance = fit.covariance[np.ix_(order, order)] * (fit.reach / special.ndtri((1 + LEVEL) / 2)) ** 2
    values = np.array([fit.estimates[label].value for label in space.labels])
    scaling = Scaling(space).around(values)
    centre = scaling.points(values)
    shifts = _normal_shifts(covariance, scaling, centre, count, seed)
    objective = _objective(plans, fit, space, threads) if space.size <= _MOST_CORRECTED else None
    if objective is None:
        return space.by_key(scaling.values(centre + shifts))
    return space.by_key(
        scaling.values(_corrected(replace(objective, scaling=scaling, retry=False), centre, shifts))
    )

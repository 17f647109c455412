"""The fit of a deterministic model, to a loss or to its `observe` lines, by descent from many starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import Diagnostic, RunError, listing
from ...runtime.ensemble.cluster import Cluster
from ..density.doubts import binomial_walls, surveys
from ..density.optimiser import Descent
from ..density.problem import InferenceProblem, refuse_impossible
from ..density.space import ParameterSpace
from ..observations.observed import Observed
from .losses import Logs, Loss, ObserveLines, loss_named
from .objective import FitObjective
from .predictors import ObservationPredictor, SeriesPredictor
from .profile import profiles, too_narrow
from .search import ROUGH, search
from .strategy import SEARCH_HINT, FitOptions, Outcome, Progress
from .uncertainty import curvature_at

_FIRST_STEP = 0.05  # of a profile, as a share of a param's range


def _refit(objective: FitObjective, rounds: int, starts: Floats, columns: Ints) -> tuple[Floats, Floats]:
    """Descend from each start with one column pinned, and return the points reached and their costs."""
    pinned = np.eye(starts.shape[1], dtype=bool)[columns]
    low, high = (np.where(pinned, starts, bound) for bound in objective.bounds)
    best = Descent(objective, starts, (low, high), 1e-5, damping=1e-4).run(rounds).best
    return best.points, best.costs


def _without_impossible(
    predictor: SeriesPredictor, loss: type[Loss], seed: int
) -> tuple[list[Observed], list[Diagnostic]]:
    """Leave out each count where the model is 0 whatever its params, since it would swamp all the others."""
    space = predictor.space
    values = np.vstack([space.defaults, space.sample(15, seed), space.sample_magnitudes(8, seed)])
    means = predictor.predictions(values, ROUGH, retry=False)
    never = (means == 0).any(axis=0) & ~(np.abs(means) > 0).any(axis=0)
    observed = []
    warnings = []
    for series, part in zip(predictor.observed, Loss(predictor.observed).parts, strict=True):
        impossible = never[part] & ((series.values if series.low is None else series.low) > 0)
        shifted = loss is Logs and not series.values.all()
        if impossible.any() and not impossible.all() and not shifted:
            first = impossible.argmax()
            message = (
                f"{series.series} is 0 at {space.setting.model.clock.show(series.time[first])} whatever the"
                f" free params, where {series.column} is {series.values[first]:g}, which the {loss.name} loss"
                " cannot take"
            )
            hint = f"left out: {impossible.sum()} of its values"
            warnings.append(Diagnostic(message, hint=hint, code="likelihood"))
            series = series.take(~impossible)
        observed.append(series)
    return observed, warnings


def fit_by_descent(
    problem: InferenceProblem,
    space: ParameterSpace,
    options: FitOptions,
    cluster: Cluster | None,
    progress: Progress,
) -> Outcome:
    """Return the best fit to the problem's `observe` lines if it binds any, or else to a loss."""
    dataset = problem.dataset
    observed: Sequence[Observed] = list(map(Observed.of, dataset.series, dataset.held))
    warnings: list[Diagnostic] = []
    if problem.binding.size:
        predictor = ObservationPredictor(problem.plans, space, problem.threads, problem.binding)
        objective = FitObjective.of(predictor, ObserveLines(problem.binding))
    else:
        loss = loss_named(options.loss)
        series = SeriesPredictor(problem.plans, space, problem.threads, observed)
        if loss.needs_positive:
            observed, warnings = _without_impossible(series, loss, problem.seed)
        objective = FitObjective.of(replace(series, observed=observed), loss(observed))

    optimum = search(objective, options.starts, problem.seed, cluster, progress)
    if optimum is None:
        if problem.binding.size:
            refuse_impossible(problem.likelihood(space.unknowns), space.sample(16, problem.seed))
        cause = objective.predictor.failure or "its values are not finite"
        hint = "check that it runs, and narrow the bounds of the free params"
        raise RunError(f"the model could not be run from any start: {cause}", hint=hint)

    objective, point, starts, votes, converged = optimum
    scaling = objective.scaling
    totals = {series.label for series in dataset.series if series.kind == "total"} - surveys(problem.binding)
    local = curvature_at(objective, point, [series.series in totals for series in objective.loss.observed])
    quick = replace(objective, retry=False)
    profiled = profiles(partial(_refit, quick, 200), scaling, local, _FIRST_STEP) if options.profile else {}
    if profiled and min(profile.curve[:, 1].min() for profile in profiled.values()) < -0.1:
        warnings.append(Diagnostic("a profile found a better fit", hint=SEARCH_HINT, code="convergence"))
    if not profiled and (narrow := too_narrow(partial(_refit, quick, 2), scaling, local)):
        message = f"the fit is lopsided in {listing(narrow)}, so intervals from its curvature are too narrow"
        hint = "ask for the profile likelihood (--profile)"
        warnings.append(Diagnostic(message, hint=hint, code="identifiability"))
    if not converged:
        message = "the search stopped before it had converged"
        warnings.append(Diagnostic(message, hint=SEARCH_HINT, code="convergence"))
    penalised = "The loss includes the density of the walk's steps, with its sd held at its value."
    predictions = objective.predictions(point[None])[0]
    if problem.binding.size:
        warnings += binomial_walls(problem, space, scaling.values(point))
    with np.errstate(all="ignore"):
        return Outcome(
            coordinates=scaling,
            curvature=local,
            profiles=profiled,
            loss_name=objective.loss.name,
            loss=objective.loss.value(predictions) + float(objective.penalty.costs(point)),
            observed=observed,
            curves=objective.predictor.curves(scaling.values(point)),
            starts=starts,
            votes=votes,
            derivatives="exact" if objective.predictor.exact else "differences",
            notes=[penalised] if space.walks else [],
            warnings=warnings,
            dispersion=objective.loss.dispersion(predictions),
        )

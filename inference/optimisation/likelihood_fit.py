"""The maximum likelihood fit of a model's `observe` lines. A `~` is only a range, as in any fit."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ...dsl.evaluation.stops import grid
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.dependencies import definitions, names_in
from ...dsl.setting import Setting
from ...grammar.errors import Diagnostic, ModelError, listing, warn
from ...runtime.ensemble.cluster import Cluster, connected
from ...runtime.ensemble.draws import unit_sample
from ...runtime.solvers.native import thread_count
from ...runtime.solvers.plan import Plans
from ..density.binding import Binding, bind, own_arguments
from ..density.problem import plans_at, refuse_impossible
from ..density.unknowns import free_walks
from ..observations.dataset import Measurements
from ..observations.matching import wanted_observations
from ..observations.observed import Observed
from ..observations.reading import read_data
from .fit import SEARCH_HINT, FitOptions, Outcome, Setup, fitted, require_enough, set_up
from .free import Free, split_item
from .inheritance import params_taken
from .likelihood_intervals import REACH, covariance_at, curvature_of, lopsided, profiles
from .objective import Ascent, Objective, ascend, walk_params
from .problem import Curves
from .results import Estimate, Fitted
from .search import Progress
from .uncertainty import estimates

LOSS = "likelihood"
_WAVES = 16, 32, 64  # by default, more starts are added until three agree on the best
_CANDIDATES = 16  # points tried for each start
_GROUP = 8  # starts that climb together
_ROUGH = 1e-3
_FINE = 1e-8


def _items(setup: Setup) -> list[str]:
    """The arguments of a walk are held: the smaller its sd, the likelier a flat walk would be."""
    model = setup.setting.model
    held = definitions(model, names_in(arg for walk in model.walks for arg in walk.arguments))
    items = setup.items()
    refused = [item for item in items if split_item(item)[0].partition("[")[0] in held]
    if refused and setup.options.free is not None:
        message = f"a fit cannot estimate {listing(refused)}, on which a walk's steps depend"
        raise ModelError(message, hint="set it, or use infer")
    return [item for item in items if item not in refused]


def _starts(objective: Objective, first: int, count: int, seed: int) -> Floats:
    """Half are the likeliest of many. The first wave also has the model's own values."""
    free = objective.free
    points = free.sample(_CANDIDATES * (first + count), seed)[_CANDIDATES * first :]
    if free.reach_zero.any():
        points[-4 * count :] = free.point(free.sample_magnitudes(4 * count, seed + first)).clip(
            free.low, free.high
        )
    if not first:
        points[0] = free.guess
    points = objective.padded(points)
    heights = objective.heights(points)
    usable = np.flatnonzero(np.isfinite(heights))
    if not len(usable):
        refuse_impossible(objective, points)
    likeliest = usable[np.argsort(-heights[usable], kind="stable")[: count // 2]]
    return points[list(dict.fromkeys([*likeliest, *usable[:count]]))[:count]]


def _search(
    objective: Objective, setup: Setup, cluster: Cluster | None, progress: Progress
) -> tuple[Floats, int, int]:
    """The best point, how many starts there were, and how many of them reached it."""
    starts = setup.options.starts
    waves = (
        (starts,) if starts else (4,) if objective.levels > 100 else (8, 16) if objective.levels else _WAVES
    )
    tops = []
    tried = 0
    for count in waves:
        points = _starts(objective, tried, count, setup.seed)
        groups = [
            Ascent(points[at : at + _GROUP], *objective.bounds, _ROUGH)
            for at in range(0, len(points), _GROUP)
        ]
        for top in (
            cluster.map(ascend, objective, groups)
            if cluster
            else (ascend(objective, group) for group in groups)
        ):
            tops.append(top)
            if progress:
                progress(min(len(tops) * _GROUP, tried + count), tried + count)
        tried += count
        heights = np.concatenate([top.heights for top in tops])
        votes = int((heights > heights.max() - 0.05).sum())
        if votes >= 3:
            break
    return np.concatenate([top.points for top in tops])[heights.argmax()], tried, votes


def _densely(series: Measurements, times: Floats) -> Measurements:
    """A count over its row's span, or one that reads a column, has a mean only at its rows."""
    if series.kind == "count" or series.extra:
        return series
    zeros = np.zeros(len(times))
    return replace(series, start=times, end=times, low=zeros, high=zeros, rows=None, files=None)


def _curves(objective: Objective, point: Floats) -> Curves:
    """Each observation's mean, or a lognormal's median."""
    model = objective.setting.model
    binding = objective.binding
    ends = np.concatenate([series.end for series in binding.series])
    times = np.union1d(ends, grid(model.clock.start, binding.end, model.clock.every))
    shown = Binding(model, [_densely(series, times) for series in binding.series])
    over_time = Objective(objective.plans, objective.setting, shown, objective.free, 1)
    over_time.patient = True
    args = over_time.arguments(point[None])[:, 0]
    means = np.concatenate([group.family.mean(*own_arguments(group, args)) for group in shown.groups])
    parts = np.split(means, np.cumsum([len(series) for series in shown.series])[:-1])
    times = times[times >= min(series.end[0] for series in shown.series)]
    curves = {
        series.label: np.interp(times, series.end, part)
        for series, part in zip(shown.series, parts, strict=True)
    }
    return Curves(times, curves, [])


def _polished(objective: Objective, point: Floats) -> tuple[Objective, Floats, bool]:
    """In coordinates that suit the point. A number that has no effect goes back to the value that it had."""
    count = len(objective.free)
    values = objective.free.values(point[:count])
    objective = objective.with_free(objective.free.scaled_to(values))
    objective.patient = True
    point = np.append(objective.free.point(values), point[count:]).clip(*objective.bounds)
    top = ascend(objective, Ascent(point[None], *objective.bounds, _FINE))
    idle = np.diag(objective.parabola(top.points).precision[0]) == 0
    tidied = np.where(idle, objective.padded(objective.free.guess), top.points)
    point = tidied[0] if objective.heights(tidied)[0] >= top.heights[0] - _FINE else top.points[0]
    return objective, point, bool(top.converged[0])


def _assessed(
    objective: Objective, point: Floats, profile: bool
) -> tuple[list[Estimate], Floats, dict[str, Floats], list[Diagnostic]]:
    """The estimates, their covariance, any profiles, and the warnings about them."""
    free = objective.free
    count = len(objective.free)
    spread = covariance_at(objective, point)
    listed, warnings = estimates(free, point[:count], curvature_of(spread, count))
    profiled = profiles(objective, point, spread) if profile else {}
    if profiled:
        listed = [row._replace(low=profiled[row.name].low, high=profiled[row.name].high) for row in listed]
        if min(profile.curve[:, 1].min() for profile in profiled.values()) < -0.1:
            warnings.append(Diagnostic("a profile found a better fit", hint=SEARCH_HINT, code="convergence"))
    elif narrow := lopsided(objective, point, spread):
        message = f"the fit is lopsided in {listing(narrow)}, so intervals from its curvature are too narrow"
        hint = "ask for the profile likelihood (--profile)"
        warnings.append(Diagnostic(message, hint=hint, code="identifiability"))
    errors = np.sqrt(np.diag(spread.covariance))
    for name, level, error in zip(
        objective.names[count:], point[count:].tolist(), errors[count:].tolist(), strict=True
    ):
        listed.append(
            Estimate(name, level, error, level - REACH * error, level + REACH * error, (-np.inf, np.inf))
        )
    derivatives = objective.padded(free.derivatives(point[:count]), 1)
    curves = {name: one.curve for name, one in profiled.items()}
    return listed, spread.covariance * np.outer(derivatives, derivatives), curves, warnings


def fit_likelihood(plans: Plans, data: Any, options: FitOptions, progress: Progress = None) -> Fitted:
    setup = set_up(plans, options)
    model = plans.model
    dataset = read_data(
        data, wanted_observations(model, options.match), model.clock, options.reading, setup.until
    )
    setup = set_up(plans_at(plans, None, bind(model, dataset).end), replace(options, seed=setup.seed))
    items = _items(setup)
    binding = Binding(setup.setting.model, dataset.series)
    free = Free(setup.setting, items, setup.given)
    require_enough(dataset, binding.size, len(free))
    objective = Objective(setup.plans, setup.setting, binding, free, thread_count(options.threads))
    with contextlib.ExitStack() as stack:
        cluster = None
        if options.cluster is not None:
            cluster = stack.enter_context(connected(options.cluster, objective.threads))
        point, starts, votes = _search(objective, setup, cluster, progress)

    objective, point, converged = _polished(objective, point)
    listed, covariance, profiled, warnings = _assessed(objective, point, options.profile)
    if not converged:
        message = "the search stopped before it had converged"
        warnings.append(Diagnostic(message, hint=SEARCH_HINT, code="convergence"))
    notes = ["Only one start reached this fit, so more starts may find a better one."] * (votes == 1 < starts)
    if objective.levels:
        notes.append("The loss includes the density of the walk's steps, with its sd held at its value.")
    outcome = Outcome(
        items=items,
        estimated=objective.free.params(point[: len(free)]) | walk_params(objective, point),
        loss_name=LOSS,
        loss=-float(objective.heights(point[None])[0]),
        estimates={estimate.name: estimate for estimate in listed},
        covariance=covariance,
        observed=list(map(Observed.of, dataset.series, dataset.held)),
        curves=_curves(objective, point),
        starts=starts,
        derivatives="differences",
        reach=REACH,
        profiles=profiled,
        notes=notes,
        warnings=warnings,
    )
    return fitted(setup, dataset, outcome)


def draws_by_key(plans: Plans, fit: Fitted, count: int, seed: int) -> dict[str, Floats]:
    """Each free param and walk as (draw, *dimensions), from the normal distribution of the estimates."""
    setting = Setting.of(plans.model, fit.settings.scenario, params_taken(plans.model, fit))
    free = Free(setting, fit.settings.free, fit.settings.given)
    if free.names != list(fit.estimates)[: len(free)]:
        raise ModelError("the fit gives no uncertainty for this model's params", hint="fit again")
    if unknown := [name for name, estimate in fit.estimates.items() if np.isinf(estimate.error)]:
        warn(
            f"the data do not determine {listing(unknown)}, so the band may be far too narrow",
            code="identifiability",
        )
    levels = np.array([estimate.value for estimate in fit.estimates.values()])[len(free) :]
    derivatives = np.append(free.derivatives(free.guess), np.ones(len(levels)))
    variances, axes = np.linalg.eigh(fit.covariance / np.outer(derivatives, derivatives))
    normals = special.ndtri(unit_sample(count, len(variances), seed))[:, ::-1]
    points = np.append(free.guess, levels) + normals * np.sqrt(variances.clip(0)) @ axes.T
    overrides = free.overrides(free.values(points[:, : len(free)]))
    draws = {
        block.key: np.moveaxis(dense(one.value), -1, 0)
        for block, one in zip(free.blocks, overrides, strict=True)
    }
    first = len(free)
    for walk in free_walks(setting, fit.until, []):
        assert walk.walk
        draws[walk.walk.label] = np.moveaxis(walk.whole(points[:, first:][:, walk.columns].T), -1, 0)
    return draws

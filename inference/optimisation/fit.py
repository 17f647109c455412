"""A fit from end to end: the data, the parameter space, a search strategy, and the result."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...dsl.ir.dependencies import definitions, names_in
from ...dsl.ir.fingerprint import fingerprint
from ...dsl.ir.model import Model
from ...dsl.layers import FittedParams, Layers
from ...dsl.param_values import as_numbers, merged
from ...grammar import limits
from ...grammar.errors import DataError, ModelError, listing, warn
from ...runtime.ensemble.cluster import connected
from ...runtime.solvers.plan import Plans
from ..density.problem import InferenceProblem, build_problem, plans_at, start_date
from ..density.space import ParameterSpace
from ..density.unknowns import open_params, set_parts, split_item, unknown_params, unknown_walks
from ..observations.dataset import SeriesRequest
from ..observations.findings import findings_after_fit
from ..observations.matching import wanted_series
from .deterministic import fit_by_descent
from .inheritance import usable_params
from .losses import loss_named
from .results import WARNING, Fitted, Settings
from .strategy import FitOptions, Outcome, Progress
from .uncertainty import RIDGE_HINT, estimates_of

_MOST_WITH_WALKS = 3000  # unknown numbers; their information matrix then takes 70 MB for each start


def uses_observations(model: Model, match: Mapping[str, str] | None, loss: str | None) -> bool:
    """Return whether a fit is to the `observe` lines, as it is with no loss and no other series matched."""
    names = {observation.name for observation in model.observations}
    labels = match if isinstance(match, Mapping) else ()
    matched = {str(label).partition("[")[0].strip() for label in labels}
    return bool(names) and loss is None and matched <= names


def wanted_for_loss(
    model: Model, match: Mapping[str, str] | None, loss_name: str | None
) -> list[SeriesRequest]:
    """Return the series that a loss compares. Without `match`, they are the means of the observations."""
    loss = loss_named(loss_name)
    if match is None:
        names = [observation.name for observation in model.observations]
        match = {f"{name}[{', '.join(model.dims_of(name))}]".removesuffix("[]"): name for name in names}
    wanted = wanted_series(model, match, loss.needs_positive)
    return [series._replace(judge=f"the {loss.name} loss") for series in wanted]


def _check(options: FitOptions) -> None:
    """Refuse options of a fit that are malformed, or that do not go together."""
    free = options.free
    starts = options.starts
    if free is not None and not (isinstance(free, Sequence) and all(isinstance(item, str) for item in free)):
        raise ModelError(f"free must be a list of names, not {free!r:.60}")
    if starts is not None and not (isinstance(starts, int | np.integer) and 0 < starts <= limits.FIT_STARTS):
        raise ModelError(
            f"starts must be a whole number from 1 to the limit of {limits.FIT_STARTS:,}, not {starts!r}"
        )
    if options.particles is not None and not options.stochastic:
        raise ModelError("particles goes with stochastic=True", code="usage")
    if options.stochastic and options.loss is not None:
        hint = "it maximises the likelihood of the 'observe' lines"
        raise ModelError("a stochastic fit takes no loss", hint=hint, code="unsupported")


def _free_items(problem: InferenceProblem, options: FitOptions, penalised: bool) -> list[str]:
    """Return what is free: by default, each param with a `~` to which `params` gives no value.

    A `penalised` walk has its sd held, since the smaller that is, the likelier a flat walk would be.
    """
    model = problem.setting.model
    held = definitions(model, names_in(arg for walk in model.walks if penalised for arg in walk.arguments))
    if options.free is not None:
        items = [options.free] if isinstance(options.free, str) else list(options.free)
        if refused := [item for item in items if split_item(item)[0].partition("[")[0] in held]:
            message = f"a fit cannot estimate {listing(refused)}, on which a walk's steps depend"
            raise ModelError(message, hint="set it, or use infer")
        return items
    items = [name for name in open_params(problem.setting) if name not in held]
    if not items:
        hint = "name some with --free, or give them bounds: param beta = 0.3 ~ uniform(0, 1)"
        raise ModelError("no param is free", hint=hint)
    return items


def _space(problem: InferenceProblem, items: Sequence[str], penalised: bool) -> ParameterSpace:
    """Return the space of these items, with the walks if they are `penalised`, if a fit can search it."""
    setting = problem.setting
    params = unknown_params(setting, items, set_parts(setting))
    space = ParameterSpace(setting, params, unknown_walks(setting, problem.binding.end) if penalised else ())
    free = space.param_size
    if not 0 < free <= limits.FREE_NUMBERS:
        raise ModelError(
            f"a fit takes from 1 to the limit of {limits.FREE_NUMBERS:,} free numbers, not {free:,}"
        )
    if space.size > _MOST_WITH_WALKS:
        message = (
            f"with the walks, there are {space.size:,} numbers to fit, and the limit is {_MOST_WITH_WALKS:,}"
        )
        raise ModelError(message, hint="give the walks longer steps, or use fewer strata", code="limit")
    if len(set(space.labels)) < space.size:
        twice = next(label for label in space.labels if space.labels.count(label) > 1)
        raise ModelError(f"{twice} is named twice among the free params")
    observations = sum(map(len, problem.dataset.series))
    if observations < free:
        raise DataError(
            f"{problem.dataset.name} has fewer observations to fit ({observations}) than there are free"
            f" numbers ({free})",
            hint="free fewer params (--free), or fit more of the data",
        )
    return space


def fit_model(plans: Plans, data: Any, options: FitOptions, progress: Progress = None) -> Fitted:
    """Fit a model to data by a loss, by its `observe` lines, or by iterated filtering if it is stochastic."""
    _check(options)
    model = plans_at(plans, start_date(options.start)).model
    layers = Layers.of(options.params)
    earlier = usable_params(model, options.earlier) if options.earlier else FittedParams()
    inherited = merged(model, earlier, as_numbers(model, layers.estimates.point))
    estimates = layers.estimates if layers.estimates.point else earlier.layers().estimates
    params = Layers(layers.given, replace(estimates, point=inherited))
    by_lines = bool(options.stochastic) or uses_observations(model, options.match, options.loss)
    wanted = None if by_lines else wanted_for_loss(model, options.match, options.loss)
    problem = build_problem(plans, data, replace(options, params=params), wanted)

    penalised = by_lines and not options.stochastic
    items = _free_items(problem, options, penalised)
    space = _space(problem, items, penalised)
    strategy = fit_by_descent
    if options.stochastic:
        from .stochastic import fit_by_filtering as strategy
    with contextlib.ExitStack() as stack:
        cluster = None
        if options.cluster is not None:
            cluster = stack.enter_context(connected(options.cluster, problem.threads))
        outcome = strategy(problem, space, options, cluster, progress)
    return _result(problem, options, items, outcome)


def _result(problem: InferenceProblem, options: FitOptions, items: list[str], outcome: Outcome) -> Fitted:
    """Give the warnings, those about the data first, and put the result together."""
    model = problem.plans.model
    coordinates = outcome.coordinates
    local = outcome.curvature
    curves = outcome.curves
    estimates, doubts = estimates_of(coordinates, local)
    for name, profile in outcome.profiles.items():
        estimates[name] = estimates[name]._replace(low=profile.low, high=profile.high)
    ridges = [doubt for doubt in doubts if doubt.hint == RIDGE_HINT]
    # Exact derivatives of full rank prove that no combination of the params is without effect.
    if ridges and (local.confounded.any() or outcome.derivatives != "exact"):
        from ..density.confounding import with_combinations

        others = [doubt for doubt in doubts if doubt not in ridges]
        doubts = [*others, *with_combinations(problem, coordinates.space, ridges)]
    findings = findings_after_fit(problem.dataset, curves.by_series)
    warnings = [*findings, *curves.warnings, *doubts, *outcome.warnings]
    for warning in warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    notes = [*problem.dataset.notes, *outcome.notes, *local.notes]
    if outcome.votes == 1 < outcome.starts:
        notes.append("Only one start reached this fit, so more starts may find a better one.")

    arrays = coordinates.space.by_key(coordinates.values(local.point)[None])
    estimated = {key: array[0].copy() if array.ndim > 1 else float(array[0]) for key, array in arrays.items()}
    layers = Layers.of(problem.options.params)
    given = as_numbers(model, layers.given)
    params = merged(model, layers.estimates.point, given, estimated)
    fitted_earlier = set(options.earlier.settings.fitted if options.earlier else ()) - set(given)
    start = start_date(options.start)
    settings = Settings(
        data=problem.dataset.name,
        where=options.reading.conditions,
        free=items,
        loss=outcome.loss_name,
        scenario=options.scenario,
        given=list(given),
        fitted=[key for key in params if key in estimated or key in fitted_earlier],
        seed=problem.seed,
        starts=int(outcome.starts),
        derivatives=outcome.derivatives,
        intervals="profile" if outcome.profiles else "curvature",
        start=start.isoformat() if start else None,
    )
    derivatives = coordinates.derivatives(local.point)
    return Fitted(
        params=params,
        loss=outcome.loss,
        estimates=estimates,
        covariance=local.covariance * np.outer(derivatives, derivatives),
        dispersion=outcome.dispersion,
        profiles={name: profile.curve for name, profile in outcome.profiles.items()},
        observed=list(outcome.observed),
        time=curves.time,
        curves=curves.by_series,
        notes=[*notes, *(WARNING + str(replace(warning, span=None)) for warning in warnings)],
        settings=settings,
        name=model.name,
        clock=problem.clock if start else model.clock,
        fingerprint=fingerprint(model),
        reach=local.critical_value,
        loss_error=outcome.loss_error,
    )

"""A fit from end to end: observations, free params, the search, and the uncertainty."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.fingerprint import fingerprint
from ...dsl.ir.model import Model
from ...dsl.layers import FittedParams, Layers, Params
from ...dsl.provenance import Provenance
from ...dsl.setting import Setting
from ...grammar import limits
from ...grammar.errors import DataError, Diagnostic, ModelError, RunError, listing, warn
from ...runtime.ensemble.cluster import connected
from ...runtime.ensemble.ensemble import check_seed
from ...runtime.solvers.native import thread_count
from ...runtime.solvers.plan import Plans
from ...runtime.solvers.request import output_times
from ..observations.dataset import Dataset, SeriesRequest
from ..observations.findings import findings_after_fit
from ..observations.matching import wanted_series
from ..observations.observed import Observed
from ..observations.options import DataOptions
from ..observations.reading import read_data
from .descent import ROUGH, Task
from .free import Free, default_items
from .inheritance import merged, numbers, usable_params
from .losses import Logs, Loss, loss_named
from .problem import Curves, Problem
from .profile import profiles, too_narrow
from .results import WARNING, Estimate, Fitted, Settings
from .search import Best, Progress, search
from .uncertainty import Curvature, curvature, dispersion, estimates

SEARCH_HINT = "try more starts (--starts), narrower bounds or fewer free params"


@dataclass(frozen=True)
class FitOptions:
    """See `Model.fit`."""

    match: Mapping[str, str] | None = None
    free: Sequence[str] | None = None
    seed: int | None = None
    loss: str | None = None
    until: Any = None
    params: Params = None
    scenario: str | None = None
    earlier: Fitted | None = None
    starts: int | None = None
    profile: bool = False
    threads: int | None = None
    cluster: Any = None
    reading: DataOptions = field(default_factory=DataOptions)


class Setup(NamedTuple):
    """What every kind of fit begins with."""

    plans: Plans
    options: FitOptions
    setting: Setting
    inherited: Mapping[str, Any]  # from an earlier fit
    given: dict[str, Any]  # set for this one
    seed: int
    until: float

    def items(self) -> list[str]:
        """What is free."""
        free = self.options.free
        if free is None:
            return default_items(self.setting, [*self.given, *Layers.of(self.options.params).estimates.point])
        return [free] if isinstance(free, str) else list(free)


@dataclass
class Outcome:
    """What every kind of fit ends with. `fitted` makes the result of it."""

    items: list[str]
    estimated: dict[str, Any]  # as `params=` takes them
    loss_name: str
    loss: float
    estimates: dict[str, Estimate]
    covariance: Floats  # of the params' own values
    observed: Sequence[Observed]
    curves: Curves
    starts: int
    derivatives: str
    reach: float = 1.96
    dispersion: Estimate | None = None
    profiles: dict[str, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)


def set_up(plans: Plans, options: FitOptions) -> Setup:
    _check(options)
    model = plans.model
    layers = Layers.of(options.params)
    earlier = usable_params(model, options.earlier) if options.earlier else FittedParams()
    inherited = merged(model, earlier, numbers(model, layers.estimates.point))
    estimates = layers.estimates if layers.estimates.point else earlier.layers().estimates
    given = numbers(model, layers.given)
    setting = Setting.of(model, options.scenario, Layers(layers.given, replace(estimates, point=inherited)))
    until = model.clock.end if options.until is None else float(output_times(model, until=options.until)[-1])
    return Setup(plans, options, setting, inherited, given, check_seed(options.seed), until)


def uses_observations(model: Model, match: Mapping[str, str] | None, loss: str | None) -> bool:
    """Whether a fit is to the model's `observe` lines: with no loss, unless `match` names other series."""
    names = {observation.name for observation in model.observations}
    labels = match if isinstance(match, Mapping) else ()
    return (
        bool(names)
        and loss is None
        and all(str(label).partition("[")[0].strip() in names for label in labels)
    )


def wanted_for_loss(
    model: Model, match: Mapping[str, str] | None, loss_name: str | None
) -> list[SeriesRequest]:
    """Without `match`, the mean of each observation is matched to the column of its name."""
    loss = loss_named(loss_name)
    if match is None:
        names = [observation.name for observation in model.observations]
        match = {f"{name}[{', '.join(model.dims_of(name))}]".removesuffix("[]"): name for name in names}
    wanted = wanted_series(model, match, loss.needs_positive)
    return [series._replace(judge=f"the {loss.name} loss") for series in wanted]


def fit_model(plans: Plans, data: Any, options: FitOptions, progress: Progress = None) -> Fitted:
    setup = set_up(plans, options)
    loss = loss_named(options.loss)
    free = Free(setup.setting, setup.items(), setup.given)
    wanted = wanted_for_loss(plans.model, options.match, options.loss)
    dataset = read_data(data, wanted, plans.model.clock, options.reading, setup.until)

    observed = list(map(Observed.of, dataset.series, dataset.held))
    problem = Problem(plans, setup.setting, free, observed, thread_count(options.threads))
    left_out: list[Diagnostic] = []
    if loss.needs_positive:
        problem, left_out = _without_impossible(problem, loss, setup.seed)
    require_enough(dataset, sum(len(series.time) for series in problem.observed), len(free))

    with contextlib.ExitStack() as stack:
        cluster = None
        if options.cluster is not None:
            cluster = stack.enter_context(connected(options.cluster, problem.threads))
        best = search(problem, loss.over(problem.observed), options.starts, setup.seed, cluster, progress)
    outcome = _assessed(setup, best)
    outcome.warnings[:0] = left_out
    return fitted(setup, dataset, outcome)


def require_enough(dataset: Dataset, observations: int, free_numbers: int) -> None:
    if observations < free_numbers:
        raise DataError(
            f"{dataset.name} has fewer observations to fit ({observations}) than there are free numbers"
            f" ({free_numbers})",
            hint="free fewer params (--free), or fit more of the data",
        )


def fitted(setup: Setup, dataset: Dataset, outcome: Outcome) -> Fitted:
    """Gives the warnings, those about the data first, and puts the result together."""
    model = setup.plans.model
    options = setup.options
    curves = outcome.curves
    warnings = [*findings_after_fit(dataset, curves.by_series), *curves.warnings, *outcome.warnings]
    for warning in warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    params = merged(model, setup.inherited, setup.given, outcome.estimated)
    fitted_earlier = set(options.earlier.settings.fitted if options.earlier else ()) - set(setup.given)
    settings = Settings(
        data=dataset.name,
        where=options.reading.conditions,
        free=outcome.items,
        loss=outcome.loss_name,
        scenario=options.scenario,
        given=list(setup.given),
        fitted=[key for key in params if key in outcome.estimated or key in fitted_earlier],
        seed=setup.seed,
        starts=outcome.starts,
        derivatives=outcome.derivatives,
        intervals="profile" if outcome.profiles else "curvature",
    )
    warned = [WARNING + str(replace(warning, span=None)) for warning in warnings]
    return Fitted(
        params=params,
        loss=outcome.loss,
        estimates=outcome.estimates,
        covariance=outcome.covariance,
        dispersion=outcome.dispersion,
        profiles=outcome.profiles,
        observed=list(outcome.observed),
        time=curves.time,
        curves=curves.by_series,
        notes=[*dataset.notes, *outcome.notes, *warned],
        settings=settings,
        name=model.name,
        clock=model.clock,
        fingerprint=fingerprint(model),
        provenance=Provenance.of(model, options.scenario),
        reach=outcome.reach,
    )


def _check(options: FitOptions) -> None:
    free = options.free
    starts = options.starts
    if free is not None and not (isinstance(free, Sequence) and all(isinstance(item, str) for item in free)):
        raise ModelError(f"free must be a list of names, not {free!r:.60}")
    if starts is not None and not (isinstance(starts, int | np.integer) and 0 < starts <= limits.FIT_STARTS):
        raise ModelError(
            f"starts must be a whole number from 1 to the limit of {limits.FIT_STARTS:,}, not {starts!r}"
        )


def _without_impossible(problem: Problem, loss: Loss, seed: int) -> tuple[Problem, list[Diagnostic]]:
    """A count where the model is 0 whatever its params has no likelihood, and would swamp all the others."""
    free = problem.free
    clock = problem.setting.model.clock
    points = np.vstack([free.guess, free.sample(15, seed), free.point(free.sample_magnitudes(8, seed))])
    means = problem.means(points, ROUGH, retry=False)
    never = (means == 0).any(axis=0) & ~(np.abs(means) > 0).any(axis=0)
    observed = []
    warnings = []
    for series, part in zip(problem.observed, problem.parts, strict=True):
        impossible = never[part] & ((series.values if series.low is None else series.low) > 0)
        shifted = isinstance(loss, Logs) and not series.values.all()
        if impossible.any() and not impossible.all() and not shifted:
            first = impossible.argmax()
            message = (
                f"{series.series} is 0 at {clock.show(series.time[first])} whatever the free params, where"
                f" {series.column} is {series.values[first]:g}, which the {loss.name} loss cannot take"
            )
            hint = f"left out: {impossible.sum()} of its values"
            warnings.append(Diagnostic(message, hint=hint, code="likelihood"))
            series = series.take(~impossible)
        observed.append(series)
    return replace(problem, observed=observed), warnings


def _tidied(best: Best) -> tuple[Floats, Curvature]:
    """A number that has no effect goes back to the value that it had, not that of a random start."""
    problem = best.problem
    loss = best.loss
    local = curvature(problem, loss, best.point)
    if not np.isfinite(local.means).all():
        raise RunError(f"the model could not be run accurately at the best fit: {problem.failure}")
    if local.no_effect.any():
        point = np.where(local.no_effect, problem.free.guess, best.point)
        if loss.costs(problem.means(point[None])[0]) <= loss.costs(local.means) * (1 + 1e-7):
            return point, curvature(problem, loss, point)
    return best.point, local


def _assessed(setup: Setup, best: Best) -> Outcome:
    """The estimates with their confidence intervals, any profiles, and the warnings about them."""
    problem = best.problem
    free = best.problem.free
    task = Task(problem, best.loss, False)
    point, local = _tidied(best)
    listed, warnings = estimates(free, point, local)
    profiled = profiles(task, point, local) if setup.options.profile else {}
    if profiled:
        listed = [row._replace(low=profiled[row.name].low, high=profiled[row.name].high) for row in listed]
        if min(profile.curve[:, 1].min() for profile in profiled.values()) < -0.1:
            warnings.append(Diagnostic("a profile found a better fit", hint=SEARCH_HINT, code="convergence"))
    elif narrow := too_narrow(task, point, local):
        message = f"the fit is lopsided in {listing(narrow)}, so intervals from its curvature are too narrow"
        hint = "ask for the profile likelihood (--profile)"
        warnings.append(Diagnostic(message, hint=hint, code="identifiability"))
    if not best.converged:
        message = "the search stopped before it had converged"
        warnings.append(Diagnostic(message, hint=SEARCH_HINT, code="convergence"))
    notes = list(local.notes)
    if best.votes == 1 < best.starts:
        notes.insert(0, "Only one start reached this fit, so more starts may find a better one.")
    derivatives = free.derivatives(point)
    return Outcome(
        items=setup.items(),
        estimated=free.params(point),
        loss_name=best.loss.name,
        loss=best.loss.value(local.means),
        estimates={estimate.name: estimate for estimate in listed},
        covariance=local.covariance * np.outer(derivatives, derivatives),
        observed=problem.observed,
        curves=problem.curves(point),
        starts=int(best.starts),
        derivatives="exact" if problem.exact else "differences",
        reach=local.reach,
        dispersion=dispersion(best.loss, local.means),
        profiles={name: profile.curve for name, profile in profiled.items()},
        notes=notes,
        warnings=warnings,
    )

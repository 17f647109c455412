"""A model, its setting and its data, made ready for any method of inference."""

from __future__ import annotations

import datetime
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.layers import Params
from ...dsl.loading import retimed
from ...dsl.setting import Setting
from ...grammar.errors import DataError, ModelError, RunError, warn
from ...runtime.ensemble.ensemble import check_seed
from ...runtime.ensemble.walks import variant, with_room
from ...runtime.solvers.native import thread_count
from ...runtime.solvers.plan import Plans
from ...runtime.solvers.request import output_times
from ..observations.dataset import Dataset, SeriesRequest
from ..observations.matching import wanted_observations
from ..observations.options import DataOptions
from ..observations.reading import read_data
from .binding import Binding, bind, own_arguments
from .compiled import fastest
from .density import LogDensity
from .likelihood import Likelihood
from .priors import Priors
from .unknowns import Unknown


@dataclass(frozen=True)
class InferenceOptions:
    """What is asked of any method of inference. `Model.infer` explains each option."""

    match: Mapping[str, str] | None = None
    reading: DataOptions = field(default_factory=DataOptions)
    until: Any = None
    start: Any = None
    params: Params = None
    scenario: str | None = None
    draws: int = 4000
    seed: int | None = None
    threads: int | None = None
    cluster: Any = None
    method: str | None = None
    checkpoint: str | os.PathLike[str] | None = None
    time_limit: str | float | datetime.timedelta | None = None


@dataclass(frozen=True)
class InferenceProblem:
    """A model in its setting, with the data that its unknowns must explain."""

    plans: Plans  # of the model at its start, with room for its walks
    setting: Setting
    binding: Binding
    dataset: Dataset
    options: InferenceOptions
    clock: Clock  # whose end follows the data, if they or `start` move it
    seed: int
    threads: int

    def likelihood(self, unknowns: list[Unknown]) -> Likelihood:
        """Return the log likelihood as a function of these unknowns, by the ordinary solvers."""
        return Likelihood(self.plans, self.setting, self.binding, unknowns, self.threads)

    def log_density(self) -> LogDensity:
        """Return the log posterior density of every param with a `~` and every walk."""
        priors = Priors(self.setting, self.binding.end)
        if not priors.size:
            hint = "give it a prior, as in: param beta = 0.3 ~ lognormal(log(0.3), 0.5)"
            raise ModelError("no param is left to estimate", hint=hint, code="distribution")
        guess = priors.values(priors.guess[None])[0]
        return LogDensity(priors, fastest(self.likelihood(priors.unknowns), guess))


def start_date(start: Any) -> datetime.date | None:
    """Return the date that a user gave as `start`."""
    if start is None:
        return None
    try:
        return datetime.date.fromisoformat(
            str(start).strip()[:10] if not isinstance(start, str) else start.strip()
        )
    except ValueError:
        raise ModelError(
            f"start must be a date such as 2021-03-01, not {start!r:.60}", code="bad-value"
        ) from None


def plans_at(plans: Plans, start: datetime.date | None, end: float | None = None) -> Plans:
    """Return the plans of the model shifted to begin on `start`, with its walks extended to `end`."""
    moved = plans if start is None else variant(plans, start, lambda: retimed(plans.model, start))
    return moved if end is None else with_room(moved, end)


def build_problem(
    plans: Plans, data: Any, options: InferenceOptions, wanted: Sequence[SeriesRequest] | None = None
) -> InferenceProblem:
    """Read the data and bind them to the `observe` lines, or else read the `wanted` series and bind none."""
    if wanted is None and not plans.model.observations:
        hint = "say how the data arise, as in: observe cases ~ poisson(incidence(infection))"
        raise ModelError("the model has no 'observe' line", hint=hint, code="observation")
    seed = check_seed(options.seed)
    threads = thread_count(options.threads)
    start = start_date(options.start)
    model = plans_at(plans, start).model
    until = model.clock.end if start is None else math.inf
    if options.until is not None:
        until = float(output_times(model, until=options.until)[-1])
    requests = wanted or wanted_observations(model, options.match)
    dataset = read_data(data, requests, model.clock, options.reading, until)
    end = max(float(series.end[-1]) for series in dataset.series) if wanted else bind(model, dataset).end
    plans = plans_at(plans, start, end)
    setting = Setting.of(plans.model, options.scenario, options.params)
    follows_data = end > model.clock.start and (start is not None or end > model.clock.end)
    clock = model.clock._replace(end=end) if follows_data else model.clock
    binding = Binding(setting.model, [] if wanted else dataset.series)
    return InferenceProblem(plans, setting, binding, dataset, options, clock, seed, threads)


def unexplained(binding: Binding, args: Floats) -> tuple[str, int]:
    """Describe the observation that fewest of these runs can explain, and return its cell too."""
    solved = ~np.isnan(args).all(axis=(0, 2))
    impossible = np.isneginf(binding.log_density(args[:, solved]))
    cell = int(impossible.sum(axis=0).argmax())
    group = binding.group_of(cell)
    series, position = binding.locate(cell)
    run = impossible[:, cell].argmax()
    shown = ", ".join(
        f"{arg[run, cell - group.cells.start]:.4g}" for arg in own_arguments(group, args[:, solved])
    )
    return (
        f"{series.label} = {series.values[position]:g} at {binding.model.clock.show(series.end[position])} "
        f"({binding.place(cell)}), where the density is {group.observation.density}({shown})"
    ), cell


def log_likelihood(problem: InferenceProblem) -> float:
    """Return the log likelihood at the setting's own values. If it is -inf, a warning says why."""
    likelihood = problem.likelihood([])
    likelihood.patient = True
    args = likelihood.arguments(np.empty((1, 0)))
    if likelihood.refusal:
        raise ModelError(likelihood.refusal, code="bad-value")
    if likelihood.failure:
        raise RunError(likelihood.failure, code="solver")
    total = float(problem.binding.log_density(args).sum())
    if total == -math.inf:
        what, cell = unexplained(problem.binding, args)
        warn(
            f"these params cannot explain {what}",
            problem.binding.group_of(cell).observation.span,
            code="likelihood",
        )
    return total


def refuse_impossible(likelihood: Likelihood, values: Floats) -> NoReturn:
    """Raise the error that says why none of these values has a likelihood."""
    binding = likelihood.binding
    likelihood.patient = True
    args = likelihood.arguments(values[:16])
    if np.isnan(args).all():
        reason = likelihood.failure or likelihood.refusal or "its observations are not numbers"
        raise RunError(f"the model could not be run at any values tried: {reason}", code="solver")
    what, cell = unexplained(binding, args)
    hint = "check that row, start the model earlier, or add a small background to the mean"
    span = binding.group_of(cell).observation.span
    raise DataError(f"no draw can explain {what}", span, hint, code="likelihood")

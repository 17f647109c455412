"""Runs an ensemble, after checking all that was asked for."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.layers import Layers, Params
from ...dsl.setting import Setting, Source
from ...grammar.errors import ModelError
from ..results.members import Members
from ..results.memory import available_memory
from ..solvers.batch import of_runs
from ..solvers.native import thread_count
from ..solvers.plan import Plan, Plans
from ..solvers.request import Request, output_times
from ..solvers.stochastic import Checkpoint, StochasticPlan, chosen_method, leap_tolerances
from ..solvers.tolerances import population, tolerances
from .checkpoints import with_changes
from .gathering import Gathering
from .job import Job
from .variation import Variation, VariationRequest, by_run_without_walks, evenly_spaced, vary_runs
from .walks import with_room

_STREAMED_BYTES = 250_000_000  # results past this size go to their file in pieces
Progress = Callable[[int, int], None]  # told how many runs are done, and of how many


@dataclass(frozen=True)
class EnsembleOptions:
    """The arguments of `Model.ensemble`, but for the params and the scenario."""

    values: Any = None
    n: int | None = None
    seed: int | None = None
    vary: Mapping[str, str] | None = None
    stochastic: bool | str = False
    times: Any = None
    until: Any = None
    keep: Sequence[str] | None = None
    rtol: float | None = None
    atol: float | None = None
    threads: int | None = None
    cluster: Any = None
    output: str | os.PathLike[str] | None = None
    long: bool = False
    also: Sequence[str] = ()  # hidden outputs to keep
    conditions: Mapping[str, str] | None = None  # by a condition's text, the output that is 1 where it holds
    copies: int = 1  # how many results of this size must fit in memory
    must_vary: bool = True  # whether it is an error if all runs are the same
    checkpoint: Checkpoint | None = None  # where stochastic runs start, for each of a posterior's draws


def check_seed(seed: Any) -> int:
    """Return the seed that was given, or a random one for None."""
    if seed is None:
        return int.from_bytes(os.urandom(4)) // 2
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ModelError(f"the seed must be a whole number from 0, not {seed!r}")
    return int(seed)


def _population(plan: Plan, setting: Setting, variation: Variation) -> float:
    """Return the population to which tolerances are scaled, which may be the first run's if it varies."""

    def count(overrides: Sequence[Override] = ()) -> float:
        constants = plan.program.constants
        start = constants.start(constants.evaluate(overrides, base=plan.defaults))
        return population(plan, start[:, 0])

    usual = count(setting.overrides) if setting.overrides else plan.remembered("people", count)
    if all(override.name in plan.plain_params for override in variation.varied):
        return usual
    return max(usual, count(of_runs(variation.setting.overrides, 0, 1)))


def _request(plan: Plan, options: EnsembleOptions) -> Request:
    """Return the times and the series to store. The usual ones are kept for the next call."""

    def make() -> Request:
        times = output_times(plan.model, options.times, options.until)
        return Request(plan, times, options.keep, options.also)

    usual_times = options.times is None and options.until is None
    if usual_times and not options.also and isinstance(options.keep, list | tuple | str | None):
        return plan.remembered(("request", repr(options.keep)), make)
    return make()


def _gathered(gathering: Gathering, options: EnsembleOptions) -> Members:
    """Solve the runs in memory, or straight into the output file if they are large."""
    if options.output is None:
        return gathering.in_memory(options.cluster)
    size = 8 * gathering.count * gathering.job.request.cells
    if size > min(_STREAMED_BYTES, available_memory() / 8):
        return gathering.streamed(options.cluster, options.output, options.long)
    members = gathering.in_memory(options.cluster)
    members.save(options.output, options.long)
    return members


def _first_met(runs: Members, name: str) -> Floats:
    """Return when this series is first above 0 in each run: infinity if never, and NaN if it failed."""
    peaks = runs.peaks(name)
    first = runs.time[(runs._curves(name) > 0).argmax(axis=1)] if runs._has_curves else peaks.time
    return np.where(np.isnan(peaks.peak), np.nan, np.where(peaks.peak > 0, first, np.inf))


def _as_filtered(plans: Plans, layers: Layers, runs: int) -> Setting:
    """Return the setting under which a posterior's states were filtered, with its draw for each run."""
    estimates = layers.estimates
    scenario = estimates.scenario if estimates.scenario in plans.model.scenarios else None
    setting = Setting.of(plans.model, scenario, Layers({}, estimates))
    chosen = {key: array[evenly_spaced(len(array), runs)] for key, array in estimates.draws.items()}
    return setting.adding(Source.FIT, by_run_without_walks(plans.model, chosen))


def ensemble(
    plans: Plans,
    scenario: str | None,
    params: Params,
    options: EnsembleOptions,
    progress: Progress | None = None,
) -> Members:
    """Return the runs of one scenario, with given values, estimates and draws as the options ask."""
    if options.conditions:
        options = replace(options, also=[*options.also, *options.conditions.values()])
    if plans.model.walks:
        plans = with_room(plans, output_times(plans.model, options.times, options.until)[-1])
    plan, setting = plans.choose(scenario, params)
    method = chosen_method(options.stochastic) if options.stochastic else ""
    if method:
        plan = plan.remembered("stochastic", lambda: StochasticPlan(setting))
    request = _request(plan, options)
    seed = check_seed(options.seed)
    if options.output is not None:
        from ..results.writing import check_output

        check_output(options.output, setting, options.long)
    elif isinstance(options.n, int) and options.n > 0:
        request.check_memory(options.n * options.copies)

    wanted = VariationRequest(options.values, options.n, options.vary)
    variation = vary_runs(setting, params, wanted, request.end, seed)
    layers = Layers.of(params)
    if options.must_vary and not variation.varied and not method and layers.estimates.sample:
        layers = layers.with_draws(variation.runs, seed, options.threads)
        variation = vary_runs(setting, layers, wanted, request.end, seed)
    if options.must_vary and not variation.varied and not method:
        raise ModelError(
            "nothing varies between the runs",
            hint="draw a param that is neither set nor fitted with ~, or use --vary (vary=) or --stochastic",
        )
    if variation.setting.stages() != setting.stages():
        raise ModelError("the number of stages cannot be varied", hint="set it with --set (params=)")

    if method:
        accuracy = leap_tolerances(options.rtol, options.atol)
    else:
        accuracy = tolerances(plan, _population(plan, setting, variation), options.rtol, options.atol)
    job = Job(setting, request.times, options.keep, options.also, accuracy, seed, method)
    if options.checkpoint:
        checkpoint = options.checkpoint.take(evenly_spaced(len(options.checkpoint.states), variation.runs))
        job.checkpoint = with_changes(
            checkpoint, _as_filtered(plans, layers, variation.runs), variation.setting
        )
    job.plan = plan
    job.request = request

    def report(done: int) -> None:
        if progress:
            progress(done, variation.runs)

    gathering = Gathering(job, variation, thread_count(options.threads), report if progress else None)
    members = _gathered(gathering, options)
    if options.values is None or options.vary or method:
        members.seed = seed
    members.notes = (*members.notes, *variation.notes)
    if layers.estimates.sample and not layers.estimates.draws:
        members.notes += ("The fitted params stay at their estimates, so their uncertainty is left out.",)
    if options.conditions:
        members._first_met = {text: _first_met(members, name) for text, name in options.conditions.items()}
        members._drop(options.conditions.values())
    gathering.warn()
    return members

"""Ensembles that go on from a posterior's filtered states, and the chance that the outbreak ends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.layers import Params
from ...dsl.lowering.stages import STAGES
from ..results.members import Members
from ..solvers.plan import Plans
from ..solvers.request import output_times
from ..solvers.stochastic import Checkpoint, StochasticPlan
from .ensemble import EnsembleOptions, Progress, ensemble
from .variation import evenly_spaced


class FilteredStart(NamedTuple):
    """What a particle filter knows of each of a posterior's draws."""

    checkpoint: Checkpoint
    stochastic: bool | str
    times: Floats
    paths: Mapping[str, Floats]  # (draw, time, *dimensions)


class Continued(NamedTuple):
    runs: Members
    over: Floats | None  # by time, the share of runs with nobody infected; None for a model with no infection


def _infected(plans: Plans, scenario: str | None, params: Params) -> list[str]:
    """Return the names of the infected compartments."""
    plan, setting = plans.choose(scenario, params)
    infection = plan.remembered("stochastic", lambda: StochasticPlan(setting)).infection
    return [name.removesuffix(STAGES) for name in infection.compartments]


def _over(runs: Members, infected: list[str]) -> Floats:
    """Return, for each time, the share of the finished runs in which nobody is infected."""
    people = sum(runs[name].reshape(len(runs), len(runs.time), -1).sum(axis=2) for name in infected)
    finished = np.delete(people, [failure.run for failure in runs.failures], axis=0)
    return np.asarray((finished == 0).mean(axis=0))


def continued(
    plans: Plans,
    scenario: str | None,
    params: Params,
    options: EnsembleOptions,
    start: FilteredStart,
    progress: Progress | None = None,
) -> Continued:
    """Return stochastic runs from the end of the data, or from the start if the times do not follow it."""
    clock = plans.model.clock
    times = output_times(plans.model, options.times, options.until)
    ahead = times > start.checkpoint.time - 1e-9 * clock.every
    resumes = ahead.all() or (options.times is None and ahead.sum() > 1)
    infected = _infected(plans, scenario, params)
    if not isinstance(options.stochastic, str):
        options = replace(options, stochastic=start.stochastic)
    if resumes:
        options = replace(options, times=times[ahead], until=None, checkpoint=start.checkpoint)
    runs = ensemble(plans, scenario, params, replace(options, also=[*options.also, *infected]), progress)

    over = _over(runs, infected) if infected else None
    if options.keep is not None:
        kept = [options.keep] if isinstance(options.keep, str) else options.keep
        runs._drop(set(infected) - {*kept, *options.also})
    end_of_data = clock.show(start.checkpoint.time)
    if resumes:
        runs.extinct = None  # which is about how an outbreak begins
        note = f"The runs go on from the filtered states at {end_of_data}, and changes act only from then."
    else:
        note = f"The runs begin at the model's start, and not at the filtered states of {end_of_data}."
    if over is not None:
        note += f" The chance that the outbreak is over at {clock.show(runs.time[-1])} is {over[-1]:.1%}."
    runs.notes = (*runs.notes, note)
    return Continued(runs, over)


def with_past(runs: Members, times: Floats, start: FilteredStart) -> Members:
    """Return the runs with earlier times too, at which each series is interpolated from its filtered path."""
    draws = evenly_spaced(len(start.checkpoint.states), len(runs))
    weights = np.array([np.interp(times, start.times, unit) for unit in np.eye(len(start.times))])
    arrays = {}
    for name, later in runs._arrays.items():
        earlier = np.full((len(runs), len(times), *later.shape[2:]), np.nan)
        if name in start.paths:
            earlier[:] = np.einsum("rt...,tk->rk...", np.nan_to_num(start.paths[name][draws]), weights)
        arrays[name] = np.concatenate([earlier, later], axis=1)
    return replace(runs, time=np.concatenate([times, runs.time]), _arrays=arrays)

"""Scenarios side by side: one run of each, or many under shared draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Model
from ...dsl.layers import Layers, Params, cancelled_lines
from ...dsl.setting import Setting
from ...grammar.errors import ModelError, warn
from ..results.members import Members
from ..results.trajectory import Trajectory
from ..solvers.plan import Plans
from ..solvers.simulate import run_once
from .comparison import BASELINE, Scenarios
from .ensemble import EnsembleOptions, Progress, check_seed, ensemble
from .filtered import continued
from .variation import has_draws


def _titles(model: Model, scenarios: Sequence[str] | None, params: Params) -> dict[str, str]:
    """Return the title of each scenario to compare, the baseline first, once all are known to be valid."""
    known = model.scenarios
    if not known:
        raise ModelError(
            "the model has no scenarios to compare", hint="add one: scenario lockdown { beta = 0.1 }"
        )
    chosen = [scenarios] if isinstance(scenarios, str) else scenarios or known
    names = dict.fromkeys([BASELINE, *chosen])
    for name in names:
        Setting.of(model, name, params)  # so that a wrong name or value stops all the work
        for param, span in cancelled_lines(model, name, params).items():
            message = f"'{param}' is set for all scenarios, so this line has no effect"
            warn(message, span, "let the scenario set a factor of its own", code="overridden")
    return {name: known[name].title if name in known else "" for name in names}


def _store(stacked: dict[str, Floats], at: int, count: int, results: Trajectory | Members) -> None:
    for name in results:
        if name not in stacked:
            stacked[name] = np.empty((count, *results[name].shape))
        stacked[name][at] = results[name]


def compare(plans: Plans, scenarios: Sequence[str] | None, params: Params, **options: Any) -> Scenarios:
    """Return one run of each scenario. The options are those of `run_once`."""
    titles = _titles(plans.model, scenarios, params)
    arrays: dict[str, Floats] = {}
    notes = []
    for at, name in enumerate(titles):
        run = run_once(Trajectory, plans, params=params, scenario=name, **options)
        _store(arrays, at, len(titles), run)
        notes += [f"{name}: {note}" for note in run.notes]
    return Scenarios(
        run.time, arrays, run._catalogue, "scenario", list(titles), list(titles.values()), notes=tuple(notes)
    )


def compare_draws(
    plans: Plans,
    scenarios: Sequence[str] | None,
    params: Params,
    options: EnsembleOptions,
    progress: Progress | None = None,
) -> Scenarios:
    """Return an ensemble of each scenario, with the same draws and random numbers in all."""
    titles = _titles(plans.model, scenarios, params)
    estimates = Layers.of(params).estimates
    if not (
        estimates.draws
        or options.vary
        or options.stochastic
        or has_draws(Setting.of(plans.model, None, params))
    ):
        raise ModelError(
            "nothing varies between the runs",
            hint="give a param a ~, use --vary (vary=) or --stochastic, or leave out -n (n=)",
        )
    options = replace(options, seed=check_seed(options.seed), must_vary=False, copies=len(titles) + 1)

    def report(at: int, done: int, total: int) -> None:
        if progress:
            progress(at * total + done, len(titles) * total)

    arrays: dict[str, Floats] = {}
    ensembles = []
    start = estimates.state
    over = []
    for at, name in enumerate(titles):
        reporter = partial(report, at) if progress else None
        if start:
            members, chances = continued(plans, name, params, options, start, reporter)
            over += [] if chances is None else [chances]
        else:
            members = ensemble(plans, name, params, options, reporter)
        _store(arrays, at, len(titles), members)
        ensembles.append(replace(members, _arrays={}))
        options = replace(options, copies=1)
    return Scenarios(
        time=members.time,
        _arrays=arrays,
        _catalogue=members._catalogue,
        _axis="scenario",
        _labels=list(titles),
        _titles=list(titles.values()),
        _ensembles=ensembles,
        over=np.array(over) if len(over) == len(titles) else None,
    )

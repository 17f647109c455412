"""Global sensitivity of R0 or of a series to the params with a `~`: the draws, and their outcomes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...analysis.numeric.r0_draws import r0_of_each
from ...analysis.numeric.sensitivity import Indices, indices, saltelli_design
from ...dsl.captions import Captions, captions_of
from ...dsl.evaluation.constants import Constants
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.model import hidden
from ...dsl.layers import Params
from ...dsl.lowering.scenarios import BASE
from ...dsl.setting import Setting
from ...grammar import limits
from ...grammar.errors import ModelError, RunError, listing, suggest
from ..ensemble.draws import draw_priors, open_priors, unit_sample
from ..ensemble.ensemble import EnsembleOptions, check_seed, ensemble
from ..ensemble.variation import check_count
from ..results.members import Peaks, partial_rank_correlations
from ..solvers.plan import Plans
from .uncompiled import solve_uncompiled

Progress = Callable[[int, int], None]
_CELLS = 20_000_000  # of the results that are in memory at once


class Question(NamedTuple):
    """The outcome whose sensitivity is wanted, and how to draw and run."""

    outcome: str  # "R0", or a series
    of: str | None = None  # for a series: "peak", "time" or "final"
    n: int = 1024
    seed: int | None = None
    until: Any = None
    threads: int | None = None


class Sensitivity(NamedTuple):
    """The indices of each param for one outcome, with how they were estimated."""

    name: str
    scenario: str | None
    outcome: str  # in words
    params: list[str]
    indices: Indices
    n: int
    runs: int
    seed: int
    captions: Captions


def _measure(plans: Plans, asked: Question) -> str | None:
    """Return what is measured of the series ("peak", "time" or "final"), or None if the outcome is R0."""
    series = [q.name for q in plans.model.of_kind("compartment", "output") if not hidden(q.name)]
    if asked.outcome == "R0" and (asked.of is None or "R0" not in series):
        if asked.of is not None:
            raise ModelError("R0 is one number, so it takes no 'of'", code="bad-value")
        return None
    if asked.outcome not in series:
        hint = suggest(str(asked.outcome), ["R0", *series], f"choose R0 or one of {listing(series)}")
        raise ModelError(f"'{asked.outcome}' is no compartment or output", hint=hint, code="unknown-name")
    if asked.of not in (None, *Peaks._fields):
        raise ModelError(f"'of' is one of {', '.join(Peaks._fields)}, not {asked.of!r}", code="bad-value")
    return asked.of or "peak"


def _of_series(
    plans: Plans,
    params: Any,
    drawn: Setting,
    names: list[str],
    asked: Question,
    progress: Progress | None,
) -> Floats:
    """Run the model for each draw, and return the measure of the series.

    Each param is set to the value that it has once the scenario has acted on its draw.
    """
    model = drawn.model
    names = [
        *names,
        *(name for name in model.quantities if name + BASE in model.quantities and name not in names),
    ]
    numbers = Constants(model).evaluate(drawn.overrides, names).values
    values = {name: np.moveaxis(dense(numbers[name]), -1, 0) for name in names}
    runs = max(map(len, values.values()))
    values = {name: array for name, array in values.items() if len(array) == runs}
    clock = model.clock
    size = max(int(_CELLS / (model.size(asked.outcome) * ((clock.end - clock.start) / clock.every + 1))), 1)
    outcomes = []
    for first in range(0, runs, size):
        some = {name: array[first : first + size] for name, array in values.items()}
        options = EnsembleOptions(values=some, keep=[asked.outcome], until=asked.until, threads=asked.threads)
        members = ensemble(plans, drawn.scenario, params, options)
        outcomes.append(getattr(members.peaks(asked.outcome), asked.of or "peak"))
        if progress:
            progress(min(first + size, runs), runs)
    return np.concatenate(outcomes)


def sensitivity(
    plans: Plans,
    scenario: str | None,
    params: Params,
    asked: Question,
    progress: Progress | None = None,
) -> Sensitivity:
    """Draw the params with a `~` by Saltelli's design, and estimate their indices for the outcome."""
    measure = _measure(plans, asked)
    check_count(asked.n)
    size = 2 ** max(math.ceil(math.log2(asked.n)), 3)  # Sobol points are balanced in powers of 2
    seed = check_seed(asked.seed)
    setting = Setting.of(plans.model, scenario, params)
    model = setting.model
    priors = [
        param for param in open_priors(setting) if setting.holder(param.name) and not hidden(param.name)
    ]
    if not priors:
        hint = "give one a distribution, as in: param beta = 0.3 ~ uniform(0.2, 0.4)"
        raise ModelError("no param has a '~' and is free to vary", hint=hint, code="distribution")
    labels = [label for param in priors for label in model.element_names(param.name)]
    runs = size * (len(labels) + 2)
    if runs * len(labels) > limits.ARRAY_CELLS:
        message = f"{runs:,} draws of {len(labels):,} values pass the limit of {limits.ARRAY_CELLS:,} cells"
        raise ModelError(message, hint="use a smaller n, or set some of the params", code="limit")

    design = saltelli_design(unit_sample(size, 2 * len(labels), seed))
    rows = np.split(design.T, np.cumsum([model.size(param.name) for param in priors])[:-1])
    levels = {p.name: row.reshape(*model.shape(p.name), runs) for p, row in zip(priors, rows, strict=True)}
    drawn, overrides = draw_priors(setting, priors, levels)
    if measure is None:
        outcomes = r0_of_each(drawn, solve_uncompiled, progress)
    else:
        outcomes = _of_series(plans, params, drawn, list(levels), asked, progress)
    words = {
        None: "R0",
        "peak": "the peak of {}",
        "time": "the time of the peak of {}",
        "final": "the final {}",
    }
    outcome = words[measure].format(asked.outcome)
    missing = int((~np.isfinite(outcomes)).sum())
    if missing:
        message = f"{outcome} has no value for {missing:,} of {runs:,} draws, so it has no Sobol indices"
        raise RunError(message, hint="narrow the params' distributions to where the model holds")
    inputs = np.hstack([dense(override.value).reshape(-1, runs).T for override in overrides])
    estimates = indices(inputs, outcomes, partial_rank_correlations, seed)
    return Sensitivity(model.name, scenario, outcome, labels, estimates, size, runs, seed, captions_of(model))

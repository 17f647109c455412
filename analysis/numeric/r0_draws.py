"""R0 for many draws of the params. A small model without cycles takes them all at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, Sparse, stored
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError
from .background import Background
from .disease_free import uninfected_start
from .infection import Strain
from .next_generation import with_trace
from .steady_state import growth_rates
from .subsystem import Solver
from .threshold import Threshold
from .tolerances import FAINTER_TRACE, NEGLIGIBLE
from .vector_field import VectorField

Progress = Callable[[int, int], None]
_MOST_STATES = 400
_CELLS = 2_000_000  # draws that go together, times the square of the states


def _some(setting: Setting, runs: slice) -> Setting:
    """Return the setting with only some of its runs."""

    def part(override: Override) -> Override:
        value = override.value
        if stored(value).shape[-1] == 1:
            return override
        if isinstance(value, Sparse):
            return override._replace(value=value._replace(values=value.values[..., runs]))
        return override._replace(value=value[..., runs])

    return replace(setting, overrides=tuple(map(part, setting.overrides)))


def _settled(threshold: Threshold, values: Evaluator, y: Floats) -> Floats:
    """Return each run's disease-free state, or NaN for one that comes to no stable rest."""
    background = Background(threshold.model, threshold.infection, threshold.values, y[:, 0])
    y = background.settled(values, y, as_shares=threshold.state.origin == "shares")
    if threshold.definition.interacting:
        equations = background.equations(values, y, dense=True)
        jacobians = equations(np.arange(y.shape[1]), y[background.places].T)[1]
        eigenvalues = np.linalg.eigvals(np.nan_to_num(jacobians))
        growth = growth_rates(eigenvalues, threshold.model.clock).max(axis=1)
        y[:, growth > NEGLIGIBLE * np.abs(eigenvalues).max(axis=1)] = np.nan
    return y


def _together(threshold: Threshold, setting: Setting, runs: int) -> Floats:
    """Return R0 for all the runs at once, with NaN for each run that must be taken alone."""
    model = threshold.model
    infection = threshold.infection
    generation = threshold.generation
    constants = threshold.form.constants
    values = constants.evaluate(setting.overrides)
    y = np.broadcast_to(uninfected_start(model, infection, values), (model.state_size, runs)).copy()
    if threshold.state.flows:
        y = _settled(threshold, values, y)
    if threshold.definition.switches:
        y += (with_trace(model, infection, threshold.state.y, FAINTER_TRACE) * (threshold.state.y == 0))[
            :, None
        ]
    matrices = []
    for flows in (infection.infections, generation.others):
        field = VectorField(model, threshold.values, flows, infection.infected)
        kept = np.searchsorted(field.positions, generation.kept)
        matrices.append(field.at(values, model.clock.start, y).jacobians()[:, kept[:, None], kept])
    new = matrices[0]
    transitions = -matrices[1]
    valid = np.isfinite(y).all(axis=0) & np.isfinite(new + transitions).all(axis=(1, 2))
    valid &= new.min(axis=(1, 2)) >= -NEGLIGIBLE * np.abs(new).max(axis=(1, 2))
    for faulty, _ in constants.faults(values):
        valid &= ~faulty
    valid[valid] = np.linalg.slogdet(transitions[valid])[0] > 0
    spent = np.linalg.inv(transitions[valid])
    entries = np.flatnonzero(new[valid].any(axis=(0, 2)))
    radii = np.abs(np.linalg.eigvals(new[valid][:, entries] @ spent[:, :, entries])).max(axis=1, initial=0)
    result = np.full(runs, np.nan)
    result[valid] = np.where((spent.sum(axis=1) > 0).all(axis=1), radii, np.nan)
    return result


@np.errstate(all="ignore")
def r0_of_each(
    setting: Setting,
    solver: Solver | None,
    progress: Progress | None = None,
    most_alone: int | None = None,
    strain: Strain | None = None,
) -> Floats:
    """Return R0 for each run of a setting whose overrides differ by run, or NaN where it has none.

    Where the runs cannot go together, only an even sample of `most_alone` of them is taken.
    """
    runs = max((stored(override.value).shape[-1] for override in setting.overrides), default=1)
    values = np.full(runs, np.nan)

    def alone(run: int) -> Threshold | None:
        try:
            return Threshold(_some(setting, slice(run, run + 1)), solver, strain=strain)
        except EpigenError:
            return None

    first = next(filter(None, map(alone, range(min(runs, 20)))), None)
    if first is None:
        Threshold(_some(setting, slice(1)), solver)  # says why
    elif _goes_together(first, setting):
        size = max(_CELLS // first.model.state_size**2, 1)
        for start in range(0, runs, size):
            part = slice(start, min(start + size, runs))
            values[part] = _together(first, _some(setting, part), part.stop - start)
            if progress:
                progress(int(np.isfinite(values).sum()), runs)
    elif most_alone and runs > most_alone:
        return r0_of_each(
            _some(setting, slice(0, runs, math.ceil(runs / most_alone))), solver, progress, strain=strain
        )
    pending: Sequence[int] = np.flatnonzero(np.isnan(values)).tolist()
    for done, run in enumerate(pending, runs - len(pending) + 1):
        threshold = alone(run)
        values[run] = threshold.value if threshold else math.nan
        if progress:
            progress(done, runs)
    return values


def _goes_together(first: Threshold, setting: Setting) -> bool:
    """Tell whether the runs can be taken at once, judging by the first."""
    setting.stages()  # refuses draws of a number of stages
    form = first.form
    timed = [event.trigger for event in form.timeline.events if event.kind == "at"]
    values = form.constants.evaluate(setting.overrides) if timed else form.values
    has_fired = form.firings or any((values.over(time) <= first.model.clock.start).any() for time in timed)
    return not (
        first.periodic or first.model.state_size > _MOST_STATES or has_fired or first.definition.runs_its_past
    )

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
from .disease_free import background, uninfected_start
from .next_generation import with_trace
from .subsystem import Solver
from .threshold import Threshold
from .vector_field import VectorField

Progress = Callable[[int, int], None]
_MOST_STATES = 400
_CELLS = 2_000_000  # draws that go together, times the square of the states


def _some(setting: Setting, runs: slice) -> Setting:
    def part(override: Override) -> Override:
        value = override.value
        if stored(value).shape[-1] == 1:
            return override
        if isinstance(value, Sparse):
            return override._replace(value=value._replace(values=value.values[..., runs]))
        return override._replace(value=value[..., runs])

    return replace(setting, overrides=tuple(map(part, setting.overrides)))


def _settled(threshold: Threshold, values: Evaluator, y: Floats) -> Floats:
    """The implicit steps of `settling`, for each run. Those that do not come to a stable rest are NaN."""
    model = threshold.model
    going_on = background(model, threshold.infection, threshold.values, y[:, 0])
    field = VectorField(model, threshold.values, going_on.flows, going_on.names)
    identity = np.eye(len(field.positions))
    spread = np.zeros_like(identity)
    if threshold.state.origin == "shares":
        populations = going_on.settling(model, threshold.values, y[:, 0]).unbounded
        spread = populations.T @ populations
    x = y[field.positions].T
    sizes = np.where(spread.any(axis=1), x @ spread, 1.0)
    step = None
    for _ in range(80):
        y[field.positions] = x.T
        point = field.at(values, model.clock.start, y)
        rates = np.nan_to_num(point.rates())
        jacobians = np.nan_to_num(point.jacobians())
        fastest = np.maximum(np.abs(jacobians).max(axis=(1, 2)), 1e-9)
        gross = np.einsum("rij,rj->r", np.abs(jacobians), x)
        growth = rates @ spread / sizes
        pull = (x / sizes)[..., None] * (spread @ jacobians + fastest[:, None, None] * spread)
        rates = rates - growth * x
        jacobians = jacobians - growth[..., None] * identity - pull
        resting = np.abs(rates).sum(axis=1) <= 1e-13 * gross
        if resting.all():
            break
        step = 0.3 / fastest if step is None else np.minimum(step, 1e9 / fastest)
        change = np.linalg.solve(identity / step[:, None, None] - jacobians, rates[..., None])[..., 0]
        allowed = (x + change >= -1e-6 * x - 1e-14 * x.sum(axis=1, keepdims=True)).all(axis=1) & ~resting
        x = np.where(allowed[:, None], np.maximum(x + change, 0), x)
        step = np.where(allowed, 4 * step, step / 4)
    if threshold.definition.interacting:
        resting &= np.linalg.eigvals(jacobians).real.max(axis=1) <= 1e-8 * fastest
    for home in going_on.held:
        resting &= y[home].sum(axis=0) >= 1e-9 * y.sum(axis=0)
    return np.where(resting, y, np.nan)


def _together(threshold: Threshold, setting: Setting, runs: int) -> Floats:
    """NaN for each run that needs more care."""
    model = threshold.model
    infection = threshold.infection
    generation = threshold.generation
    constants = threshold.form.constants
    values = constants.evaluate(setting.overrides)
    y = np.broadcast_to(uninfected_start(model, infection, values), (model.state_size, runs)).copy()
    if threshold.state.flows:
        y = _settled(threshold, values, y)
    if threshold.definition.switches:
        y += (with_trace(model, infection, threshold.state.y, 1e-60) * (threshold.state.y == 0))[:, None]
    matrices = []
    for flows in (infection.infections, generation.others):
        field = VectorField(model, threshold.values, flows, infection.infected)
        kept = np.searchsorted(field.positions, generation.kept)
        matrices.append(field.at(values, model.clock.start, y).jacobians()[:, kept[:, None], kept])
    new = matrices[0]
    transitions = -matrices[1]
    valid = np.isfinite(y).all(axis=0) & np.isfinite(new + transitions).all(axis=(1, 2))
    valid &= new.min(axis=(1, 2)) >= -1e-9 * np.abs(new).max(axis=(1, 2))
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
    setting: Setting, solver: Solver | None, progress: Progress | None = None, most_alone: int | None = None
) -> Floats:
    """For each run of a setting whose overrides differ by run. It is NaN where R0 is not defined.

    Where the runs cannot go together, only an even sample of `most_alone` of them is taken.
    """
    runs = max((stored(override.value).shape[-1] for override in setting.overrides), default=1)
    values = np.full(runs, np.nan)

    def alone(run: int) -> Threshold | None:
        try:
            return Threshold(_some(setting, slice(run, run + 1)), solver)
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
        return r0_of_each(_some(setting, slice(0, runs, math.ceil(runs / most_alone))), solver, progress)
    pending: Sequence[int] = np.flatnonzero(np.isnan(values)).tolist()
    for done, run in enumerate(pending, runs - len(pending) + 1):
        threshold = alone(run)
        values[run] = threshold.value if threshold else math.nan
        if progress:
            progress(done, runs)
    return values


def _goes_together(first: Threshold, setting: Setting) -> bool:
    setting.stages()  # refuses draws of a number of stages
    return not (first.periodic or first.model.state_size > _MOST_STATES)

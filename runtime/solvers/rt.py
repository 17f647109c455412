"""A run with its effective reproduction number."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...analysis.numeric.effective_number import EffectiveNumber
from ...analysis.numeric.next_generation import strata_dims
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import followers
from ...dsl.ir.model import Change, Quantity
from ...dsl.setting import Setting
from ...grammar.errors import Diagnostic, RunError, warn
from ..results.frames import unclashed
from ..results.series import Series
from ..results.trajectory import Trajectory
from . import troughs
from .native import Task
from .plan import Plan
from .request import Request
from .simulate import solve_task
from .tolerances import population, tolerances

_NOW = "#now"
_Result = TypeVar("_Result", bound=Trajectory)
Progress = Callable[[int, int], None]


def _recording(setting: Setting) -> tuple[Plan, list[str]]:
    """A plan that can keep every state, and the params that events change."""
    model = setting.model
    targets = {event.action.target.name for event in model.events if isinstance(event.action, Change)}
    changing = followers(model, targets - set(model.offsets))
    live = [q for q in model.of_kind("param") if q.name in changing]
    shown = {q.name + _NOW: Quantity("output", q.name + _NOW, q.indices, q.ref, q.span) for q in live}
    recording = replace(setting, model=replace(model, quantities={**model.quantities, **shown}))
    return Plan(recording.model, recording.lowered()), [q.name for q in live]


def _rt(
    effective: EffectiveNumber,
    times: Floats,
    arrays: Mapping[str, Floats],
    live: Sequence[str],
    progress: Progress | None,
) -> tuple[Floats, Floats]:
    """At each time: overall, and by the stratum of the case."""
    model = effective.model
    dims = strata_dims(model, effective.infection)
    overall = np.full(len(times), math.nan)
    by_stratum = np.full((len(times), *(len(model.dims[dim]) for dim in dims)), math.nan)
    undefined: list[tuple[float, Diagnostic]] = []
    for row, t in enumerate(times):
        y = np.maximum(np.concatenate([np.ravel(arrays[name][row]) for name in model.offsets]), 0)
        params = {name: np.asarray(arrays[name + _NOW][row]) for name in live}
        try:
            overall[row], generation = effective.at(t, y, params)
            by_stratum[row] = generation.by_stratum() if dims else 0
        except RunError as error:
            undefined.append((t, error.diagnostics[0]))
        if progress:
            progress(row + 1, len(times))
    if undefined:
        t, why = undefined[0]
        message = f"Rt is NaN at {len(undefined)} times, from {model.clock.show(t)}: {why.message}"
        warn(message, why.span, why.hint, code="threshold")
    return overall, by_stratum


def run_with_rt(
    kind: type[_Result],
    setting: Setting,
    *,
    times: Floats,
    keep: Sequence[str] | None = None,
    method: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> _Result:
    """A run with the series `Rt`, and for a stratified model `Rt_by_stratum`."""
    effective = EffectiveNumber(setting)
    model = effective.model
    plan, live = _recording(setting)
    wanted = Request(plan, times, keep)
    request = Request(plan, times, keep, [*model.offsets, *(name + _NOW for name in live)])
    inputs = plan.inputs(setting.overrides, request.end)
    results = request.allocate(1)
    accuracy = tolerances(plan, population(plan, inputs.packed.p), rtol, atol)
    solution = solve_task(
        Task(plan, inputs, request, accuracy, results, troughs.watched(plan)), method, threads
    )
    for warning in solution.warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)

    arrays = request.arrays(results)
    overall, by_stratum = _rt(effective, times, arrays, live, progress)
    dims = strata_dims(model, effective.infection)
    added = {"Rt": (overall, Series((), "effective reproduction number"))}
    if dims:
        added["Rt_by_stratum"] = (
            by_stratum,
            Series(dims, "cases caused by one case in this stratum", adds=False),
        )
    kept = {name: arrays[name].copy() for name in wanted.names}
    series = dict(wanted.catalogue.series)
    for name, (values, about) in added.items():
        name = unclashed(name, kept)
        kept[name] = values
        series[name] = about
    labels = {**wanted.catalogue.dims, **{dim: model.dims[dim] for dim in dims}}
    return kind(
        times.copy(),
        kept,
        wanted.catalogue._replace(series=series, dims=labels),
        method=solution.method,
        events=solution.events,
        scenario=setting.scenario,
        notes=solution.notes,
    )

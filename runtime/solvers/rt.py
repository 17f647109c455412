"""A run with its effective reproduction number."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...analysis.numeric.effective_number import EffectiveNumber, Moment
from ...analysis.numeric.next_generation import strata_dims
from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Quantity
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
_SAMPLES = 12  # moments of a run at which its infections are told apart
_LARGE = 2000  # states, past which only the first and the last moment are
_Result = TypeVar("_Result", bound=Trajectory)
Progress = Callable[[int, int], None]


def _recording_plan(setting: Setting, effective: EffectiveNumber) -> Plan:
    """Return a plan with an output for each quantity that Rt needs from the run."""
    model = setting.model
    shown = {
        q.name + _NOW: Quantity("output", q.name + _NOW, q.indices, q.expr, q.span)
        for q in effective.recorded
    }
    recording = replace(setting, model=replace(model, quantities={**model.quantities, **shown}))
    return Plan(recording.model, recording.lowered())


def _series(
    effective: EffectiveNumber, times: Floats, arrays: Mapping[str, Floats], progress: Progress | None
) -> dict[str, tuple[Floats, Series]]:
    """Return Rt at each time, with Rt by infection and by stratum if the model has several."""
    model = effective.model

    def moment(row: int) -> Moment:
        y = np.zeros(model.state_size)
        for state in model.of_kind("compartment"):
            y[model.offsets[state.name]] = np.ravel(arrays[state.name][row])
        return Moment(
            times[row], y, {q.name: np.asarray(arrays[q.name + _NOW][row]) for q in effective.recorded}
        )

    samples = np.linspace(0, len(times) - 1, _SAMPLES if model.state_size < _LARGE else 2).round().astype(int)
    effective.tell_strains_apart([moment(row) for row in np.unique(samples)])
    dims = strata_dims(model, effective.infection)
    overall = np.full(len(times), math.nan)
    by_infection = np.full((len(times), len(effective.strains) or 1), math.nan)
    by_stratum = np.full((len(times), *(len(model.dims[dim]) for dim in dims)), math.nan)
    undefined: list[tuple[float, Diagnostic]] = []
    for row, t in enumerate(times):
        try:
            overall[row], by_infection[row], by_stratum[row] = effective.at(moment(row))
        except RunError as error:
            undefined.append((t, error.diagnostics[0]))
        if progress:
            progress(row + 1, len(times))
    if undefined:
        t, why = undefined[0]
        message = f"Rt is NaN at {len(undefined)} times, from {model.clock.show(t)}: {why.message}"
        warn(message, why.span, why.hint, code="threshold")

    series: dict[str, tuple[Floats, Series]] = {"Rt": (overall, Series((), "effective reproduction number"))}
    if effective.strains:
        dim = unclashed("infection", model.dims)
        series["Rt_by_infection"] = by_infection, Series((dim,), "Rt of each infection", adds=False)
    if dims:
        series["Rt_by_stratum"] = (
            by_stratum,
            Series(dims, "cases caused by one case in this stratum", adds=False),
        )
    return series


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
    """Run a model, and add the series `Rt`, with `Rt_by_infection` and `Rt_by_stratum` where they apply."""
    effective = EffectiveNumber(setting)
    model = effective.model
    plan = _recording_plan(setting, effective)
    wanted = Request(plan, times, keep)
    needed = [
        *(state.name for state in model.of_kind("compartment")),
        *(q.name + _NOW for q in effective.recorded),
    ]
    request = Request(plan, times, keep, needed)
    inputs = plan.inputs(setting.overrides, request.end)
    results = request.allocate(1)
    accuracy = tolerances(plan, population(plan, inputs.packed.p), rtol, atol)
    solution = solve_task(
        Task(plan, inputs, request, accuracy, results, troughs.watched(plan)), method, threads
    )
    for warning in solution.warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)

    arrays = request.arrays(results)
    added = _series(effective, times, arrays, progress)
    kept = {name: arrays[name].copy() for name in wanted.names}
    series = dict(wanted.catalogue.series)
    for name, (values, about) in added.items():
        name = unclashed(name, kept)
        kept[name] = values
        series[name] = about
    strains = tuple(strain.name for strain in effective.strains)
    added_dims = {dim: model.dims.get(dim, strains) for _, about in added.values() for dim in about.dims}
    return kind(
        times.copy(),
        kept,
        wanted.catalogue._replace(series=series, dims={**wanted.catalogue.dims, **added_dims}),
        method=solution.method,
        events=solution.events,
        scenario=setting.scenario,
        notes=solution.notes,
    )

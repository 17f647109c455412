"""The solver that analyses are given. Their runs are few and short, so as a rule it compiles nothing."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ...codegen.c.source import Source
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Model
from ...dsl.setting import Setting
from ..solvers.native import Task
from ..solvers.plan import Plan
from ..solvers.request import Request
from ..solvers.simulate import solve_task
from ..solvers.tolerances import population, tolerances

_RTOL = 1e-8
_ATOL = 1e-14  # of everybody


class _Uncompiled(Plan):
    def module(self, key: Hashable, source: Callable[[], Source]) -> None:
        return None


def solve_uncompiled(model: Model, times: Floats) -> Floats:
    """Run a model, and return its state vector at each time, as (time, state)."""
    lowered = Setting(model, None, ()).lowered()
    # Fixed delays and triggers keep the steps short, and then compiling is the quicker way.
    is_slow = lowered.delays or any(event.kind == "when" for event in model.events)
    plan = (Plan if is_slow else _Uncompiled)(model, lowered)
    return solve_plan(plan, (), list(model.offsets), times, _RTOL)


def solve_plan(
    plan: Plan, overrides: Sequence[Override], names: Sequence[str], times: Floats, rtol: float
) -> Floats:
    """Run a plan once, and return every element of some series at each time, as (time, element)."""
    request = Request(plan, times, None, list(names))
    inputs = plan.inputs(overrides, request.end)
    people = population(plan, inputs.packed.p)
    results = request.allocate(1)
    solve_task(Task(plan, inputs, request, tolerances(plan, people, rtol, _ATOL * people), results), None)
    arrays = request.arrays(results)
    return np.hstack([arrays[name].reshape(len(times), -1) for name in names])

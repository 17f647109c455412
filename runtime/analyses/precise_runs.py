"""Runs that are precise enough for their differences to give the rank of a model's sensitivities."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.setting import Setting
from ..solvers.plan import Plan
from .uncompiled import solve_plan

_RTOL = 1e-12


def precise_runs(
    setting: Setting, names: Sequence[str], times: Floats
) -> Callable[[Sequence[Override]], Floats]:
    """Return a function that runs a setting with more overrides, and gives series as (time, element)."""
    plan = Plan(setting.model, setting.lowered())
    return lambda more: solve_plan(plan, [*setting.overrides, *more], names, times, _RTOL)

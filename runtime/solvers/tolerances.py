"""How accurately a run is solved."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...codegen.program.kernel import RTOL as RTOL
from ...codegen.program.kernel import atol_share
from ...dsl.ir.arrays import Floats
from ...grammar.errors import ModelError
from .plan import Plan


class Tolerances(NamedTuple):
    rtol: float
    atol: float
    negative_below: float  # how far below zero a compartment may stray before it counts as negative
    # The user's own loose atol holds for all. Under any other, a compartment that falls below it is followed.
    own_atol: bool = False


def check_tolerance(value: Any, name: str) -> float:
    low, high = (1e-14, 1) if name == "rtol" else (1e-150, math.inf)
    if not isinstance(value, (int, float, np.floating)) or not low <= value < high:
        upper = " and below 1" if high == 1 else ""
        raise ModelError(f"{name} must be a number of at least {low:g}{upper}, not {value!r}")
    return float(value)


def population(plan: Plan, p: Floats) -> float:
    """Return the size that tolerances are measured against: everyone at the start, or else 1."""
    total = float(np.abs(p[: plan.program.compartments]).sum())
    return total if 0 < total < math.inf else 1.0


def tolerances(plan: Plan, people: float, rtol: Any, atol: Any) -> Tolerances:
    """Return the tolerances that the user gave, once checked, or else the defaults."""
    usual_atol = people * atol_share(plan.model)
    rtol = RTOL if rtol is None else check_tolerance(rtol, "rtol")
    atol = usual_atol if atol is None else check_tolerance(atol, "atol")
    if plan.model.clock.discrete:
        return Tolerances(rtol, atol, -1e-13 * people)
    return Tolerances(rtol, atol, -10 * (atol + rtol * people), atol > usual_atol)


def short_step(plan: Plan, end: float) -> float:
    """Return a step so short that no infection changes much in it."""
    clock = plan.model.clock
    return min(1e-3 * clock.every, 1e-5 * (end - clock.start))

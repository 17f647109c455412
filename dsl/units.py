"""The unit of a series in words, so that no count is shown without the time that it covers."""

from __future__ import annotations

import functools

import numpy as np

from .ir.arrays import Floats
from .ir.expr import Add, Call, Expr, Mul, Num, Reduce, Ref
from .ir.model import Clock, Model

# This stands for the span between two output times, which only a request for a run knows.
PER_STEP = "per output step"
# Each period's name, with its shortest and its longest length in days.
_PERIODS = (
    ("hour", 0.0416, 0.0417),
    ("day", 0.999, 1.001),
    ("week", 6.99, 7.01),
    ("month", 28.5, 31.01),
    ("year", 364.9, 366.1),
)


def per_span(clock: Clock, length: float) -> str:
    """Return the words for a count over this length of the model's time, as in "per week"."""
    if clock.unit_in_days is None:
        return "per unit of time" if length == 1 else f"per {length:.4g} units of time"
    days = length * clock.unit_in_days
    named = (f"per {period}" for period, shortest, longest in _PERIODS if shortest <= days <= longest)
    return next(named, f"per {length:.4g} {clock.unit or 'days'}")


def per_step(clock: Clock, times: Floats) -> str:
    """Return the words for a count since the previous one of these times."""
    steps = np.diff(times)
    is_even = len(steps) and np.allclose(steps, steps[0])
    return per_span(clock, float(steps[0])) if is_even else "since the time before"


def units_of(model: Model) -> dict[str, str]:
    """Return the unit of each compartment and output of a model that is not lowered, or "" if unknown.

    It is the one that the modeler gave, or else the time that a count covers.
    """
    clock = model.clock
    start = clock.show(clock.start).partition("(")[2].rstrip(")") or "the start"
    flows = {flow.stay.outflow for flow in model.flows if flow.stay}

    def kind_of(name: str) -> str:
        return model.quantities[name].kind if name in model.quantities else ""

    @functools.cache
    def covered(node: Expr) -> str:
        """Return the words for the time that an expression counts over, or "" if it is no such count."""
        match node:
            case Ref(name) if name in flows or kind_of(name) == "flow":
                return per_span(clock, 1)
            case Ref(name) if kind_of(name) in ("let", "output"):
                return covered(model.quantities[name].expr)
            case Call("incidence", (_, Num(window))):
                return per_span(clock, window)
            case Call("incidence"):
                return PER_STEP
            case Call("cumulative"):
                return f"since {start}"
            case Call(function, (argument, *_)) if function.startswith("delay"):
                return covered(argument)
            case Reduce("sum" | "pick"):
                return covered(node.body)
            case Mul() if not any(map(covered, node.divisors)):
                spans = list(filter(None, map(covered, node.factors)))
                return spans[0] if len(spans) == 1 else ""
            case Add():
                alike = set(filter(None, map(covered, node.children)))
                return alike.pop() if len(alike) == 1 else ""
        return ""

    series = [*model.of_kind("compartment"), *model.of_kind("output")]
    return {quantity.name: quantity.unit or covered(quantity.ref) for quantity in series}

"""The elementwise functions, and their values in NumPy."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A finite stand-in for infinity, and the size from which a value is taken to have come from it.
CAP = 1e250
CAPPED = 1e200


class Function(NamedTuple):
    arity: int | None  # None for any number
    numpy: Callable[..., Any]


def _truth(test: Callable[..., Any]) -> Function:
    """Return a comparison that gives NaN for NaN, so that a fault cannot hide in a condition."""
    return Function(2, lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b)))


def _choose(position: Any, *items: Any) -> Any:
    position, *options = np.broadcast_arrays(position, *items)
    chosen = np.clip(position - 1, 0, len(options) - 1).astype(int)
    return np.take_along_axis(np.stack(options), chosen[None], 0)[0]


# Those that a modeler can call by name.
NAMED = {
    "exp": Function(1, np.exp),
    "log": Function(1, np.log),
    "log10": Function(1, np.log10),
    "sqrt": Function(1, np.sqrt),
    "abs": Function(1, np.abs),
    "sin": Function(1, np.sin),
    "cos": Function(1, np.cos),
    "tan": Function(1, np.tan),
    "tanh": Function(1, np.tanh),
    "floor": Function(1, np.floor),
    "ceil": Function(1, np.ceil),
    "mod": Function(2, lambda a, b: a - b * np.floor(np.divide(a, b))),
    "min": Function(None, lambda *args: functools.reduce(np.minimum, args)),
    "max": Function(None, lambda *args: functools.reduce(np.maximum, args)),
}
COMPARISONS = {
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    ">": _truth(np.greater),
    ">=": _truth(np.greater_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
}
LOGIC = {
    "and": Function(2, lambda a, b: np.where(a == 0, 0.0, np.where(np.isnan(a), a, np.sign(np.abs(b))))),
    "or": Function(2, lambda a, b: np.sign(np.abs(np.where(a == 0, b, a)))),
    "not": Function(1, lambda a: 1 - np.sign(np.abs(a))),
}
FUNCTIONS = {
    **NAMED,
    **COMPARISONS,
    **LOGIC,
    "neg": Function(1, np.negative),
    "pow": Function(2, np.power),
    "if": Function(3, lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))),
    "choose": Function(None, _choose),  # a position from 1, then the items of a list
    "frozen": Function(1, lambda x: x),  # has no derivative
    "peak": Function(2, np.maximum),  # a max that only sets a scale: it has no derivative, and is no corner
    "finite": Function(1, lambda x: np.where(np.isinf(x), 0.0, x)),
    "cap": Function(1, lambda x: np.clip(x, -CAP, CAP)),
    "uncap": Function(1, lambda x: np.where(np.abs(x) > CAPPED, np.copysign(np.inf, x), x)),
}

# `delay` with a distribution. The arguments are the value, its history before the start, and the
# distribution's own.
DISTRIBUTED_DELAYS = {f"delay_{name}": name for name in ("gamma", "lognormal", "uniform", "exponential")}
# Lowering writes these out. `incidence` has its window, a number, as a second argument if one is given.
OF_THE_PAST = frozenset({"cumulative", "incidence", "delay", *DISTRIBUTED_DELAYS})
# `final(e)` and `peak(e)`, which stand only in an objective or a constraint.
FINAL = "final"
HIGHEST = "highest"

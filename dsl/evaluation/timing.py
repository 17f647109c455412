"""How an expression depends on time: in steps or smoothly, and at which times a switch in it is thrown."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..ir.algebra import bottom_up, call, div, neg, subtract
from ..ir.calculus import tangent
from ..ir.dependencies import definitions, followers
from ..ir.expr import ONE, TIME, ZERO, Call, Expr, Reduce, Ref, walk
from ..ir.functions import COMPARISONS
from ..ir.model import Model


class Cycle(NamedTuple):
    """The time `phase`, and all that lie a whole number of periods from it."""

    phase: Expr
    period: Expr


class Line(NamedTuple):
    """An expression that is linear in time: it is 0 at `root`."""

    root: Expr
    gradient: Expr


class Switch(NamedTuple):
    """A function with jumps or corners."""

    state: Expr  # changes at each of them
    gap: Expr | None  # is 0 at each of them


def switch_in(node: Expr) -> Switch | None:
    """Return the switch that a node is, or None if the function has no jumps or corners."""
    match node:
        case Call(function, (left, right)) if function in COMPARISONS or function in ("min", "max"):
            return Switch(call("<", left, right), subtract(left, right))
        case Call("abs", (operand,)):
            return Switch(call("<", operand, ZERO), operand)
        case Call("floor" | "ceil"):
            return Switch(node, None)
        case Call("mod", (left, right)):
            return Switch(call("floor", div(left, right)), None)
    return None


def smoothness_test(model: Model) -> Callable[[Expr], bool]:
    """Return a test of whether a value changes smoothly with time, and not only in steps."""
    on_time = followers(model, ["t"])

    @functools.cache
    def is_smooth(node: Expr) -> bool:
        if on_time.isdisjoint(node.names):
            return False
        if isinstance(node, Ref):
            return node is TIME or is_smooth(model.quantities[node.name].expr)
        if isinstance(node, Call) and node.function in (*COMPARISONS, "floor", "ceil"):
            return False
        return any(map(is_smooth, node.children))

    for name in definitions(model, on_time):  # in order, so that a long chain of lets is no deep recursion
        is_smooth(model.quantities[name].expr)
    return is_smooth


def _substitute(expr: Expr, old: Expr, new: Expr) -> Expr:
    return bottom_up(lambda node: new if node is old else node)(expr)


def line(expr: Expr) -> Line | None:
    """Return an expression as a line in time, or None. Lets that depend on time must be written out first."""
    for node in walk(expr):
        is_curved = isinstance(node, Reduce) or (isinstance(node, Call) and node.function != "neg")
        if is_curved and "t" in node.names:
            return None
    gradient = tangent(lambda use: ONE if use is TIME else ZERO)(expr)
    if "t" in gradient.names:
        return None
    return Line(neg(div(_substitute(expr, TIME, ZERO), gradient)), gradient)


def cycle(node: Expr) -> Cycle | None:
    """Return the times at which a `floor`, `ceil` or `mod` of a line jumps."""
    match node:
        case Call("floor" | "ceil", (operand,)):
            height: Expr = ONE
        case Call("mod", (operand, height)) if "t" not in height.names:
            pass
        case _:
            return None
    rising = line(operand)
    return rising and Cycle(rising.root, call("abs", div(height, rising.gradient)))


def crossings(gap: Expr) -> Cycle | None:
    """Return the times at which a gap is 0, if it is linear in one `mod` of a line, as a day of a year is."""
    sawteeth = [x for x in walk(gap) if isinstance(x, Call) and x.function == "mod" and "t" in x.names]
    if len(sawteeth) != 1 or "t" in _substitute(gap, sawteeth[0], Ref("sawtooth#", ())).names:
        return None
    repeats = cycle(sawteeth[0])
    in_first_period = line(_substitute(gap, sawteeth[0], sawteeth[0].args[0]))
    return repeats and in_first_period and Cycle(in_first_period.root, repeats.period)

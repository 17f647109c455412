"""Finds by interval arithmetic whether a rate can be negative. SBML calls such a reaction reversible."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from ...dsl.ir.algebra import is_condition, subtract
from ...dsl.ir.expr import TIME, Add, Call, Expr, Mul, Num, Ref
from .unrolling import Unroller


class Interval(NamedTuple):
    low: float
    high: float


_ANY = Interval(-math.inf, math.inf)
_NONNEGATIVE = Interval(0.0, math.inf)
_BOUNDED = dict.fromkeys(("sin", "cos", "tanh"), Interval(-1.0, 1.0))
_BOUNDED |= dict.fromkeys(("abs", "sqrt"), _NONNEGATIVE)


def _hull(values: Iterable[float]) -> Interval:
    """Return the smallest interval that holds the values."""
    values = list(values)
    return _ANY if any(map(math.isnan, values)) else Interval(min(values), max(values))


def _times(left: Interval, right: Interval) -> Interval:
    return _hull(a * b if a and b else 0.0 for a in left for b in right)


def _reciprocal(interval: Interval) -> Interval:
    if interval.low < 0 <= interval.high:
        return _ANY
    return _hull(1 / end if end else math.inf for end in interval)


class Signs:
    """Bounds the values of expressions. Compartments that start at 0 or more are taken to stay so."""

    def __init__(self, unroller: Unroller, assigned: dict[str, list[Expr]]) -> None:
        """`assigned` has the values that events give to each id."""
        self._unroller = unroller
        self._assigned = assigned
        self._visiting: set[str] = set()
        self._interval = functools.cache(self._bounds)

    def can_be_negative(self, rate: Expr) -> bool:
        return not self._interval(rate).low >= 0

    def _bounds(self, expr: Expr) -> Interval:
        """Return an interval that holds the expression throughout a run."""
        bounds = self._interval
        match expr:
            case _ if is_condition(expr):
                return Interval(0.0, 1.0)
            case Num(value):
                return Interval(value, value)
            case Ref():
                return self._bounds_of_name(expr)
            case Add(terms):
                lows, highs = zip(*map(bounds, terms), strict=True)
                return _hull([sum(lows), sum(highs)])
            case Mul(factors, divisors):
                parts = [*map(bounds, factors), *(_reciprocal(bounds(divisor)) for divisor in divisors)]
                return functools.reduce(_times, parts)
            case Call("neg", (inner,)):
                return _hull(-end for end in bounds(inner))
            case Call("if", (Call(">" | ">=", (a, b)) | Call("<" | "<=", (b, a)), yes, no)) if (
                yes is subtract(a, b)
            ):
                return _hull([*_NONNEGATIVE, *bounds(no)])
            case Call("if", (_, yes, no)):
                return _hull([*bounds(yes), *bounds(no)])
            case Call("min" | "max" | "peak" as function, args):
                choose = min if function == "min" else max
                return Interval(*map(choose, zip(*map(bounds, args), strict=True)))
            case Call("exp", (inner,)):
                return _hull(math.exp(end) if end < 700 else math.inf for end in bounds(inner))
            case Call("pow", (base, power)):
                even = isinstance(power, Num) and power.value % 2 == 0
                return _NONNEGATIVE if even or bounds(base).low >= 0 else _ANY
            case Call("floor" | "ceil", (inner,)) | Call("mod", (_, inner)):
                return _NONNEGATIVE if bounds(inner).low >= 0 else _ANY
            case Call("log" | "log10", (inner,)):
                return _NONNEGATIVE if bounds(inner).low >= 1 else _ANY
            case Call(function):
                return _BOUNDED.get(function, _ANY)
        return _ANY

    def _bounds_of_name(self, use: Ref) -> Interval:
        unroller = self._unroller
        if use is TIME:
            return Interval(unroller.model.clock.start, math.inf)
        element = unroller.elements.get(use.name)
        quantity = element and unroller.model.quantities.get(element[0])
        if not element or not quantity:
            return _ANY
        if quantity.is_state:
            return _NONNEGATIVE if unroller.value(*element) >= 0 else _ANY
        if element[0] not in unroller.changing:
            return _hull([unroller.value(*element)])
        if quantity.kind != "param":
            return self._interval(unroller.definition(*element))
        start = unroller.value(*element)
        if use.name in self._visiting:  # by induction: it is not negative if no event makes it so
            return _NONNEGATIVE if start >= 0 else _ANY
        self._visiting.add(use.name)
        later = [end for value in self._assigned.get(use.name, ()) for end in self._bounds(value)]
        self._visiting.remove(use.name)
        if min([start, *later]) < 0:
            self._interval.cache_clear()  # which may rest on the failed induction
            return _ANY
        return _hull([start, *later])

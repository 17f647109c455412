"""Dates, units of time and weekdays."""

from __future__ import annotations

import datetime
import math

from ...grammar import syntax as s
from ...grammar.errors import ModelError, Span
from ..ir.algebra import add, call, num, reduce
from ..ir.expr import ONE, Expr, Index, Ref, Sub
from ..ir.model import DAYS_IN
from .arguments import positional
from .resolver import BaseResolver
from .scope import AlreadyReported, Scope, Stage

_WEEK = 7


def _origin(scope: Scope, what: str, span: Span) -> datetime.date:
    """Return the date of t = 0, or raise an error that says that `what` needs calendar time."""
    if scope.clock.origin is None:
        if "time" in scope.excused:
            raise AlreadyReported
        hint = "give the span in dates: time 2020-03-01 to 2020-12-31"
        raise ModelError(f"{what} needs calendar time", span, hint, code="time-span")
    return scope.clock.origin


def resolve_date(scope: Scope, node: s.Date) -> Expr:
    return num((node.value - _origin(scope, "a date", node.span)).days)


def resolve_duration(scope: Scope, node: s.Duration) -> Expr:
    """Return a number with a unit, such as `5 days`, in the model's unit of time."""
    days = scope.clock.unit_in_days
    if days is None:
        if "time" in scope.excused:
            raise AlreadyReported
        hint = "state it after the span: time 0 to 365 days"
        raise ModelError(f"'{node.unit}' needs the model's unit of time", node.span, hint, code="unit")
    scope.has_units = True
    # Counting in hours keeps whole numbers whole: 24 hours is exactly 1 day.
    value = node.value if DAYS_IN[node.unit] == days else node.value * (24 * DAYS_IN[node.unit]) / (24 * days)
    if math.isinf(value):
        raise ModelError("this number is too large", node.span, "the largest is about 1e308", code="limit")
    return num(value)


def resolve_weekday(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `weekday(t)`, which is 1 for Monday to 7 for Sunday."""
    (time,) = positional(node, 1, "t")
    origin = _origin(resolver.scope, "weekday", node.span)
    day = call("floor", resolver.sound_part(time))
    return add(ONE, call("mod", add(day, num(origin.weekday())), num(_WEEK)))


def by_weekday(resolver: BaseResolver, node: s.Name) -> Expr:
    """Resolve a name of which a subscript is `weekday(...)`."""
    scope = resolver.scope
    subs = []
    weekdays: dict[Index, Expr] = {}
    for subscript, dim in resolver.subscripts_of(node):
        if not (isinstance(subscript, s.Apply) and subscript.name == "weekday"):
            subs.append(resolver.indices.subscript(subscript, dim))
            continue
        if len(scope.dims[dim]) != _WEEK:
            message = f"a weekday needs a dimension of 7 labels, and {dim} has {len(scope.dims[dim])}"
            raise ModelError(message, subscript.span, "list them from Monday to Sunday", code="subscript")
        index = Index("weekday" + "'" * (len(weekdays) + 1), dim)
        weekdays[index] = resolve_weekday(resolver, subscript)
        subs.append(Sub(index))
    resolver.depends(max(scope.symbols[node.name].stage, Stage.PARAM), node.span, f"'{node.name}'")
    value: Expr = Ref(node.name, tuple(subs))
    for index, weekday in weekdays.items():
        value = reduce("pick", (index,), value, call("<=", index, weekday))
    return value

"""The curves through given values (`steps`, `linear`, `series`), and the random ones (`walk`, `noise`)."""

from __future__ import annotations

import itertools

from ...grammar import syntax as s
from ...grammar.errors import ModelError, Span
from ..ir.algebra import add, call, div, every, mul, num, reduce, rename, subtract, where
from ..ir.expr import ONE, TIME, ZERO, Call, Expr, Index, Ref, Sub, fresh, ref, walk
from ..ir.model import Noise, Quantity, Requirement, Walk
from ..ir.walks import NOW, step_labels
from . import data
from .arguments import by_name
from .ranges import check_shifts
from .resolver import BaseResolver
from .scope import Stage


def _only_index(times: Expr, span: Span, function: str) -> Index:
    if len(times.free) != 1:
        hint = "write a list, or a param or let over one dimension"
        raise ModelError(f"the times of {function} must be over one dimension", span, hint, code="shape")
    (index,) = times.free
    return index


def resolve_curve(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `steps(times, values)` or `linear(times, values)`."""
    given = by_name(node, ("times", "values"), options=("period",))
    times_node = given["times"]
    values_node = given["values"]
    scope = resolver.scope
    with resolver.within(Stage.PARAM, f"the times of {node.name}"):
        if isinstance(times_node, s.Items):
            index = data.counting_index(scope, len(times_node.items))
            times = _listed(resolver, times_node, index)
        else:
            times = resolver.sound_part(times_node)
            index = _only_index(times, times_node.span, node.name)
    if isinstance(values_node, s.Items):
        values = _listed(resolver, values_node, index)
    else:
        values = resolver.sound_part(values_node)
    if not isinstance(values_node, s.Items) and index not in values.free:
        count = len(scope.dims[index.dim])
        fitting = [other for other in values.free if len(scope.dims[other.dim]) == count]
        if len(fitting) != 1:
            hint = f"they need one dimension with {count} labels, or that of the times"
            raise ModelError(
                f"the values of {node.name} do not match its times", values_node.span, hint, code="shape"
            )
        values = rename(values, {fitting[0]: Sub(index)})
    period = None
    if "period" in given:
        with resolver.within(Stage.PARAM, f"the period of {node.name}"):
            period = resolver.sound_part(given["period"])
    return _interpolate(resolver, node.name, index, times, values, node.span, period)


def _listed(resolver: BaseResolver, node: s.Items, index: Index) -> Expr:
    """Return a list as a named array, so that finding one item does not compute them all."""
    expr = data.resolve_list(resolver, node, (index,))
    subs = [sub for use in walk(expr) if isinstance(use, Ref) for sub in use.subs]
    if not isinstance(expr, Call) or any(sub.base and sub.offset for sub in subs):
        return expr  # k + 1 stays in its statement, whose conditions say whether it exists
    name = resolver.scope.new_name("list")
    indices = resolver.scope.in_order(expr.free)
    resolver.scope.quantities[name] = Quantity("let", name, indices, expr, node.span)
    return ref(name, indices)


def _interpolate(
    resolver: BaseResolver,
    kind: str,
    index: Index,
    times: Expr,
    values: Expr,
    span: Span,
    period: Expr | None = None,
) -> Expr:
    """Return the curve through the values at their times, in steps or in straight lines.

    With a `period`, the last value leads on to the first again, one period after the first time.
    """
    scope = resolver.scope
    resolver.depends(Stage.TIME, span, f"{kind}(...)")
    last = call("==", index, num(len(scope.dims[index.dim])))
    next_time, next_value = (rename(expr, {index: Sub(index, 1)}) for expr in (times, values))
    rising = where(last, ONE, call("<=", times, next_time))
    scope.requirements.append(Requirement(rising, f"the times of {kind} must not fall", span))

    now: Expr = TIME
    reached = call("<=", times, TIME)
    if period is not None:
        first_time, first_value = (rename(expr, {index: Sub(None)}) for expr in (times, values))
        phase = call("mod", subtract(TIME, first_time), period)
        now = add(first_time, phase)
        reached = call("<=", subtract(times, first_time), phase)
        fits = every(call(">", period, ZERO), call("<=", subtract(times, first_time), period))
        scope.requirements.append(Requirement(fits, f"the times of {kind} must lie within one period", span))

    def towards(time: Expr, value: Expr) -> Expr:
        share = call("max", ZERO, div(subtract(now, times), subtract(time, times)))
        return add(values, mul(subtract(value, values), share))

    held = values
    if kind == "linear":
        after_last = values if period is None else towards(add(first_time, period), first_value)
        held = where(last, after_last, towards(next_time, next_value))
    knot = fresh(Index("n", index.dim), held.free)
    return reduce("pick", (knot,), *(rename(expr, {index: Sub(knot)}) for expr in (held, reached)))


def resolve_series(resolver: BaseResolver, node: s.Apply) -> Expr:
    return _interpolate(resolver, "linear", *data.resolve_series(resolver.scope, node), node.span)


def resolve_walk(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `walk(...)`: declare the hidden param of its levels, and return its present level."""
    scope = resolver.scope
    given = by_name(node, ("step", "sd"), ("momentum",), ("decay",))
    step = resolver.constant(given["step"], "the step of a walk")
    if step <= 0:
        raise ModelError(
            "the step of a walk must be above 0", given["step"].span, "as in: walk(7, sd)", code="bad-value"
        )
    with resolver.within(Stage.PARAM, "a walk's sd, momentum or decay"):
        sd = resolver.sound_part(given["sd"])
        momentum = resolver.sound_part(given["momentum"]) if "momentum" in given else ZERO
        decay = resolver.sound_part(given["decay"]) if "decay" in given else ZERO
    for value in (sd, momentum, decay):
        check_shifts(scope, value, ONE, node.span)
    damped = call("<=", call("abs", momentum), ONE)
    scope.requirements.append(Requirement(call(">=", sd, ZERO), "a walk's sd cannot be negative", node.span))
    scope.requirements.append(Requirement(damped, "a walk's momentum must be from -1 to 1", node.span))
    if decay is not ZERO:
        is_share = every(call(">=", decay, ZERO), call("<=", decay, ONE))
        scope.requirements.append(Requirement(is_share, "a walk's decay must be from 0 to 1", node.span))

    name = scope.new_name("walk")
    knot = Index("n", f"{name}#steps")
    scope.dims[knot.dim] = step_labels(scope.clock.end - scope.clock.start, step, node.span)
    strata = scope.in_order(sd.free | momentum.free | decay.free)
    knot = fresh(knot, set(strata))
    levels = Quantity("param", name, (*strata, knot), ZERO, node.span)
    scope.quantities[name] = levels
    scope.walks.append(Walk(name, _walk_label(resolver), strata, step, sd, momentum, node.span, decay))

    def reached(count: Expr) -> Expr:
        # Three steps of 0.1 are a little more than the output time 0.3, at which the third must hold.
        early = 0.0 if step.is_integer() else 1e-12 * step
        return call("<=", add(num(scope.clock.start), mul(count, num(step - early))), TIME)

    now = where(reached(ONE), reduce("pick", (knot,), levels.ref, reached(knot)))
    scope.quantities[name + NOW] = Quantity("let", name + NOW, strata, now, node.span)
    return ref(name + NOW, strata)


def _walk_label(resolver: BaseResolver) -> str:
    """Return the name by which results call a walk, which comes from the statement that holds it."""
    taken = {*resolver.scope.symbols, *(earlier.label for earlier in resolver.scope.walks)}
    stem = f"{resolver.owner}_walk" if resolver.owner else "walk"
    labels = (stem if number == 1 else f"{stem}_{number}" for number in itertools.count(1))
    return next(label for label in labels if label not in taken)


def resolve_noise(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `noise(sd)`: declare a hidden let of 1 over the strata of the sd, and return it."""
    scope = resolver.scope
    given = by_name(node, ("sd",))
    with resolver.within(Stage.PARAM, "the sd of noise"):
        sd = resolver.sound_part(given["sd"])
    check_shifts(scope, sd, ONE, node.span)
    is_valid = every(call(">=", sd, ZERO), call("<", sd, num(1e100)))
    scope.requirements.append(
        Requirement(is_valid, "the sd of noise must be finite and at least 0", node.span)
    )
    let = Quantity("let", scope.new_name("noise"), scope.in_order(sd.free), ONE, node.span)
    scope.quantities[let.name] = let
    scope.noises.append(Noise(let.name, sd, node.span))
    return let.ref

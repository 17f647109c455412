"""Functions of the past: `cumulative`, `incidence` and `delay`."""

from __future__ import annotations

from ...grammar import syntax as s
from ...grammar.errors import ModelError, listing
from ..ir.algebra import call, every, num
from ..ir.distributions import DISTRIBUTIONS
from ..ir.expr import ZERO, Call, Expr
from ..ir.functions import DISTRIBUTED_DELAYS
from ..ir.model import Requirement
from .arguments import by_name, positional
from .resolver import BaseResolver
from .scope import Stage


def _integrand(resolver: BaseResolver, node: s.Apply, argument: s.Node) -> Expr:
    with resolver.within(Stage.STATE, f"the argument of {node.name}"):
        return resolver.part(argument)


def resolve_cumulative(resolver: BaseResolver, node: s.Apply) -> Expr:
    (argument,) = positional(node, 1, "flow")
    resolver.depends(Stage.STATE, node.span)
    return Call("cumulative", (_integrand(resolver, node, argument),))


def resolve_incidence(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Check a call of `incidence`, with its window if it has one."""
    given = by_name(node, ("flow",), ("window",))
    resolver.depends(Stage.OUTPUT, node.span)
    rate = _integrand(resolver, node, given["flow"])
    if "window" not in given:
        return Call("incidence", (rate,))
    window = resolver.constant(given["window"], "the window of incidence")
    clock = resolver.scope.clock
    span = given["window"].span
    if window <= 0:
        raise ModelError(
            "a window must be longer than 0", span, "as in: incidence(flow, 7)", code="bad-value"
        )
    steps = window / clock.every
    if clock.discrete and not (steps < 1e15 and abs(steps - round(steps)) < 1e-9 < steps):
        message = "in discrete time, a window must be a whole number of steps"
        raise ModelError(message, span, f"a step is {clock.every:g}", code="bad-value")
    return Call("incidence", (rate, num(window)))


def resolve_delay(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Check a call of `delay`, whose lag is a length or a distribution."""
    now, lag, before = positional(node, 3, "x, lag, its value before the start")
    resolver.depends(Stage.STATE, node.span, node.name)
    if isinstance(now, s.Apply) and now.name == "incidence":
        hint = "delay the rate, and count that: incidence(delay(...))"
        raise ModelError("a delayed value cannot depend on incidence", now.span, hint, code="dependence")
    with resolver.within(Stage.STATE, "a delayed value"):
        value = resolver.part(now)
    with resolver.within(Stage.PARAM, "a delay's lag or history"):
        if isinstance(lag, s.Apply) and lag.name in (*DISTRIBUTIONS, "erlang"):
            parameters = _distribution_of_lags(resolver, lag)
            return Call(f"delay_{lag.name}", (value, resolver.part(before), *parameters))
        return Call("delay", (value, resolver.part(lag), resolver.part(before)))


def _distribution_of_lags(resolver: BaseResolver, node: s.Apply) -> list[Expr]:
    """Return the arguments of a delay's distribution, and require that they are valid."""
    if node.name not in DISTRIBUTED_DELAYS.values():
        hint = f"write one of {listing(DISTRIBUTED_DELAYS.values())}"
        if node.name == "erlang":
            hint = "write gamma(stages, mean / stages)"
        raise ModelError(f"a delay cannot be {node.name}", node.span, hint, code="distribution")
    distribution = DISTRIBUTIONS[node.name]
    names = distribution.usage.split(", ")
    given = by_name(node, names)
    parameters = [resolver.sound_part(given[name]) for name in names]
    rule = distribution.rule
    if node.name == "uniform":
        low, high = parameters
        valid = every(call("<=", ZERO, low), call("<", low, high))
        rule = "0 <= low < high"
    else:
        positive = parameters[1:] if node.name == "lognormal" else parameters
        valid = every(*(call(">", parameter, ZERO) for parameter in positive))
    message = f"a delay of {node.name}({distribution.usage}) needs {rule}"
    resolver.scope.requirements.append(Requirement(valid, message, node.span))
    return parameters

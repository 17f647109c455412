"""Derivatives of indexed expressions: the one mechanism behind Jacobians, R0 and sensitivities.

It works on the expressions as written, because a computer algebra system rearranges them, and that
loses what makes an empty stratum harmless: 0/0 is 0, and so are its derivatives.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Container, Iterator, Mapping, Set
from dataclasses import replace
from typing import NamedTuple

from .algebra import add, call, div, mul, neg, num, ratio, reduce, rename, subtract, where
from .dependencies import definitions, names_in, varying
from .expr import ONE, ZERO, Add, Call, Expr, Index, Mul, Num, Reduce, Ref, Rewrite, Sub, fresh, walk
from .functions import COMPARISONS, LOGIC
from .model import Model, Quantity

# For each function, its derivative in each argument, given the call itself and the arguments.
DERIVATIVES: dict[str, Callable[..., list[Expr]]] = {
    "neg": lambda f, x: [num(-1)],
    "exp": lambda f, x: [f],
    "log": lambda f, x: [div(ONE, x)],
    "log10": lambda f, x: [div(num(1 / math.log(10)), x)],
    "sqrt": lambda f, x: [div(num(0.5), f)],
    "abs": lambda f, x: [where(call("<", x, ZERO), num(-1), ONE)],
    "sin": lambda f, x: [call("cos", x)],
    "cos": lambda f, x: [neg(call("sin", x))],
    "tan": lambda f, x: [add(ONE, mul(f, f))],
    "tanh": lambda f, x: [subtract(ONE, mul(f, f))],
    "mod": lambda f, a, b: [ONE, neg(call("floor", div(a, b)))],
    "pow": lambda f, a, b: [mul(b, call("pow", a, subtract(b, ONE))), mul(f, call("finite", call("log", a)))],
    "cap": lambda f, x: [call("==", f, x)],
    "finite": lambda f, x: [call("==", f, x)],
    **{name: lambda f, *args: [] for name in ("floor", "ceil", "frozen", "peak", *COMPARISONS, *LOGIC)},
}


def _branches(node: Call) -> list[tuple[Expr, Expr]]:
    """Return each argument that a function such as `if` or `max` can equal, and when it does."""
    match node.function, node.args:
        case "if", (test, yes, no):
            return [(yes, test), (no, call("not", test))]
        case "choose", (position, *items):
            return [(item, call("==", position, num(at))) for at, item in enumerate(items, 1)]
        case _, (first, second):
            # At a tie, as in max(0, I) with I = 0, take the side that a growing state moves into.
            swap = isinstance(first, Num) == (node.function == "max")
            first, second = (second, first) if swap else (first, second)
            wins = call(">=" if node.function == "max" else "<=", first, second)
            return [(first, wins), (second, call("not", wins))]
    raise AssertionError(node)


def _finite(derivative: Expr) -> Expr:
    """Return the derivative with 0 in place of infinity.

    A finite product has an infinite derivative only where 0 meets 1/0, and there it counts as 0.
    """
    certain = isinstance(derivative, Num) or (isinstance(derivative, Ref) and derivative.name == "t")
    return derivative if certain else call("finite", derivative)


def _product_derivative(node: Mul, at: int) -> Expr:
    if at < len(node.factors):
        return _finite(ratio(node.factors[:at] + node.factors[at + 1 :], node.divisors))
    return neg(_finite(div(node, node.children[at])))


def _chain(node: Expr, wanted: Callable[[Expr], bool]) -> Iterator[tuple[Expr, Rewrite]]:
    """Yield each wanted child of an elementwise node, with the map from its change to the node's."""
    if isinstance(node, Call) and node.function in ("if", "choose", "min", "max"):
        # Selecting, not multiplying by 0, keeps a NaN in the branch not taken out of the result.
        yield from (
            (child, functools.partial(where, test)) for child, test in _branches(node) if wanted(child)
        )
        return
    derivatives = DERIVATIVES[node.function](node, *node.args) if isinstance(node, Call) else []
    if isinstance(node, Call) and not derivatives:
        return
    for at, child in enumerate(node.children):
        if not wanted(child):
            continue
        if isinstance(node, Mul):
            derivative = _product_derivative(node, at)
        else:
            derivative = ONE if isinstance(node, Add) else derivatives[at]
        yield child, functools.partial(mul, derivative)


def _other_factors(node: Reduce) -> Expr:
    """Return the product of all the factors of a `prod` but the one at its index."""
    (index,) = node.bound
    other = fresh(index, node.body.free | {index})
    body = where(call("==", other, index), ONE, rename(node.body, {index: Sub(other)}))
    return reduce("prod", (other,), body)


def tangent(seed: Callable[[Ref], Expr]) -> Rewrite:
    """Return the rewrite of an expression to its derivative, given the derivative of each name in it."""

    @functools.cache
    def change(node: Expr) -> Expr:
        """Return the derivative of an expression along the seeded direction, by the chain rule."""
        if isinstance(node, Ref):
            return seed(node)
        if not isinstance(node, Reduce):
            return add(
                *(through(change(child)) for child, through in _chain(node, lambda c: change(c) is not ZERO))
            )
        inner = change(node.body)
        if node.op == "prod":
            return reduce("sum", node.bound, mul(_other_factors(node), inner))
        if node.op == "radius" and inner is not ZERO:
            return _radius_change(node, inner)
        return reduce(node.op, node.bound, inner, node.key)

    return change


def _radius_change(node: Reduce, direction: Expr) -> Expr:
    """Return the derivative of a spectral radius by central differences, good to about 1e-10."""
    size = reduce("radius", node.bound, call("abs", direction))
    step = where(call(">", size, ZERO), ratio([num(1e-6), node], [size]), num(1e-6))
    up, down = (reduce("radius", node.bound, add(node.body, mul(h, direction))) for h in (step, neg(step)))
    return ratio([subtract(up, down)], [num(2), step])


def tangent_lets(model: Model, seeds: Mapping[str, str], mark: str) -> tuple[dict[str, Quantity], Rewrite]:
    """Apply the chain rule through every definition, and return the new lets and the rewrite.

    `seeds` maps each name that changes by itself to the name of its change. The change of any other name is a
    let called `name + mark`.
    """
    moving = dict(seeds)
    changes = {}
    change = tangent(lambda place: Ref(moving[place.name], place.subs) if place.name in moving else ZERO)
    for name in definitions(model, model.quantities, seeds.__contains__):
        quantity = model.quantities[name]
        expr = change(quantity.expr)
        if expr is not ZERO:
            moving[name] = name + mark
            changes[name + mark] = replace(quantity, kind="let", name=name + mark, expr=expr, prior=None)
    return changes, change


class Partial(NamedTuple):
    """An expression changes by the sum over `bound` of `derivative` times the change in `place`."""

    place: Ref
    bound: tuple[Index, ...]
    derivative: Expr


def partials(node: Expr, moving: Container[str], taken: frozenset[Index]) -> list[Partial]:
    """Return the derivatives with respect to each use of a moving name. `taken` has the indices in scope."""

    def moves(child: Expr) -> bool:
        return any(name in moving for name in child.names)

    if isinstance(node, Ref):
        return [Partial(node, (), ONE)] if moves(node) else []
    if not isinstance(node, Reduce):
        return [
            inner._replace(derivative=through(inner.derivative))
            for child, through in _chain(node, moves)
            for inner in partials(child, moving, taken)
        ]
    if not moves(node.body):
        return []
    index = fresh(node.bound[0], taken)
    weight: Expr = ONE
    if node.op == "prod":
        weight = rename(_other_factors(node), {node.bound[0]: Sub(index)})
    elif node.op == "pick":
        weight = call("==", index, reduce("pick", node.bound, node.bound[0], node.key))
    inner = partials(rename(node.body, {node.bound[0]: Sub(index)}), moving, taken | {index})
    return [
        Partial(partial.place, (index, *partial.bound), mul(weight, partial.derivative)) for partial in inner
    ]


def has_moving_discontinuity(model: Model, moving: Set[str]) -> bool:
    """Return whether a rate of a lowered model jumps at a time that depends on one of these names."""
    changing = varying(model)
    rates = [flow.rate for flow in model.flows]
    lets = [model.quantities[name].expr for name in definitions(model, names_in(rates))]
    return any(
        node.names & moving and node.names & changing
        for node in walk(*rates, *lets)
        if isinstance(node, Call) and node.function in ("floor", "ceil", "mod", *COMPARISONS)
    )

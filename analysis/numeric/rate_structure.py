"""What a rate depends on, read from its form and so true for any values of the params."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import NamedTuple

from ...dsl.ir.algebra import element, rebuild, replacing
from ...dsl.ir.calculus import partials
from ...dsl.ir.dependencies import definitions, followers
from ...dsl.ir.expr import ZERO, Add, Call, Expr, Mul, Num, Reduce, Ref
from ...dsl.ir.functions import COMPARISONS, LOGIC
from ...dsl.ir.model import Model


class Dependence(NamedTuple):
    """The compartments that raise and lower an expression, and how many it multiplies together."""

    raising: frozenset[str] = frozenset()
    lowering: frozenset[str] = frozenset()
    degree: int = 0

    def flipped(self) -> Dependence:
        """Return the dependence of the expression's negative."""
        return Dependence(self.lowering, self.raising, self.degree)


def _joined(dependences: list[Dependence], degree: int | None = None) -> Dependence:
    """Combine the dependences of the parts of an expression."""
    raising = frozenset(name for dependence in dependences for name in dependence.raising)
    lowering = frozenset(name for dependence in dependences for name in dependence.lowering)
    if degree is None:
        degree = max((dependence.degree for dependence in dependences), default=0)
    return Dependence(raising, lowering, degree)


class Dependences:
    """Finds the `Dependence` of any expression of a model, through its lets."""

    def __init__(self, model: Model) -> None:
        self._named = {
            state.name: Dependence(frozenset({state.name}), degree=1)
            for state in model.of_kind("compartment")
        }
        self.of = functools.cache(self._of)
        for name in definitions(model, model.quantities):
            self._named[name] = self.of(model.quantities[name].expr)

    def _of(self, node: Expr) -> Dependence:
        """Return how an expression depends on the compartments."""
        match node:
            case Ref():
                return self._named.get(node.name, Dependence())
            case Mul():
                dependences = [dependence for dependence in map(self.of, node.factors) if dependence.degree]
                if not dependences:
                    return _joined([self.of(divisor).flipped() for divisor in node.divisors])
                # A total that holds another factor, as N does in c(N) * I, only scales the rate.
                sharp = [
                    dependence
                    for dependence in dependences
                    if not any(other.raising and other.raising < dependence.raising for other in dependences)
                ]
                return _joined(sharp, sum(dependence.degree for dependence in dependences))
            case Call("neg", (inner,)):
                return self.of(inner).flipped()
            case Call("pow", (base, exponent)):
                return _joined([self.of(base), self.of(exponent), self.of(exponent).flipped()])
            case Call("if" | "choose", (_, *values)):
                return _joined([self.of(value) for value in values])
            case Call(function) if function in COMPARISONS or function in LOGIC:
                return Dependence()
            case Reduce("prod"):  # as in 1 - prod(j, 1 - x[j])
                return self.of(node.body)
            case Add() | Call() | Reduce():
                return _joined([self.of(child) for child in node.children])
        return Dependence()


class WhenEmpty:
    """Expressions near a state in which some compartments are empty."""

    def __init__(self, model: Model, empty: Collection[str], *, always: bool = False) -> None:
        """If they have `always` been empty, a delay of what vanishes with them vanishes too."""
        self.model = model
        self._always = always
        self.moving = followers(model, empty)
        self._values: dict[str, Expr] = dict.fromkeys(empty, ZERO)
        self._first_order = {name: frozenset({name}) for name in empty}
        self.value = functools.cache(self._value)
        self._lets = [name for name in definitions(model, model.quantities) if name in self.moving]
        for name in self._lets:
            value = self.value(model.quantities[name].expr)
            if isinstance(value, Num):
                self._values[name] = value

    def _value(self, node: Expr) -> Expr:
        """Simplify an expression with the compartments empty.

        Conditions stay open: `I > 0` is false when empty, but true as near to it as one likes.
        """
        if isinstance(node, Ref):
            return self._values.get(node.name, node)
        function = getattr(node, "function", "")
        if self._always and function.startswith("delay") and self.value(node.children[0]) is ZERO:
            return ZERO
        return node if function in COMPARISONS else rebuild(node, self.value)

    def opened(self, node: Expr) -> Expr:
        """Return the value when empty, with the lets that it reads written out."""

        def inner(use: Ref) -> Expr:
            if use.name not in self.moving:
                return use
            let = self.model.quantities[use.name]
            return written_out(self.value(element(let.indices, let.expr, use.subs)))

        written_out = replacing(lambda use: use if use.name in self.model.offsets else inner(use))
        return written_out(self.value(node))

    def first_order(self, expr: Expr) -> frozenset[str]:
        """Return the empty compartments to which the expression responds in proportion."""
        for name in self._lets:
            self._first_order[name] = self._responses(self.model.quantities[name].expr)
        self._lets = []
        return self._responses(expr)

    def _responses(self, expr: Expr) -> frozenset[str]:
        """Return the same, given the responses of the lets that the expression reads."""
        derivatives = partials(expr, self.moving, expr.free)
        uses = [use for use, _, derivative in derivatives if self.value(derivative) is not ZERO]
        return frozenset[str]().union(*(self._first_order[use.name] for use in uses))

"""Takes a steady inflow of cases from outside, such as iota in beta (I + iota) / N, out of a rate."""

from __future__ import annotations

from collections.abc import Collection

from ...dsl.ir.algebra import add, call, element, ratio, reduce, unsigned
from ...dsl.ir.expr import ZERO, Add, Call, Expr, Mul, Reduce, Ref
from ...dsl.ir.model import Model
from .rate_structure import Dependences, WhenEmpty

_DEEPEST = 40


class LocalTransmission:
    """Separates the part of a rate that the infected cause from the part that is imported."""

    def __init__(self, model: Model, absent: Collection[str]) -> None:
        self._model = model
        self._absent = absent
        self._empty = WhenEmpty(model, absent)
        self._dependences = Dependences(model)

    def of(self, node: Expr, depth: int = 0) -> Expr | None:
        """Return the part of an expression that vanishes with the infection, or None if unclear."""
        if self._vanishes(node):
            return node
        if depth > _DEEPEST or self._empty.moving.isdisjoint(node.names):
            return None
        local = self._stripped(node, depth + 1)
        return local if local is not None and local is not ZERO and self._vanishes(local) else None

    def _vanishes(self, node: Expr) -> bool:
        return self._empty.value(node) is ZERO

    def rises_with_infection(self, node: Expr) -> bool:
        """Tell whether more infection makes the expression larger."""
        return not self._dependences.of(node).raising.isdisjoint(self._absent)

    def _stripped(self, node: Expr, depth: int) -> Expr | None:
        """Return the expression without the constant terms that stand beside the infected."""
        match node:
            case Ref() if not (let := self._model.quantities[node.name]).is_state:
                return self.of(element(let.indices, let.expr, node.subs), depth)
            case Add():
                return self._of_sum(node, depth)
            case Mul():
                for position, factor in enumerate(node.factors):
                    local = self.of(factor, depth)
                    if local is not None:
                        others = node.factors[:position] + node.factors[position + 1 :]
                        return ratio([*others, local], node.divisors)
            case Reduce("sum"):
                body = self.of(node.body, depth)
                return None if body is None else reduce("sum", node.bound, body)
            case Call(function, args):
                return call(function, *(self.of(arg, depth) or arg for arg in args))
        return None

    def _of_sum(self, node: Add, depth: int) -> Expr | None:
        """Return the terms of a sum that rise with infection, or None if it is a total."""
        subtracted = [term for term in node.terms if unsigned(term)[0]]
        if subtracted:  # as in 1 - exp(-x), where the 1 is no inflow
            return add(*(self._within_calls(term, depth) for term in node.terms))
        local = []
        for term in node.terms:
            if self.rises_with_infection(term):
                local.append(self.of(term, depth) or term)
            elif self._dependences.of(term).raising:  # a total, such as S + I + R
                return None
        return add(*local)

    def _within_calls(self, node: Expr, depth: int) -> Expr:
        """Take the imported part out of the argument of an exponential."""
        if isinstance(node, Call) and node.function in ("neg", "exp"):
            return call(node.function, self._within_calls(node.args[0], depth))
        return self.of(node, depth) or node

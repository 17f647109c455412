"""Rewrites ratios of exponentials, such as a steep logistic, so that no part of them overflows.

Top and bottom are both multiplied by exp(-m), where m is the largest exponent below the line. Only
numerical work uses the result: equations are shown as they were written.
"""

from __future__ import annotations

from dataclasses import replace

from ..ir.algebra import add, balanced, bottom_up, call, element, mul, neg, ratio, subtract, unsigned
from ..ir.dependencies import definitions
from ..ir.expr import ONE, ZERO, Add, Call, Expr, Mul, Ref, walk
from ..ir.model import Model, Quantity
from ..ir.rewriting import map_expressions

_MOST_TERMS = 8


class _Rescaling:
    def __init__(self) -> None:
        self.growing: dict[str, Quantity] = {}  # the lets that an exponential can make overflow
        self.rewrite = bottom_up(lambda node: self._ratio(node) if isinstance(node, Mul) else node)

    def opened(self, node: Expr) -> Expr:
        """Return the definition of a let that can overflow, and any other node as it is."""
        let = self.growing.get(node.name) if isinstance(node, Ref) else None
        return element(let.indices, let.expr, node.subs) if let and isinstance(node, Ref) else node

    def exponents(self, node: Expr) -> list[Expr]:
        """Return the exponent of each term of a sum, with 0 for a term that has none."""
        node = self.opened(unsigned(node)[1])
        match node:
            case Call("exp", (exponent,)):
                return [exponent]
            case Add():
                return list(dict.fromkeys(power for term in node.terms for power in self.exponents(term)))
            case Mul():
                return next((each for each in map(self.exponents, node.factors) if each != [ZERO]), [ZERO])
        return [ZERO]

    def _scaled(self, node: Expr, shift: Expr) -> Expr:
        """Return `node` times exp(-shift), with the shift taken inside its exponentials."""
        if self.exponents(node) != [ZERO]:
            node = self.opened(node)
            match node:
                case Call("neg", (inner,)):
                    return neg(self._scaled(inner, shift))
                case Call("exp", (exponent,)):
                    return call("exp", subtract(exponent, shift))
                case Add():
                    return add(*(self._scaled(term, shift) for term in node.terms))
                case Mul():
                    factors = list(node.factors)
                    at = next(at for at, factor in enumerate(factors) if self.exponents(factor) != [ZERO])
                    factors[at] = self._scaled(factors[at], shift)
                    return ratio(factors, node.divisors)
        return mul(node, call("exp", neg(shift)))

    def _ratio(self, node: Mul) -> Expr:
        """Return a ratio of sums of exponentials, scaled above and below so that neither overflows."""
        divisors = []
        shifts = []
        for divisor in node.divisors:
            base, power = (
                divisor.args if isinstance(divisor, Call) and divisor.function == "pow" else (divisor, ONE)
            )
            exponents = self.exponents(base)
            if 1 < len(exponents) <= _MOST_TERMS:
                shift = balanced("peak", exponents)
                divisor = call("pow", self._scaled(base, shift), power)
                shifts.append(mul(power, shift))
            divisors.append(divisor)
        return ratio([self._scaled(mul(*node.factors), add(*shifts))], divisors) if shifts else node


def prevent_overflow(model: Model) -> Model:
    """Return the model with each ratio of exponentials rewritten so that it cannot overflow."""
    rescaling = _Rescaling()
    depths: dict[str, int] = {}
    for name in definitions(model, model.quantities):
        let = replace(model.quantities[name], expr=rescaling.rewrite(model.quantities[name].expr))
        depth = 1 + max((depths.get(used, 0) for used in let.expr.names), default=0)
        # Only the first few links of a chain are opened: each could double the size.
        if let.kind != "param" and depth < 4 and rescaling.exponents(let.expr) != [ZERO]:
            rescaling.growing[name] = let
            depths[name] = depth
    return map_expressions(model, rescaling.rewrite)


def _mark_safe(node: Expr) -> Expr:
    if not isinstance(node, Mul) or not any(isinstance(x, Call) and x.function == "peak" for x in walk(node)):
        return node
    return ratio(node.factors, [call("cap", x) if isinstance(x, Add) else x for x in node.divisors])


def mark_safe_denominators(model: Model) -> Model:
    """Wrap the denominators that are rewritten already, so that a later pass does not rewrite them again."""
    return map_expressions(model, bottom_up(_mark_safe))

"""Expressions as sums of products, so that they compare equal however they were ordered and grouped."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

from .algebra import add, mul, num, ratio, unsigned
from .expr import ZERO, Add, Expr, Mul, Num, Ref

Monomial: TypeAlias = frozenset[
    tuple[Expr, int]
]  # each factor with its power, which is negative in a divisor
Polynomial: TypeAlias = dict[Monomial, float]

_MOST_TERMS = 200  # a larger product stays one factor
_DEEPEST = 30  # and so does a name at the end of a longer chain of definitions
_ROUNDING = 1e-13


def plus(left: Polynomial, right: Polynomial, sign: float = 1.0) -> Polynomial:
    """Return `left + sign * right`, without terms that cancel up to rounding, as in 0.3 - 0.1 - 0.2."""
    total = dict(left)
    for monomial, coefficient in right.items():
        value = total.get(monomial, 0.0) + sign * coefficient
        if abs(value) > _ROUNDING * abs(coefficient):
            total[monomial] = value
        else:
            total.pop(monomial, None)
    return total


def _product(left: Monomial, right: Monomial, sign: int = 1) -> Monomial:
    powers = Counter(dict(left))
    powers.update({factor: sign * power for factor, power in right})
    return frozenset((factor, power) for factor, power in powers.items() if power)


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for monomial, coefficient in left.items():
        total = plus(total, {_product(monomial, other): value for other, value in right.items()}, coefficient)
    return total


def divides(part: Monomial, whole: Monomial) -> bool:
    """Return whether one monomial is a factor of another."""
    powers = dict(whole)
    return all(powers.get(factor, 0) / power >= 1 for factor, power in part)


class Expander:
    """Multiplies expressions out. `definition` gives what a name stands for, or None to leave it."""

    def __init__(self, definition: Callable[[Ref], Expr | None]) -> None:
        self._definition = definition
        self._known: dict[Expr, Polynomial] = {}
        self._order: dict[Expr, int] = {}  # of first appearance, so that results do not depend on hashes
        self._sums: dict[frozenset[tuple[Monomial, float]], Expr] = {}

    def expand(self, expr: Expr, depth: int = 0) -> Polynomial:
        if expr not in self._known:
            self._known[expr] = self._expand(expr, depth)
        return self._known[expr]

    def _factor(self, expr: Expr, power: int = 1) -> Polynomial:
        self._order.setdefault(expr, len(self._order))
        return {frozenset({(expr, power)}): 1.0}

    def _expand(self, expr: Expr, depth: int) -> Polynomial:
        """Return an expression multiplied out, as a polynomial in the factors that cannot be opened."""
        negative, rest = unsigned(expr)
        if negative:
            return plus({}, self.expand(rest, depth), -1)
        match expr:
            case Num(value):
                return {frozenset(): value} if value else {}
            case Ref() if depth < _DEEPEST:
                definition = self._definition(expr)
                return self._factor(expr) if definition is None else self.expand(definition, depth + 1)
            case Add():
                total: Polynomial = {}
                for term in expr.terms:
                    total = plus(total, self.expand(term, depth))
                return total
            case Mul():
                parts = [self.expand(factor, depth) for factor in expr.factors]
                parts += [self._reciprocal(divisor, depth) for divisor in expr.divisors]
                if math.prod(map(len, parts)) <= _MOST_TERMS:
                    product: Polynomial = {frozenset(): 1.0}
                    for part in parts:
                        product = _times(product, part)
                    if all(map(math.isfinite, product.values())):
                        return product
        return self._factor(expr)

    def _reciprocal(self, divisor: Expr, depth: int) -> Polynomial:
        polynomial = self.expand(divisor, depth)
        if len(polynomial) == 1:
            ((monomial, coefficient),) = polynomial.items()
            return {_product(frozenset(), monomial, -1): 1 / coefficient}
        # N and S + I + R are one divisor, under the form that came first.
        return self._factor(self._sums.setdefault(frozenset(polynomial.items()), divisor), -1)

    def _written(self, monomial: Monomial, coefficient: float) -> Expr:
        factors = sorted(monomial, key=lambda item: self._order[item[0]])
        above = [factor for factor, power in factors for _ in range(power)]
        below = [factor for factor, power in factors for _ in range(-power)]
        return ratio([num(float(f"{coefficient:.15g}")), *above], below)

    def expression(self, polynomial: Polynomial) -> Expr:
        """Return a polynomial as an expression, with common factors taken out and positive terms first."""
        if not polynomial:
            return ZERO
        shared = frozenset.intersection(*polynomial)
        terms = sorted(polynomial.items(), key=lambda term: term[1] < 0)
        return mul(
            add(*(self._written(monomial - shared, value) for monomial, value in terms)),
            self._written(shared, 1),
        )

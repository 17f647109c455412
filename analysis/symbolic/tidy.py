"""Puts a sympy expression in the form that a paper would print."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

_SMALL = 60  # operations, up to which other forms of a sum are tried


def _cost(expr: Any) -> int:
    """Return how hard a formula is to read: its operations, with a penalty for each subtraction."""
    differences = [part for part in expr.atoms(sp.Add) if 1 not in part.args]  # 1 - share reads well
    return int(
        sp.count_ops(expr)
        + 2 * sum(term.could_extract_minus_sign() for part in differences for term in part.args)
    )


def _multiplied_out(term: Any) -> Any:
    """Return a product with its first bracket multiplied out."""
    bracket = next((factor for factor in sp.Mul.make_args(term) if factor.is_Add), None)
    return term if bracket is None else sp.Add(*(term / bracket * part for part in bracket.args))


def simplest_sum(expr: Any) -> Any:
    """Return the shortest form of a sum, and of two that are as short the one that subtracts less."""
    if not expr.is_Add or sp.count_ops(expr) > _SMALL:
        return expr
    expanded = expr
    for _ in range(4):  # a level at a time, and never into a fraction's denominator
        expanded = sp.Add(*map(_multiplied_out, sp.Add.make_args(expanded)))
    symbols = sorted(expanded.atoms(sp.Symbol, sp.Indexed), key=str)
    return min([expanded, expr, *(sp.collect(expanded, symbol) for symbol in symbols)], key=_cost)


def _whole_powers(term: Any) -> dict[Any, int]:
    """Return the exponent of each factor of a product that is raised to a whole number."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
    return {base: int(power) for base, power in powers if power.is_Integer and not base.is_Number}


def nested(terms: Sequence[Any]) -> Any:
    """Return the sum of the terms with common factors taken out, as in Horner's scheme."""
    powers = list(map(_whole_powers, terms))
    counts = Counter((base, power > 0) for each in powers for base, power in each.items())
    if len(terms) < 2 or max(counts.values(), default=0) < 2:
        return sp.Add(*terms)
    base, above = max(sorted(counts, key=sp.default_sort_key), key=counts.__getitem__)
    sharing = [base in each and (each[base] > 0) == above for each in powers]
    common = base ** min((each[base] for each, has in zip(powers, sharing, strict=True) if has), key=abs)
    inside = [term / common for term, has in zip(terms, sharing, strict=True) if has]
    others = [term for term, has in zip(terms, sharing, strict=True) if not has]
    return common * nested(inside) + nested(others)


class Placeholders:
    """Stands a symbol in for each sum and function, so that factoring cannot multiply them out."""

    def __init__(self) -> None:
        self.originals: dict[Any, Any] = {}
        self._symbols: dict[Any, Any] = {}

    def hide(self, expr: Any) -> Any:
        """Return the expression with a placeholder for each of its sums and functions."""
        expr = simplest_sum(expr)
        if expr.is_Mul:
            return sp.Mul(*map(self.hide, expr.args))
        if expr.is_Pow and expr.exp.is_Integer:
            return self.hide(expr.base) ** expr.exp
        if expr.is_Symbol or expr.is_Rational:
            return expr
        if expr.is_Add and all(term.could_extract_minus_sign() for term in expr.args):
            return -self.hide(-expr)
        self.originals[self._symbols.setdefault(expr, sp.Dummy())] = expr
        return self._symbols[expr]

    def factored(self, expr: Any, value: Callable[[Any], float]) -> Any:
        """Return the expression factored, with its sums put back, each signed so that it is positive."""
        sign = 1
        factors = []
        for factor in sp.Mul.make_args(sp.factor(expr)):
            base, power = factor.as_base_exp()
            base = base.xreplace(self.originals)
            if base.is_Add and power.is_Integer and value(base) < 0:
                base = -base
                sign *= (-1) ** power
            factors.append(simplest_sum(base) ** power)
        numbers = [factor for factor in factors if factor.is_Number]
        return sp.Mul(*(factor for factor in factors if not factor.is_Number), sign * sp.Mul(*numbers))

    def shortest(self, terms: Sequence[Any], value: Callable[[Any], float]) -> Any:
        """Return the sum of the terms in the form with the fewest operations, with the sums put back."""
        whole = sp.factor(sp.Add(*terms))
        top, bottom = sp.fraction(whole)
        parts = [part for term in terms for part in sp.Add.make_args(term)]
        by_factor = [
            nested(sp.Add.make_args(base)) ** power for base, power in whole.as_powers_dict().items()
        ]
        forms = [nested([sp.factor(part) for part in parts]), sp.Mul(*by_factor)]
        if not bottom.atoms(sp.Add):
            forms.append(nested([part / bottom for part in sp.Add.make_args(sp.expand(top))]))
        restored = [_with_positive_sums(form.xreplace(self.originals), value) for form in forms]
        return min([*restored, self.factored(whole, value)], key=sp.count_ops)


def _with_positive_sums(expr: Any, value: Callable[[Any], float]) -> Any:
    """Return the expression with each negative sum in a product negated, and the product's sign changed."""
    if expr.is_Add:
        return sp.Add(*(_with_positive_sums(term, value) for term in expr.args))
    sign = 1
    factors = []
    for factor in sp.Mul.make_args(expr):
        base, power = factor.as_base_exp()
        if base.is_Add and power.is_Integer:
            if value(base) < 0:
                base = -base
                sign *= (-1) ** power
            factor = _with_positive_sums(base, value) ** power
        factors.append(factor)
    numbers = [factor for factor in factors if factor.is_Number]
    return sp.Mul(*(factor for factor in factors if not factor.is_Number), sign * sp.Mul(*numbers))

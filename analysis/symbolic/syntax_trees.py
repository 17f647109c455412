"""Converts derived formulas from sympy to syntax trees, which print as text or as LaTeX."""

from __future__ import annotations

import re
from typing import Any

import sympy as sp

from ...dsl.unparsing import NOWHERE, apply, name, number, operation, quotient, signed_sum
from ...grammar import syntax as s
from .symbols import Decimal, Stratum

_CONSTANTS = {sp.E: apply("exp", number(1)), sp.pi: name("pi"), sp.true: number(1), sp.false: number(0)}


def _is_decimal(value: Any) -> bool:
    """Return whether a fraction reads better as a decimal. A modeler who wrote 0.037 expects no 37/1000."""
    if 10**12 % value.q or abs(value.p) > 10**10:
        return False
    return bool(value.q > 8 or (value.q > 4 and abs(value.p) > 1))


def _is_capital(symbol: Any) -> bool:
    return bool(re.match(r"[A-Z](?![a-z])", str(symbol)))


def _rank_in_a_paper(factor: Any) -> tuple[int, bool, str]:
    """Order factors as papers do: numbers, rates, what looks like a compartment with S first, then sums."""
    base = factor.base if factor.is_Pow else factor
    if isinstance(base, Decimal):
        return 0, True, base.name
    if base.is_Symbol or isinstance(base, sp.Indexed):
        return 3 if _is_capital(base) else 1, str(base)[0] != "S", str(base)
    if isinstance(base, sp.Sum | sp.Product | sp.Piecewise):
        return 5, False, ""
    return 0 if base.is_number else 4 if any(map(_is_capital, base.free_symbols)) else 2, False, ""


def _has_negative_exponent(expr: Any) -> bool:
    return bool(expr.is_Pow and expr.exp.is_number and expr.exp.is_negative)


def from_sympy(expr: Any, typeset: bool = False) -> s.Node:
    """Return a formula as syntax, with subtracted terms last.

    If it is to be `typeset`, factors are in a paper's order, and each index of a sum has its upper limit.
    """

    def product(term: Any) -> s.Node:
        """Return a sympy product as a fraction, with its negative powers below the line."""
        scale, rest = term.as_coeff_Mul()
        factors = (
            sorted(sp.Mul.make_args(rest), key=_rank_in_a_paper) if typeset else rest.as_ordered_factors()
        )
        whole = scale.is_Rational and not _is_decimal(scale)
        above = [number(abs(scale.p if whole else float(f"{float(scale):.12g}")))]
        below = [number(scale.q)] if whole and scale.q != 1 else []
        for factor in factors:
            if _has_negative_exponent(factor):
                below.append(convert(factor.base**-factor.exp))
            elif factor != 1:
                above.append(convert(factor))
        return operation("-", quotient(above, below)) if scale.is_negative else quotient(above, below)

    def convert(node: Any) -> s.Node:
        """Return a sympy expression as a syntax tree."""
        if node in _CONSTANTS:
            return _CONSTANTS[node]
        if isinstance(node, Decimal):
            return number(float(node.name))
        if isinstance(node, Stratum):
            return s.Text(node.name, NOWHERE)
        if isinstance(node, sp.Indexed):
            return name(node.base.name, *map(convert, node.indices))
        if node.is_Mul or _has_negative_exponent(node) or (node.is_Number and node.is_finite):
            return product(node)
        if node.is_Atom or isinstance(node, sp.IndexedBase):
            return name(str(node))
        if node.is_Add:
            terms = sorted(node.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
            return signed_sum(list(map(convert, terms)))
        if isinstance(node, sp.Sum | sp.Product):
            limits = [
                s.Option(str(index), NOWHERE, convert(last)) if typeset else convert(index)
                for index, _, last in reversed(node.limits)
            ]
            return apply("sum" if isinstance(node, sp.Sum) else "prod", *limits, convert(node.function))
        if isinstance(node, sp.Piecewise):
            *cases, (otherwise, _) = node.args
            result = convert(otherwise)
            for value, test in reversed(cases):
                result = operation("if", convert(test), convert(value), result)
            return result
        if node.is_Relational and isinstance(node.lhs, Stratum):  # a reader expects the index first
            node = node.reversed
        args = list(map(convert, node.args))
        if node.is_Pow:
            return apply("sqrt", args[0]) if node.exp == sp.S.Half else operation("^", *args)
        if node.is_Relational:
            return operation(node.rel_op, *args)
        word = type(node).__name__.lower().replace("ceiling", "ceil")
        return operation(word, *args) if word in ("and", "or", "not") else apply(word, *args)

    return convert(sp.sympify(expr, strict=True))

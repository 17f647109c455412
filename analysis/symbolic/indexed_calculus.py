"""Derivatives of sums over strata in one element, such as S[age], with the indices kept."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

_LETTERS = "kmnpqlr"  # for an index that must differ from every other in a formula


class NeedsUnrolling(Exception):
    """The derivative differs between strata, as where a subscript is shifted or names one stratum."""


def total(formula: Any, ranges: Sequence[tuple[Any, int]]) -> Any:
    """Return the sum of a formula as each index goes from 1 to its size."""
    for index, size in reversed(ranges):
        formula = sp.Sum(formula, (index, 1, size)) if formula != 0 else formula
    return formula


def _collapsed(body: Any, limits: Sequence[Any], targets: Sequence[Any]) -> Any:
    """Return a sum in which each term with a Kronecker delta of its index is taken out and evaluated."""
    for index, low, high in limits:
        picked = []
        for delta in sorted(body.atoms(sp.KroneckerDelta), key=str):
            if index not in delta.free_symbols:
                continue
            (target,) = [side for side in delta.args if side in targets]
            if index not in delta.args:
                raise NeedsUnrolling
            marker = sp.Dummy()
            picked.append(body.xreplace({delta: marker}).diff(marker).subs(index, target))
            body = body.xreplace({delta: 0})
        body = sp.Add(*picked, sp.Sum(body, (index, low, high)) if _is_something(body) else 0)
    return body


def _is_something(formula: Any) -> bool:
    return bool(formula != 0) and not (isinstance(formula, sp.Sum) and formula.function == 0)


def _differentiated(formula: Any, element: Any) -> Any:
    """Return the derivative by the chain rule, in which each sum is collapsed before any around it."""
    sums = [one for one in formula.atoms(sp.Sum, sp.Product) if one.has(element.base)]
    outer = [one for one in sums if not any(other is not one and other.has(one) for other in sums)]
    outer += [
        one
        for one in sums
        if one not in outer and formula.xreplace(dict.fromkeys(outer, sp.Dummy())).has(one)
    ]
    if any(isinstance(one, sp.Product) for one in outer):
        raise NeedsUnrolling
    markers = {one: sp.Dummy(real=True) for one in outer}
    flat = formula.xreplace(markers)
    terms = [flat.diff(element)]
    for one, marker in markers.items():
        inner = _collapsed(_differentiated(one.function, element), one.limits, element.indices)
        terms.append(flat.diff(marker) * inner)
    return sp.Add(*terms).xreplace({marker: one for one, marker in markers.items()})


def derivative(formula: Any, variable: Any) -> Any:
    """Return the derivative in a symbol, or in an element whose indices then stand for any stratum."""
    if not isinstance(variable, sp.Indexed):
        return formula.diff(variable)
    free = [sp.Dummy(integer=True) for _ in variable.indices]
    slope = _differentiated(formula, variable.base[tuple(free)])
    if slope.has(sp.KroneckerDelta):
        raise NeedsUnrolling
    taken = {symbol.name for symbol in formula.atoms(sp.Symbol)}
    spare = [sp.Symbol(letter, integer=True) for letter in _LETTERS if letter not in taken]
    if len(spare) < len(free):
        raise NeedsUnrolling
    # An index that is still summed over makes way for the element's own.
    return slope.xreplace(
        {**dict(zip(variable.indices, spare, strict=False)), **dict(zip(free, variable.indices, strict=True))}
    )

"""Identifiable combinations of params as formulas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..identifiability.combinations import Combination, Polynomial


def as_formula(combination: Combination, names: Sequence[str]) -> Any:
    """Return a combination in sympy. `names` are those of its numbered variables."""

    def as_sum(polynomial: Polynomial) -> Any:
        terms = (
            count * sp.Mul(*(sp.Symbol(names[number]) ** power for number, power in monomial))
            for monomial, count in polynomial
        )
        return sp.Add(*terms)

    return sp.Mul(*(as_sum(polynomial) ** power for polynomial, power in combination))

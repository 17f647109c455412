"""Equilibria as text and as JSON."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...analysis.symbolic.equilibria import Equilibrium
from ...grammar.errors import listing
from .formulas import assignment, assignments, plain
from .layout import number, paragraph


def verdict(equilibrium: Equilibrium) -> str:
    """Say whether an equilibrium is stable."""
    if equilibrium.stable is None:
        return "stability not known"
    if not equilibrium.stable:
        return "unstable"
    return "stable, though some disturbances do not fade" if equilibrium.neutral else "stable"


def complex_number(value: complex) -> str:
    """Write an eigenvalue to four digits."""
    return f"{value.real + 0.0:.4g}" + (f"{value.imag:+.4g}i" if value.imag else "")


def _with_value(formula: Any, value: float) -> str:
    """Write a value, after its formula if it has one."""
    named = formula is not None and formula.free_symbols
    return (f"{plain(formula).replace('**', '^')} = " if named else "") + number(value, 6)


def _polynomial(equilibrium: Equilibrium) -> list[str]:
    """Return the lines for the characteristic polynomial and its Routh-Hurwitz conditions."""
    degree = len(equilibrium.coefficients)
    powers = ["", "x", *(f"x^{power}" for power in range(2, degree + 1))][::-1]
    terms = [powers[0], *(f"a{at}*{power}".rstrip("*") for at, power in enumerate(powers[1:], 1))]
    formulas = equilibrium.coefficient_formulas or [None] * degree
    lines = [f"  Characteristic polynomial: {' + '.join(terms)}"]
    lines.append(
        assignments(
            [
                (f"a{at}", _with_value(*pair))
                for at, pair in enumerate(zip(formulas, equilibrium.coefficients, strict=True), 1)
            ],
            4,
        )
    )
    lines.append("  Routh-Hurwitz: every root decays if these are all above 0")
    for expression, value in equilibrium.conditions:
        shown = f"{plain(expression).replace('**', '^')} = {number(value)}"
        lines.append(paragraph(f"{'yes' if value > 0 else 'no '} {shown}", "    ", "        "))
    return lines


def _equilibrium(equilibrium: Equilibrium) -> str:
    """Return the block for one equilibrium."""
    lines = [f"{equilibrium.kind.capitalize()} state: {verdict(equilibrium)}"]
    if equilibrium.shares:
        lines.append(paragraph("In shares of the population, which has no steady size.", "  ", "  "))
    sizes = [
        (
            name,
            f"{number(float(size.sum()), 6)} in all"
            if np.ndim(size)
            else _with_value(equilibrium.formulas.get(name), size),
        )
        for name, size in equilibrium.state.items()
    ]
    sizes += [
        (name, formula) for name, formula in equilibrium.formulas.items() if name not in equilibrium.state
    ]
    lines.append(assignments(sizes))
    if equilibrium.growth is not None:
        lines.append(assignment("growth", f"{equilibrium.growth:.6g} per unit of time"))
    if equilibrium.eigenvalues:
        lines.append(
            paragraph(f"Eigenvalues: {listing(map(complex_number, equilibrium.eigenvalues))}", "  ", "    ")
        )
    lines += _polynomial(equilibrium) if equilibrium.coefficients else []
    return "\n".join([*lines, *(paragraph(note, "  ", "    ") for note in equilibrium.notes)])


def missing(equilibria: Sequence[Equilibrium]) -> list[str]:
    """Say so if no equilibrium, or no endemic one, was found."""
    if not equilibria:
        return ["No equilibrium was found."]
    return ["No endemic state was found."] if all(each.kind == "disease-free" for each in equilibria) else []


def equilibria_text(equilibria: Sequence[Equilibrium], scenario: str | None = None) -> str:
    """Return the report of all the equilibria."""
    heading = [paragraph(f"Under scenario {scenario}")] if scenario else []
    return "\n\n".join([*heading, *map(_equilibrium, equilibria), *missing(equilibria)])


def equilibria_json(equilibria: Sequence[Equilibrium]) -> list[dict[str, Any]]:
    """Return the equilibria as data."""
    return [
        {
            "kind": equilibrium.kind,
            "state": {name: np.asarray(size).tolist() for name, size in equilibrium.state.items()},
            "stable": equilibrium.stable,
            "neutral": equilibrium.neutral,
            "shares": equilibrium.shares,
            "growth": equilibrium.growth,
            "eigenvalues": [[value.real, value.imag] for value in equilibrium.eigenvalues],
            "formulas": {name: plain(formula) for name, formula in equilibrium.formulas.items()},
            "coefficients": equilibrium.coefficients,
            "coefficient_formulas": list(map(plain, equilibrium.coefficient_formulas)),
            "routh_hurwitz": [
                {"expression": plain(expr), "value": value, "holds": value > 0}
                for expr, value in equilibrium.conditions
            ],
            "notes": equilibrium.notes,
        }
        for equilibrium in equilibria
    ]

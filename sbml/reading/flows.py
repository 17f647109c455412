"""Translates SBML reactions to flows."""

from __future__ import annotations

from ...dsl.ir.algebra import mul, parts, ratio, unsigned
from ...dsl.ir.expr import ONE, ZERO, Expr, Num, ref
from .source import Row, text

_APART = "its stoichiometry is a formula, so a stochastic run moves each person apart"
_Side = dict[str, Expr]  # how many of each species


def _row(used: _Side, made: _Side, rate: Expr, description: str = "", name: str = "") -> Row:
    """Return the line for one flow. A rate that is proportional to a single source is given per person."""
    left, right = (
        " + ".join(species if count is ONE else f"{text(count)} {species}" for species, count in side.items())
        for side in (used, made)
    )
    ends = f"{left} -> {right}".strip()
    factors, divisors = parts(rate)
    if left in used and factors.count(ref(left)) == 1:
        per_person = ratio([factor for factor in factors if factor is not ref(left)], divisors)
        return Row(ends, f"@ {text(per_person)}", description, name)
    return Row(ends, f": {text(rate)}", description, name)


def reaction(name: str, rate: Expr, changes: dict[str, Expr], description: str) -> list[Row]:
    """Return the lines for a reaction. Its id names the flow, or a let if it needs several flows."""
    used: _Side = {}
    made: _Side = {}
    for species, change in changes.items():
        negative, count = unsigned(change)
        if count is not ZERO:
            (used if negative else made)[species] = count
    if (used or made) and all(isinstance(count, Num) for count in [*used.values(), *made.values()]):
        return [_row(used, made, rate, description, name)]

    rows = [Row(f"let {name}", f"= {text(rate)}", description)]
    for source, count in used.items():
        target = next((species for species, wanted in made.items() if wanted is count), "")
        made.pop(target, None)
        rows.append(_row({source: ONE}, {target: ONE} if target else {}, mul(count, ref(name)), _APART))
    return rows + [_row({}, {target: ONE}, mul(count, ref(name)), _APART) for target, count in made.items()]

"""Equilibria and their stability as blocks of a document, in LaTeX or in HTML."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ...analysis.symbolic.equilibria import Equilibrium
from ...dsl.ir.model import Model
from ..text.equilibria import missing, verdict
from ..text.layout import number
from .derivations import with_value
from .prose import series, typeset
from .tex import typeset_number
from .writer import Equation, Math, Text, Writer

_MOST_STRATA = 20  # rows of a table
_MOST_EIGENVALUES = 6
_SIDE_BY_SIDE = range(3, 6)  # so many equilibria share one table


def _eigenvalues(values: Sequence[complex], discrete: bool) -> list[str]:
    """Return a sentence with the eigenvalues that decide stability. A complex pair is given once."""
    distinct = [value for value in values if value.imag >= 0]
    distinct.sort(key=lambda value: -abs(value) if discrete else -value.real)
    counts = Counter(
        typeset_number(number(value.real))
        + rf" \pm {typeset_number(number(value.imag))}\,i" * bool(value.imag)
        for value in distinct
    )
    shown = [[Math(value), f" ({count:,} times)" * (count > 1)] for value, count in counts.items()][
        :_MOST_EIGENVALUES
    ]
    largest = f" with the largest {'moduli' if discrete else 'real parts'}" * (len(counts) > len(shown))
    subject = (
        "eigenvalue of the Jacobian is" if len(values) == 1 else f"eigenvalues of the Jacobian{largest} are"
    )
    return [f"The {subject} ", *series(shown), "."]


def _routh_hurwitz(out: Writer, equilibrium: Equilibrium, widest: float) -> list[str]:
    """Return an equilibrium's characteristic polynomial and its conditions for stability."""
    degree = len(equilibrium.coefficients)
    powers = ["", "x", *(f"x^{power}" for power in range(2, degree + 1))][::-1]
    terms = " + ".join([powers[0], *(f"a_{place} {power}" for place, power in enumerate(powers[1:], 1))])
    formulas = equilibrium.coefficient_formulas
    if not formulas or max(map(out.tex.width, formulas)) > widest:
        formulas = [None] * degree
    pairs = zip(formulas, equilibrium.coefficients, strict=True)
    beyond = enumerate(equilibrium.conditions[degree:], 1)
    minors = [Equation(rf"\Delta_{place}", *condition) for place, condition in beyond]
    holds = "hold" if all(value > 0 for _, value in equilibrium.conditions) else "do not all hold"
    positive = [Math("a_i"), *[" and each ", Math(r"\Delta_i")] * bool(minors)]
    return [
        out.paragraph("The characteristic polynomial is ", Math(terms), ", with"),
        out.equations([with_value(f"a_{place}", *pair) for place, pair in enumerate(pairs, 1)]),
        *([out.paragraph("and the Hurwitz determinants"), out.equations(minors)] if minors else []),
        out.paragraph(
            "The Routh–Hurwitz conditions for stability are that each ",
            *positive,
            f" is positive. Here they {holds}.",
        ),
    ]


def _by_stratum(out: Writer, model: Model, equilibrium: Equilibrium) -> list[str]:
    """Return a table of the sizes for each set of dimensions that some compartments have."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for name in filter(model.dims_of, equilibrium.state):
        alike.setdefault(model.dims_of(name), []).append(name)
    tables = []
    for dims, names in alike.items():
        sizes = np.array([np.ravel(equilibrium.state[name]) for name in names]).T
        rows = list(zip(map(", ".join, product(*(model.dims[dim] for dim in dims))), sizes, strict=True))
        if len(rows) > _MOST_STRATA:
            rows = [("lowest", sizes.min(axis=0)), ("highest", sizes.max(axis=0))]
        if not equilibrium.shares or equilibrium.growth is not None:
            rows.append(("in all", sizes.sum(axis=0)))
        header = ", ".join(dims).capitalize(), *(Math(out.tex.name(name)) for name in names)
        cells = [(label, *map(number, row)) for label, row in rows]
        tables.append(out.table(header, cells, f"The {equilibrium.kind} state, by {' and '.join(dims)}."))
    return tables


def _short_formulas(out: Writer, equilibrium: Equilibrium, widest: float) -> dict[str, Any]:
    """Return the formulas of an equilibrium's sizes, or none if any is too long."""
    formulas = {name: size for name, size in equilibrium.formulas.items() if size.free_symbols}
    return formulas if max(map(out.tex.width, formulas.values()), default=0) <= widest else {}


def _sizes(out: Writer, equilibrium: Equilibrium, formulas: dict[str, Any]) -> list[str]:
    """Return the sizes that are single numbers, and the formulas. Those without one share a sentence."""
    single = {name: size for name, size in equilibrium.state.items() if not np.ndim(size)}
    symbols = {name: out.tex.marked(name, "*") for name in (*single, *formulas)}
    rows = [Equation(symbols[name], formula, single.get(name)) for name, formula in formulas.items()]
    plain: list[Text] = [
        Math(f"{symbols[name]} = {typeset_number(number(size, 6))}")
        for name, size in single.items()
        if size and name not in formulas
    ]
    empty = [symbols[name] for name, size in single.items() if not size and name not in formulas]
    if empty:
        plain.append([*(Math(f"{symbol} = {{}}") for symbol in empty), Math("0")])
    if not rows:
        return [out.paragraph("It has ", *series(plain), ".")] if plain else []
    return [out.paragraph("It has ", *series(plain), ", and" * bool(plain)), out.equations(rows)]


def _side_by_side(out: Writer, model: Model, titles: list[str], equilibria: Sequence[Equilibrium]) -> str:
    """Return a table with a column for each equilibrium of a model that has no strata."""
    rows: list[Sequence[str]] = [
        (Math(out.tex.name(name)), *(number(each.state.get(name, np.nan), 6) for each in equilibria))
        for name in dict.fromkeys(name for each in equilibria for name in each.state)
    ]
    measure, word = (np.abs, "modulus") if model.clock.discrete else (np.real, "real part")
    leading = (number(max(measure(each.eigenvalues), default=np.nan)) for each in equilibria)
    rows += [
        ("Leading eigenvalue", *leading),
        ("Stability", *(verdict(each).split(",")[0] for each in equilibria)),
    ]
    caption = f"The equilibria. The leading eigenvalue of the Jacobian is given by its {word}."
    return out.table(("", *titles), rows, caption)


def equilibria_blocks(
    out: Writer, model: Model, equilibria: Sequence[Equilibrium], widest: float = np.inf
) -> list[str]:
    """Return each equilibrium under a heading. Formulas of more than `widest` letters are left out."""
    blocks = []
    kinds = [equilibrium.kind for equilibrium in equilibria]
    titles = [
        f"{kind.capitalize()} state" + f" {kinds[:place].count(kind)}" * (kinds.count(kind) > 1)
        for place, kind in enumerate(kinds, 1)
    ]
    is_plain = not any(each.shares or any(map(np.ndim, each.state.values())) for each in equilibria)
    tabulated = is_plain and len(equilibria) in _SIDE_BY_SIDE
    if tabulated:
        about = f"There are {len(equilibria)} equilibria, which the table of equilibria compares."
        blocks += [out.paragraph(about), _side_by_side(out, model, titles, equilibria)]
    for title, equilibrium in zip(titles, equilibria, strict=True):
        formulas = _short_formulas(out, equilibrium, widest)
        if tabulated and not (formulas or equilibrium.coefficients or equilibrium.notes):
            continue
        blocks.append(out.heading(f"{title}: {verdict(equilibrium)}"))
        if equilibrium.growth is not None:
            rate = f"It grows at a rate of {number(equilibrium.growth)} per unit of time."
            about = f"The population has no steady size, so this state is given in shares of it. {rate}"
            blocks.append(out.paragraph(*typeset(out.tex, about)))
        elif equilibrium.shares:
            blocks.append(
                out.paragraph("This state is in shares of each population, as none has a steady size.")
            )
        blocks += _sizes(out, equilibrium, formulas) + _by_stratum(out, model, equilibrium)
        remarks = typeset(out.tex, " ".join(equilibrium.notes), equilibrium.state)
        if equilibrium.eigenvalues:
            remarks = [*_eigenvalues(equilibrium.eigenvalues, model.clock.discrete), " ", *remarks]
        blocks += [out.paragraph(*remarks)] if remarks else []
        if equilibrium.coefficients:
            blocks += _routh_hurwitz(out, equilibrium, widest)
    return blocks + list(map(out.paragraph, missing(equilibria)))

"""The equations and the derivation of R0, written once for both LaTeX and HTML."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy as sp

from ...analysis.symbolic.budget import STEPS, TooLarge, attempted
from ...analysis.symbolic.equations import System
from ...analysis.symbolic.reproduction import Reproduction
from ...analysis.symbolic.symbols import RADIUS
from ..text import r0_sentences as words
from ..text.formulas import legends
from ..text.layout import number
from .tex import R0, is_indicator
from .tex_lines import Breaker

_GRID_ROWS = 10
_GRID_WIDTH = 70


class Equation(NamedTuple):
    """`left = right = value`. `left` is LaTeX and `right` is sympy's. One of the last two may be None."""

    left: str
    right: Any
    value: float | None = None

    def pieces(self, tex: Breaker, room: float) -> list[tuple[str, float]]:
        pieces = tex.pieces(self.right, room) if self.right is not None else []
        if self.value is None:
            return pieces
        digits, _, power = number(self.value, 6).partition("e")
        shown = rf"{digits} \times 10^{{{int(power)}}}" if power else digits.replace(",", r"\,")
        if self.value < 0:
            shown = f"{{{shown}}}"
        return [*pieces, (f"= {shown}" if pieces else shown, len(digits) + 8)]


class Writer(Protocol):
    """Each method gives a block of the document. Strings are plain text, but for the `left` of a formula."""

    tex: Breaker

    def heading(self, text: str) -> str: ...
    def paragraph(self, text: str) -> str: ...
    def equations(self, rows: Sequence[Equation]) -> str: ...
    def display(self, latex: str) -> str: ...
    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str: ...
    def elasticities(self, ranked: Sequence[tuple[str, float]]) -> str: ...


def with_value(left: str, formula: Any, value: float) -> Equation:
    return Equation(left, formula if formula is not None and formula.free_symbols else None, value)


def system_blocks(out: Writer, system: System) -> list[str]:
    if system.step is None:
        rates = [Equation(rf"\frac{{d{out.tex(state)}}}{{dt}}", rate) for state, rate in system.rates]
    else:
        step = f"{system.step:g}"
        changes = [
            (rf"{out.tex(state)}(t + {step}) - {out.tex(state)}(t)", rate) for state, rate in system.rates
        ]
        rates = [
            Equation(left if step == "1" else rf"\frac{{{left}}}{{{step}}}", rate) for left, rate in changes
        ]
    lets = [Equation(out.tex(name), value) for name, value in system.lets]
    blocks = [out.equations(rates), *([out.paragraph("where"), out.equations(lets)] if lets else [])]
    rights = sp.Tuple(*(right for _, right in (*system.rates, *system.lets)))
    blocks += map(out.paragraph, legends([*system.rates, *system.lets]))
    if any(map(is_indicator, rights.atoms(sp.Piecewise))):
        blocks.append(out.paragraph("A 1 with a condition under it is 1 where that holds, and otherwise 0."))
    return blocks


def matrix_block(out: Writer, name: str, states: Sequence[Any], matrix: Any) -> str:
    """A grid if that fits, and otherwise the entries that are not 0."""
    if len(states) == 1:
        return out.equations([Equation(name, matrix[0])])
    if len(states) <= _GRID_ROWS and (
        sum(max(map(out.tex.width, matrix.col(at))) + 2 for at in range(matrix.cols)) <= _GRID_WIDTH
    ):
        grid = r" \\ ".join(" & ".join(map(out.tex, row)) for row in matrix.tolist())
        return out.display(rf"{name} = \begin{{pmatrix}} {grid} \end{{pmatrix}}")
    labels = [out.tex(state.base.label if isinstance(state, sp.Indexed) else state) for state in states]
    entries = sorted(matrix.todok().items())
    rows = [Equation(rf"{name}[{labels[i]},\, {labels[j]}]", entry) for (i, j), entry in entries]
    zeros = [Equation(r"\mathrm{all}\;\mathrm{others}" if rows else name, sp.S.Zero)] * (
        len(rows) < len(matrix)
    )
    return out.equations(rows + zeros)


def _state_names(states: Sequence[Any]) -> str:
    return ", ".join(str(getattr(state, "base", state)) for state in states)


def jacobian_blocks(out: Writer, states: Sequence[Any], matrix: Any) -> list[str]:
    order = f"Each entry is the derivative of its row's rate in its column's state: {_state_names(states)}."
    return [out.paragraph(order), matrix_block(out, "J", states, matrix)]


def _starting_point(out: Writer, r0: Reproduction) -> list[str]:
    threshold = r0._threshold
    model = threshold.model
    known = {str(name): size for name, size in r0._formulas.disease_free.items()}
    flows = dict.fromkeys(map(words.flow_label, threshold.infection.infections))
    ways = ", ".join(flows).replace("->", "→")
    how = {True: "as declared", False: "as inferred"}
    sizes = [
        with_value(r"\sum " * bool(np.ndim(size)) + out.tex.name(name), known.get(name), float(np.sum(size)))
        for name, size in r0.disease_free.items()
        if np.any(size)
    ]
    return [
        out.heading("1. Who is infected"),
        out.paragraph(f"The infected compartments, {how[bool(model.infected)]}: {', '.join(r0.infected)}."),
        out.paragraph(f"New infections, {how[bool(model.infections)]}: {ways or 'none'}."),
        out.heading("2. The disease-free state"),
        out.paragraph(f"It is {words.ORIGINS[threshold.state.origin]}. What is not listed is empty."),
        *([out.equations(sizes)] if sizes else []),
    ]


def _matrices(out: Writer, r0: Reproduction) -> list[str]:
    formulas = r0._formulas
    about = "Near that state, F holds the rates of new infections, and V all other moves of the infected."
    heading = out.heading("3. New infections and transitions")
    if formulas.F is None:
        return [heading, out.paragraph(f"{about} They were worked out in numbers only: {formulas.reason}.")]
    return [
        heading,
        out.paragraph(f"{about} Their rows and columns stand for {_state_names(formulas.states)}."),
        matrix_block(out, "F", formulas.states, formulas.shown.F),
        matrix_block(out, "V", formulas.states, formulas.shown.V),
    ]


def _next_generation(new: Any, moves: Any) -> Any:
    """Where the infected only move on, each term is one path, and reads best as it comes."""
    if moves.is_lower:
        return new * moves.lower_triangular_solve(sp.eye(moves.rows))
    return (new * moves.LUsolve(sp.eye(moves.rows))).applyfunc(sp.factor)


def _radius(out: Writer, r0: Reproduction) -> list[str]:
    formulas = r0._formulas
    shown = formulas.shown
    about = "R0 is the spectral radius of the next-generation matrix, F times the inverse of V."
    if r0.period is not None:
        about = words.definition(r0).replace("F V^-1", "F times the inverse of V")
    if shown.expression is None:
        about += f" It has no closed form here: {formulas.reason}."
    elif shown.expression.has(RADIUS):
        about += " Here radius is that of the matrix whose rows and columns are the two indices under it."
    blocks = [out.heading("4. The next generation"), out.paragraph(about)]
    # Indexed entries stand for blocks, which do not multiply as numbers do.
    small = 1 < len(formulas.states) <= 5 and all(state.is_Symbol for state in formulas.states)
    if shown.expression is not None and small:
        with contextlib.suppress(TooLarge):
            matrix = attempted(lambda: _next_generation(shown.F, shown.V), STEPS // 4)
            blocks.append(matrix_block(out, "F V^{-1}", formulas.states, matrix))
    blocks.append(out.equations([Equation(R0, shown.expression, r0.value)]))
    if shown.parts:
        parts = [Equation(out.tex(symbol), value) for symbol, value in shown.parts]
        blocks += [out.paragraph("where"), out.equations(parts)]
    if r0.draws is not None:
        blocks.append(out.paragraph(words.posterior(r0)))
    return blocks


def _routes(out: Writer, r0: Reproduction) -> list[str]:
    blocks = [out.heading("5. Who transmits")]
    if r0.shares:
        rows = [(name, f"{share:.1%}") for name, share in r0.shares.items()]
        blocks.append(out.table(("route, from", "share of transmission"), rows))
    routes = r0._formulas.routes
    if len(routes) > 1 and routes.keys() == r0.shares.keys() and not r0.by_stratum:
        terms = [
            Equation(rf"\mathcal{{R}}_{{{out.tex.name(name)}}}", routes[name], share * r0.value)
            for name, share in r0.shares.items()
        ]
        blocks.append(out.equations(terms))
    strata = [(label, number(cases)) for label, cases in words.listed_strata(r0)]
    if len(strata) < len(r0.by_stratum):
        blocks.append(out.paragraph(f"These are the highest and lowest of {len(r0.by_stratum):,} strata."))
    if strata:
        cases = "cases it causes" + ", at the mean rates" * (r0.period is not None)
        blocks.append(out.table(("stratum of the first case", cases), strata))
    return blocks if len(blocks) > 1 else [*blocks, out.paragraph("Nobody does, at these values.")]


def _elasticities(out: Writer, r0: Reproduction) -> list[str]:
    ranked = words.ranked_elasticities(r0)
    about = "An elasticity is the percent change in R0 for 1% more of a param."
    for lead, names in words.other_elasticities(r0).items():
        about += f" {lead}: {', '.join(names)}."
    return [
        out.heading("6. What it depends on"),
        out.paragraph(about),
        *([out.elasticities(ranked)] if ranked else []),
    ]


def _consequences(out: Writer, r0: Reproduction) -> list[str]:
    sentences = [out.paragraph(f"{heading}: {text}.") for heading, text in words.consequences(r0)]
    return [out.heading("7. What follows from it"), *sentences]


def r0_blocks(out: Writer, r0: Reproduction) -> list[str]:
    steps = (_starting_point, _matrices, _radius, _routes, _elasticities, _consequences)
    notes = [out.paragraph(note.replace("->", "→")) for note in words.notes(r0)]
    return [
        *(block for step in steps for block in step(out, r0)),
        *([out.heading("Notes")] if notes else []),
        *notes,
    ]

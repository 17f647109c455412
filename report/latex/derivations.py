"""The derivation of R0 as blocks of a document, in LaTeX or in HTML."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from ...analysis.numeric.states import written_name
from ...analysis.symbolic.budget import STEPS, TooLarge, attempted
from ...analysis.symbolic.reproduction import Reproduction
from ...analysis.symbolic.symbols import RADIUS
from ...dsl import unparsing
from ..text import r0_sentences as words
from ..text.layout import number
from .equations import grid, matrix_block, state_symbols
from .prose import names, series, typeset
from .tex import R0
from .writer import Equation, Math, Writer

_MOST_MULTIPLIED = 5  # infected states for which F V^-1 is shown
# Where a terminal's few words would not do for a paper.
_ORIGINS = {
    "given": "specified as part of the model",
    "start": "the initial population with nobody infected",
    "unsettled": "taken to be the initial population with nobody infected, which has no steady size",
}


def with_value(left: str, formula: Any, value: float) -> Equation:
    """Return `left = formula = value`, without the formula if it is missing or is just a number."""
    return Equation(left, formula if formula is not None and formula.free_symbols else None, value)


def _next_generation(new: Any, moves: Any) -> Any:
    """Return F V^-1. Where the infected only move onwards, each term is one path, and is not factored."""
    if moves.is_lower:
        return new * moves.lower_triangular_solve(sp.eye(moves.rows))
    return (new * moves.LUsolve(sp.eye(moves.rows))).applyfunc(sp.factor)


class Derivation:
    """Writes the steps to one reproduction number, whose LaTeX is `symbol`. Each method returns blocks."""

    def __init__(self, out: Writer, r0: Reproduction, symbol: str = R0) -> None:
        self.out = out
        self.r0 = r0
        self.symbol = Math(symbol)
        self.formulas = r0._formulas
        shown = self.formulas.shown
        exits = set() if shown.V is None else set(shown.V.diagonal())
        self._exits = {rate: part for part, rate in shown.parts if rate in exits}
        self._transitions = shown.V and shown.V.applyfunc(lambda entry: self._exits.get(entry, entry))

    def _sentences(self, text: str) -> str:
        """Return a paragraph of the report in text, typeset."""
        pieces = typeset(self.out.tex, text, self.r0.disease_free)
        return self.out.paragraph(*(self.symbol if piece == R0 else piece for piece in pieces))

    def _where(self, parts: list[tuple[Any, Any]]) -> list[str]:
        rows = [Equation(self.out.tex(name), value) for name, value in parts]
        return [self.out.paragraph("where"), self.out.equations(rows)] if rows else []

    def infected(self) -> list[str]:
        tex = self.out.tex
        ways = dict.fromkeys(
            r" \to ".join(
                tex.name(written_name(end.name)) if end else "{}" for end in (flow.source, flow.target)
            )
            for flow in self.r0._threshold.infection.infections
        )
        infected = self.r0.infected
        who = ["The infected compartment", "s are " if len(infected) > 1 else " is ", *names(tex, infected)]
        how = [", and new infections are the flow", "s " if len(ways) > 1 else " ", *series(map(Math, ways))]
        return [self.out.paragraph(*who, *(how if ways else [", and there are no new infections"]), ".")]

    def disease_free(self) -> list[str]:
        known = {str(name): size for name, size in self.formulas.disease_free.items()}
        sizes = [
            with_value(
                r"\textstyle\sum " * bool(np.ndim(size)) + self.out.tex.marked(name, "0"),
                known.get(name),
                float(np.sum(size)),
            )
            for name, size in self.r0.disease_free.items()
            if np.any(size)
        ]
        kind = self.r0._threshold.state.origin
        origin = f"The disease-free state is {_ORIGINS.get(kind) or words.ORIGINS[kind]}."
        if not sizes:
            return [self.out.paragraph(f"{origin} All compartments are empty there.")]
        rest = self.out.paragraph("and all other compartments are empty.")
        return [self.out.paragraph(f"{origin} There"), self.out.equations(sizes), rest]

    def matrices(self) -> list[str]:
        out = self.out
        formulas = self.formulas
        about = "Near the disease-free state, F holds the rates of new infections, and V all other moves."
        if formulas.F is None:
            return [self._sentences(f"{about} They were computed in numbers only, as {formulas.reason}.")]
        order = [
            " With the states in the order ",
            Math(f"({', '.join(state_symbols(out, formulas.states))})"),
            ", they are",
        ]
        return [
            out.paragraph(*typeset(out.tex, about), *(order if len(formulas.states) > 1 else [" They are"])),
            matrix_block(out, "F", formulas.states, formulas.shown.F),
            matrix_block(out, "V", formulas.states, self._transitions),
            *self._where([(part, rate) for rate, part in self._exits.items()]),
        ]

    def _product(self) -> list[str]:
        """Return F V^-1 if it is small. Indexed entries stand for blocks, which multiply differently."""
        states = self.formulas.states
        if 1 < len(states) <= _MOST_MULTIPLIED and all(state.is_Symbol for state in states):
            with contextlib.suppress(TooLarge):
                matrix = attempted(
                    lambda: _next_generation(self.formulas.shown.F, self._transitions), STEPS // 4
                )
                if whole := grid(self.out, "F V^{-1}", matrix):
                    return [self.out.paragraph("The next-generation matrix is"), self.out.display(whole)]
        return []

    def radius(self) -> list[str]:
        r0 = self.r0
        shown = self.formulas.shown
        formula = shown.expression
        about = words.definition(r0)
        rows = [Equation(self.symbol, formula, r0.value)]
        if formula is None:
            about += f" It has no closed form here, as {self.formulas.reason}. Its value is"
        elif formula.func == RADIUS:
            *indices, entry = formula.args
            about += (
                " That is the spectral radius of the matrix K of the cases that each stratum causes in each:"
            )
            rows = [
                Equation(f"K_{{{','.join(map(self.out.tex, indices))}}}", entry),
                Equation(self.symbol, unparsing.apply("radius", unparsing.name("K")), r0.value),
            ]
        else:
            about = about.removesuffix(".") + ":"
        blocks = [] if formula is None or r0.period is not None else self._product()
        blocks += [self._sentences(about), self.out.equations(rows)]
        blocks += self._where([(part, value) for part, value in shown.parts if value not in self._exits])
        if formula is not None and formula.func != RADIUS and formula.has(RADIUS):
            legend = "Here radius is the spectral radius of the matrix whose row and column are its indices."
            blocks.append(self.out.paragraph(legend))
        return blocks + ([] if r0.draws is None else [self._sentences(words.posterior(r0))])

    def _routes(self) -> list[str]:
        """Return the pieces of a sentence on how much transmission comes from each compartment."""
        shares = [
            [f"{share:.1%} from ", Math(self.out.tex.name(who))] for who, share in self.r0.shares.items()
        ]
        if len(shares) == 1:
            return ["All transmission comes from ", shares[0][1], "."]
        return ["The shares of transmission are ", *series(shares), "."] if shares else ["Nobody transmits."]

    def by_stratum(self) -> list[str]:
        r0 = self.r0
        strata = [(label, number(cases)) for label, cases in words.listed_strata(r0)]
        caption = "The cases that a first case in each stratum causes"
        caption += ", at the mean rates" * (r0.period is not None)
        if len(strata) < len(r0.by_stratum):
            caption += f": the highest and lowest of {len(r0.by_stratum):,} strata"
        return [self.out.table(("Stratum", "Cases"), strata, caption + ".")] if strata else []

    def routes(self) -> list[str]:
        return [self.out.paragraph(*self._routes()), *self.by_stratum()]

    def elasticities(self) -> list[str]:
        out = self.out
        ranked = words.ranked_elasticities(self.r0)
        caption = [
            "The elasticities of ",
            self.symbol,
            ": its change in percent for 1% more of each parameter.",
        ]
        for kind, params in words.other_elasticities(self.r0).items():
            caption += [f" It is {kind.lower()} for ", *names(out.tex, params), "."]
        return [out.elasticities(ranked, caption)] if ranked else []

    def consequences(self) -> list[str]:
        sentences = " ".join(f"{heading}: {text}." for heading, text in words.consequences(self.r0))
        return [self._sentences(sentences)] if sentences else []

    def in_prose(self) -> list[str]:
        """Return a paragraph on who transmits and on what follows from R0, without what is not defined."""
        r0 = self.r0
        clock = r0._threshold.model.clock
        unit = "days" if clock.origin else clock.unit
        unit, one = (unit, unit[:-1]) if unit else ("units of time", "unit of time")
        sentences = []
        is_small = not words.is_large(r0)
        if is_small and math.isfinite(r0.growth_rate):
            rate = f"at a rate of {number(abs(r0.growth_rate))} per {one}"
            doubling = f", and so doubles every {number(r0.doubling_time)} {unit}" * (r0.growth_rate > 0)
            sentences.append(f"An early outbreak {'grows' if doubling else 'declines'} {rate}{doubling}.")
        if math.isfinite(r0.generation_time):
            sentences.append(f"The mean generation time is {number(r0.generation_time)} {unit}.")
        if r0.value > 1 and r0.herd_immunity is not None:
            sentences.append(f"The herd immunity threshold is {r0.herd_immunity:.1%}.")
            if is_small and r0.final_size is not None:
                sentences.append(f"An unchecked outbreak infects {r0.final_size:.1%} of the population.")
        return [self.out.paragraph(*self._routes(), " ", *typeset(self.out.tex, " ".join(sentences)))]

    def notes(self) -> list[str]:
        return [self._sentences(note) for note in words.notes(self.r0)]


def r0_blocks(out: Writer, r0: Reproduction) -> list[str]:
    """Return the whole derivation, with a numbered heading over each step."""
    derivation = Derivation(out, r0)
    steps: dict[str, Callable[[], list[str]]] = {
        "Who is infected": derivation.infected,
        "The disease-free state": derivation.disease_free,
        "New infections and transitions": derivation.matrices,
        "The next generation": derivation.radius,
        "Who transmits": derivation.routes,
        "What it depends on": derivation.elasticities,
        "What follows from it": derivation.consequences,
        "Notes": derivation.notes,
    }
    written = [(title, blocks) for title, step in steps.items() if (blocks := step())]
    return [
        block
        for at, (title, blocks) in enumerate(written, 1)
        for block in (out.heading(f"{at}. {title}"), *blocks)
    ]


def r0_prose(out: Writer, r0: Reproduction) -> list[str]:
    """Return the derivation as the running text of a paper."""
    derivation = Derivation(out, r0)
    steps = derivation.infected, derivation.disease_free, derivation.matrices, derivation.radius
    after = derivation.notes, derivation.in_prose, derivation.by_stratum, derivation.elasticities
    return [block for step in (*steps, *after) for block in step()]

"""The derivation of R0 as blocks of a document, in LaTeX or in HTML."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from ...analysis.numeric.states import written_name
from ...analysis.symbolic.blocks import LARGEST
from ...analysis.symbolic.budget import STEPS, TooLarge, attempted
from ...analysis.symbolic.formulas import replaced
from ...analysis.symbolic.reproduction import Reproduction
from ...analysis.symbolic.symbols import RADIUS
from ...analysis.symbolic.tidy import Placeholders
from ...dsl.ir.model import Model
from ..text import r0_sentences as words
from ..text.layout import number
from .equations import grid, matrix_block, state_symbols
from .prose import names, series, typeset
from .tex import R0, typeset_number
from .writer import Equation, Math, Text, Writer

_MOST_INFECTIONS = 8  # that get a derivation of their own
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
    placeholders = Placeholders()
    new, moves = (matrix.applyfunc(placeholders.hide) for matrix in (new, moves))
    return (new * moves.LUsolve(sp.eye(moves.rows))).applyfunc(sp.factor).xreplace(placeholders.originals)


def _within_largest(formula: Any) -> list[Any]:
    """Return a formula, and what stands within each maximum over an index that it begins with."""
    return [formula, *(_within_largest(formula.args[-1]) if formula.func == LARGEST else [])]


class _ExitNames:
    """Hands out k1, k2... for total rates of leaving, so that one name has one meaning in a document."""

    def __init__(self, model: Model) -> None:
        letters = {re.sub(r"_?\d+$", "", q.symbol or q.name) for q in model.quantities.values()}
        self._stem = next((stem for stem in ("k", "q", "kappa") if stem not in letters), "exit")
        self._names: dict[Any, Any] = {}

    def __call__(self, rate: Any) -> Any:
        return self._names.setdefault(rate, sp.Symbol(f"{self._stem}_{len(self._names) + 1}"))


class Derivation:
    """Writes the steps to one reproduction number, whose LaTeX is `symbol`. Each method returns blocks."""

    def __init__(self, out: Writer, r0: Reproduction, exit_names: _ExitNames, symbol: str = R0) -> None:
        self.out = out
        self.r0 = r0
        self.symbol = Math(symbol)
        self.formulas = r0._formulas
        shown = self.formulas.shown
        diagonal = [] if shown.V is None else list(shown.V.diagonal())
        is_wide = len(diagonal) > 1 and grid(out, "V", shown.V) is None
        named = {rate for _, rate in shown.parts}
        exits = [
            rate
            for rate in diagonal
            if rate in named or (is_wide and rate.is_Add and not rate.has(sp.Indexed))
        ]
        self._exits = {rate: exit_names(rate) for rate in exits}
        self._transitions = shown.V and shown.V.applyfunc(lambda entry: self._exits.get(entry, entry))
        renamed = {part: self._exits[rate] for part, rate in shown.parts if rate in self._exits}
        self._formula = None if shown.expression is None else replaced(shown.expression, renamed)
        self._parts = [(part, replaced(value, renamed)) for part, value in shown.parts if part not in renamed]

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
        """Return the paragraphs and equations that give the disease-free state."""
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
        """Return the paragraphs and equations that give the matrices F and V."""
        out = self.out
        formulas = self.formulas
        about = "Near the disease-free state, F holds the rates of new infections, and V all other moves."
        if formulas.F is None:
            return [self._sentences(f"{about} Here they were computed in numbers only.")]
        order = [
            " With the states in the order ",
            "(",
            *[piece for symbol in state_symbols(out, formulas.states) for piece in (", ", symbol)][1:],
            ")",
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
        """Return the paragraphs and equations that give R0 as a formula and a number."""
        r0 = self.r0
        formula = self._formula
        about = words.definition(r0)
        rows = [Equation(self.symbol, formula, r0.value)]
        if formula is None:
            about += f" It has no closed form here, as {self.formulas.reason}. Its value is"
        elif len(radii := [part for part in _within_largest(formula) if part.func == RADIUS]) == 1:
            *indices, entry = radii[0].args
            about += (
                " That is the spectral radius of the matrix K of the cases that each stratum causes in each"
            )
            about += ", for the strata where it is largest:" if radii[0] is not formula else ":"
            rows = [
                Equation(f"K_{{{self.out.tex.pair_of(indices)}}}", entry),
                Equation(self.symbol, formula.xreplace({radii[0]: RADIUS(sp.Symbol("K"))}), r0.value),
            ]
        else:
            about = about.removesuffix(".") + ":"
        blocks = [] if formula is None or r0.period is not None else self._product()
        blocks += [self._sentences(about), self.out.equations(rows)]
        blocks += self._where(self._parts)
        if formula is not None and rows[0].right.has(RADIUS):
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

    def notes(self, whole: Reproduction, with_lines: bool = True) -> list[str]:
        """Return what was decided on the modeler's behalf for the `whole` model."""
        notes = " ".join(words.notes(whole))
        if not with_lines:  # a paper's reader does not have the model's file
            notes = re.sub(r" \(lines? [^()]*\)", "", notes)
        return [self.out.paragraph(*typeset(self.out.tex, notes, whole.disease_free))] if notes else []


class _Infections:
    """Writes what several infections share, and holds the `derivations` of the largest, by their titles."""

    def __init__(self, out: Writer, r0: Reproduction) -> None:
        self.out = out
        model = r0._threshold.setting.model
        exit_names = _ExitNames(model)
        self.whole = Derivation(out, r0, exit_names) if len(r0.by_infection) == 1 else None
        self.count = len(r0.by_infection)
        self.value = r0.value
        self.derivations: list[tuple[Text, Derivation]] = []
        ranked = sorted(r0.by_infection.items(), key=lambda pair: -pair[1].value)
        for name, each in ranked[:_MOST_INFECTIONS] if self.whole is None else ():
            is_compartment = name.partition("[")[0] in model.offsets
            shown = out.tex.name(name) if is_compartment else rf"\text{{{out.tex.text(name)}}}"
            title = ["The infection of ", Math(shown)] if is_compartment else f"The strain {name}"
            self.derivations.append((title, Derivation(out, each, exit_names, f"{R0}^{{{shown}}}")))
        self.first = self.whole or self.derivations[0][1]

    def largest(self) -> list[str]:
        """Return the statement that R0 is the largest of the infections' own numbers."""
        each = [derivation.symbol for _, derivation in self.derivations]
        values = series(
            Math(f"{d.symbol} = {typeset_number(number(d.r0.value, 6))}") for _, d in self.derivations
        )
        listed = ", ".join(each + [r"\ldots"] * (self.count > len(each)))
        about = f"There are {self.count:,} infections. Each has a reproduction number of its own, "
        return [
            self.out.paragraph(
                about + "which holds if it alone is introduced: ",
                *values,
                ". The largest decides whether the disease-free state is stable:",
            ),
            self.out.equations([Equation(rf"{R0} = \max({listed})", None, self.value)]),
        ]


def r0_blocks(out: Writer, r0: Reproduction) -> list[str]:
    """Return the whole derivation, with a heading over each step, or over each of several infections."""
    infections = _Infections(out, r0)
    only = infections.whole
    if only is None:
        blocks = [*infections.largest(), *infections.first.disease_free()]
        for title, each in infections.derivations:
            steps = (
                each.infected,
                each.matrices,
                each.radius,
                each.routes,
                each.consequences,
                each.elasticities,
            )
            blocks += [out.heading(title), *(block for step in steps for block in step())]
        notes = infections.first.notes(r0)
        return [*blocks, out.heading("Notes"), *notes] if notes else blocks
    titled = {
        "Who is infected": only.infected(),
        "The disease-free state": only.disease_free(),
        "New infections and transitions": only.matrices(),
        "The next generation": only.radius(),
        "Who transmits": only.routes(),
        "What it depends on": only.elasticities(),
        "What follows from it": only.consequences(),
        "Notes": only.notes(r0),
    }
    written = enumerate(((step, blocks) for step, blocks in titled.items() if blocks), 1)
    return [block for at, (step, blocks) in written for block in (out.heading(f"{at}. {step}"), *blocks)]


def r0_prose(out: Writer, r0: Reproduction) -> list[str]:
    """Return the derivation as the running text of a paper."""

    def findings(each: Derivation, notes: Sequence[str] = ()) -> list[str]:
        after = [
            *notes,
            *each.in_prose(),
            *(each.by_stratum() if infections.whole else []),
            *each.elasticities(),
        ]
        return [*each.matrices(), *each.radius(), *after]

    infections = _Infections(out, r0)
    first = infections.first
    if infections.whole:
        return [*first.infected(), *first.disease_free(), *findings(first, first.notes(r0, with_lines=False))]
    blocks = [*infections.largest(), *first.disease_free(), *first.notes(r0, with_lines=False)]
    for title, each in infections.derivations:
        blocks += [out.heading(title), *each.infected(), *findings(each)]
    return blocks

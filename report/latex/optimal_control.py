"""The conditions of optimality as a document: the problem, the Hamiltonian, the adjoints and the controls."""

from __future__ import annotations

from typing import Any

import sympy as sp

from ...analysis.symbolic.pontryagin import Characterisation, Conditions, Multiplier
from ...analysis.symbolic.symbols import T
from .prose import series
from .writer import Equation, Math, Writer

_H = r"\mathcal{H}"
_START, _END = "t_0", "t_f"


class _Blocks:
    """Writes each part of the derivation. Each public method returns its blocks."""

    def __init__(self, out: Writer, conditions: Conditions) -> None:
        self.out = out
        self.tex = out.tex
        self.conditions = conditions

    def _rate_of(self, symbol: Any) -> str:
        return rf"\frac{{\mathrm{{d}} {self.tex(symbol)}}}{{\mathrm{{d}} t}}"

    def _slope_in(self, symbol: Any) -> str:
        return rf"\frac{{\partial {_H}}}{{\partial {self.tex(symbol)}}}"

    def _over_run(self, at_end: Any, integrand: str) -> str:
        """Return the LaTeX of an integral over the run plus a part taken at its end. Either may be absent."""
        parts = [rf"\int_{{{_START}}}^{{{_END}}} {integrand} \, \mathrm{{d}} t"] if integrand else []
        states = [one.state.base if one.state.is_Indexed else one.state for one in self.conditions.adjoints]
        if at_end.has(T, *states):
            parts.append(rf"\left[ {self.tex(at_end)} \right]_{{t = {_END}}}")
        elif at_end != 0:
            parts.append(self.tex(at_end))
        return " + ".join(parts).replace("+ -", "-") or "0"

    def _integrand(self, formula: Any) -> str:
        if formula == 0:
            return ""
        return rf"\left( {self.tex(formula)} \right)" if formula.is_Add else self.tex(formula)

    def problem(self) -> list[str]:
        """Return the statement of the control problem: its objective, dynamics, bounds and requirements."""
        out, conditions = self.out, self.conditions
        clock = conditions.model.clock
        controls = conditions.controls[: len(conditions.controls) - len(conditions.peaks)]
        bounds = [
            Math(rf"{self.tex(one.low)} \le {self.tex(one.symbol)} \le {self.tex(one.high)}")
            for one in controls
        ]
        turned = ", which is the negative of what is to be maximised" if conditions.maximize else ""
        span = [Math(f"{_START} = {clock.start:g}"), " to ", Math(f"{_END} = {clock.end:g}")]
        cost = self._over_run(conditions.terminal, self._integrand(conditions.running))
        rates = [Equation(self._rate_of(one.state), one.state_rate) for one in conditions.adjoints]
        starts = [Equation(f"{self.tex(one.state)}({_START})", one.start) for one in conditions.adjoints]
        blocks = [
            out.heading("The problem"),
            out.paragraph(
                "Over the time from ",
                *span,
                ", choose ",
                *series(bounds),
                " to minimise ",
                Math("J"),
                turned,
                ":",
            ),
            out.display(f"J = {cost}"),
            out.paragraph("The state follows"),
            out.equations(rates),
            out.paragraph("from"),
            out.equations(starts),
        ]
        if conditions.definitions:
            rows = [Equation(self.tex(name), formula) for name, formula in conditions.definitions]
            blocks += [out.paragraph("where"), out.equations(rows)]
        for constant, inner in conditions.peaks:
            name, peak = Math(self.tex(constant)), Math(self.tex(inner))
            blocks.append(
                out.paragraph("The peak of ", peak, " is the least constant ", name, " that it never passes.")
            )
        return blocks + [block for one in conditions.multipliers for block in self._requirement(one)]

    def _requirement(self, multiplier: Multiplier) -> list[str]:
        """Return one requirement with its multiplier and its condition of complementary slackness."""
        symbol = self.tex(multiplier.symbol)
        is_path = multiplier.at_all_times
        excess = self.tex(multiplier.excess)
        if not is_path:
            excess = self._over_run(multiplier.excess, self._integrand(multiplier.integrand))
        kind = [Math(f"{symbol}(t)"), ". At all times,"] if is_path else [Math(symbol), ", a constant, with"]
        condition = f"{excess} = 0"
        if not multiplier.is_equality:
            condition = rf"{excess} \le 0, \qquad {symbol} \ge 0"
        lead = f"The requirement “{multiplier.text}”" if multiplier.text else "That limit"
        blocks = [self.out.paragraph(f"{lead} has the multiplier ", *kind), self.out.display(condition)]
        remarks = (
            [] if multiplier.is_equality else ["and the multiplier is 0 where the inequality is strict."]
        )
        if multiplier.is_of_state_alone:
            remarks.append(
                "No control enters it directly, so the adjoints may jump where it begins or ceases to bind."
            )
        return [*blocks, self.out.paragraph(" ".join(remarks))]

    def adjoints(self) -> list[str]:
        """Return the Hamiltonian, the adjoint equations and their end conditions."""
        out, adjoints = self.out, self.conditions.adjoints
        rates = [Equation(self._rate_of(one.symbol), one.rate) for one in adjoints]
        ends = [Equation(f"{self.tex(one.symbol)}({_END})", one.end) for one in adjoints]
        return [
            out.heading("The Hamiltonian"),
            out.paragraph("With an adjoint for each compartment, the Hamiltonian is"),
            out.equations([Equation(_H, self.conditions.hamiltonian)]),
            out.heading("The adjoint equations"),
            out.paragraph(
                "The rate of each adjoint is minus the derivative of ", Math(_H), " in its compartment:"
            ),
            out.equations(rates),
            out.paragraph("The transversality conditions, in which the state is that at the end, are"),
            out.equations(ends),
        ]

    def control(self, control: Characterisation) -> list[str]:
        """Return one control's characterisation, or its switching function if it enters linearly."""
        out = self.out
        symbol, low, high = (self.tex(part) for part in (control.symbol, control.low, control.high))
        slope = self._slope_in(control.symbol)
        best = f"{symbol}^{{*}}" if "^" not in symbol else f"{{{symbol}}}^{{*}}"
        derivative = out.equations([Equation(slope, control.slope)])
        if control.is_constant:
            return self._constant(control, slope)
        opening = [out.paragraph("The derivative in ", Math(symbol), " is"), derivative]
        if control.curvature == 0:
            cases = rf"{low} & \text{{if }} \phi > 0 \\ {high} & \text{{if }} \phi < 0"
            return [
                out.paragraph(Math(_H), " is linear in ", Math(symbol), ", with the switching function"),
                out.equations([Equation(rf"\phi = {slope}", control.slope)]),
                out.display(rf"{best} = \begin{{cases}} {cases} \end{{cases}}"),
                out.paragraph(
                    "Where ",
                    Math(r"\phi"),
                    " stays at 0 for a while, the control is singular or follows a requirement, and may lie"
                    " between its bounds.",
                ),
            ]
        curvature = control.curvature
        if curvature.is_negative:
            return [
                *opening,
                out.paragraph(
                    Math(_H),
                    " is concave in it, so ",
                    Math(best),
                    " is the bound at which ",
                    Math(_H),
                    " is lower.",
                ),
            ]
        if control.stationary is None:
            ends = [" at ", Math(low), ", and at most 0 at ", Math(high), "."]
            return [
                *opening,
                out.paragraph("It is 0 where ", Math(best), " lies between its bounds, at least 0", *ends),
            ]
        proviso = [] if curvature.is_positive else ["If ", Math(f"{self.tex(control.curvature)} > 0"), ", "]
        clipped = rf"\min\left( {high}, \max\left( {low}, {self.tex(control.stationary)} \right) \right)"
        return [
            *opening,
            out.paragraph(*proviso, "its" if proviso else "Its", " zero, held within the bounds, gives"),
            out.display(f"{best} = {clipped}"),
        ]

    def _constant(self, control: Characterisation, slope: str) -> list[str]:
        """Return the condition of optimality for a control that is one number for the whole run."""
        out = self.out
        symbol = Math(self.tex(control.symbol))
        integral = "" if control.slope == 0 else rf"\int_{{{_START}}}^{{{_END}}} {slope} \, \mathrm{{d}} t"
        whole = " + ".join(
            filter(None, [self.tex(control.outside) if control.outside != 0 else "", integral])
        )
        blocks = [
            out.paragraph(symbol, " is one number for the whole run. The derivative of the cost in it is"),
            out.display(f"g = {whole or 0}"),
        ]
        if integral:
            blocks += [out.paragraph("where"), out.equations([Equation(slope, control.slope)])]
        meaning = ["At the optimum, ", Math("g = 0")]
        if control.low != -sp.oo:
            meaning += [
                " between the bounds, ",
                Math(r"g \ge 0"),
                " at the lower one, and ",
                Math(r"g \le 0"),
                " at the upper one",
            ]
        timing = " Outside the integral, adjoints are taken at the start, and compartments at the end."
        return [*blocks, out.paragraph(*meaning, ".", timing * (not control.outside.is_number))]


def optimality_blocks(out: Writer, conditions: Conditions) -> list[str]:
    """Return the whole derivation."""
    blocks = _Blocks(out, conditions)
    principle = out.paragraph(
        "By Pontryagin's principle, a control that may change at any instant minimises ",
        Math(_H),
        " at each time. These conditions are necessary, but not sufficient.",
    )
    controls = [block for control in conditions.controls for block in blocks.control(control)]
    return [*blocks.problem(), *blocks.adjoints(), out.heading("The optimal controls"), principle, *controls]

"""Derives an equilibrium of a small model as formulas, and its characteristic polynomial.

The equilibrium is known in numbers first. They pick, at each step, the factor and the root that belong to it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.arrays import Floats
from ...dsl.ir.expr import ZERO, Expr
from ...dsl.ir.model import Model
from ...dsl.ir.strata import net_flows
from ...dsl.setting import Setting
from ..numeric.dynamics import Dynamics
from .budget import TooLarge
from .symbols import Symbolic, number
from .tidy import Placeholders, simplest_sum

MOST_UNKNOWNS = 10
_LONGEST = 400  # operations in a formula that is still worth reading
_WEIGHTED = "it keeps a weighted total, whose weights are known only as numbers"


class EquilibriumAlgebra:
    """The equations of one equilibrium, whose numbers are `x`, and its conserved totals."""

    def __init__(
        self, setting: Setting, written: Model, dynamics: Dynamics, x: Floats, start: Mapping[str, Expr]
    ) -> None:
        """`start` is where the state's conserved totals come from, if not from the model's own start."""
        self.dynamics = dynamics
        self.x = x
        self.placeholders = Placeholders()
        self.values: Evaluator = dynamics.values
        deciding = Linearisation(
            dynamics.model, self.values, written.clock.start, dynamics.whole(x + 1e-14 * dynamics.scale)
        ).evaluator
        self.convert = convert = Symbolic(written, time=number(written.clock.start), deciding=deciding)
        nets = net_flows(written, written.flows)
        states = [written.quantities[name] for name in dynamics.names]
        self.symbols = [symbol for state in states for symbol in convert.each(state.ref, state.indices)]
        self.rates = [
            rate for state in states for rate in convert.each(nets.get(state.name, ZERO), state.indices)
        ]
        self.numbers = dict(zip(self.symbols, x.tolist(), strict=True))
        self.growth = sp.Symbol("growth" + "_" * ("growth" in written.quantities))
        self.laws = [list(map(number, law)) for law in dynamics.laws.round(9)]
        # Such a weight follows from params, so as a number it has no place in a formula.
        self.weighted = any(weight not in (0, 1, -1) for law in self.laws for weight in law)
        if dynamics.groups is None:
            sizes = convert.starts(self.values, {override.name for override in setting.overrides}, start)
            self.starts = [simplest_sum(sizes[symbol]) for symbol in self.symbols]
            self.totals = [simplest_sum(sp.Add(*map(sp.Mul, law, self.starts))) for law in self.laws]
        elif len(dynamics.groups) == len(self.laws) == 1:
            self.totals = [sp.S.One]
            self.numbers[self.growth] = float(dynamics.growth(x)[0])
        else:
            raise TooLarge("several populations grow at rates of their own")
        # Each law's last compartment is the total less the others.
        self.dependent: dict[Any, Any] = {}
        for law, total in zip(self.laws, self.totals, strict=True):
            *others, (_, last) = [
                (weight, symbol) for weight, symbol in zip(law, self.symbols, strict=True) if weight
            ]
            self.dependent[last] = total - sp.Add(*(weight * symbol for weight, symbol in others))

    def value(self, expr: Any) -> float:
        """Return the number that a formula stands for at this equilibrium."""
        return self.convert.value(expr.xreplace(self.placeholders.originals), self.values, self.numbers)

    def _hidden(self, expr: Any) -> Any:
        """Return a formula with a placeholder for each sum or function of params alone."""
        if expr.free_symbols.isdisjoint(self.symbols):
            return self.placeholders.hide(expr)
        if expr.is_Add:
            expr = sp.collect(expr, self.symbols)
        return expr.func(*map(self._hidden, expr.args)) if expr.args else expr

    def _vanishing_factor(self, expr: Any, unknowns: list[Any]) -> Any:
        """Return the factor of an equation that is 0 at this equilibrium, or 0 if it holds no unknown."""

        def nearness(factor: Any) -> float:
            return abs(self.value(factor)) / (
                sum(abs(self.value(term)) for term in sp.Add.make_args(factor)) or 1
            )

        factors = [
            base
            for base, power in (f.as_base_exp() for f in sp.Mul.make_args(sp.factor(expr)))
            if power.is_positive and base.has(*unknowns)
        ]
        return min(factors, key=nearness, default=sp.S.Zero)

    def _easiest(self, equations: list[Any], unknowns: list[Any]) -> tuple[int, Any]:
        """Return the position of the equation to solve next, and it as a polynomial in one unknown."""
        options = []
        for place, equation in enumerate(equations):
            for polynomial in (equation.as_poly(symbol) for symbol in unknowns):
                if polynomial is not None and 0 < polynomial.degree() <= 2 and self.value(polynomial.LC()):
                    options.append((place, polynomial))
        if not options:
            raise TooLarge("its equations do not reduce to linear or quadratic ones, or do not fix one state")
        return min(options, key=lambda option: (option[1].degree(), sp.count_ops(equations[option[0]])))

    def _root(self, polynomial: Any) -> Any:
        """Return the root of a linear or quadratic polynomial that belongs to this equilibrium."""
        *square, b, c = map(sp.factor, polynomial.all_coeffs())
        if not square:
            return -c / b
        (a,) = square
        radical = self.placeholders.hide(sp.sqrt((b**2 - 4 * a * c).xreplace(self.placeholders.originals)))
        roots = [(-b + sign * radical) / (2 * a) for sign in (1, -1)]
        return min(roots, key=lambda root: abs(self.value(root) - self.numbers[polynomial.gen]))

    def state(self) -> dict[Any, Any]:
        """Return a formula for each compartment, by solving one equation for one compartment at a time."""
        if self.weighted:
            if not np.allclose(list(map(self.value, self.starts)), self.x, rtol=1e-12, atol=0):
                raise TooLarge(_WEIGHTED)
            return dict(zip(self.symbols, self.starts, strict=True))
        solved = {symbol: sp.S.Zero for symbol in self.symbols if not self.numbers[symbol]}
        growth = self.growth if self.growth in self.numbers else 0
        rates = [rate - growth * symbol for rate, symbol in zip(self.rates, self.symbols, strict=True)]
        equations = [
            *(rate.xreplace(self._conserved_sums(rate)) for rate in rates),
            *(last - rest for last, rest in self.dependent.items()),
        ]
        equations = [self._hidden(equation.xreplace(solved)) for equation in equations]
        while len(solved) < len(self.symbols):
            unknowns = [symbol for symbol in self.symbols if symbol not in solved]
            factors = (self._vanishing_factor(equation, unknowns) for equation in equations)
            equations = [factor for factor in factors if factor != 0]
            place, polynomial = self._easiest(equations, unknowns)
            if polynomial.degree() == 2 and len(unknowns) > 1:
                raise TooLarge("its equations do not reduce to one quadratic")
            root = {polynomial.gen: self._root(polynomial)}
            del equations[place]
            equations = [equation.xreplace(root) for equation in equations]
            solved = {known: size.xreplace(root) for known, size in solved.items()} | root
        sizes = {symbol: self.placeholders.factored(solved[symbol], self.value) for symbol in self.symbols}
        numbers = list(map(self.value, sizes.values()))
        if not np.allclose(numbers, self.x, rtol=1e-6, atol=1e-10 * self.dynamics.scale):
            raise TooLarge("the formulas that were derived do not hold at these values")
        if max(map(sp.count_ops, sizes.values())) > _LONGEST:
            raise TooLarge("its formulas are too long to read")
        return sizes

    def _conserved_sums(self, expr: Any) -> dict[Any, Any]:
        """Return the constant value of each conserved sum in an expression, such as S + I + R."""
        sums = {
            part: sp.expand(part.xreplace(self.dependent))
            for part in expr.atoms(sp.Add)
            if all(term in self.symbols for term in part.args)
        }
        return {part: total for part, total in sums.items() if total.free_symbols.isdisjoint(self.symbols)}

    def coefficients(self, formulas: dict[Any, Any]) -> list[Any]:
        """Return a1, a2... of the characteristic polynomial, with the known `formulas` put in."""
        if self.weighted:
            raise TooLarge(_WEIGHTED)
        rates = sp.Matrix([rate.xreplace(self._conserved_sums(rate)) for rate in self.rates])
        if self.growth in self.numbers:
            rates -= sp.Matrix(self.symbols) * simplest_sum(sp.expand(rates.dot(self.laws[0])))
        kept = [at for at, symbol in enumerate(self.symbols) if symbol not in self.dependent]
        jacobian = (
            rates.extract(kept, [0]).xreplace(self.dependent).jacobian([self.symbols[at] for at in kept])
        )
        placeholders = Placeholders()
        polynomial = jacobian.xreplace(formulas).applyfunc(placeholders.hide).charpoly(sp.Dummy())
        coefficients = []
        for coefficient in polynomial.all_coeffs()[1:]:
            summed = sp.expand(coefficient).xreplace(
                placeholders.originals
            )  # products of the Jacobian's entries
            forms = [placeholders.factored(coefficient, self.value), simplest_sum(summed)]
            coefficients.append(min(forms, key=sp.count_ops))
        if max(map(sp.count_ops, coefficients), default=0) > _LONGEST:
            raise TooLarge("its coefficients are too long to read")
        return coefficients


def hurwitz(count: int) -> tuple[list[Any], list[Any]]:
    """Return the coefficients a1... of a monic polynomial, and what must be positive for stability.

    This is the Lienard-Chipart form of the Routh-Hurwitz conditions: the coefficients, and every other minor.
    """
    symbols = list(sp.symbols(f"a1:{count + 1}"))
    padded = {0: 1, **dict(enumerate(symbols, 1))}
    minors = [
        sp.Matrix(size, size, lambda i, j: padded.get(2 * j - i + 1, 0)).det().expand()
        for size in range(count - 1, 1, -2)
    ]
    return symbols, symbols + minors[::-1]

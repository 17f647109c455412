"""The necessary conditions of Pontryagin's principle, for a model's controls, objective and requirements.

The form is that of Lenhart and Workman, "Optimal Control Applied to Biological Models". Requirements are
adjoined directly, as in Hartl, Sethi and Vickson, "A survey of the maximum principles for optimal control
problems with state constraints".
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from ...dsl.ir.algebra import bottom_up, ordered
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import ZERO, Call, Expr, Index, walk
from ...dsl.ir.functions import FINAL, HIGHEST
from ...dsl.ir.model import Constraint, Control, Model, Quantity, hidden, shown_name
from ...dsl.ir.strata import net_flows
from ...dsl.setting import Setting
from ...grammar.errors import ModelError, Span
from .budget import TooLarge
from .equations import UNROLLED_STATES, in_stages, or_refuse
from .indexed_calculus import NeedsUnrolling, derivative, total
from .symbols import Decimal, Symbolic, T, number

_CUMULATIVE = sp.Function("cumulative")
_NO_SLOPE = sp.floor, sp.ceiling, sp.Mod, sp.core.relational.Relational


class Adjoint(NamedTuple):
    """A state with its rate and start, and its adjoint with that one's rate and final value."""

    state: Any
    state_rate: Any
    start: Any
    symbol: Any
    rate: Any
    end: Any


class Multiplier(NamedTuple):
    """The multiplier of one requirement, which says that `excess` is at most 0, or is 0."""

    symbol: Any
    excess: Any  # for a requirement that holds once, the part that is taken at the end
    integrand: Any  # and the part that is integrated over the run
    is_equality: bool
    at_all_times: bool
    is_of_state_alone: bool  # then the adjoints may jump
    text: str


class Characterisation(NamedTuple):
    """What is known of one control at the optimum. `slope` is the Hamiltonian's derivative in it."""

    symbol: Any
    low: Any
    high: Any
    is_constant: bool  # whether it is one number for the whole run
    slope: Any
    curvature: Any  # the second derivative
    stationary: Any  # the value at which `slope` is 0, or None if there is no formula for it
    outside: Any  # for a constant, the part of the objective's derivative that is not an integral


class Conditions(NamedTuple):
    """A problem, as the least value of `terminal` plus the integral of `running`, and its conditions."""

    model: Model
    maximize: bool  # whether the model's own objective is the negative of that
    running: Any
    terminal: Any
    hamiltonian: Any
    adjoints: list[Adjoint]
    multipliers: list[Multiplier]
    controls: list[Characterisation]
    peaks: list[tuple[Any, Any]]  # each constant that stands for a peak, and what it is the peak of
    definitions: list[tuple[Any, Any]]  # of the lets that the formulas use


def _refuse(what: str, span: Span | None = None) -> NoReturn:
    hint = "'epigen optimize' without --latex needs no derivation"
    raise ModelError(
        f"the conditions of optimality cannot be derived for {what}", span, hint, code="unsupported"
    )


def _check(model: Model) -> None:
    """Refuse by name what has no place in the principle for ordinary differential equations."""
    if model.objective is None or not model.controls:
        hint = "write a 'control' line, and one with 'minimize' or 'maximize'"
        raise ModelError("the model needs a control and an objective", hint=hint, code="unsupported")
    if model.clock.discrete:
        _refuse("a model in discrete time")
    if model.clock.warmup:
        _refuse("a model with a warm-up")
    if model.equilibrium_start:
        _refuse("a start at equilibrium", model.equilibrium_start)
    for event in model.events:
        _refuse("a model with events", event.span)
    for constraint in model.constraints:
        if constraint.share is not None:
            _refuse("a requirement 'with' a share of the draws", constraint.span)


def _unused_stems(model: Model) -> Iterator[str]:
    """Yield letters for the adjoints and the multipliers that no name of the model begins with."""
    taken = {re.split(r"[_\d]", name)[0] for name in model.quantities} | set(model.dims)
    letters = ("lambda", "mu", "nu", "P", "psi", "eta", "zeta", "chi", "omega", "Q", "Z")
    more = (f"m{'m' * count}" for count in itertools.count())
    return (stem for stem in itertools.chain(letters, more) if stem not in taken)


def _as_typed(number: Expr) -> Expr:
    """Keep a decimal as it is, so that sympy does not multiply it into a sum."""
    return number


def _renamed(symbol: Any, prefix: str) -> Any:
    """Return the symbol whose name has this in front, with the same subscripts."""
    if isinstance(symbol, sp.Indexed):
        return sp.IndexedBase(_renamed(symbol.base.label, prefix))[symbol.indices]
    return sp.Symbol(prefix + symbol.name)


def _in_cases(formula: Any) -> Any:
    """Return a formula with min, max and abs as cases, whose derivatives can be printed."""
    formula = formula.replace(sp.Abs, lambda value: sp.Piecewise((value, value >= 0), (-value, True)))
    return formula.replace(
        lambda part: isinstance(part, sp.Min | sp.Max), lambda part: part.rewrite(sp.Piecewise)
    )


class _Problem:
    """A model's problem in sympy. If `indexed`, one formula stands for all strata."""

    def __init__(self, model: Model, indexed: bool) -> None:
        self.model = model
        self.indexed = indexed
        moving = followers(model, [*model.offsets, *(control.name for control in model.controls)])
        controls = {control.name for control in model.controls}
        self.convert = Symbolic(
            model, indexed=indexed, spelled=_as_typed, inline=lambda one: one.name in moving - controls
        )
        self._stems = _unused_stems(model)
        self.adjoint_stem, self._multiplier_stem, self._peak_stem = itertools.islice(self._stems, 3)
        self._state_names = set(map(shown_name, model.offsets))
        self._control_names = controls
        self._varying_names = {control.name for control in model.controls if control.every}
        self.multipliers: list[Multiplier] = []
        self.peaks: list[tuple[Any, Any]] = []
        self.running_terms: list[Any] = []  # what the requirements add to the Hamiltonian
        self.terminal_terms: list[Any] = []

    def each(self, indices: tuple[Index, ...], *exprs: Expr) -> list[list[Any]]:
        """Return the expressions in sympy for each stratum, or once for all strata."""
        if self.indexed:
            return [[self.convert(expr) for expr in exprs]]
        strata = np.ndindex(*self.model.extent(indices))
        return [[self.convert(expr, indices, at) for expr in exprs] for at in strata]

    def summed(self, formula: Any, indices: Sequence[Index]) -> Any:
        """Return a formula added up over the strata for which it stands."""
        sizes = self.model.extent(tuple(indices))
        return (
            total(formula, list(zip(map(self.convert, indices), sizes, strict=True)))
            if self.indexed
            else formula
        )

    @staticmethod
    def _reads(formula: Any, names: set[str]) -> bool:
        return any(symbol.name.partition("[")[0] in names for symbol in formula.atoms(sp.Symbol))

    def smooth(self, formula: Any, span: Span) -> Any:
        """Return a formula ready to differentiate, unless it has a delay or a jump that the plan can move."""
        for call in formula.atoms(AppliedUndef):
            if self._reads(call, self._state_names | self._control_names):
                what = "a delay or a fixed stay" if call.name == "delay" else f"{call.name}() in this place"
                _refuse(what, span)
        for part in formula.atoms(*_NO_SLOPE):
            if self._reads(part, self._control_names):
                _refuse("a control that moves a jump, such as a starting day", span)
            if self._reads(part, self._state_names):
                _refuse("a switch, which is a condition on the state", span)
        return formula

    def split(self, formula: Any, span: Span) -> tuple[Any, Any]:
        """Return a number that a run gives as what is integrated over it, and what is taken at its end."""
        size = sp.Dummy()
        marked = formula.replace(_CUMULATIVE, lambda *_: size)
        weights = marked.diff(size)
        if weights.has(size, T) or self._reads(weights, self._state_names | self._varying_names):
            _refuse("an objective or a requirement that is not linear in its cumulative()", span)
        terminal = marked.xreplace({size: sp.S.Zero}).replace(
            lambda part: isinstance(part, sp.Sum) and part.function == 0, lambda _: sp.S.Zero
        )
        if self._reads(terminal, self._varying_names):
            _refuse("a control's value at the very end", span)
        running = formula.replace(_CUMULATIVE, lambda inner: size * inner).diff(size)
        return self.smooth(running, span), self.smooth(terminal, span)

    def at_end(self, expr: Expr, span: Span) -> Expr:
        """Return an expression with `final` left out, and a new constant in the place of each `peak`."""

        def replaced(node: Expr) -> Expr:
            if not (isinstance(node, Call) and node.function in (FINAL, HIGHEST)):
                return node
            return node.args[0] if node.function == FINAL else self._peak(node.args[0], span)

        return bottom_up(replaced)(expr)

    def _peak(self, inner: Expr, span: Span) -> Expr:
        if inner.free:
            _refuse("a peak() for each stratum, unless it is one whole side of a requirement", span)
        bound = Quantity("param", f"{self._peak_stem}_{len(self.peaks) + 1}", (), ZERO, span)
        self.model.quantities[bound.name] = bound  # type: ignore[index]
        self.peaks.append((self.convert(bound.ref), self.convert(inner)))
        self.adjoin(Constraint(inner, bound.ref, (), False, True, None, "", span))
        return bound.ref

    def check_peaks(self, formula: Any, span: Span) -> None:
        """Refuse a peak that is to be made large, which no constant bound above the series can stand for."""
        for constant, _ in self.peaks:
            if _in_numbers(formula.diff(constant)).could_extract_minus_sign():
                _refuse("a peak() that is to be made large", span)

    def adjoin(self, constraint: Constraint) -> None:
        """Give a requirement its multiplier, and add its terms to the Hamiltonian and the end conditions."""
        left, right, span = constraint.left, constraint.right, constraint.span
        at_all_times = constraint.at_all_times
        is_limit = not constraint.is_equality and not any(_is_summary(node) for node in walk(right))
        if is_limit and isinstance(left, Call) and left.function == HIGHEST:
            left, at_all_times = left.args[0], True
        left, right = self.at_end(left, span), self.at_end(right, span)
        indices = ordered(constraint.indices, self.model.dims)
        for sides in self.each(indices, left, right):
            excess = sides[0] - sides[1]
            symbol = sp.Symbol(f"{self._multiplier_stem}_{len(self.multipliers) + 1}")
            if self.indexed and indices:
                symbol = sp.IndexedBase(symbol)[tuple(map(self.convert, indices))]
            integrand, terminal = (
                (self.smooth(excess, span), sp.S.Zero) if at_all_times else self.split(excess, span)
            )
            if constraint.text:
                self.check_peaks(terminal, span)
            self.running_terms.append(self.summed(symbol * integrand, indices))
            self.terminal_terms.append(self.summed(symbol * terminal, indices))
            alone = at_all_times and not self._reads(excess, self._varying_names)
            parts = (excess, sp.S.Zero) if at_all_times else (terminal, integrand)
            self.multipliers.append(
                Multiplier(symbol, *parts, constraint.is_equality, at_all_times, alone, constraint.text)
            )


def _is_summary(node: Expr) -> bool:
    return isinstance(node, Call) and node.function in (FINAL, HIGHEST)


def _by_flow(problem: _Problem, states: list[tuple[Quantity, Any, Any, Any]]) -> Any:
    """Return the sum of each adjoint times its state's rate, with one term for each flow of people."""
    weights: dict[tuple[tuple[Index, ...], Any], Any] = {}
    for quantity, state, rate, _ in states:
        for term in sp.Add.make_args(rate):
            sign = -1 if term.as_coeff_Mul()[0] < 0 else 1
            key = quantity.indices if problem.indexed else (), sign * term
            weights[key] = weights.get(key, 0) + sign * _renamed(state, f"{problem.adjoint_stem}_")
    return sp.Add(*(problem.summed(weight * flow, indices) for (indices, flow), weight in weights.items()))


def _characterised(
    problem: _Problem, control: Control, hamiltonian: Any, outside: Any
) -> Iterator[Characterisation]:
    """Yield what the maximum principle says of each element of a control."""
    quantity = problem.model.quantities[control.name]
    for symbol, low, high in problem.each(quantity.indices, quantity.ref, control.low, control.high):
        slope = derivative(hamiltonian, symbol)
        plain = sp.Dummy(real=True)
        is_coupled = isinstance(symbol, sp.Indexed) and any(
            part.has(symbol.base) for part in slope.atoms(sp.Sum)
        )
        own = slope if is_coupled else slope.xreplace({symbol: plain})
        curvature = sp.nan if is_coupled else own.diff(plain).xreplace({plain: symbol})
        stationary = None
        if control.every and curvature not in (0, sp.nan) and not curvature.has(symbol):
            stationary = _negated(own.xreplace({plain: 0}), problem.adjoint_stem) / curvature
        rest = derivative(outside, symbol)
        yield Characterisation(symbol, low, high, not control.every, slope, curvature, stationary, rest)


def _derive(model: Model, indexed: bool) -> Conditions:
    """Derive the Hamiltonian, the adjoint equations and each control's characterisation."""
    problem = _Problem(replace(model, quantities=dict(model.quantities)), indexed)
    objective = model.objective
    assert objective is not None
    cost = problem.convert(problem.at_end(objective.expr, objective.span))
    running, terminal = problem.split(-cost if objective.maximize else cost, objective.span)
    problem.check_peaks(terminal, objective.span)
    for constraint in model.constraints:
        problem.adjoin(constraint)

    nets = net_flows(model, model.flows)
    states = [
        (quantity, state, problem.smooth(rate, quantity.span), problem.smooth(start, quantity.span))
        for quantity in model.states
        for state, rate, start in problem.each(
            quantity.indices, quantity.ref, nets.get(quantity.name, ZERO), quantity.expr
        )
    ]
    costs = sp.Add(running, *problem.running_terms)
    hamiltonian = _in_cases(costs + _by_flow(problem, states))
    at_end = _in_cases(sp.Add(terminal, *problem.terminal_terms))
    adjoints = []
    for _, state, rate, start in states:
        slope = derivative(hamiltonian, state)
        symbol = _renamed(state, f"{problem.adjoint_stem}_")
        adjoints.append(
            Adjoint(
                state, rate, start, symbol, _negated(slope, problem.adjoint_stem), derivative(at_end, state)
            )
        )

    pairs = list(zip((quantity.indices for quantity, *_ in states), adjoints, strict=True))
    at_start = _in_cases(sp.Add(*(problem.summed(one.symbol * one.start, indices) for indices, one in pairs)))
    controls = [
        one
        for control in model.controls
        for one in _characterised(problem, control, hamiltonian, at_end + at_start)
    ]
    for constant, _ in problem.peaks:
        slope, rest = hamiltonian.diff(constant), at_end.diff(constant)
        controls.append(Characterisation(constant, -sp.oo, sp.oo, True, slope, sp.S.Zero, None, rest))
    written = costs + sp.Add(
        *(problem.summed(one.symbol * one.state_rate, indices) for indices, one in pairs)
    )
    conditions = Conditions(
        model,
        objective.maximize,
        running,
        terminal,
        written,
        adjoints,
        problem.multipliers,
        controls,
        problem.peaks,
        [],
    )
    return _with_lets(problem, conditions)


def _negated(formula: Any, adjoint_stem: str) -> Any:
    """Return minus a sum. A term with a difference of adjoints takes its sign into that, as papers do."""

    def is_difference(factor: Any) -> bool:
        names = [symbol.name for symbol in factor.atoms(sp.Symbol) if not symbol.is_integer]
        return bool(factor.is_Add) and all(name.startswith(f"{adjoint_stem}_") for name in names)

    terms = []
    for term in sp.Add.make_args(formula):
        coefficient, factors = (-term).as_coeff_mul()
        bracket = next(filter(is_difference, factors), None)
        if coefficient < 0 and bracket is not None:
            terms.append(sp.Mul(-coefficient, *(-one if one is bracket else one for one in factors)))
        else:
            terms.append(-term)
    return sp.Add(*terms)


def _in_numbers(formula: Any) -> Any:
    """Return a formula with numbers for its decimals, of which 0.333333333333333 is a third again."""

    def exact(digits: Any) -> Any:
        value = float(digits.name)
        simple = float(Fraction(value).limit_denominator(10_000))
        return number(simple if math.isclose(simple, value, rel_tol=1e-14) else value)

    return formula.xreplace({digits: exact(digits) for digits in formula.atoms(Decimal)})


def _with_lets(problem: _Problem, conditions: Conditions) -> Conditions:
    """Return the conditions with sums such as N under their names again, and with each let that they use."""
    model = conditions.model
    named = Symbolic(model, indexed=problem.indexed, spelled=_as_typed, inline=lambda _: False)
    names: dict[Any, Any] = {}
    formulas: dict[Any, Any] = {}
    for let in model.of_kind("let"):
        for at in [()] if problem.indexed else np.ndindex(*model.extent(let.indices)):
            indices = let.indices[: len(at)]
            if not hidden(let.name):
                symbol, formula = named(let.ref, indices, at), problem.convert(let.expr, indices, at)
                formulas[symbol] = formula
                if let.name in problem.convert.inlined and isinstance(formula, sp.Add | sp.Sum):
                    names[formula] = symbol

    used: set[Any] = set()

    def shortened(item: Any) -> Any:
        if isinstance(item, sp.Basic):
            item = _in_numbers(item.xreplace(names))
            used.update(item.atoms(sp.Symbol))
        elif isinstance(item, list):
            return list(map(shortened, item))
        elif isinstance(item, tuple):
            parts = map(shortened, item)
            return item._make(parts) if hasattr(item, "_make") else tuple(parts)
        return item

    short: Conditions = shortened(conditions)
    definitions: dict[Any, Any] = {}
    for _ in formulas:  # as a definition may use another let
        waiting = [
            one
            for one in formulas
            if one not in definitions and (one.base.label if one.is_Indexed else one) in used
        ]
        if not waiting:
            break
        definitions |= {one: _in_numbers(formulas[one]) for one in waiting}
        used.update(*(formulas[one].atoms(sp.Symbol) for one in waiting))
    return short._replace(definitions=list(definitions.items()))


def conditions_of(setting: Setting) -> Conditions:
    """Return the conditions for controls that may change at any instant.

    Strata keep their indices, unless a subscript is shifted or names one stratum.
    """
    _check(setting.model)
    model = in_stages(setting)

    def work() -> Conditions:
        with suppress(NeedsUnrolling):
            return _derive(model, indexed=True)
        if model.state_size > UNROLLED_STATES:
            raise TooLarge(
                f"its {model.state_size:,} states pass the limit of {UNROLLED_STATES} for a formula each"
            )
        return _derive(model, indexed=False)

    return or_refuse(work, "the conditions of optimality")

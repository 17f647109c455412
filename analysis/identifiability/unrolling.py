"""A smooth model as plain arithmetic on single numbers, with its strata written out."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override, selected_positions
from ...dsl.ir.arrays import dense
from ...dsl.ir.expr import Add, Call, Expr, Index, Mul, Num, Reduce, Ref
from ...dsl.ir.functions import FUNCTIONS
from ...dsl.ir.model import Model
from ...dsl.lowering.stages import START

Element = tuple[str, int]  # a name, and a position in its storage
_Strata = Mapping[Index, int]
MOST_OPERATIONS = 10_000
_HIGHEST_POWER = 20
_OPERATORS = {"add": operator.add, "mul": operator.mul, "div": operator.truediv}


class NotSmooth(Exception):
    """The solution has no power series to expand: something jumps, has a corner, or is divided by 0."""


class TooManySteps(Exception):
    """Written out, the model has more operations than the limit."""


class Step(NamedTuple):
    """One operation. Its `arguments` are the numbers of earlier steps.

    A "constant" has its value as `datum`, an "unknown" its number, and a "state" its element.
    """

    operation: str
    arguments: tuple[int, ...] = ()
    datum: Fraction | int | Element | None = None


def as_fraction(value: float) -> Fraction:
    """Return the simple fraction that a number stands for, so that 0.1 and 0.9 add up to exactly 1."""
    if not math.isfinite(value):
        raise NotSmooth
    simple = Fraction(value).limit_denominator(10**6)
    return simple if math.isclose(simple, value, rel_tol=4e-16) else Fraction(repr(float(value)))


class Unrolled:
    """The steps that give some expressions of a model in steady form, and the states that those depend on.

    `rates` and `starts` have the steps for each such state. `near` has each step's value at the params' own
    values, or None if it changes with time.
    """

    def __init__(self, model: Model, overrides: Sequence[Override], unknowns: Sequence[Element]) -> None:
        self.model = model
        self.values = Constants(model).evaluate(overrides)
        self.steps: list[Step] = []
        self.near: list[float | None] = []
        self.rates: dict[Element, int] = {}
        self.starts: dict[Element, int] = {}
        self._numbers: dict[Step, int] = {}
        self._unknowns = {(self._holder(name), at): number for number, (name, at) in enumerate(unknowns)}
        self._given = {
            (self._holder(override.name), at)
            for override in overrides
            if self._holder(override.name) in model.quantities
            for at in selected_positions(model, self._holder(override.name), override.selection)
        }
        self._element = functools.cache(self._defined)
        self.zero, self.one = self.constant(Fraction(0)), self.constant(Fraction(1))

    def _holder(self, name: str) -> str:
        """Return the name under which the lowered model has a param, or the start of an Erlang stay."""
        return name + START if name + START in self.model.quantities else name

    def _step(self, step: Step, near: float | None) -> int:
        if step not in self._numbers:
            if len(self.steps) >= MOST_OPERATIONS:
                raise TooManySteps
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
            self.near.append(near)
        return self._numbers[step]

    def constant(self, value: Fraction) -> int:
        return self._step(Step("constant", (), value), float(value))

    def apply(self, operation: str, *arguments: int) -> int:
        """Return the step for "add", "mul", "div", "exp", "log", "sin" or "cos" of earlier steps."""
        first, *others = arguments
        if operation == "exp" and self.steps[first].operation == "log":
            return self.steps[first].arguments[0]
        if operation in ("mul", "div") and self.zero in arguments[: 1 + (operation == "mul")]:
            return self.zero
        if others == [self.zero if operation == "add" else self.one]:
            return first
        if others and operation != "div" and first == (self.zero if operation == "add" else self.one):
            return others[0]
        if operation == "div" and others == [self.zero]:
            raise NotSmooth
        function: Callable[..., Any] = _OPERATORS.get(operation) or FUNCTIONS[operation].numpy
        if all(self.steps[argument].operation == "constant" for argument in arguments):
            if others:
                return self.constant(function(*(self.steps[argument].datum for argument in arguments)))
            return self.constant(as_fraction(float(function(self.near[first]))))
        values = [self.near[argument] for argument in arguments]
        near = None if None in values else float(function(*map(np.float64, values)))
        return self._step(Step(operation, arguments), near)

    def _all(self, operation: str, steps: Iterable[int]) -> int:
        """Return the sum or the product of some steps. A product stops at its first factor of 0."""
        result = self.zero if operation == "add" else self.one
        for step in steps:
            result = self.apply(operation, result, step)
            if operation == "mul" and result == self.zero:
                break
        return result

    def negative(self, step: int) -> int:
        return self.apply("mul", self.constant(Fraction(-1)), step)

    def _strata(self, indices: Sequence[Index]) -> list[dict[Index, int]]:
        combinations = itertools.product(*map(range, self.model.extent(indices)))
        return [dict(zip(indices, positions, strict=True)) for positions in combinations]

    def _place(self, use: Ref, strata: _Strata) -> Element:
        """Return the element that a reference names. A subscript off the end is always behind a condition."""
        flat = 0
        for sub, size in zip(use.subs, self.model.shape(use.name), strict=True):
            flat = flat * size + min(max((strata[sub.base] if sub.base else 0) + sub.offset, 0), size - 1)
        return use.name, flat

    def _defined(self, element: Element) -> int:
        """Return the step for an element of a param or a let, or for the starting size of a state."""
        name, at = element
        model = self.model
        if element in self._unknowns or element in self._given or name not in model.quantities:
            value = float(dense(self.values.values[name]).flat[at])
            if element in self._unknowns:
                return self._step(Step("unknown", (), self._unknowns[element]), value)
            return self.constant(as_fraction(value))
        quantity = model.quantities[name]
        positions = np.unravel_index(at, model.shape(name)) if quantity.indices else ()
        return self._of(quantity.expr, dict(zip(quantity.indices, map(int, positions), strict=True)))

    def _of(self, node: Expr, strata: _Strata) -> int:
        """Return the step that computes an expression in these strata, and add it if it is new."""
        match node:
            case Num(value):
                return self.constant(as_fraction(value))
            case Index():
                return self.constant(Fraction(strata[node] + 1))
            case Ref("t"):
                return self._step(Step("time"), None)
            case Ref(name) if name in self.model.offsets:
                return self._step(Step("state", (), self._place(node, strata)), None)
            case Ref():
                return self._element(self._place(node, strata))
            case Add(terms):
                return self._all("add", (self._of(term, strata) for term in terms))
            case Mul(factors, divisors):
                # Constant factors come first, so that the others are not written out beside a 0.
                ordered = sorted(factors, key=lambda factor: not factor.names <= self.model.tables.keys())
                top = self._all("mul", (self._of(factor, strata) for factor in ordered))
                return self.apply("div", top, self._all("mul", (self._of(d, strata) for d in divisors)))
            case Reduce("sum" | "prod", bound, body):
                each = (self._of(body, {**strata, **inner}) for inner in self._strata(bound))
                return self._all("add" if node.op == "sum" else "mul", each)
            case Call():
                return self._call(node, strata)
        raise NotSmooth

    def _decided(self, step: int) -> float:
        """Return the value of a step of params alone.

        The test is local, so their own values decide a condition.
        """
        value = self.near[step]
        if value is None:
            raise NotSmooth
        return value

    def _call(self, node: Call, strata: _Strata) -> int:
        """Return the step that computes a function. A branch must not depend on any unknown."""
        function = node.function
        first = self._of(node.args[0], strata)
        if function in ("if", "choose"):
            chosen = self._decided(first)
            return self._of(node.args[int(chosen) if function == "choose" else 1 if chosen else 2], strata)
        if function in ("and", "or") and bool(self._decided(first)) == (function == "or"):
            return self.one if function == "or" else self.zero
        steps = [first, *(self._of(argument, strata) for argument in node.args[1:])]
        match function:
            case "exp" | "log" | "sin" | "cos":
                return self.apply(function, first)
            case "finite" | "cap" | "uncap":
                return first
            case "neg":
                return self.negative(first)
            case "pow" | "sqrt":
                return self._power(first, steps[1] if function == "pow" else self.constant(Fraction(1, 2)))
            case "log10":
                return self.apply("div", self.apply("log", first), self.constant(as_fraction(math.log(10))))
            case "tan":
                return self.apply("div", self.apply("sin", first), self.apply("cos", first))
            case "tanh":
                growth = self.apply("exp", self.apply("add", first, first))
                return self.apply(
                    "div", *(self.apply("add", growth, s) for s in (self.negative(self.one), self.one))
                )
        values = list(map(self._decided, steps))
        result = float(FUNCTIONS[function].numpy(*map(np.float64, values)))
        if function in ("min", "max", "abs"):
            return steps[values.index(result)] if result in values else self.negative(first)
        if function == "mod" and any(self.steps[step].operation != "constant" for step in steps):
            raise NotSmooth
        return self.constant(as_fraction(result))

    def _power(self, base: int, exponent: int) -> int:
        """Return a whole power as a product, which is rational, and any other by the logarithm."""
        power = self.steps[exponent].datum
        if isinstance(power, Fraction) and power.denominator == 1 and abs(power) <= _HIGHEST_POWER:
            product = self._all("mul", [base] * abs(int(power)))
            return product if power >= 0 else self.apply("div", self.one, product)
        return self.apply("exp", self.apply("mul", exponent, self.apply("log", base)))

    @np.errstate(all="ignore")
    def expand(self, quantities: Iterable[str]) -> list[int]:
        """Return the steps for every element of these quantities, and write out the states that they need."""
        model = self.model
        outputs = [
            self._of(quantity.ref, strata)
            for quantity in map(model.quantities.__getitem__, quantities)
            for strata in self._strata(quantity.indices)
        ]
        changes: dict[Element, list[tuple[Expr, _Strata, bool]]] = {}
        for flow in model.flows:
            for strata in self._strata(flow.indices):
                for end, is_gain in ((flow.target, True), (flow.source, False)):
                    if end:
                        changes.setdefault(self._place(end, strata), []).append((flow.rate, strata, is_gain))
        for step in self.steps:  # which grows, as each state brings in others
            if isinstance(step.datum, tuple):
                amounts = (
                    (self._of(rate, strata), is_gain) for rate, strata, is_gain in changes.get(step.datum, ())
                )
                signed = (amount if is_gain else self.negative(amount) for amount, is_gain in amounts)
                self.rates[step.datum] = self._all("add", signed)
                self.starts[step.datum] = self._element(step.datum)
        return outputs

    def needed_for(self, roots: Iterable[int]) -> list[int]:
        """Return the steps that the roots depend on, at once or through the states, in their order."""
        needed = set(roots)
        pending = list(needed)
        while pending:
            _, arguments, datum = self.steps[pending.pop()]
            inputs = {self.rates[datum], self.starts[datum]} if isinstance(datum, tuple) else set(arguments)
            pending += inputs - needed
            needed |= inputs
        return sorted(needed)

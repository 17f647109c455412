"""Writes unrolled expressions as MathML."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import libsbml

from ...dsl.ir.algebra import div, is_condition, mul, subtract, unsigned
from ...dsl.ir.expr import TIME, Add, Call, Expr, Mul, Num, Ref
from ..common.formulas import COMPARISONS, INFINITY, NAN, PLAIN_FUNCTIONS, TINY, number
from .exact_numbers import ExactNumbers

_CLOCK = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'
_OPERATORS = {ours: theirs for theirs, ours in (COMPARISONS | PLAIN_FUNCTIONS).items()}
_OPERATORS |= {"neg": "minus", "pow": "power", "sqrt": "root", "log10": "log", "peak": "max"}


def _apply(operator: str, *operands: str) -> str:
    if len(operands) == 1 and operator in ("plus", "times"):
        return operands[0]
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def _piecewise(test: str, yes: str, no: str) -> str:
    return f"<piecewise><piece>{yes}{test}</piece><otherwise>{no}</otherwise></piecewise>"


class MathML:
    """Converts expressions to libsbml's formulas, as numbers or as conditions."""

    def __init__(
        self,
        document: Any,
        numbers: ExactNumbers,
        start: float,
        ratio: str,
        never_zero: Callable[[Expr], bool],
    ) -> None:
        """`ratio` is the id of the function that makes 0/0 be 0. SBML's clock reads 0 at `start`."""
        self.ratio = ratio
        self._namespaces = document.getNamespaces()
        self._never_zero = never_zero
        self._cn = numbers.mathml
        self._time = _apply("plus", _CLOCK, self._cn(start)) if start else _CLOCK
        self.divides = False
        self._number = functools.cache(self._as_number)

    def _node(self, content: str) -> Any:
        text = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{content}</math>'
        return libsbml.readMathMLFromStringWithNamespaces(text, self._namespaces)

    def number(self, expr: Expr) -> Any:
        return self._node(self._number(expr))

    def condition(self, expr: Expr) -> Any:
        return self._node(self._truth(expr))

    def ratio_function(self) -> Any:
        """Return the definition of the function that divides with 0/0 being 0."""
        top, bottom = "<ci>top</ci>", "<ci>bottom</ci>"
        body = _apply("divide", top, _apply("plus", bottom, self._cn(TINY.value)))
        return self._node(f"<lambda><bvar>{top}</bvar><bvar>{bottom}</bvar>{body}</lambda>")

    def _truth(self, expr: Expr) -> str:
        """Return the MathML of an expression that is used as a condition."""
        if not (isinstance(expr, Call) and is_condition(expr)):
            return _apply("neq", self._number(expr), self._cn(0))
        if expr.function in _OPERATORS:
            return _apply(_OPERATORS[expr.function], *map(self._number, expr.args))
        return _apply(expr.function, *map(self._truth, expr.args))

    def _as_number(self, expr: Expr) -> str:
        """Return the MathML of an expression that is used as a number."""
        if is_condition(expr):
            return _piecewise(self._truth(expr), self._cn(1), self._cn(0))
        match expr:
            case Num(value) if not math.isfinite(value):
                return self._number(number(value))
            case Num(value):
                return self._cn(value)
            case Ref(name):
                special: dict[Expr, str] = {TIME: self._time, NAN: "<notanumber/>", INFINITY: "<infinity/>"}
                return special.get(expr, f"<ci>{name}</ci>")
            case Add((*rest, last)) if unsigned(last)[0]:
                return _apply(
                    "minus", _apply("plus", *map(self._number, rest)), self._number(unsigned(last)[1])
                )
            case Add(terms):
                return _apply("plus", *map(self._number, terms))
            case Mul(factors, ()):
                return _apply("times", *map(self._number, factors))
            case Mul(factors, divisors):
                top, bottom = (self._number(mul(*side)) for side in (factors, divisors))
                if all(map(self._never_zero, divisors)) or all(map(self._never_zero, factors)):
                    return _apply("divide", top, bottom)
                self.divides = True
                return f"<apply><ci>{self.ratio}</ci>{top}{bottom}</apply>"
            case Call("if", (test, yes, no)):
                return _piecewise(self._truth(test), self._number(yes), self._number(no))
            case Call("mod", (a, b)):  # MathML's rem takes the sign of a, and mod that of b
                return self._number(subtract(a, mul(b, Call("floor", (div(a, b),)))))
        assert isinstance(expr, Call)
        return _apply(_OPERATORS.get(expr.function, expr.function), *map(self._number, expr.args))

"""Reads MathML as expressions, with calls of function definitions written out."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import libsbml

from ...dsl.ir.algebra import add, balanced, call, div, every, mul, neg, num, subtract, terms, where
from ...dsl.ir.expr import ONE, TIME, ZERO, Call, Expr, Num, ref
from ...grammar.errors import ModelError

NAN = ref("nan#")
INFINITY = ref("infinity#")
# Added to a divisor, it makes 0/0 be 0 and changes no other number. A piecewise would too, but
# RoadRunner takes minutes to load a model that has thousands.
TINY = num(1e-300)
COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
PLAIN_FUNCTIONS = {"ln": "log", "ceiling": "ceil"} | {
    f: f for f in ("exp", "abs", "floor", "sin", "cos", "tan", "tanh")
}
_MOST_OPERANDS = 5_000_000  # functions that call each other twice double in size with each link
_TWO = num(2)
_TEN = num(10)
_KINDS = {
    getattr(libsbml, name): name.split("_", 2)[-1].lower()
    for name in dir(libsbml)
    if name.startswith(("AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_", "AST_CONSTANT_", "AST_NAME_"))
} | {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
}


def number(value: float) -> Expr:
    """Return a number as an expression. NaN and infinity are names, so that they are never folded."""
    if math.isnan(value):
        return NAN
    return num(value) if math.isfinite(value) else INFINITY if value > 0 else neg(INFINITY)


def _plus(*operands: Expr) -> Expr:
    """Return a sum. Numbers that are added to time are merged, which undoes the export's shift of time."""
    whole = add(*operands)
    summands = terms(whole)
    if TIME not in summands:
        return whole
    offset = add(*(term for term in summands if isinstance(term, Num)))
    return add(*(term for term in summands if not isinstance(term, Num)), offset)


def _quotient(top: Expr, bottom: Expr) -> Expr:
    """Return MathML's `quotient`, which rounds towards 0."""
    exact = div(top, bottom)
    return where(call("<", exact, ZERO), call("ceil", exact), call("floor", exact))


def _hyperbolic(sign: Callable[[Expr, Expr], Expr], x: Expr) -> Expr:
    return div(sign(call("exp", x), call("exp", neg(x))), _TWO)


def _inverse_hyperbolic(x: Expr, offset: Expr) -> Expr:
    """Return log(x + sqrt(x^2 + offset)), which is arcsinh for an offset of 1 and arccosh for -1."""
    return call("log", add(x, call("sqrt", add(call("pow", x, _TWO), offset))))


def _piecewise(*pieces: Expr) -> Expr:
    """Return nested conditions for values and tests that alternate. With no default, it ends in NaN."""
    result = pieces[-1] if len(pieces) % 2 else NAN
    for value, test in reversed(list(zip(pieces[::2], pieces[1::2], strict=False))):
        result = where(test, value, result)
    return result


def _divide(top: Expr, bottom: Expr) -> Expr:
    """Return a quotient, without the `TINY` that an export adds to a divisor."""
    if top is bottom is ZERO:
        return NAN
    return div(top, add(*(term for term in terms(bottom) if term is not TINY)) if bottom.names else bottom)


def _xor(left: Expr, right: Expr) -> Expr:
    return call("!=", call("not", left), call("not", right))


_ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "plus": _plus,
    "times": mul,
    "minus": lambda a, b=None: neg(a) if b is None else _plus(a, neg(b)),
    "divide": _divide,
    "power": lambda a, b: call("pow", a, b),
    "root": lambda n, x: call("sqrt", x) if n is _TWO else call("pow", x, div(ONE, n)),
    "log": lambda base, x: call("log10", x) if base is _TEN else div(call("log", x), call("log", base)),
    "min": lambda first, *rest: balanced("min", (first, *rest)),
    "max": lambda first, *rest: balanced("max", (first, *rest)),
    "quotient": _quotient,
    "rem": lambda a, b: subtract(a, mul(b, _quotient(a, b))),
    "sec": lambda x: div(ONE, call("cos", x)),
    "csc": lambda x: div(ONE, call("sin", x)),
    "cot": lambda x: div(ONE, call("tan", x)),
    "sinh": lambda x: _hyperbolic(subtract, x),
    "cosh": lambda x: _hyperbolic(add, x),
    "sech": lambda x: div(ONE, _hyperbolic(add, x)),
    "csch": lambda x: div(ONE, _hyperbolic(subtract, x)),
    "coth": lambda x: div(ONE, call("tanh", x)),
    "arccosh": lambda x: _inverse_hyperbolic(x, neg(ONE)),
    "arcsinh": lambda x: where(
        call("<", x, ZERO), neg(_inverse_hyperbolic(neg(x), ONE)), _inverse_hyperbolic(x, ONE)
    ),
    "arctanh": lambda x: div(call("log", div(add(ONE, x), subtract(ONE, x))), _TWO),
    **{theirs: functools.partial(call, ours) for theirs, ours in PLAIN_FUNCTIONS.items()},
}
_OTHERS: dict[str, Callable[..., Expr]] = {
    "piecewise": _piecewise,
    "and": every,
    "or": lambda *tests: balanced("or", tests or [ZERO]),
    "xor": lambda *tests: functools.reduce(_xor, tests or [ZERO]),
    "not": functools.partial(call, "not"),
    "implies": lambda a, b: call("or", call("not", a), b),
}
_CONSTANTS = {"true": ONE, "false": ZERO, "pi": ref("pi"), "e": num(math.e), "avogadro": num(6.02214179e23)}


def _operands(node: Any) -> list[Any]:
    """Return a node's operands. libsbml reads a long sum as a deep chain of pairs, which this flattens."""
    later = []
    while node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != node.getType():
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


class MathMLReader:
    """Converts libsbml's formulas to expressions.

    Its errors hold only the end of a sentence, such as "uses 'x', which is not declared". The caller puts the
    element's name in front.
    """

    def __init__(
        self, model: Any, symbols: Mapping[str, Expr], start: float, rate_of: Callable[[Expr], Expr]
    ) -> None:
        self.functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.symbols = symbols
        self.rate_of = rate_of
        self.time = subtract(TIME, num(start))
        self.compared_nan = False
        self._calling: list[str] = []
        self._operands = 0

    def read(self, node: Any, local: Mapping[str, Expr]) -> Expr:
        """Return a node's expression. `local` holds a reaction's parameters or a function's arguments."""
        if node.isNumber():
            return number(node.getValue())
        name = node.getName()
        if node.getType() == libsbml.AST_NAME:
            symbol = local.get(name) or self.symbols.get(name)
            if symbol is None:
                raise ModelError(f"uses '{name}', which is not declared")
            return symbol
        args = [self.read(operand, local) for operand in _operands(node)]
        self._operands += sum(1 + len(arg.children) for arg in args)
        if self._operands > _MOST_OPERANDS:
            raise ModelError("is too large with its functions written out")
        if node.getType() == libsbml.AST_FUNCTION:
            return self._call(name, args)
        kind = _KINDS.get(node.getType(), name)
        if not node.hasCorrectNumberArguments():
            raise ModelError(f"gives '{kind}' the wrong number of arguments")
        if kind == "time" or kind in _CONSTANTS:
            return _CONSTANTS.get(kind, self.time)
        if kind == "rate_of":
            return self.rate_of(args[0])
        if kind == "delay":  # reading/delays.py adds its history
            return Call("delay", tuple(args))
        if kind in COMPARISONS:
            return every(*(self._compare(COMPARISONS[kind], *pair) for pair in pairwise(args)))
        if kind in _ARITHMETIC:
            if len(args) == 1 and kind in ("root", "log"):
                args.insert(0, _TWO if kind == "root" else _TEN)
            return NAN if NAN in args else _ARITHMETIC[kind](*args)
        if kind in _OTHERS:
            return _OTHERS[kind](*args)
        raise ModelError(f"uses '{kind}', which is not supported")

    def _compare(self, test: str, left: Expr, right: Expr) -> Expr:
        if NAN in (left, right):
            self.compared_nan = True
            return num(test == "!=")
        return call(test, left, right)

    def _call(self, name: str, args: list[Expr]) -> Expr:
        """Return the body of a function definition, with these arguments put in."""
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise ModelError(f"calls '{name}', which is not defined")
        if name in self._calling:
            raise ModelError(f"calls '{name}', which calls itself")
        if function.getNumArguments() != len(args):
            raise ModelError(f"gives '{name}' the wrong number of arguments")
        self._calling.append(name)
        try:
            bound = {function.getArgument(at).getName(): arg for at, arg in enumerate(args)}
            return self.read(function.getBody(), bound)
        finally:
            self._calling.pop()

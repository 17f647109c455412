"""Prints syntax trees as LaTeX, in the style of a paper."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from ...analysis.symbolic.syntax_trees import from_sympy
from ...dsl.ir.distributions import DISTRIBUTIONS
from ...dsl.ir.model import Model
from ...dsl.unparsing import number, operation, quotient, without_sign
from ...grammar import syntax as s
from .tex_names import as_word, escaped, split_name, split_symbol

R0 = r"\mathcal{R}_0"
_OPERATORS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "!=": r"\neq", "and": r"\land", "or": r"\lor"}
_UPRIGHT = {name: rf"\{name}" for name in ("exp", "log", "sin", "cos", "tan", "tanh", "min", "max")}
_UPRIGHT["log10"] = r"\log_{10}"
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceil": (r"\lceil", r"\rceil")}
_BIG_OPERATORS = {"sum": r"\sum", "prod": r"\prod", "largest": r"\max", "radius": r"\mathrm{radius}"}


def typeset_number(text: str) -> str:
    """Return a number that is given as text, with its exponent as a power of ten."""
    digits, _, power = text.replace(",", r"\,").partition("e")
    if not power:
        return digits
    return rf"{digits} \times 10^{{{int(power)}}}".removeprefix(r"1 \times ")


def as_syntax(formula: Any) -> s.Node:
    """Return a formula as a syntax tree, if it is sympy's."""
    return formula if isinstance(formula, s.Node) else from_sympy(formula, typeset=True)


def is_sum(node: s.Node) -> bool:
    return isinstance(node, s.Operation) and node.operators[0] in "+-" and len(node.operands) > 1


def is_product(node: s.Node) -> bool:
    return isinstance(node, s.Operation) and node.operators[0] in "*/"


def is_condition(node: s.Node) -> bool:
    return isinstance(node, s.Operation) and node.operators[0] not in ("+", "-", "*", "/", "^", "if")


def is_open_ended(node: s.Node) -> bool:
    """Return whether a factor would seem to take in the factors after it, as a sum over an index does."""
    return isinstance(node, s.Apply) and node.name in ("sum", "prod")


def _is_one(node: s.Node) -> bool:
    return isinstance(node, s.Number) and node.value == 1


def signed_terms(node: s.Node) -> list[tuple[bool, s.Node]]:
    """Return each term of a sum, and whether it is subtracted."""
    if not (isinstance(node, s.Operation) and is_sum(node)):
        return [without_sign(node)]
    first, *rest = node.operands
    return [
        without_sign(first),
        *((sign == "-", term) for sign, term in zip(node.operators, rest, strict=True)),
    ]


def sides(node: s.Node) -> tuple[list[s.Node], list[s.Node]]:
    """Return the factors above and below the bar of a product. A fraction in a fraction is merged into it."""
    if not (isinstance(node, s.Operation) and is_product(node)):
        return [node], []
    above: list[s.Node] = []
    below: list[s.Node] = []
    for sign, factor in zip(("*", *node.operators), node.operands, strict=True):
        top, bottom = sides(factor) if "/" in node.operators else ([factor], [])
        above += top if sign == "*" else bottom
        below += bottom if sign == "*" else top
    return [factor for factor in above if not _is_one(factor)] or [number(1)], below


def with_sum_outside(node: s.Node) -> s.Node:
    """Return a fraction whose last factor is a sum over an index as a fraction times that sum."""
    above, below = sides(node)
    if below and len(above) > 1 and is_open_ended(above[-1]):
        return operation("*", quotient(above[:-1], below), above[-1])
    return node


def _with_sign_outside(node: s.Node) -> s.Node:
    """Return a product whose first factor has a minus sign, as in exp(-1 / d), with that sign in front."""
    if not (isinstance(node, s.Operation) and is_product(node)):
        return node
    negative, size = without_sign(node.operands[0])
    return operation("-", node._replace(operands=(size, *node.operands[1:]))) if negative else node


def cases(node: s.Node) -> list[tuple[s.Node, s.Node | None]]:
    """Return each value of a chain of `if`, with its test. The last has none."""
    match node:
        case s.Operation(("if",), _, (test, value, otherwise)):
            return [(value, test), *cases(otherwise)]
    return [(node, None)]


def indicator(node: s.Node) -> tuple[s.Node, s.Node] | None:
    """Return the condition and the value of a node that is 0 unless a condition holds, or else None."""
    if is_condition(node):
        return node, number(1)
    match cases(node):
        case [(value, test), (s.Number(0), None)] if test:
            return test, value
    return None


def _run_together(factor: str, following: str) -> bool:
    """Return whether two factors need a dot: two words would read as a phrase, and two numbers as one."""
    words = r"\mathrm", r"\text"
    is_digit = following.removeprefix(r"\mathbf").lstrip("{")[0].isdigit()
    return (factor.startswith(words) and following.startswith(words)) or is_digit


def _fenced(inside: str, left: str = "(", right: str = ")") -> str:
    """Return LaTeX in brackets, which grow only around something tall, as that adds space beside them."""
    is_tall = re.search(r"\\(frac|sum|prod|left|sqrt)", inside)
    return rf"\left{left} {inside} \right{right}" if is_tall or left != "(" else f"({inside})"


class Printer:
    """Prints a formula, which is a syntax tree or sympy's. Names take the symbols that the `model` gives."""

    prime = "'"
    text: Callable[[str], str] = staticmethod(escaped)  # makes a user's text safe

    def __init__(self, model: Model | None = None, letters: Mapping[str, str] | None = None) -> None:
        """`letters` are the letters that stand for indices which are named after their dimensions."""
        quantities = model.quantities.values() if model else ()
        self.params = {q.name for q in quantities if q.kind == "param"}
        self.letters = dict(letters or {})
        self._symbols = {q.name: q.symbol for q in quantities if q.symbol} | self.letters
        # Names that would look alike, such as I0 and I_0, are spelled out.
        self._spelled_out: set[str] = set()
        alike: dict[str, list[str]] = {}
        for quantity in quantities:
            alike.setdefault(self.name(quantity.name), []).append(quantity.name)
        for names in filter(lambda names: len(names) > 1, alike.values()):
            self._spelled_out |= {name for name in names if name not in self._symbols}

    def add_symbols(self, symbols: Mapping[str, str]) -> None:
        self._symbols |= symbols

    def __call__(self, formula: Any) -> str:
        node = as_syntax(formula)
        match node:
            case s.Number(value):
                return self._number(value)
            case s.Duration(value, unit):
                return rf"{self._number(value)} \text{{ {unit[:-1] if value == 1 else unit}}}"
            case s.Date() | s.Text():
                return rf"\text{{{self.text(str(node.value))}}}"
            case s.Name(name, _, subscripts):
                return self.name(name, map(self, subscripts))
            case s.Binding(name):
                return self.name(name)
            case s.Option(name, _, value):
                return rf"{self.name(name)} = {self(value)}"
            case s.Items(items):
                return rf"\left[{self._listed(items)}\right]"
            case s.Apply():
                return self._call(node)
            case s.Operation():
                return self._operation(node)
        raise TypeError(node)

    def has_symbol(self, name: str) -> bool:
        return name.partition("[")[0] in self._symbols

    def name(self, name: str, subscripts: Iterable[str] = ()) -> str:
        """Return a name, or an element such as `I[old]`, as a letter with subscripts."""
        whole, bracket, labels = name.partition("[")
        stem = whole.rstrip("'")
        symbol = self._symbols.get(stem)
        letter, own, above = split_symbol(symbol, self.text) if symbol else (*split_name(stem, self.text), "")
        if stem in self._spelled_out:
            letter, own = as_word(stem, self.text), []
        bare = letter.rstrip("'")
        letter = bare + self.prime * (len(letter) - len(bare))
        letter += self.prime * (len(whole) - len(stem))
        own += [rf"\text{{{self.text(labels[:-1])}}}"] * bool(bracket)
        below = ",".join([*own, *subscripts]).replace(r"\mathrm{to},", r"\to ")
        return letter + f"^{{{above}}}" * bool(above) + f"_{{{below}}}" * bool(below)

    def marked(self, name: str, mark: str) -> str:
        """Return a name with a mark above it, such as the star of an equilibrium."""
        shown = self.name(name)
        return f"{{{shown}}}^{{{mark}}}" if re.search(r"['′^]", shown) else f"{shown}^{{{mark}}}"

    def _number(self, value: float) -> str:
        if math.isinf(value):
            return r"\infty"
        short = f"{value:.3g}"
        is_round = value >= 1e6 and float(short) == value
        return typeset_number(short if is_round else s.digits(value))

    def _listed(self, nodes: Iterable[s.Node]) -> str:
        return ", ".join(map(self, nodes))

    def _grouped(self, node: s.Node) -> str:
        return _fenced(self(node))

    def _factor(self, node: s.Node) -> str:
        return self._grouped(node) if is_sum(node) or without_sign(node)[0] else self(node)

    def _product(self, factors: Sequence[s.Node]) -> str:
        *others, last = factors
        shown = [self._grouped(node) if is_open_ended(node) else self._factor(node) for node in others]
        shown.append(self._factor(last))
        signs = [r" \cdot " if _run_together(*pair) else r" \, " for pair in pairwise(shown)]
        return "".join(sign + factor for sign, factor in zip(["", *signs], shown, strict=True))

    def condition(self, node: s.Node) -> str:
        """Return a test as it stands after "if", and not as the number 1 or 0."""
        if not (isinstance(node, s.Operation) and is_condition(node)):
            return rf"{self(node)} \neq 0"
        is_logic = node.operators[0] in ("and", "or", "not")
        first, *rest = (
            rf"\left({shown}\right)" if is_logic and s.needs_brackets(node, at) else shown
            for at, shown in enumerate(map(self.condition if is_logic else self, node.operands))
        )
        if not rest:
            return rf"\lnot {first}"
        signs = (_OPERATORS.get(sign, sign) for sign in node.operators)
        return first + "".join(f" {sign} {operand}" for sign, operand in zip(signs, rest, strict=True))

    def indicator_sign(self, test: s.Node) -> str:
        return rf"\mathbf{{1}}_{{\{{{self.condition(test)}\}}}}"

    def case_label(self, test: s.Node | None) -> str:
        return r"\text{otherwise}" if test is None else rf"\text{{if }} {self.condition(test)}"

    def _operation(self, node: s.Operation) -> str:
        """Return an operator and its operands in LaTeX."""
        if guarded := indicator(node):
            test, value = guarded
            return self.indicator_sign(test) + ("" if _is_one(value) else rf" \, {self._factor(value)}")
        if node.operators[0] == "if":
            rows = r" \\ ".join(f"{self(value)} & {self.case_label(test)}" for value, test in cases(node))
            return rf"\left\{{\begin{{array}}{{ll}}{rows}\end{{array}}\right."
        if node.operators[0] == "^":
            base, power = node.operands
            is_simple = isinstance(base, s.Name) or (isinstance(base, s.Number) and self(base).isdigit())
            return f"{{{self(base) if is_simple else self._grouped(base)}}}^{{{self._exponent(power)}}}"
        if is_product(node):
            above, below = sides(with_sum_outside(node))
            if not below:
                return self._product(above)
            top, bottom = (
                self(side[0]) if len(side) == 1 else self._product(side) for side in (above, below)
            )
            return rf"\frac{{{top}}}{{{bottom}}}"
        if node.operators == ("+",) and len(node.operands) == 1:
            return self._factor(node.operands[0])
        terms = (f"{'-' if negative else '+'} {self._factor(size)}" for negative, size in signed_terms(node))
        return " ".join(terms).removeprefix("+ ")

    def _exponent(self, power: s.Node) -> str:
        """Return an exponent. A fraction of two numbers is written on one line, where it can be read."""
        match sides(power):
            case [s.Number() as top], [s.Number() as bottom]:
                return f"{self(top)}/{self(bottom)}"
        return self(power)

    def pair_of(self, indices: Sequence[Any]) -> str:
        """Return the indices of a matrix's row and column, with brackets if each has several."""
        shown = [self.name(index.name) for index in indices]
        half = len(shown) // 2
        return ",".join(shown) if half < 2 else f"({','.join(shown[:half])}),({','.join(shown[half:])})"

    def operator(self, node: s.Apply) -> tuple[str, Sequence[s.Node]]:
        """Return what stands before the brackets of a call, and what stands within them."""
        indices = node.arguments[:-1]
        sign = _BIG_OPERATORS.get(node.name)
        if sign and is_open_ended(node):
            limits = [
                f"_{{{self.name(index.name)}=1}}^{{{self(index.value)}}}"
                if isinstance(index, s.Option)
                else f"_{{{self(index)}}}"
                for index in indices
            ]
            return " ".join(sign + limit for limit in limits or [""]), node.arguments[-1:]
        if sign and indices and all(isinstance(index, s.Name | s.Option) for index in indices):
            return f"{sign}_{{{self.pair_of(indices)}}}", node.arguments[-1:]
        if node.name in DISTRIBUTIONS and not self.has_symbol(
            node.name
        ):  # gamma and beta are no letters here
            return as_word(node.name), node.arguments
        return _UPRIGHT.get(node.name) or self.name(node.name), node.arguments

    def _call(self, node: s.Apply) -> str:
        sign, given = self.operator(node)
        arguments = list(map(_with_sign_outside, given))
        if node.name == "sqrt":
            return rf"\sqrt{{{self._listed(arguments)}}}"
        if is_open_ended(node):
            return f"{sign} {self._factor(arguments[0])}"
        if node.name in _FENCES:
            return _fenced(self._listed(arguments), *_FENCES[node.name])
        return sign + _fenced(self._listed(arguments))

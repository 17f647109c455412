"""Splits long formulas into pieces that lines can break between, which neither LaTeX nor a browser finds."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from ...dsl.unparsing import without_sign
from ...grammar import syntax as s
from .tex import (
    Printer,
    as_syntax,
    cases,
    indicator,
    is_open_ended,
    is_product,
    is_sum,
    sides,
    signed_terms,
    with_sum_outside,
)

Pieces = list[tuple[str, float]]  # LaTeX, and its width in letters
_NO_WIDTH = re.compile(
    r"\\(?:left|right|[bB]ig[lr]|math\w+|text\w*|operatorname|begin\{\w+\}|end\{\w+\}|[,;! ])"
)
# Rough widths, in letters.
_SCRIPT = 0.75  # of a letter in a subscript
_CAPITAL = 0.45  # how much wider it is than a small letter
_OPERATOR = 2.2
_BRACKETS = 1.6


def length(tex: str) -> float:
    """Return about how many letters wide some LaTeX is, if it has no fractions."""
    return len(re.sub(r"[{}_^ ]", "", re.sub(r"\\[a-zA-Z]+", "x", _NO_WIDTH.sub("", tex))))


def _needs_brackets(factor: s.Node) -> bool:
    return is_sum(factor) or without_sign(factor)[0]


class Breaker(Printer):
    """A printer that can also measure a formula, and split it."""

    def width(self, formula: Any) -> float:
        """Return about how many letters wide a formula is in print."""
        node = with_sum_outside(as_syntax(formula))
        parts = s.children(node)
        if isinstance(node, s.Name) or not parts:
            shown = self(node).replace(r"\_", "x")
            letter, _, below = shown.partition("_")
            return length(letter) + _SCRIPT * length(below) + _CAPITAL * len(re.findall("[A-Z]", shown)) + 0.4
        if is_product(node):
            return max(
                sum(self.width(part) + _BRACKETS * is_sum(part) for part in side) for side in sides(node)
            )
        if guarded := indicator(node):
            test, value = guarded
            return self.width(value) + _SCRIPT * length(self.condition(test)) + 3
        if len(cases(node)) > 1:
            values, tests = zip(*cases(node), strict=True)
            return max(map(self.width, values)) + max(length(self.case_label(test)) for test in tests) + 8
        if isinstance(node, s.Apply):
            sign, arguments = self.operator(node)
            own = 3.2 * len(node.arguments[1:]) if is_open_ended(node) else length(sign) + 2
            return own + sum(self.width(part) + 1 for part in arguments)
        return sum(map(self.width, parts)) + _OPERATOR * max(len(parts) - 1, 1)

    def pieces(self, formula: Any, room: float) -> Pieces:
        """Return a formula in pieces. Only what is wider than `room` gives up its fraction bar."""
        node = with_sum_outside(as_syntax(formula))
        if _needs_brackets(node):
            pieces: Pieces = []
            for negative, size in signed_terms(node):
                pieces += _led("- " if negative else "+ " * bool(pieces), self._factors([size], room))
            return pieces
        width = self.width(node)
        guarded = indicator(node)
        match node:
            case _ if width <= room:
                pass
            case s.Operation() if is_product(node):
                above, below = (self._factors(side, room) for side in sides(node))
                return above + (_led(r"\big/ \bigl[", _closed(below, r"\bigr]")) if below else [])
            case s.Operation(("^",), _, (base, power)):
                return _closed(self._bracketed([base], room), f"^{{{self(power)}}}")
            case s.Operation(("if",)) if guarded:
                test, value = guarded
                return _led(self.indicator_sign(test), self._bracketed([value], room), self.width(test))
            case s.Operation(("if",)):
                pieces = []
                for value, when in cases(node):
                    label = rf"\;{self.case_label(when)}" + r";\;" * (when is not None)
                    pieces += _closed(self.pieces(value, room), label, length(label) + 2)
                return _led(r"\bigl(", _closed(pieces, r"\bigr)"))
            case s.Apply("sqrt", _, arguments):
                return _closed(self._bracketed(arguments, room), "^{1/2}")
            case s.Apply() if node.arguments:
                sign, inside = self.operator(node)
                return _led(sign, self._bracketed(inside, room), 6)
            case s.Items(items) if items:
                return self._bracketed(items, room, "[]")
        return [(self(node), width)]

    def _bracketed(self, nodes: Iterable[s.Node], room: float, brackets: str = "()") -> Pieces:
        *others, last = (self.pieces(node, room - 3) for node in nodes)
        inside = [piece for some in others for piece in _closed(some, r",\,")]
        return _led(rf"\Bigl{brackets[0]}", _closed(inside + last, rf"\Bigr{brackets[1]}"))

    def _factors(self, factors: list[s.Node], room: float) -> Pieces:
        pieces: Pieces = []
        for place, factor in enumerate(factors, 1):
            if not (_needs_brackets(factor) or (is_open_ended(factor) and place < len(factors))):
                parts = self.pieces(factor, room)
            elif self.width(factor) + _BRACKETS <= room:
                parts = [(self._grouped(factor), self.width(factor) + _BRACKETS)]
            else:
                parts = self._bracketed([factor], room)
            pieces += _led(r"\cdot " * bool(pieces), parts)
        return pieces


def _led(lead: str, pieces: Pieces, width: float = _OPERATOR) -> Pieces:
    """Return the pieces with something put in front of the first."""
    return [(lead + pieces[0][0], pieces[0][1] + width * bool(lead)), *pieces[1:]]


def _closed(pieces: Pieces, end: str, width: float = 0) -> Pieces:
    """Return the pieces with something put after the last."""
    return [*pieces[:-1], (pieces[-1][0] + end, pieces[-1][1] + width + 1)]

"""Writes expressions and statements as .epi text."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...dsl.ir.algebra import rebuild
from ...dsl.ir.expr import ONE, ZERO, Call, Expr, Mul, Num, Ref
from ...dsl.unparsing import Unparser
from ...grammar.syntax import Node, text_of
from ..common.formulas import INFINITY, NAN
from ..common.names import one_line

WIDTH = 110
_DEEPEST = 30
_LARGEST = 300
_BREAK = re.compile(r"(?<=[-+*/,]) |(?<= and) |(?<= or) |(?<= else) |(?<= then) ")


class _Unparser(Unparser):
    """Writes NaN and infinity, for which the language has no names, as formulas."""

    def __call__(self, expr: Expr) -> Node:
        if expr is NAN:
            expr = Call("sqrt", (Num(-1.0),))
        return super().__call__(Mul((ONE,), (ZERO,)) if expr is INFINITY else expr)


def text(expr: Expr) -> str:
    """Return an expression as the text of a model."""
    return text_of(_Unparser()(expr))


class _Part(NamedTuple):
    """What stands for an expression, and how large that is."""

    expr: Expr
    depth: int
    size: int


class Splitter:
    """Gives a name to each part of an expression that is too deep or too large to parse."""

    def __init__(self, name: Callable[[Expr], Ref]) -> None:
        self._name = name
        self._done: dict[Expr, _Part] = {}

    def __call__(self, expr: Expr) -> Expr:
        return rebuild(expr, lambda child: self._part(child).expr)

    def _part(self, expr: Expr) -> _Part:
        if expr not in self._done:
            parts = [self._part(child) for child in expr.children]
            depth = 1 + max((part.depth for part in parts), default=0)
            size = 1 + sum(part.size for part in parts)
            large = depth > _DEEPEST or size > _LARGEST
            self._done[expr] = (
                _Part(self._name(self(expr)), 1, 1) if large else _Part(self(expr), depth, size)
            )
        return self._done[expr]


def quoted(description: str) -> str:
    """Return a description in double quotes, or "" if it is empty."""
    escaped = re.sub(r'(["\\])', r"\\\1", one_line(description))
    return f'"{escaped}"' if escaped else ""


def comment(paragraph: str) -> list[str]:
    """Return a paragraph as lines of comment."""
    return ["# " + line for line in textwrap.wrap(one_line(paragraph), WIDTH - 2, break_long_words=False)]


def _wrapped(code: str) -> list[str]:
    """Break a long statement into lines, each ending in an operator so that the statement goes on."""
    first, *rest = _BREAK.split(code)
    lines = [first]
    for piece in rest:
        if len(lines[-1]) + len(piece) < WIDTH:
            lines[-1] += " " + piece
        else:
            lines.append("    " + piece)
    return lines


class Row(NamedTuple):
    """A statement, in the parts that line up with those of its neighbours."""

    head: str
    rest: str
    description: str = ""
    flow_name: str = ""


def aligned(rows: Iterable[Row]) -> list[str]:
    """Return the lines of several statements, with their parts lined up in columns."""
    rows = list(rows)
    heads = max((len(row.head) for row in rows if len(row.head) <= 44), default=0)
    codes = [_wrapped(f"{row.head.ljust(heads)} {row.rest}".rstrip()) for row in rows]
    column = max((len(code[-1]) for code in codes if len(code[-1]) <= 72), default=0)
    for code, row in zip(codes, rows, strict=True):
        name = f"as {row.flow_name}  " * bool(row.flow_name)
        code[-1] = f"{code[-1].ljust(column)}  {name}{quoted(row.description)}".rstrip()
    return [line for code in codes for line in code]

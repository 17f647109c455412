"""Finds where each declared name occurs in a model's text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..dsl.checking.scope import Scope
from ..grammar import syntax as s
from ..grammar.errors import Span

_BINDERS = ("sum", "prod", "radius")


class Occurrence(NamedTuple):
    """One use of a name. A scenario or an index may be spelled like a quantity, so each has its `role`."""

    name: str
    role: str  # "symbol", "scenario", or "index", which a function's argument has too
    span: Span


def _within(
    node: object, scope: Scope, local: frozenset[str], as_index: bool = False
) -> Iterator[Occurrence]:
    """Yield the names in a node of the syntax tree.

    `local` are the arguments of the function that it is in, and `as_index` is true inside a subscript.
    """
    match node:
        case s.Name(name, span, subscripts):
            symbol = None if name in local else scope.symbols.get(name)
            is_symbol = symbol is not None and (not as_index or symbol.kind == "dimension")
            yield Occurrence(name, "symbol" if is_symbol else "index", span)
            yield from _within(subscripts, scope, local, True)
        case s.Binding(name, span, dimension):
            yield Occurrence(name, "index", span)
            yield from _within(dimension, scope, local)
        case s.Option(name, span, value) if as_index:  # a subscript by the name of its dimension
            yield Occurrence(name, "symbol", replace(span, length=len(name)))
            yield from _within(value, scope, local, True)
        case s.Apply(name, span, arguments):
            if name in scope.symbols and scope.symbols[name].kind == "function":
                yield Occurrence(name, "symbol", replace(span, length=len(name)))
            yield from _within(arguments[:-1], scope, local, name in _BINDERS)
            yield from _within(arguments[-1:], scope, local)
        case s.Function(name, parameters, body):
            yield from _within(name, scope, local)
            yield from _within((parameters, body), scope, frozenset(each.name for each in parameters))
        case s.Scenario(name, _, parent, settings):
            yield from (Occurrence(use.name, "scenario", use.span) for use in (name, parent) if use)
            yield from _within(settings, scope, local)
        case tuple():
            for part in node:
                yield from _within(part, scope, local, as_index)


def occurrences(statements: Sequence[s.Statement], scope: Scope) -> list[Occurrence]:
    """Return every use of a name, once for each place even if a `for` repeats it."""
    return list(dict.fromkeys(_within(tuple(statements), scope, frozenset())))

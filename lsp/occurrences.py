"""Finds where each declared name occurs in a model's text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..dsl.checking.scope import Scope
from ..grammar import syntax as s
from ..grammar.errors import Span

_BINDERS = ("sum", "prod", "radius")


class Occurrence(NamedTuple):
    """One use of a name. A scenario or an index may be spelled like a quantity, so each has its `role`."""

    name: str
    role: str  # "symbol", "scenario" or "index"
    span: Span


def _within(node: object, scope: Scope, as_index: bool) -> Iterator[Occurrence]:
    """Yield the names in a node of the syntax tree. `as_index` is true inside a subscript."""
    match node:
        case s.Name(name, span, subscripts):
            symbol = scope.symbols.get(name)
            is_symbol = symbol is not None and (not as_index or symbol.kind == "dimension")
            yield Occurrence(name, "symbol" if is_symbol else "index", span)
            yield from _within(subscripts, scope, True)
        case s.Binding(name, span, dimension):
            yield Occurrence(name, "index", span)
            yield from _within(dimension, scope, False)
        case s.Apply(name, _, arguments):
            yield from _within(arguments[:-1], scope, name in _BINDERS)
            yield from _within(arguments[-1:], scope, False)
        case s.Scenario(name, _, parent, settings):
            yield from (Occurrence(use.name, "scenario", use.span) for use in (name, parent) if use)
            yield from _within(settings, scope, False)
        case tuple():
            for part in node:
                yield from _within(part, scope, as_index)


def occurrences(statements: Sequence[s.Statement], scope: Scope) -> list[Occurrence]:
    """Return every use of a name, once for each place even if a `for` repeats it."""
    return list(dict.fromkeys(_within(tuple(statements), scope, False)))

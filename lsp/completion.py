"""Offers completions. They are chosen from the tokens of the line so far, because that seldom parses."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from lsprotocol.types import CompletionItemKind as Kind

from ..dsl.checking.scope import Scope
from ..dsl.tables.countries import SETTINGS, countries
from ..grammar.errors import Span
from ..grammar.syntax import Notes
from ..grammar.tokens import DEPTH, KEYWORDS, OPENERS, UNITS, Token, line_tokens
from .hover import signature
from .vocabulary import FUNCTIONS, OBSERVED, PRIORS

_KINDS = {"compartment": Kind.Class, "param": Kind.Constant, "dimension": Kind.Enum, "flow": Kind.Event}
_KINDS["function"] = Kind.Function
_OVERRIDABLE = "param", "control", "let", "output", "observe", "dim", "time"
_MOST_LABELS = 2_000


class Choice(NamedTuple):
    label: str
    kind: Kind
    detail: str = ""


class _Bracket(NamedTuple):
    """The innermost open bracket: the name before it, and how many commas it holds so far."""

    owner: str
    is_call: bool
    commas: int


def _innermost(tokens: list[Token]) -> _Bracket | None:
    """Return the innermost bracket that is still open at the end of the tokens."""
    depth = commas = 0
    for at in reversed(range(len(tokens))):
        depth -= DEPTH.get(tokens[at].type, 0)
        commas += depth == 0 and tokens[at].type == "_COMMA"
        if depth < 0:
            return _Bracket(tokens[at - 1].value if at else "", tokens[at].type == "_LPAR", commas)
    return None


def _texts(scope: Scope, tokens: list[Token]) -> list[Choice]:
    """Return the labels, countries or settings that may stand between double quotes after these tokens."""
    bracket = _innermost(tokens)
    if bracket and bracket.is_call and bracket.owner in ("population", "contacts"):
        if bracket.commas:
            return [Choice(setting, Kind.EnumMember) for setting in SETTINGS]
        return [Choice(name, Kind.EnumMember, known.code) for known in countries() for name in known.names]
    dims: Iterable[str] = ()
    if len(tokens) > 1 and tokens[-1].type == "_EQUALS":  # a subscript by name, or a note
        dims = [tokens[-2].value] if tokens[-2].value in scope.dims else []
    elif len(tokens) > 1 and tokens[-1].type == "COMPARE":
        compared = tokens[-2].value
        dims = [compared] if compared in scope.dims else [dim for dim in scope.dims if dim in scope.symbols]
    elif bracket and not bracket.is_call and bracket.owner in scope.symbols:
        dims = (scope.symbols[bracket.owner].dims or ())[bracket.commas : bracket.commas + 1]
    return [Choice(label, Kind.EnumMember, dim) for dim in dims for label in scope.dims[dim][:_MOST_LABELS]]


def _functions(usages: Mapping[str, str]) -> list[Choice]:
    return [Choice(name, Kind.Function, usage) for name, usage in usages.items()]


def _keywords(words: Iterable[str]) -> list[Choice]:
    return [Choice(word, Kind.Keyword) for word in sorted(words)]


def _names(scope: Scope, *kinds: str) -> list[Choice]:
    """Return the declared names of these kinds, or of all kinds if none is given."""
    return [
        Choice(name, _KINDS.get(symbol.kind, Kind.Variable), signature(scope, name))
        for name, symbol in scope.symbols.items()
        if symbol.kind in kinds or not kinds
    ]


def _words(scope: Scope, tokens: list[Token]) -> list[Choice]:
    """Return the names and keywords that may follow these tokens."""
    if not tokens:
        return _keywords(OPENERS) + _names(scope, "compartment", "param")
    last = tokens[-1]
    if len(tokens) == 1 and last.value == "override":
        return _keywords(_OVERRIDABLE) + _names(scope, "compartment")
    if tokens[0].value == "continuous" and (len(tokens) == 1 or last.type == "_COMMA"):
        return _names(scope, "compartment")
    in_braces = sum((token.type == "_LBRACE") - (token.type == "_RBRACE") for token in tokens) > 0
    if in_braces and tokens[0].value != "scenario":
        return [Choice(note, Kind.Property) for note in Notes._fields]
    if last.type == "_TILDE":
        return _functions(OBSERVED if tokens[0].value == "observe" else PRIORS)
    if last.type == "ARROW":
        return _names(scope, "compartment")
    if last.type == "NAME" and last.value == "over":
        return _names(scope, "dimension")
    if last.type == "NUMBER":
        units = [Choice(unit, Kind.Unit) for unit in dict.fromkeys(UNITS.values())]
        return units + _keywords(KEYWORDS - OPENERS) + _names(scope, "compartment")
    return _names(scope) + _functions(FUNCTIONS) + _keywords(KEYWORDS - OPENERS | {"t", "pi", "equilibrium"})


def complete(scope: Scope, cursor: Span) -> tuple[list[Choice], Span]:
    """Return the choices at the cursor, and the text already typed that a choice replaces."""
    before = cursor.text[: cursor.column - 1]
    tokens = list(line_tokens(before, cursor.line, cursor.file))
    last = tokens[-1].span if tokens else replace(cursor, column=1)
    if tokens and (tokens[-1].type, tokens[-1].value) == ("BAD", '"'):
        typed = replace(cursor, column=last.column + 1, length=len(before) - last.column)
        return _texts(scope, tokens[:-1]), typed
    rest = before[last.column - 1 + last.length :]
    if "#" in rest:
        return [], cursor
    if tokens and tokens[-1].type == "NAME" and not rest:
        return _words(scope, tokens[:-1]), last
    return _words(scope, tokens), cursor

"""Writes out each `for` as one statement for each of its names."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from . import syntax as s
from .errors import ModelError


def copies(statement: s.Statement) -> int:
    """Return how many statements this one stands for."""
    if isinstance(statement, s.Loop):
        return len(statement.members) * copies(statement.body)
    if isinstance(statement, s.Override):
        return copies(statement.statement)
    return copies(statement.action) if isinstance(statement, s.Event) else 1


def _renamed(tree: Any, variable: str, member: s.Name) -> Any:
    if not isinstance(tree, tuple):
        return tree
    parts = [_renamed(part, variable, member) for part in tree]
    if isinstance(tree, s.Name) and tree.name == variable:
        parts[:2] = member[:2]
    return tuple(parts) if type(tree) is tuple else type(tree)(*parts)


def unrolled(statement: s.Statement) -> Iterator[s.Statement]:
    """Yield the statements that a statement stands for once its loops are written out."""
    if isinstance(statement, s.Loop):
        variable = statement.variable
        seen = set()
        for member in statement.members:
            body = _renamed(statement.body, variable.name, member)
            if body == statement.body:
                hint = "the rest of the line would only be repeated"
                raise ModelError(
                    f"'{variable.name}' is not used after the ':'", variable.span, hint, code="syntax"
                )
            if member.name in seen:
                raise ModelError(
                    f"'{member.name}' is listed twice", member.span, "remove one", code="duplicate"
                )
            seen.add(member.name)
            yield from unrolled(body)
    elif isinstance(statement, s.Override):
        yield from (statement._replace(statement=inner) for inner in unrolled(statement.statement))
    elif isinstance(statement, s.Event):
        for action in unrolled(statement.action):
            assert isinstance(action, s.Flow | s.Assignment)
            yield statement._replace(action=action)
    else:
        yield statement

"""Finds the tests of time that hold only for an instant, which a solver never lands on."""

from __future__ import annotations

from collections.abc import Set

from ..ir.algebra import is_condition
from ..ir.expr import Call, Expr, Reduce, Ref
from ..ir.functions import OF_THE_PAST

_MAY_BE_FLAT = ("floor", "ceil", "min", "max", "if", "choose", *OF_THE_PAST)


def moves(expr: Expr, moving: Set[str]) -> bool:
    """Return whether the value changes all the time, as the names in `moving` do, and not in steps."""
    seen = set()
    pending = [expr]
    while pending:
        node = pending.pop()
        flat = is_condition(node) or (isinstance(node, Call) and node.function in _MAY_BE_FLAT)
        if node in seen or flat or moving.isdisjoint(node.names):
            continue
        if isinstance(node, Ref):
            return True
        seen.add(node)
        pending += [node.body] if isinstance(node, Reduce) else node.children
    return False

"""Subscripts such as `k + 1`, which fall off the end for some strata."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...grammar.errors import ModelError, Span
from ..evaluation.evaluate import Evaluator
from ..ir.algebra import call, every
from ..ir.expr import ONE, Call, Expr, Index, Reduce, Ref, Sub, walk
from ..ir.strata import in_range
from .scope import Scope


def _known_to_hold(test: Expr) -> Expr:
    """Return as much of a condition as indices alone decide."""
    if isinstance(test, Call) and test.function == "and":
        return every(*map(_known_to_hold, test.args))
    return ONE if test.names else test


def _shifted_uses(root: Expr, guard: Expr, knots: set[Index]) -> Iterator[tuple[Ref, Sub, Expr]]:
    """Yield each shifted subscript, with the condition that it is reached.

    `knots` are the indices of curves, which guard their own subscripts.
    """
    seen = set()
    pending = [(root, guard)]
    while pending:
        item = pending.pop()
        if item in seen:
            continue
        seen.add(item)
        expr, guard = item
        if isinstance(expr, Ref):
            yield from (
                (expr, sub, guard) for sub in expr.subs if sub.base and sub.offset and sub.base not in knots
            )
        elif isinstance(expr, Call) and expr.function == "if" and knots.isdisjoint(expr.args[0].free):
            test, yes, no = expr.args
            pending += [(test, guard), (yes, every(guard, _known_to_hold(test)))]
            pending.append((no, every(guard, _known_to_hold(call("not", test)))))
        else:
            pending += [(child, guard) for child in expr.children]


def unguarded_shifts(scope: Scope, expr: Expr, guard: Expr) -> Iterator[tuple[Ref, Expr]]:
    """Yield each use that falls off the end for some stratum, with the condition that it does not."""
    knots = {node.bound[0] for node in walk(expr) if isinstance(node, Reduce) and node.op == "pick"}
    for place, sub, reached in _shifted_uses(expr, _known_to_hold(guard), knots):
        exists = in_range(sub, scope.dims)
        if np.any(Evaluator(scope.dims, {}).over(every(reached, call("not", exists)))):
            yield place, exists


def check_shifts(scope: Scope, expr: Expr, guard: Expr, span: Span) -> None:
    """Refuse a subscript that falls off the end of its dimension for a stratum that passes `guard`."""
    for place, exists in unguarded_shifts(scope, expr, guard):
        assert isinstance(exists, Call)
        (index,) = exists.free
        bound = int(getattr(exists.args[1], "value", 0))
        hint = f"say what holds there: if {index.name} {exists.function} {bound} then ... else ..."
        raise ModelError(
            f"a subscript of '{place.name}' falls off the end of {index.dim}", span, hint, code="subscript"
        )

"""Subscripts such as `k + 1`, which fall off the end for some strata."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...grammar.errors import ModelError, Span
from ..algebra import call, every
from ..evaluate import Evaluator
from ..expr import ONE, Call, Expr, Reduce, Ref, walk
from ..strata import in_range
from .scope import Scope


def _known_to_hold(test: Expr) -> Expr:
    """As much of a condition as indices alone decide."""
    if isinstance(test, Call) and test.function == "and":
        return every(*map(_known_to_hold, test.args))
    return ONE if test.names else test


def _shifts(expr: Expr, guard: Expr, scope: Scope) -> Iterator[tuple[Ref, Expr, Expr]]:
    """Each shifted use, the condition that it exists, and the condition that it is reached."""
    if isinstance(expr, Ref):
        yield from ((expr, in_range(sub, scope.dims), guard) for sub in expr.subs if sub.base and sub.offset)
    elif isinstance(expr, Call) and expr.function == "if":
        test, yes, no = expr.args
        yield from _shifts(test, guard, scope)
        yield from _shifts(yes, every(guard, _known_to_hold(test)), scope)
        yield from _shifts(no, every(guard, _known_to_hold(call("not", test))), scope)
    else:
        for child in expr.children:
            yield from _shifts(child, guard, scope)


def unguarded_shifts(scope: Scope, expr: Expr, guard: Expr) -> Iterator[tuple[Ref, Expr]]:
    """Each use that some stratum reaches but that does not exist there, and the condition that it does."""
    if any(
        isinstance(node, Ref) and any(sub.base and sub.offset for sub in node.subs) for node in walk(expr)
    ):
        knots = {node.bound[0] for node in walk(expr) if isinstance(node, Reduce) and node.op == "pick"}
        for place, exists, reached in _shifts(expr, _known_to_hold(guard), scope):
            missing = every(reached, call("not", exists))
            if knots.isdisjoint(exists.free) and np.any(Evaluator(scope.dims, {}).over(missing)):
                yield place, exists


def check_shifts(scope: Scope, expr: Expr, guard: Expr, span: Span) -> None:
    for place, exists in unguarded_shifts(scope, expr, guard):
        assert isinstance(exists, Call)
        (index,), bound = exists.free, int(getattr(exists.args[1], "value", 0))
        hint = f"say what holds there: if {index.name} {exists.function} {bound} then ... else ..."
        raise ModelError(f"a subscript of '{place.name}' falls off the end of {index.dim}", span, hint)

"""Finds the expressions that are 0 wherever some sparse tables are."""

from __future__ import annotations

from collections.abc import Callable

from .expr import ZERO, Add, Call, Expr, Mul, Num, Ref

_KEEP_ZERO = {"neg", "abs", "sqrt", "sin", "tan", "tanh", "floor", "ceil", "frozen", "finite", "cap"}


def support(expr: Expr, is_sparse: Callable[[str], bool]) -> tuple[Ref, ...]:
    """Return sparse tables over one pair of indices, outside whose entries `expr` is 0, if there are any."""

    def of_any(*options: Expr) -> tuple[Ref, ...]:
        return next(filter(None, map(find, options)), ())

    def of_all(*members: Expr) -> tuple[Ref, ...]:
        supports = [find(member) for member in members if member is not ZERO]
        tables = tuple(dict.fromkeys(table for some in supports for table in some))
        return tables if all(supports) and len({table.free for table in tables}) == 1 else ()

    def find(node: Expr) -> tuple[Ref, ...]:
        """Return the sparse tables outside whose entries this expression is 0, if there are any."""
        match node:
            case _ if len(node.free) < 2:
                return ()
            case Ref() if is_sparse(node.name) and not any(sub.offset for sub in node.subs):
                return (node,)
            case Mul():
                return of_any(*node.factors)
            case Add() | Call("max" | "min" | "or"):
                return of_all(*node.children)
            case Call("and"):
                return of_any(*node.args)
            case Call("if", (test, yes, no)):
                return of_all(yes, no) or (find(test) if no is ZERO else ())
            case Call("pow", (base, Num(power))) if power > 0:
                return find(base)
            case Call(">" | "!=", (left, Num(0.0))):
                return find(left)
            case Call(function, (operand,)) if function in _KEEP_ZERO:
                return find(operand)
        return ()

    return find(expr)

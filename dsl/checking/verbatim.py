"""Keeps what the modeler typed in an expression, for a model that is checked again only to be printed.

Checking folds `1 / 70` to one number, turns a date into a time, and writes out calls such as `steps(...)`.
With `Scope.verbatim`, each number is wrapped so that it cannot be folded, and each such call is kept beside
what it stands for. The result is for printing, and cannot be run.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ...grammar import syntax as s
from ..ir.algebra import bottom_up, is_condition, ordered, unsigned
from ..ir.expr import Call, Expr, Num, Reduce, Ref
from ..ir.functions import NAMED

NUMBER = "frozen"  # Call(NUMBER, (x,)) is a number, or arithmetic on numbers. It evaluates to x.
TYPED = "typed#"  # Call(TYPED, (meaning, what was typed))
LIST = "list#"  # Call(LIST, items)
OPTION = "option#"  # Call(OPTION, (Typed(the option), its value))
BINDS = "binds#"  # a Reduce that only binds the indices which a call consumes, such as those of steps' times
# These calls keep their form when they are checked.
_UNCHANGED = {*NAMED, "sum", "prod", "radius", "cumulative"}


@dataclass(frozen=True, eq=False)
class Typed(Expr):
    """A piece of syntax that has no expression of its own, such as a date or the name of a file."""

    node: s.Node


def _typed(node: s.Node, resolved: Mapping[int, Expr]) -> Expr:
    """Return an argument of a call as it was typed. `resolved` has the checked nodes, by their id."""
    match node:
        case s.Apply(name, _, arguments) if id(node) not in resolved:
            return Call(name, tuple(_typed(argument, resolved) for argument in arguments))
        case s.Items(items):
            return Call(LIST, tuple(_typed(item, resolved) for item in items))
        case s.Option(value=value):
            return Call(OPTION, (Typed(node), _typed(value, resolved)))
        case s.Number(value):
            return Call(NUMBER, (Num(float(value)),))
    return resolved.get(id(node)) or Typed(node)


def keep_typed(node: s.Node, expr: Expr, resolved: Mapping[int, Expr]) -> Expr:
    """Return a checked node in a form from which its text can be printed again."""
    match node:
        case s.Date() | s.Duration():
            return Call(TYPED, (expr, Typed(node)))
        case s.Apply(name) if name in _UNCHANGED:
            pass
        case s.Items() | s.Apply() | s.Expanded():
            typed = _typed(node.call if isinstance(node, s.Expanded) else node, resolved)
            consumed = ordered(typed.free - expr.free)
            return Call(TYPED, (expr, Reduce(BINDS, consumed, typed, None) if consumed else typed))
    is_constant = not (
        unsigned(expr)[0] or expr.names or expr.free or is_condition(expr) or isinstance(expr, Ref)
    )
    return Call(NUMBER, (expr,)) if is_constant else expr


def _folded(node: Expr) -> Expr:
    is_wrapped = isinstance(node, Call) and node.function in (NUMBER, TYPED)
    return node.children[0] if is_wrapped and isinstance(node.children[0], Num) else node


def fold_numbers(expr: Expr) -> Expr:
    """Return a verbatim expression with its numbers as an ordinary check gives them. Calls stay as typed."""
    return bottom_up(_folded)(expr)

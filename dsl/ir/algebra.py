"""Building and rewriting expressions. The constructors fold constants and flatten sums and products."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .expr import ONE, ZERO, Add, Call, Expr, Index, Mul, Num, Reduce, Ref, Renaming, Rewrite, Sub, fresh
from .functions import COMPARISONS, FUNCTIONS, LOGIC


def num(value: float) -> Num:
    return Num(float(value))


def unsigned(expr: Expr) -> tuple[bool, Expr]:
    """Return whether the expression has a minus sign in front, and the expression without it."""
    if isinstance(expr, Call) and expr.function == "neg":
        return True, expr.args[0]
    if isinstance(expr, Num) and expr.value < 0:
        return True, Num(-expr.value)
    return False, expr


def neg(expr: Expr) -> Expr:
    negative, rest = unsigned(expr)
    if negative or expr is ZERO:
        return rest
    return Num(-expr.value) if isinstance(expr, Num) else Call("neg", (expr,))


def terms(expr: Expr) -> tuple[Expr, ...]:
    return expr.terms if isinstance(expr, Add) else (expr,)


def add(*parts: Expr) -> Expr:
    kept = [term for part in parts for term in terms(part) if term is not ZERO]
    numbers = [term.value for term in kept if isinstance(term, Num)]
    if len(numbers) == len(kept) and math.isfinite(sum(numbers)):
        return num(sum(numbers))
    return kept[0] if len(kept) == 1 else Add(tuple(kept))


def subtract(left: Expr, right: Expr) -> Expr:
    return add(left, neg(right))


def parts(expr: Expr) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Return the factors and the divisors of an expression. Anything but a product is its own one factor."""
    return (expr.factors, expr.divisors) if isinstance(expr, Mul) else ((expr,), ())


def ratio(factors: Iterable[Expr], divisors: Iterable[Expr] = ()) -> Expr:
    """Return the product of the factors over the product of the divisors, with one sign in front."""
    above: list[Expr] = []
    below: list[Expr] = []
    negative = False
    for group, same, other in ((factors, above, below), (divisors, below, above)):
        for item in group:
            sign, item = unsigned(item)
            negative ^= sign
            inner_factors, inner_divisors = parts(item)
            same += [factor for factor in inner_factors if factor is not ONE]
            other += inner_divisors
    if ZERO in above:
        return ZERO
    result: Expr = Mul(tuple(above), tuple(below)) if below or len(above) > 1 else [*above, ONE][0]
    if all(isinstance(item, Num) for item in above + below):
        top, bottom = (math.prod(x.value for x in side if isinstance(x, Num)) for side in (above, below))
        if bottom and math.isfinite(top / bottom):
            result = num(top / bottom)
    return neg(result) if negative else result


def mul(*factors: Expr) -> Expr:
    return ratio(factors)


def div(top: Expr, bottom: Expr) -> Expr:
    return ratio([top], [bottom])


def call(function: str, *args: Expr) -> Expr:
    """Return a call of a function, or its result where the arguments already decide it."""
    if function in FUNCTIONS and all(isinstance(arg, Num) for arg in args):
        with np.errstate(all="ignore"):
            value = float(FUNCTIONS[function].numpy(*(arg.value for arg in args if isinstance(arg, Num))))
        if math.isfinite(value):
            return Num(value)
    match function, args:
        case "neg", (operand,):
            return neg(operand)
        case "if", (Num(test), yes, no):
            return yes if test else no
        case "if", (_, yes, no) if yes is no:
            return yes
        case "choose", (Num(position), *items):
            return items[min(max(int(position), 1), len(items)) - 1]
        case "pow", (base, Num(power)) if power <= 0 or power == 1:
            return base if power == 1 else ONE if power == 0 else div(ONE, call("pow", base, Num(-power)))
        case "pow", (Num(1.0), _):
            return ONE
        case "and", (Num(0.0), _) | (_, Num(0.0)):
            return ZERO
        case "and" | "or", (Num(value), other) | (other, Num(value)) if is_condition(other):
            return ONE if value and function == "or" else other
    return Call(function, args)


def is_condition(expr: Expr) -> bool:
    return isinstance(expr, Call) and (expr.function in COMPARISONS or expr.function in LOGIC)


def where(test: Expr, yes: Expr, no: Expr = ZERO) -> Expr:
    """Return `if test then yes else no`."""
    return call("if", test, yes, no)


def balanced(function: str, operands: Sequence[Expr]) -> Expr:
    """Return an associative function of many operands, as a shallow tree of pairs."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return call(function, balanced(function, operands[:half]), balanced(function, operands[half:]))


def every(*tests: Expr) -> Expr:
    """Return the condition that all the tests hold."""
    return balanced("and", [test for test in tests if test is not ONE] or [ONE])


def reduce(op: str, bound: tuple[Index, ...], body: Expr, key: Expr | None = None) -> Expr:
    return ZERO if body is ZERO else Reduce(op, bound, body, key)


def total(indices: Iterable[Index], body: Expr) -> Expr:
    """Return the sum of the body over the indices."""
    for index in reversed(list(indices)):
        body = reduce("sum", (index,), body)
    return body


def position(sub: Sub) -> Expr:
    """Return the value of a subscript, counted from 1."""
    return num(sub.offset + 1) if sub.base is None else add(sub.base, num(sub.offset))


def rebuild(expr: Expr, change: Rewrite) -> Expr:
    """Return the same kind of node, with `change` applied to each of its children."""
    children = tuple(map(change, expr.children))
    if children == expr.children:
        return expr
    match expr:
        case Add():
            return add(*children)
        case Mul():
            return ratio(children[: len(expr.factors)], children[len(expr.factors) :])
        case Call():
            return call(expr.function, *children)
    assert isinstance(expr, Reduce)
    return reduce(expr.op, expr.bound, *children)


def bottom_up(change: Rewrite) -> Rewrite:
    """Return a rewrite that applies `change` to every node, children first, and caches its results."""

    @functools.cache
    def visit(expr: Expr) -> Expr:
        return change(rebuild(expr, visit))

    return visit


def replacing(replacement: Callable[[Ref], Expr]) -> Rewrite:
    """Return a rewrite that replaces each use of a name by what `replacement` gives for it."""
    return bottom_up(lambda expr: replacement(expr) if isinstance(expr, Ref) else expr)


def moved(sub: Sub, renaming: Renaming) -> Sub:
    """Return the subscript with its index renamed."""
    if sub.base is None or sub.base not in renaming:
        return sub
    return Sub(renaming[sub.base].base, renaming[sub.base].offset + sub.offset)


def rename(root: Expr, renaming: Renaming) -> Expr:
    """Return the expression with subscripts in place of its free indices."""
    renaming = {index: sub for index, sub in renaming.items() if sub != Sub(index) and index in root.free}

    @functools.cache
    def visit(expr: Expr) -> Expr:
        """Return an expression with its free indices renamed, and its bound ones kept apart from them."""
        if expr.free.isdisjoint(renaming):
            return expr
        match expr:
            case Index():
                return position(renaming[expr])
            case Ref():
                return Ref(expr.name, tuple(moved(sub, renaming) for sub in expr.subs))
            case Reduce():
                inner = {index: sub for index, sub in renaming.items() if index in expr.free}
                taken = {sub.base for sub in inner.values() if sub.base} | expr.free
                bound: list[Index] = []
                for index in expr.bound:  # a bound index must not capture one that is put in
                    bound.append(fresh(index, taken | set(bound)))
                    inner[index] = Sub(bound[-1])
                return reduce(expr.op, tuple(bound), *(rename(child, inner) for child in expr.children))
        return rebuild(expr, visit)

    return visit(root)


def element(indices: Sequence[Index], expr: Expr, subs: Sequence[Sub]) -> Expr:
    """Return the value that an expression over `indices` has at the given subscripts."""
    return rename(expr, dict(zip(indices, subs, strict=True)))


def ordered(indices: Iterable[Index], dims: Iterable[str] = ()) -> tuple[Index, ...]:
    """Return the indices in a reproducible order: that of `dims` if given, then by name."""
    rank = {dim: at for at, dim in enumerate(dims)}
    return tuple(sorted(indices, key=lambda index: (rank.get(index.dim, 0), index.dim, index.name)))

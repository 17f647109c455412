"""Turns expressions back into syntax trees, which `text_of` prints as text and the report prints as LaTeX."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from ..grammar import syntax as s
from ..grammar.errors import Span
from .checking.verbatim import BINDS, LIST, NUMBER, OPTION, TYPED, Typed
from .ir.algebra import element, parts, position, unsigned
from .ir.expr import Add, Call, Expr, Index, Mul, Num, Reduce, Ref, Sub, walk
from .ir.functions import COMPARISONS, DISTRIBUTED_DELAYS
from .ir.model import Model, hidden, shown_name
from .ir.walks import NOW

NOWHERE = Span("", 1, 1, 0, "")


def name(text: str, *subscripts: s.Node) -> s.Name:
    return s.Name(text, NOWHERE, subscripts)


def apply(function: str, *arguments: s.Node) -> s.Apply:
    return s.Apply(function, NOWHERE, arguments)


def operation(operator: str, *operands: s.Node) -> s.Operation:
    """Return `if`, a prefix operator, or operands with this operator between each two."""
    count = 1 if operator == "if" else max(len(operands) - 1, 1)
    return s.Operation((operator,) * count, NOWHERE, operands)


def number(value: float) -> s.Node:
    return operation("-", number(-value)) if value < 0 else s.Number(value + 0.0, NOWHERE)


def without_sign(node: s.Node) -> tuple[bool, s.Node]:
    """Return whether a minus sign stands in front of a node, and the rest."""
    match node:
        case s.Operation(("-",), _, (size,)):
            return True, size
    return False, node


def signed_sum(terms: Sequence[s.Node]) -> s.Node:
    """Return a sum, in which each term that has a minus sign is subtracted."""
    rest = list(map(without_sign, terms[1:]))
    signs = tuple("-" if negative else "+" for negative, _ in rest)
    return s.Operation(signs, NOWHERE, (terms[0], *(size for _, size in rest))) if rest else terms[0]


def quotient(above: Sequence[s.Node], below: Sequence[s.Node]) -> s.Node:
    """Return one product over another. A factor of 1 is left out, unless it is the only one."""
    above = [factor for factor in above if factor != number(1)] or [number(1)]
    divisor = [operation("*", *below)] if len(below) > 1 else below
    signs = ("*",) * (len(above) - 1) + ("/",) * len(divisor)
    return s.Operation(signs, NOWHERE, (*above, *divisor)) if signs else above[0]


def _joined_by(word: str, expr: Expr) -> list[Expr]:
    """Return the operands of a tree of pairs, such as `and` or `max` makes of many."""
    if isinstance(expr, Call) and expr.function == word:
        return [operand for arg in expr.args for operand in _joined_by(word, arg)]
    return [expr]


def _chained(*tests: s.Node) -> s.Node | None:
    """Return `a <= t` and `t < b` as `a <= t < b`, or None if the tests are not such a pair."""
    match tests:
        case s.Operation((first,), _, (low, middle)), s.Operation((second,), _, (same, high)):
            if middle == same and {first, second} <= {"<", "<="}:
                return s.Operation((first, second), NOWHERE, (low, middle, high))
    return None


class Unparser:
    """Converts expressions to syntax, in the order of their terms. Only those with strata need the `model`.

    The result reads back as the language, unless it is `typeset`: then an index may have a prime, and each
    index of a sum is an `s.Option` with its upper limit. With `bare`, a name has no subscripts where they
    are its own dimensions.
    """

    def __init__(self, model: Model | None = None, *, typeset: bool = False, bare: bool = False) -> None:
        self._optional_model = model
        self._typeset = typeset
        self._bare = bare
        self._consumed: frozenset[Index] = frozenset()  # by the call that is being converted

    @property
    def _model(self) -> Model:
        assert self._optional_model
        return self._optional_model

    def __call__(self, expr: Expr) -> s.Node:
        negative, size = unsigned(expr)
        if negative:
            return operation("-", self(size))
        match expr:
            case Num(value):
                return name("pi") if value == math.pi else number(value)
            case Typed(node):
                return node
            case Index():
                return self._index(expr)
            case Ref():
                return self._use(expr)
            case Add(terms):
                return signed_sum(list(map(self, terms)))
            case Mul():
                return quotient(*(list(map(self, side)) for side in parts(expr)))
            case Reduce():
                return self._reduction(expr)
        assert isinstance(expr, Call)
        return self._call(expr.function, expr)

    def target(self, use: Ref, value: Expr) -> s.Node:
        """Return the left side of a definition, with `i in age` where `value` does not show the dimension."""
        if self._typeset or not use.subs:
            return self(use)
        return name(use.name, *(self._binding(sub.base, value) for sub in use.subs if sub.base))

    def _index(self, index: Index) -> s.Name:
        stem = shown_name(index.name).rstrip("'")
        primes = index.name.count("'")
        return name(stem + ("'" * primes if self._typeset or not primes else f"_{primes + 1}"))

    def _binding(self, index: Index, body: Expr) -> s.Node:
        shown = self._index(index)
        subscripted = any(isinstance(node, Ref) and index in node.free for node in walk(body))
        if subscripted or index.name == index.dim:
            return shown
        return s.Binding(shown.name, NOWHERE, name(index.dim))

    def _label(self, dim: str, place: int) -> s.Node:
        """Return the label at a position from 1, or the position itself where the labels only count."""
        labels = self._model.dims[dim]
        if hidden(dim) or not 0 < place <= len(labels) or labels[place - 1] == str(place):
            return number(place)
        return s.Text(labels[place - 1], NOWHERE)

    def _subscript(self, sub: Sub, dim: str) -> s.Node:
        return self(position(sub)) if sub.base else self._label(dim, sub.offset + 1)

    def _use(self, use: Ref) -> s.Node:
        """Return a use of a quantity as the modeler would write it, with no hidden name."""
        if self._optional_model is None:
            return name(use.name)
        model = self._model
        for walked in model.walks:
            if use.name == walked.name + NOW:
                arguments = (element(walked.indices, arg, use.subs) for arg in walked.arguments[:2])
                return apply("walk", number(walked.step), *map(self, arguments))
        let = model.quantities.get(use.name)
        if let and let.kind == "let" and hidden(use.name):
            return self(element(let.indices, let.expr, use.subs))
        dims = model.dims_of(use.name)
        is_own = [sub == Sub(Index(dim, dim)) for sub, dim in zip(use.subs, dims, strict=False)]
        if all(is_own) and (self._bare or use.free <= self._consumed):
            return name(shown_name(use.name))
        return name(shown_name(use.name), *map(self._subscript, use.subs, dims))

    def _comparison(self, test: str, left: Expr, right: Expr) -> s.Node:
        """Return a comparison, in which a plain number beside an index is written as its label."""
        sides = [
            self._label(other.dim, int(side.value))
            if isinstance(side, Num) and isinstance(other, Index) and side.value.is_integer()
            else self(side)
            for side, other in ((left, right), (right, left))
        ]
        return operation(test, *sides)

    def _call(self, function: str, call: Call) -> s.Node:
        """Return a call as syntax: an operator, a list, a typed number or a function."""
        args = call.args
        if function in (NUMBER, TYPED):
            return self(args[-1])
        if function in (LIST, "choose"):
            return s.Items(tuple(map(self, args if function == LIST else args[1:])), NOWHERE)
        if function == OPTION and isinstance(option := self(args[0]), s.Option):
            return option._replace(value=self(args[1]))
        if function in COMPARISONS:
            return self._comparison(function, *args)
        if function in ("and", "or"):
            tests = list(map(self, _joined_by(function, call)))
            return (function == "and" and _chained(*tests)) or operation(function, *tests)
        if function in ("if", "not", "pow"):
            return operation("^" if function == "pow" else function, *map(self, args))
        if function in DISTRIBUTED_DELAYS:
            value, before, *parameters = map(self, args)
            return apply("delay", value, apply(DISTRIBUTED_DELAYS[function], *parameters), before)
        if function in ("min", "max"):
            return apply(function, *map(self, _joined_by(function, call)))
        return apply(function, *map(self, args[:3] if function == "delay" else args))

    def _limits(self, indices: Iterable[Index], body: Expr) -> list[s.Node]:
        if not self._typeset:
            return [self._binding(index, body) for index in indices]
        sizes = ((self._index(index).name, len(self._model.dims[index.dim])) for index in indices)
        return [s.Option(shown, NOWHERE, number(size)) for shown, size in sizes]

    def _reduction(self, node: Reduce) -> s.Node:
        """Return a sum or a product as syntax, with nested ones joined into one call."""
        if node.op == BINDS:
            outer = self._consumed
            self._consumed = outer | set(node.bound)
            inside = self(node.body)
            self._consumed = outer
            return inside
        if node.key is not None:
            return self._pick(node.bound[0], node.body, node.key)
        indices = list(node.bound)
        body = node.body
        while isinstance(body, Reduce) and body.op == node.op != "radius" and body.bound[0] not in indices:
            indices += body.bound
            body = body.body
        return apply(node.op, *self._limits(indices, body), self(body))

    def _pick(self, index: Index, body: Expr, key: Expr) -> s.Node:
        """Return the value for a weekday, or the `steps` of a model whose text is no longer known."""
        if not index.name.startswith("weekday'"):
            return apply("steps", self(key.children[0]), self(body))
        day = next(node for node in walk(key) if isinstance(node, Call) and node.function == "floor")
        shown = self(body)
        assert isinstance(shown, s.Name)
        weekday = apply("weekday", self(day.args[0]))
        subscripts = (weekday if sub == self._index(index) else sub for sub in shown.subscripts)
        return name(shown.name, *subscripts)

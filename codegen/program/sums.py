"""Puts sums and products in the form that is cheapest to loop over."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

from ...dsl.evaluation.constants import Constants
from ...dsl.ir.algebra import (
    add,
    balanced,
    call,
    element,
    mul,
    neg,
    num,
    parts,
    ratio,
    rebuild,
    reduce,
    unsigned,
    where,
)
from ...dsl.ir.dependencies import definitions, followers
from ...dsl.ir.expr import ONE, ZERO, Add, Call, Expr, Index, Mul, Num, Reduce, Ref
from ...dsl.ir.functions import COMPARISONS, LOGIC
from ...dsl.ir.sparsity import support

_BOUNDED = {"sin", "cos", "tanh", "finite", "cap", *COMPARISONS, *LOGIC}


def unbounded(node: Expr, names: set[str]) -> bool:
    """Return whether finite inputs can make a node infinite, as x / 0 does. `names` are known to be so."""
    pending = [node]
    seen = {node}
    while pending:
        node = pending.pop()
        match node:
            case Ref() if node.name in names:
                return True
            case Mul() if not all(isinstance(divisor, Num) and divisor.value for divisor in node.divisors):
                return True
            case Call("log" | "log10" | "uncap") | Call("pow", (_, Ref() | Add() | Mul() | Call())):
                return True
            case Call(function) if function in _BOUNDED:
                continue
        pending += set(node.children) - seen
        seen.update(node.children)
    return False


def _split(sides: Sequence[Sequence[Expr]], test: Callable[[Expr], bool]) -> tuple[Expr, Expr]:
    """Return a product's factors and divisors as two ratios: of those that pass the test, and of the rest."""
    passing = [[part for part in side if test(part)] for side in sides]
    failing = [[part for part in side if not test(part)] for side in sides]
    return ratio(*passing), ratio(*failing)


class SumRewriter:
    """Rewrites sums so that constant factors leave the loop, and sparse tables are looped over by entry.

    `sparse_copy(expr, row, column)` gives a table of the expression's values, stored row by row. The lets
    that may be infinite are added to `unbounded_names`.
    """

    def __init__(
        self,
        constants: Constants,
        sparse_copy: Callable[[Expr, Index, Index], Ref],
        unbounded_names: set[str],
    ) -> None:
        self.constants = constants
        self.model = constants.model
        self._sparse_copy = sparse_copy
        self.changing = constants.varying | constants.live
        self.on_state = followers(self.model, [state.name for state in self.model.states])
        self.unbounded = unbounded_names
        self._inlined: dict[str, Expr] = {}
        self.rewrite = functools.cache(self._rewrite)
        for name in definitions(self.model, self.model.quantities):
            let = self.model.quantities[name]
            if unbounded(let.expr, self.unbounded):
                self.unbounded.add(name)
            # Stored, a let of a sparse table would be dense: it is written out where it is summed.
            if name in self.changing and let.kind != "param" and self._support(self.rewrite(let.expr)):
                self._inlined[name] = self.rewrite(let.expr)

    def is_static(self, node: Expr) -> bool:
        """Return whether a node stays the same for the whole run."""
        return self.changing.isdisjoint(node.names)

    def is_constant(self, node: Expr) -> bool:
        """Return whether a node stays the same between events."""
        return self.constants.varying.isdisjoint(node.names)

    def _support(self, node: Expr) -> tuple[Ref, ...]:
        return support(node, self.constants.sparse.__contains__)

    def _rewrite(self, node: Expr) -> Expr:
        """Return the node with each sum in its cheapest form, and lets of sparse tables written out."""
        if (
            isinstance(node, Call)
            and node.function == "finite"
            and not unbounded(node.args[0], self.unbounded)
        ):
            return self.rewrite(node.args[0])
        if self.is_static(node):
            return node
        if isinstance(node, Ref) and node.name in self._inlined:
            return element(self.model.indices_of(node.name), self._inlined[node.name], node.subs)
        node = rebuild(node, self.rewrite)
        return self._sum(node.bound[0], node.body) if isinstance(node, Reduce) and node.op == "sum" else node

    def _sum(self, index: Index, body: Expr) -> Expr:
        """Return the sum of `body` over an index, in its cheapest form."""
        negative, body = unsigned(body)
        if negative:
            return neg(self._sum(index, body))
        if index not in body.free:
            return mul(num(len(self.model.dims[index.dim])), body)
        if (
            isinstance(body, Call)
            and body.function == "if"
            and body.args[2] is ZERO
            and index not in body.args[0].free
        ):
            return where(body.args[0], self._sum(index, body.args[1]))
        body, factor = _split(parts(body), lambda part: index in part.free)
        if self.is_static(body):
            return mul(factor, reduce("sum", (index,), body))
        tables = self._support(body)
        if not tables or index not in tables[0].free:
            return mul(factor, self._loop(index, self.groups(body, body.free)))
        (row,) = tables[0].free - {index}
        loops = []
        for weight, rest in self._weighted(body):
            capped = unbounded(weight, self.unbounded)
            table = self._sparse_copy(call("cap", weight) if capped else weight, row, index)
            negative, rest = unsigned(rest)  # inside, a sign would hide the table once this is written out
            loop = self._loop(index, [table, rest], capped)
            loops.append(neg(loop) if negative else loop)
        return mul(factor, add(*loops))

    def _loop(self, index: Index, groups: list[Expr], capped: bool = False) -> Expr:
        """Return the sum of a product, with factors capped so that 0 times 1/0 is 0 without a test."""
        risky = [len(groups) > 1 and unbounded(group, self.unbounded) for group in groups]
        factors = tuple(
            call("cap", group) if risk else group for group, risk in zip(groups, risky, strict=True)
        )
        summed = reduce("sum", (index,), Mul(factors, ()) if len(factors) > 1 else factors[0])
        return call("uncap", summed) if capped or any(risky) else summed

    def _weighted(self, node: Expr) -> list[tuple[Expr, Expr]]:
        """Return an expression of sparse tables as terms, each a static sparse weight and the rest."""
        if self.is_static(node):
            return [] if node is ZERO else [(node, ONE)]
        match node:
            case Add():
                return [pair for term in node.terms for pair in self._weighted(term)]
            case Call("neg", (inner,)):
                return [(weight, neg(rest)) for weight, rest in self._weighted(inner)]
            case Call("if", (test, yes, no)) if all(x is ZERO or self._support(x) for x in (yes, no)):
                taken = [(weight, where(test, rest)) for weight, rest in self._weighted(yes)]
                return taken + [(weight, where(test, ZERO, rest)) for weight, rest in self._weighted(no)]
            case Mul():
                at = next(at for at, factor in enumerate(node.factors) if self._support(factor))
                indices = self._support(node.factors[at])[0].free
                others = node.factors[:at] + node.factors[at + 1 :], node.divisors
                fixed, moving = _split(others, lambda part: self.is_static(part) and part.free <= indices)
                return [
                    (mul(weight, fixed), mul(rest, moving))
                    for weight, rest in self._weighted(node.factors[at])
                ]
        return [(balanced("or", [call("!=", table, ZERO) for table in self._support(node)]), node)]

    def groups(self, product: Expr, loops: frozenset[Index]) -> list[Expr]:
        """Return a product in parts that change at different rates: constants, then each set of indices.

        Products of time alone are left as written, since t * (1 / 7) rounds otherwise than t / 7.
        """
        if self.on_state.isdisjoint(product.names) and len(loops) < 2:
            return [product]
        buckets: dict[frozenset[Index] | None, tuple[list[Expr], list[Expr]]] = {None: ([], [])}
        for side, items in enumerate(parts(product)):
            for item in items:
                buckets.setdefault(None if self.is_constant(item) else item.free, ([], []))[side].append(item)
        groups = (ratio(*bucket) for bucket in buckets.values())
        return [group for group in groups if group is not ONE] or [ONE]

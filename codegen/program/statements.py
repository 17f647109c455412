"""Turns expressions into straight-line statements, each computed as seldom as is right.

A statement assigns one array. Its right side is elementwise, or one reduction of an elementwise body.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ...dsl.evaluation.constants import Constants
from ...dsl.ir.algebra import ordered, rename
from ...dsl.ir.dependencies import needed
from ...dsl.ir.expr import Add, Call, Expr, Index, Mul, Reduce, Ref, Sub, ref, walk
from ...dsl.ir.functions import COMPARISONS
from .sums import SumRewriter, unbounded

_ROUNDING_MATTERS = {"floor", "ceil", "mod", *COMPARISONS}
# Compilers recurse on expressions, so larger ones are cut up.
_WIDEST = 24
_DEEPEST = 16


class Statement(NamedTuple):
    name: str
    indices: tuple[Index, ...]
    expr: Expr
    late: bool = False  # overwrites what other statements read, so it comes after them all


def _canonical(indices: Sequence[Index], expr: Expr) -> tuple[tuple[Index, ...], Expr]:
    """Return the indices renamed to #0, #1... and the expression in those, so that equal work looks equal."""
    loops = tuple(Index(f"#{at}", index.dim) for at, index in enumerate(indices))
    return loops, rename(expr, dict(zip(indices, map(Sub, loops), strict=True)))


class Planner:
    """Plans each routine, and gathers what they leave to be computed beforehand."""

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.model = constants.model
        # What NumPy computes before the run. The flag says whether the table is sparse.
        self.precomputed: dict[tuple[tuple[Index, ...], Expr, bool], str] = {}
        self.hoisted: dict[tuple[tuple[Index, ...], Expr], str] = {}  # what `prepare` computes
        self.sparse: set[str] = set()
        self.serial = itertools.count()
        self.live_lets: set[str] = set()
        self.unbounded: set[str] = set()  # the names whose values may be infinite
        self.rewriter = SumRewriter(
            constants, lambda expr, row, column: self.precompute(expr, (row, column), True), self.unbounded
        )
        widest = max(self.model.states, key=lambda state: self.model.size(state.name))
        self.dim_order = list(dict.fromkeys([*self.model.dims_of(widest.name), *self.model.dims]))

    def precompute(self, expr: Expr, indices: tuple[Index, ...], sparse: bool = False) -> Ref:
        """Return a reference to the expression's values, which NumPy will compute before the run."""
        stem = "sparse" if sparse else "fixed"
        name = self.precomputed.setdefault(
            (*_canonical(indices, expr), sparse), f"{stem}#{len(self.precomputed)}"
        )
        if sparse:
            self.sparse.add(name)
        return self._named(name, indices, expr)

    def hoist(self, expr: Expr, indices: tuple[Index, ...]) -> Ref:
        """Return a reference to the expression's values, which `prepare` will compute after each event."""
        name = self.hoisted.setdefault(_canonical(indices, expr), f"constant#{len(self.hoisted)}")
        return self._named(name, indices, expr)

    def _named(self, name: str, indices: tuple[Index, ...], expr: Expr) -> Ref:
        if unbounded(expr, self.unbounded):
            self.unbounded.add(name)
        return ref(name, indices)

    def routine(self, results: Sequence[Statement], *, preparing: bool = False) -> list[Statement]:
        """Return the statements that give these results, with the lets that they need."""
        model = self.model
        rewrite = self.rewriter.rewrite
        computed = self.constants.live if preparing else self.constants.varying

        def lets(names: frozenset[str] | set[str]) -> list[str]:
            declared = [name for name in names if name in model.quantities]
            defined = [name for name in declared if model.quantities[name].kind != "param"]
            self.live_lets.update(name for name in defined if name in self.constants.live)
            return [name for name in defined if name in computed and not model.quantities[name].is_state]

        results = [result._replace(expr=rewrite(result.expr)) for result in results]
        roots = {name for result in results for name in result.expr.names}
        if preparing:
            roots |= self.live_lets
        order = needed(sorted(lets(roots)), lambda name: lets(rewrite(model.quantities[name].expr).names))
        wanted = [
            Statement(name, model.indices_of(name), rewrite(model.quantities[name].expr)) for name in order
        ]
        return _Routine(self, wanted + results, preparing).statements


class _Routine:
    """Breaks the wanted results into statements, storing what is shared, reduced or too large."""

    def __init__(self, planner: Planner, wanted: list[Statement], preparing: bool) -> None:
        self.planner = planner
        self.rewriter = planner.rewriter
        self.preparing = preparing
        self.statements: list[Statement] = []
        self.stored: dict[tuple[tuple[Index, ...], Expr], str] = {}
        roots = [statement.expr for statement in wanted]
        self.uses = Counter([*roots, *(child for node in walk(*roots) for child in node.children)])
        for name, indices, expr, late in wanted:
            value = self._store(expr, indices) if late else self._place(expr, frozenset(indices))
            self.statements.append(Statement(name, *_canonical(indices, value), late))

    def _order(self, expr: Expr) -> tuple[Index, ...]:
        return ordered(expr.free, self.planner.dim_order)

    def _store(self, expr: Expr, indices: tuple[Index, ...], exact: bool = False) -> Ref:
        """Return a reference to a temporary that holds the expression, and add its statement once.

        Where `exact`, products keep the order in which they were written, as a comparison depends on
        rounding.
        """
        key = _canonical(indices, expr)
        if key not in self.stored:
            value: Expr | None = self._computed_beforehand(expr)
            if value is None and isinstance(expr, Reduce):
                value = self._reduction(expr, indices)
            elif value is None:
                value = self._parts(expr, frozenset(indices), exact, 0)
            name = self.stored[key] = f"x#{next(self.planner.serial)}"
            self.statements.append(Statement(name, *_canonical(indices, value)))
            if unbounded(value, self.planner.unbounded):
                self.planner.unbounded.add(name)
        return ref(self.stored[key], indices)

    def _computed_beforehand(self, node: Expr) -> Ref | None:
        """Return the node as an array computed before the run or between events, if it should be."""
        planner = self.planner
        if not self.rewriter.is_constant(node) or not planner.sparse.isdisjoint(node.names):
            return None
        if self.rewriter.is_static(node) and (
            not planner.constants.sparse.isdisjoint(node.names)
            or any(getattr(x, "op", "") == "radius" for x in walk(node))
        ):
            return planner.precompute(node, self._order(node))
        if node.names and node.children and not self.preparing:
            return planner.hoist(node, self._order(node))
        return None

    def _place(
        self,
        node: Expr,
        loops: frozenset[Index],
        exact: bool = False,
        depth: int = 0,
        picked: Index | None = None,
    ) -> Expr:
        """Return the node as it is evaluated inside these loops, with its slower and shared parts stored."""
        if fixed := self._computed_beforehand(node):
            return fixed
        if not node.children:
            return node
        # Of a list that is picked from, only the item picked is computed.
        shared = node.names and picked not in node.free and (node.free < loops or self.uses[node] > 1)
        if (
            isinstance(node, Reduce)
            or depth > _DEEPEST
            or (shared and getattr(node, "function", "") != "neg")
        ):
            return self._store(node, self._order(node), exact)
        return self._parts(node, loops, exact, depth, picked)

    def _parts(
        self, node: Expr, loops: frozenset[Index], exact: bool, depth: int, picked: Index | None = None
    ) -> Expr:
        """Return the node with each child placed, and with a very wide sum or product cut in two."""
        exact = exact or getattr(node, "function", "") in _ROUNDING_MATTERS

        def placed(children: Sequence[Expr]) -> tuple[Expr, ...]:
            return tuple(self._place(child, loops, exact, depth + 1, picked) for child in children)

        match node:
            case Add(terms) if len(terms) > _WIDEST:
                halves = Add(terms[: len(terms) // 2]), Add(terms[len(terms) // 2 :])
                return Add(tuple(self._store(half, self._order(half), exact) for half in halves))
            case Add():
                return Add(placed(node.terms))
            case Mul(factors, divisors) if len(node.children) > _WIDEST:
                halves = Mul(factors[::2], divisors[::2]), Mul(factors[1::2], divisors[1::2])  # type: ignore[assignment]
                return Mul(tuple(self._store(half, self._order(half), exact) for half in halves), ())
            case Mul():
                groups = [] if exact else self.rewriter.groups(node, loops)
                if len(groups) > 1:
                    return Mul(placed(groups), ())
                return Mul(placed(node.factors), placed(node.divisors))
            case Call():
                return Call(node.function, placed(node.args))
        return node

    def _reduction(self, node: Reduce, indices: tuple[Index, ...]) -> Expr:
        """Return a reduction with its body placed inside its loop."""
        loops = frozenset(indices + node.bound)
        if node.op == "radius":
            return Reduce(
                node.op, node.bound, self._store(node.body, (*self._order(node), *node.bound)), None
            )
        if node.key is not None:
            return Reduce(
                node.op, node.bound, *(self._place(x, loops, picked=node.bound[0]) for x in node.children)
            )
        if not isinstance(node.body, Mul) or node.body.divisors or len(node.body.factors) > _WIDEST:
            return Reduce(node.op, node.bound, self._place(node.body, loops), None)
        factors = []
        for factor in node.body.factors:
            matrix = indices and factor.free >= {indices[-1], *node.bound} and self._is_worth_copying(factor)
            # With the result's last index last, the innermost loop reads a constant matrix in order.
            order = (*(index for index in self._order(factor) if index not in indices[-1:]), *indices[-1:])
            factors.append(self.planner.hoist(factor, order) if matrix else self._place(factor, loops))
        return Reduce(node.op, node.bound, Mul(tuple(factors), ()), None)

    def _is_worth_copying(self, factor: Expr) -> bool:
        """Return whether a factor is a dense constant, which can be stored in the order of its use."""
        return (
            bool(factor.names)
            and self.rewriter.is_constant(factor)
            and not self.preparing
            and self.planner.sparse.isdisjoint(factor.names)
        )

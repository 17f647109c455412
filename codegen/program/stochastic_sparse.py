"""Writes a flow over a sparse table as products of small arrays, so that only its entries get a rate."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

from ...dsl.evaluation.constants import Constants
from ...dsl.ir.algebra import call, div, mul, num, ordered
from ...dsl.ir.dependencies import definitions
from ...dsl.ir.expr import ONE, ZERO, Add, Call, Expr, Index, Mul, Ref
from ...dsl.ir.inlining import inliner
from ...dsl.ir.model import Flow
from ...dsl.ir.sparsity import support

_MOST_TERMS = 32


class Term(NamedTuple):
    """A product of a `weight`, known before the run, and two sides that each depend on one index."""

    weight: Expr
    left: Expr
    right: Expr


class Factored(NamedTuple):
    """A rate that is the sum of the terms' products, and 0 outside the tables' entries."""

    tables: tuple[Ref, ...]
    terms: list[Term]


class _EntangledError(Exception):
    """Raised for a value that changes during the run, depends on both indices, and is no sum of products."""


class Factoring:
    """Rewrites the rates of flows over sparse tables as sums of terms."""

    def __init__(self, constants: Constants) -> None:
        model = constants.model
        self.sparse = constants.sparse
        self.changing = constants.varying | constants.live
        over_tables: set[str] = set()  # the lets that are 0 outside a sparse table's entries
        self._inline = inliner(model.quantities, lambda quantity: quantity.name in over_tables)
        for name in definitions(model, model.quantities):
            let = model.quantities[name]
            if name in self.changing and let.kind != "param" and self._support(self._inline(let.expr)):
                over_tables.add(name)

    def _support(self, expr: Expr) -> tuple[Ref, ...]:
        return support(expr, self.sparse.__contains__)

    def of(self, flow: Flow) -> Factored | None:
        """Return a flow's rate as terms, or None if it needs a rate for every combination of its indices."""
        rate = self._inline(flow.rate)
        tables = self._support(rate)
        if not tables:
            return None
        row, column = ordered(tables[0].free)
        try:
            return Factored(
                tables, [self._term(factors, row, column) for factors in self._products(rate, tables[0].free)]
            )
        except _EntangledError:
            return None

    def _term(self, factors: list[Expr], row: Index, column: Index) -> Term:
        return Term(
            mul(*(x for x in factors if {row, column} <= x.free)),
            mul(*(x for x in factors if column not in x.free)),
            mul(*(x for x in factors if column in x.free and row not in x.free)),
        )

    def _products(self, node: Expr, pair: frozenset[Index]) -> list[list[Expr]]:
        """Return the node multiplied out, as a list of the factors of each product."""

        def of_all(*factors: Expr) -> list[list[Expr]]:
            expanded: list[list[Expr]] = [[]]
            for factor in factors:
                expanded = [old + new for old, new in product(expanded, self._products(factor, pair))]
                if len(expanded) > _MOST_TERMS:
                    raise _EntangledError
            return expanded

        def plain(part: Expr) -> bool:
            return not pair <= part.free or self.changing.isdisjoint(part.names)

        match node:
            case _ if plain(node):
                return [] if node is ZERO else [[node]]
            case Add(terms):
                return [factors for term in terms for factors in of_all(term)]
            case Mul(factors, divisors) if all(map(plain, divisors)):
                return of_all(*factors, *(div(ONE, divisor) for divisor in divisors))
            case Call("neg", (inner,)):
                return of_all(num(-1), inner)
            case Call("if", (test, yes, no)):
                otherwise = [] if no is ZERO else of_all(call("not", test), no)
                return of_all(call("!=", test, ZERO), yes) + otherwise
            case Call("!=", (Call("and", tests), other)) if other is ZERO:
                return of_all(*(call("!=", test, ZERO) for test in tests))
        raise _EntangledError

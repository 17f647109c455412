"""F, V and R0 of a stratified model as formulas with indices: one entry for each pair of compartments."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...dsl.ir.algebra import (
    add,
    bottom_up,
    call,
    div,
    element,
    every,
    mul,
    num,
    parts,
    position,
    ratio,
    rename,
    total,
    where,
)
from ...dsl.ir.calculus import Partial, partials
from ...dsl.ir.expr import ZERO, Add, Call, Expr, Index, Reduce, Sub, walk
from ...dsl.ir.model import Flow
from ...dsl.ir.strata import net_flows
from ..numeric.rate_structure import WhenEmpty
from ..numeric.threshold import Threshold
from .budget import TooLarge, attempted
from .formulas import Formulas, Shown
from .symbols import RADIUS, Symbolic, in_numbers, number
from .tidy import Placeholders, nested, tidy_sum

LARGEST = sp.Function("largest")  # largest(index, expression)


class _Term(NamedTuple):
    derivative: Expr
    ties: dict[Index, Sub]  # the column's indices that it ties to the row's


_Entries = dict[tuple[str, str], list[_Term]]  # by row and column


def _column(index: Index) -> Index:
    return Index(index.name + "'", index.dim)


def _unguarded(expr: Expr) -> Expr:
    """Without the guards that differentiation sets against 0 meeting infinity."""
    return bottom_up(lambda node: node.children[0] if getattr(node, "function", "") == "finite" else node)(
        expr
    )


def _common_factor(expr: Expr) -> Expr:
    """What all the terms of a sum share, also within sums over strata."""
    if isinstance(expr, Reduce) and expr.op == "sum":
        sides = parts(_common_factor(expr.body))
        return ratio(*([item for item in side if item.free.isdisjoint(expr.bound)] for side in sides))
    if isinstance(expr, Call) and expr.function == "neg":
        return _common_factor(expr.args[0])
    if isinstance(expr, Add):
        each = [parts(_common_factor(term)) for term in expr.terms]
        return ratio(
            *(
                [item for item in first if all(item in side for side in rest)]
                for first, *rest in zip(*each, strict=True)
            )
        )
    return expr


class _Blocks:
    def __init__(self, threshold: Threshold, written_out: Collection[str]) -> None:
        self.threshold = threshold
        self.model = threshold.written
        self.names = threshold.infection.infected
        self.empty = WhenEmpty(self.model, threshold.infection.absent)
        self.values = threshold.generation.there.evaluator
        self.convert = Symbolic(
            self.model,
            indexed=True,
            inline=lambda q: q.kind == "flow" or q.name in written_out,
            time=number(self.model.clock.start),
            deciding=self.values,
        )
        self.apart: set[Index] = set()  # strata of these never meet

    def _derivatives(self, expr: Expr, taken: frozenset[Index]) -> Iterator[Partial]:
        """The chain rule, down to the infected compartments. Other names stay names."""
        for use, bound, partial in partials(expr, self.empty.moving, taken):
            derivative = self.empty.value(partial)
            if derivative is ZERO:
                continue
            let = self.model.quantities[use.name]
            if use.name in self.names:
                yield Partial(use, bound, derivative)
            elif not let.is_state:
                definition = element(let.indices, let.expr, use.subs)
                for place, inner_bound, inner in self._derivatives(definition, taken | set(bound)):
                    yield Partial(place, bound + inner_bound, mul(derivative, inner))

    def entries(self, flows: Sequence[Flow], sign: int) -> _Entries:
        nets = net_flows(self.model, flows)
        entries: _Entries = {}
        columns = frozenset(_column(index) for name in self.names for index in self.model.indices_of(name))
        for row in self.names:
            taken = columns | set(self.model.indices_of(row))
            for use, bound, derivative in self._derivatives(nets.get(row, ZERO), taken):
                renaming = {}
                ties = {}
                for sub, index in zip(use.subs, map(_column, self.model.indices_of(use.name)), strict=True):
                    if sub.base in bound and sub.base not in renaming and not sub.offset:
                        renaming[sub.base] = Sub(index)
                    else:
                        ties[index] = sub
                summed = [index for index in bound if index not in renaming]
                term = _Term(total(summed, rename(mul(num(sign), derivative), renaming)), ties)
                entries.setdefault((row, use.name), []).append(term)
        return entries

    @np.errstate(all="ignore")
    def _summed(self, derivatives: list[Expr]) -> Expr:
        """Ways out whose shares add up to 1 over some strata, as by who gets a bed, are their common rate."""
        whole = add(*derivatives)
        if (
            not any(isinstance(node, Reduce) for node in walk(whole))
            or not whole.names <= self.values.values.keys()
        ):
            return whole
        common = _common_factor(_unguarded(whole))
        return common if np.allclose(self.values.over(div(whole, common)), 1, rtol=1e-12, atol=0) else whole

    def matrix(self, entries: _Entries, within: set[Index], at_column: bool = False) -> Any:
        """Ties on the indices `within` go without saying."""

        def entry(row: str, column: str) -> Any:
            alike: dict[Expr, list[Expr]] = {}
            for derivative, ties in entries.get((row, column), ()):
                tests = [
                    call("==", index, position(sub)) for index, sub in ties.items() if index not in within
                ]
                alike.setdefault(every(*tests), []).append(derivative)
            terms = [where(test, self._summed(derivatives)) for test, derivatives in alike.items()]
            mixing = [index for index in self.model.indices_of(row) if _column(index) not in self.apart]
            moved = {index: Sub(_column(index)) for index in mixing if at_column}
            return tidy_sum(self.convert.as_written(rename(add(*terms), moved)))

        return sp.Matrix([[entry(row, column) for column in self.names] for row in self.names])

    def _staying(self, entries: _Entries) -> set[Index]:
        """The column's indices that every term ties to the row's own."""
        terms = [term for some in entries.values() for term in some]
        indices = self.model.indices_of(self.names[0])
        return {_column(i) for i in indices if all(term.ties.get(_column(i)) == Sub(i) for term in terms)}

    def derive(self, transitions: Sequence[Flow], result: Formulas) -> None:
        model = self.model
        as_written = dict(zip(self.threshold.model.flows, model.flows, strict=True))
        new = self.entries([as_written[flow] for flow in self.threshold.infection.infections], 1)
        moves = self.entries(transitions, -1)
        self.apart = self._staying(new) & self._staying(moves)
        result.states = [self.convert(model.quantities[name].ref) for name in self.names]
        result.F = self.matrix(new, self._staying(new))
        result.V = self.matrix(moves, self._staying(moves))

        indices = model.indices_of(self.names[0])
        rows = {row for row, _ in new}
        if any(model.indices_of(name) != indices for name in self.names):
            raise TooLarge("the infected compartments have different dimensions")
        if len(self._staying(moves)) < len(indices):
            raise TooLarge("the infected move between strata, so V has no inverse that can be written down")
        if len(rows) != 1:
            raise TooLarge("new infections enter several compartments")
        holders = Placeholders()
        row = self.names.index(rows.pop())
        births = self.matrix(new, self.apart).row(row).applyfunc(holders.hide)
        leaving = self.matrix(moves, self._staying(moves), at_column=True).applyfunc(holders.hide)
        spent = leaving.LUsolve(sp.eye(len(self.names)).col(row))
        terms = [sp.factor(birth * time) for birth, time in zip(births, spent, strict=True)]
        routes = zip(self.names, terms, strict=True)
        result.routes = {name: term.xreplace(holders.originals) for name, term in routes if term != 0}
        expression = nested(terms).xreplace(holders.originals)
        mixing = [index for index in indices if _column(index) not in self.apart]
        if mixing:
            expression = RADIUS(*map(self.convert, [*mixing, *map(_column, mixing)]), expression)
        for index in indices:
            if index not in mixing:
                expression = LARGEST(self.convert(index), expression)
        result.expression = expression


def block_form(threshold: Threshold, transitions: Sequence[Flow], written_out: Collection[str]) -> Formulas:
    """A primed index is the stratum of the case that infects; all else is as when disease-free."""
    result = Formulas()
    try:
        attempted(lambda: _Blocks(threshold, written_out).derive(transitions, result))
    except TooLarge as why:
        result.reason = str(why)
    result.named = Shown(result.F, result.V, result.expression)
    result.F, result.V, result.expression = (
        None if part is None else in_numbers(part) for part in result.named[:3]
    )
    result.routes = {name: in_numbers(route) for name, route in result.routes.items()}
    return result

"""Derives F, V and R0 of a stratified model as indexed formulas, an entry for each pair of compartments."""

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
from .formulas import Formulas, NamedFormulas
from .symbols import RADIUS, Stratum, Symbolic, in_numbers, number
from .tidy import Placeholders, nested, simplest_sum
from .typed_model import TypedModel

LARGEST = sp.Function("largest")  # largest(index, expression)


class _Term(NamedTuple):
    """One term of an entry of F or V."""

    derivative: Expr
    ties: dict[Index, Sub]  # for each index of the column that is fixed by the row's, its value


_Entries = dict[tuple[str, str], list[_Term]]  # by row and column


def _primed(index: Index) -> Index:
    """Return the index that stands for the column's stratum, which is that of the case who infects."""
    return Index(index.name + "'", index.dim)


def _unguarded(expr: Expr) -> Expr:
    """Return a derivative without the guards that keep 0 times infinity from being NaN."""
    return bottom_up(lambda node: node.children[0] if getattr(node, "function", "") == "finite" else node)(
        expr
    )


def _common_factor(expr: Expr) -> Expr:
    """Return the factor that all terms of a sum share, looking inside sums over strata too."""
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


def _within_radius(radius: Any, labels: dict[Any, Any]) -> Any:
    *bound, entry = radius.args
    return RADIUS(
        *bound, _at_labels(entry, {index: to for index, to in labels.items() if index not in bound})
    )


def _at_labels(formula: Any, labels: dict[Any, Any]) -> Any:
    """Return a formula with labels in place of some free indices. Those of a sum or a radius are its own."""
    if not labels:
        return formula
    radii = {radius: sp.Dummy() for radius in formula.atoms(RADIUS)}
    return (
        formula.xreplace(radii)
        .subs(labels)
        .xreplace({held: _within_radius(radius, labels) for radius, held in radii.items()})
    )


class _StratifiedDerivation:
    def __init__(self, threshold: Threshold, written_out: Collection[str], typed: TypedModel) -> None:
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
            spelled=typed.spelled,
        )
        self.apart: set[Index] = set()  # strata of these never meet

    def _derivatives(self, expr: Expr, taken: frozenset[Index]) -> Iterator[Partial]:
        """Yield the partial derivatives in the infected compartments, by the chain rule through lets."""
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
        """Return the terms of the Jacobian of these flows, times `sign`, by row and column."""
        nets = net_flows(self.model, flows)
        entries: _Entries = {}
        columns = frozenset(_primed(index) for name in self.names for index in self.model.indices_of(name))
        for row in self.names:
            taken = columns | set(self.model.indices_of(row))
            for use, bound, derivative in self._derivatives(nets.get(row, ZERO), taken):
                renaming = {}
                ties = {}
                for sub, index in zip(use.subs, map(_primed, self.model.indices_of(use.name)), strict=True):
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
        """Return a sum of rates. If they are shares of one rate that add up to 1, return that rate."""
        whole = add(*derivatives)
        if (
            not any(isinstance(node, Reduce) for node in walk(whole))
            or not whole.names <= self.values.values.keys()
        ):
            return whole
        common = _common_factor(_unguarded(whole))
        return common if np.allclose(self.values.over(div(whole, common)), 1, rtol=1e-12, atol=0) else whole

    def matrix(self, entries: _Entries, within: set[Index], at_column: bool = False) -> Any:
        """Return the entries as a sympy matrix.

        A term that links only some strata is multiplied by its condition, unless that is on one of the
        indices `within`. With `at_column`, the entries are given for the column's stratum.
        """

        def entry(row: str, column: str) -> Any:
            alike: dict[Expr, list[Expr]] = {}
            for derivative, ties in entries.get((row, column), ()):
                tests = [
                    call("==", index, position(sub)) for index, sub in ties.items() if index not in within
                ]
                alike.setdefault(every(*tests), []).append(derivative)
            terms = [where(test, self._summed(derivatives)) for test, derivatives in alike.items()]
            mixing = [index for index in self.model.indices_of(row) if _primed(index) not in self.apart]
            moved = {index: Sub(_primed(index)) for index in mixing if at_column}
            return simplest_sum(self.convert(rename(add(*terms), moved)))

        return sp.Matrix([[entry(row, column) for column in self.names] for row in self.names])

    def _diagonal_indices(self, entries: _Entries) -> set[Index]:
        """Return the column's indices along which no term links different strata."""
        terms = [term for some in entries.values() for term in some]
        indices = self.model.indices_of(self.names[0])
        return {_primed(i) for i in indices if all(term.ties.get(_primed(i)) == Sub(i) for term in terms)}

    def _strain(self) -> dict[Any, Any]:
        """Return the label that stands for each index along which this infection has only one stratum."""
        model = self.threshold.model
        present: dict[str, set[int]] = {}
        for name in self.names:
            part = model.offsets[name]
            own = [
                place - part.start
                for place in self.threshold.generation.kept
                if part.start <= place < part.stop
            ]
            for dim, places in zip(
                model.dims_of(name), np.unravel_index(own, model.shape(name) or 1), strict=False
            ):
                present.setdefault(dim, set()).update(places.tolist())
        labels: dict[Any, Any] = {}
        for dim, strata in present.items():
            if len(strata) == 1 < len(model.dims[dim]):
                indices = [
                    index for name in self.names for index in self.model.indices_of(name) if index.dim == dim
                ]
                label = Stratum(model.dims[dim][min(strata)])
                labels |= {self.convert(each): label for index in indices for each in (index, _primed(index))}
            elif len(strata) < len(model.dims[dim]):
                raise TooLarge(f"this infection has only some of the strata of {dim}")
        return labels

    def derive(self, transitions: Sequence[Flow], result: Formulas) -> None:
        """Fill in `result` with F and V, and then R0. Raise TooLarge if R0 has no such formula."""
        model = self.model
        as_written = dict(zip(self.threshold.model.flows, model.flows, strict=True))
        new = self.entries([as_written[flow] for flow in self.threshold.infection.infections], 1)
        moves = self.entries(transitions, -1)
        self.apart = self._diagonal_indices(new) & self._diagonal_indices(moves)
        strain = self._strain() if self.threshold.strain else {}
        result.states = [_at_labels(self.convert(model.quantities[name].ref), strain) for name in self.names]
        result.F = _at_labels(self.matrix(new, self._diagonal_indices(new)), strain)
        result.V = _at_labels(self.matrix(moves, self._diagonal_indices(moves)), strain)

        indices = model.indices_of(self.names[0])
        rows = {row for row, _ in new}
        if any(model.indices_of(name) != indices for name in self.names):
            raise TooLarge("the infected compartments have different dimensions")
        if len(self._diagonal_indices(moves)) < len(indices):
            raise TooLarge("the infected move between strata, so V has no inverse that can be written down")
        if len(rows) != 1:
            raise TooLarge("new infections enter several compartments")
        placeholders = Placeholders()
        row = self.names.index(rows.pop())
        births = self.matrix(new, self.apart).row(row).applyfunc(placeholders.hide)
        leaving = self.matrix(moves, self._diagonal_indices(moves), at_column=True).applyfunc(
            placeholders.hide
        )
        spent = leaving.LUsolve(sp.eye(len(self.names)).col(row))
        terms = [sp.factor(birth * time) for birth, time in zip(births, spent, strict=True)]
        routes = zip(self.names, terms, strict=True)
        result.routes = {
            name: _at_labels(term.xreplace(placeholders.originals), strain)
            for name, term in routes
            if term != 0
        }
        expression = _at_labels(nested(terms).xreplace(placeholders.originals), strain)
        indices = tuple(index for index in indices if self.convert(index) not in strain)
        mixing = [index for index in indices if _primed(index) not in self.apart]
        if mixing:
            expression = RADIUS(*map(self.convert, [*mixing, *map(_primed, mixing)]), expression)
        for index in indices:
            if index not in mixing:
                expression = LARGEST(self.convert(index), expression)
        result.expression = expression


def stratified_formulas(
    threshold: Threshold, transitions: Sequence[Flow], written_out: Collection[str]
) -> Formulas:
    """Return F, V and R0 with indices. The lets named in `written_out` are replaced by their formulas.

    A primed index is the stratum of the case who infects. A compartment stands for its disease-free size.
    """
    result = Formulas()
    typed = TypedModel(threshold.setting.model)
    try:
        attempted(lambda: _StratifiedDerivation(threshold, written_out, typed).derive(transitions, result))
    except TooLarge as why:
        result.reason = str(why)
    result.named = NamedFormulas(result.F, result.V, result.expression)
    result.F, result.V, result.expression = (
        None if part is None else in_numbers(part) for part in result.named[:3]
    )
    result.routes = {name: in_numbers(route) for name, route in result.routes.items()}
    return result

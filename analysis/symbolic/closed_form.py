"""Derives F, V and R0 of a small model as formulas, and checks them against the numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import sympy as sp

from ...dsl.ir.model import Flow
from ..numeric.threshold import Threshold
from .budget import TooLarge, attempted
from .disease_free import DiseaseFreeAlgebra
from .formulas import Formulas, NamedFormulas, with_named_exits
from .radius import blocks, spectral_radius
from .stays import SummedStays
from .tidy import simplest_sum

MOST_INFECTED = 24
MOST_STATES = 200


class _Derivation:
    """Fills in `result` step by step, so that F and V are kept even if R0 proves too hard."""

    def __init__(
        self, threshold: Threshold, transitions: Sequence[Flow], stays: SummedStays, result: Formulas
    ) -> None:
        self.threshold = threshold
        self.transitions = transitions
        self.result = result
        self.near = near = DiseaseFreeAlgebra(threshold)
        self.taken = {*near.model.quantities, *near.model.tables}
        self.definitions = near.plain.formulas_of(stays.added)

    def _without_seeds(self, expr: Any) -> Any:
        """Return a formula with the first cases left out of the disease-free sizes."""
        return expr.xreplace(dict.fromkeys(self.near.seeds, sp.S.Zero))

    def _written_out(self, expr: Any) -> Any:
        """Return a formula in the model's own names, without those that stand for summed stays."""
        expr = self._without_seeds(expr)
        return expr.xreplace(self.definitions) if expr.has(*self.definitions) else expr

    def _named_formulas(self, expression: Any, parts: Sequence[tuple[Any, Any]]) -> NamedFormulas:
        """Return F, V and `expression` for a reader, with the definition of each name that they use."""
        new = self._without_seeds(self._new)
        transitions = self._without_seeds(self._moves)
        parts = [(symbol, self._without_seeds(value)) for symbol, value in parts]
        used = new.free_symbols | transitions.free_symbols
        used = used.union(*(self._without_seeds(size).free_symbols for size in self._sizes.values()))
        parts += [(symbol, value) for symbol, value in self.definitions.items() if symbol in used]
        return NamedFormulas(
            new, transitions, None if expression is None else self._without_seeds(expression), tuple(parts)
        )

    def matrices(self) -> None:
        """Derive the disease-free state, F and V."""
        near = self.near
        result = self.result
        self._sizes = near.disease_free()
        others = {symbol: zero for symbol, zero in near.empty.items() if symbol not in near.infected}
        infections = [near.as_written[flow] for flow in self.threshold.infection.infections]
        new, moves = (
            near.net_rates(flows, near.infected, others)
            .jacobian(near.infected)
            .xreplace(dict.fromkeys(near.infected, sp.S.Zero))
            .applyfunc(lambda entry: near.at_disease_free(entry, self._sizes))
            for flows in (infections, self.transitions)
        )
        self._new = new
        self._moves = (-moves).applyfunc(simplest_sum)
        result.states = near.infected
        result.disease_free = {symbol: self._written_out(size) for symbol, size in self._sizes.items()}
        result.F = self._written_out(self._new)
        result.V = self._written_out(self._moves)
        result.named = self._named_formulas(None, ())

    def radius(self) -> None:
        """Derive R0 from F and V, and raise TooLarge unless it has the value that was computed."""
        near = self.near
        result = self.result
        radius = spectral_radius(self._new, self._moves, near.infected, near.value, self.taken)
        if not math.isclose(near.value(radius.expression), self.threshold.value, rel_tol=1e-6, abs_tol=1e-12):
            raise TooLarge("the formula that was derived does not hold at these values")
        if near.seeds and radius.expression.has(*near.seeds):  # without them, more may cancel
            new = self._without_seeds(self._new)
            moves = self._without_seeds(self._moves)
            radius = spectral_radius(new, moves, near.infected, near.value, self.taken)
            result.seedless = not math.isclose(
                near.value(radius.expression), self.threshold.value, rel_tol=1e-6
            )
        routes = zip(near.infected, radius.routes, strict=False)
        result.routes = {symbol.name: self._written_out(term) for symbol, term in routes if term != 0}
        result.expression = self._written_out(radius.expression)
        result.named = with_named_exits(self._named_formulas(radius.named, radius.parts), self.taken)


def closed_form(threshold: Threshold, transitions: Sequence[Flow], stays: SummedStays) -> Formulas:
    """Return what can be derived with every stratum unrolled. `transitions` are the flows that make up V."""
    states = len(threshold.generation.kept)
    if states > MOST_INFECTED or threshold.model.state_size > MOST_STATES:
        return Formulas(reason=f"the model has {states:,} infected states")
    result = Formulas()
    try:
        if states > len(threshold.infection.infected):
            blocks(threshold.generation.operator.matrix)  # shows early when unrolling strata is in vain
        derivation = attempted(lambda: _Derivation(threshold, transitions, stays, result))
        attempted(derivation.matrices)
        attempted(derivation.radius)
    except TooLarge as why:
        result.reason = str(why)
    return result

"""Derives the disease-free state of a small model as formulas, and checks each against its number."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.model import Flow
from ..numeric.disease_free import uninfected_sizes
from ..numeric.next_generation import with_trace
from ..numeric.threshold import Threshold
from .budget import STEPS, TooLarge, attempted
from .symbols import Symbolic, number
from .tidy import Placeholders, simplest_sum

_MOST_UNKNOWNS = 8
_LARGEST_SEED = 0.01  # first cases up to this share of the susceptible are left out of a formula


class DiseaseFreeAlgebra:
    """A small model near its disease-free state, with a symbol for each element of each state."""

    def __init__(self, threshold: Threshold) -> None:
        self.threshold = threshold
        self.model = model = threshold.written
        self.y = threshold.state.y
        self.as_written = dict(zip(threshold.model.flows, model.flows, strict=True))
        # With a trace of infection, so that min(I, beds) takes the side that an outbreak starts on.
        seeded = with_trace(threshold.model, threshold.infection, self.y)
        self._deciding = Linearisation(threshold.model, threshold.values, model.clock.start, seeded).evaluator
        self.plain = Symbolic(model, time=number(model.clock.start), deciding=self._deciding)
        self.symbols = self.plain.state_symbols()
        self.numbers = dict(zip(self.symbols, self.y.tolist(), strict=True))
        self.infected = [self.symbols[position] for position in threshold.generation.kept]
        self.empty = dict.fromkeys(filter(self._is_empty, self.symbols), sp.S.Zero)
        self.seeds: dict[Any, float] = {}  # stand for the first cases, until the formulas are checked

    def _is_empty(self, symbol: Any) -> bool:
        """Return whether a state is empty whatever the params, and not just because a rate is now 0."""
        name = self.plain.elements[symbol][0]
        filled = any(flow.target and flow.target.name == name for flow in self.threshold.state.flows)
        return abs(self.numbers[symbol]) <= 1e-12 * self.y.sum() and not (
            filled and not self.model.dims_of(name)
        )

    def value(self, expr: Any) -> float:
        """Return the number that a formula stands for at the disease-free state."""
        return self.plain.value(expr, self.threshold.values, self.numbers | self.seeds)

    def net_rates(self, flows: Iterable[Flow], wanted: list[Any], states: dict[Any, Any]) -> Any:
        """Return the net rates of the `wanted` states under these flows, with some `states` replaced."""
        convert = Symbolic(self.model, time=self.plain.time, states=states, deciding=self._deciding)
        convert.elements = self.plain.elements
        return convert.net_rates(flows, wanted)

    def _start(self, wanted: list[Any]) -> list[Any]:
        """Return the starting sizes with every infection undone. A few first cases become one of `seeds`."""
        threshold = self.threshold
        chosen = {override.name for override in threshold.setting.overrides}
        infection = threshold.infection
        whole = self.plain.starts(threshold.values, chosen, uninfected_sizes(self.model, infection))
        homes = {name: home for name, home in infection.homes.items() if name not in infection.infected}
        seedless = self.plain.starts(
            threshold.values, chosen, uninfected_sizes(self.model, infection._replace(homes=homes))
        )
        sizes = []
        for symbol in wanted:
            size = simplest_sum(whole[symbol])
            without = simplest_sum(seedless[symbol])
            seed = self.value(size) - self.value(without)
            if (
                sp.count_ops(without) < sp.count_ops(size)
                and size.free_symbols
                and seed <= _LARGEST_SEED * self.value(size)
            ):
                self.seeds[sp.Dummy("seed")] = seed
                size = without + list(self.seeds)[-1]
            sizes.append(size)
        return sizes

    def _equilibria(self, present: list[Any], start: list[Any]) -> list[list[Any]]:
        """Return each solution for the sizes at which the uninfected flows balance."""
        state = self.threshold.state
        if not state.flows or len(present) > _MOST_UNKNOWNS:
            return []
        rates = self.net_rates(map(self.as_written.__getitem__, state.flows), present, self.empty).applyfunc(
            sp.cancel
        )
        moving = [position for position, symbol in enumerate(present) if rates.has(symbol)]
        if not moving:
            return []
        unknowns = [present[position] for position in moving]
        rates = rates.extract(moving, [0])
        if state.origin == "shares":
            growth = sp.cancel(sum(rates) / sum(unknowns))
            if growth.has(*unknowns):
                return []
            rates -= growth * sp.Matrix(unknowns)
        laws = [
            law for law in rates.jacobian(unknowns).T.nullspace(simplify=sp.cancel) if not law.has(*unknowns)
        ]
        totals = [law.dot([present[position] - start[position] for position in moving]) for law in laws]
        solutions = sp.solve([*rates, *totals], unknowns, dict=True, simplify=False, check=False)
        placeholders = Placeholders()
        return [
            [
                placeholders.shortest([solution.get(s, own)], self.value)
                for s, own in zip(present, start, strict=True)
            ]
            for solution in solutions
        ]

    def disease_free(self) -> dict[Any, Any]:
        """Return a formula for each state that is not empty, or {} if none match the numbers."""
        present = [symbol for symbol in self.symbols if symbol not in self.empty]
        start = self._start(present)
        candidates = []
        with contextlib.suppress(TooLarge):
            candidates = attempted(lambda: self._equilibria(present, start), STEPS // 2)
        numbers = [self.numbers[symbol] for symbol in present]
        for candidate in [*candidates, start]:
            if np.allclose(list(map(self.value, candidate)), numbers, rtol=1e-6, atol=1e-9 * self.y.sum()):
                return dict(zip(present, candidate, strict=True))
        return {}

    def at_disease_free(self, entry: Any, sizes: dict[Any, Any]) -> Any:
        """Return an entry of F or V with the disease-free sizes put in, in the shorter of two forms."""
        if entry.free_symbols.isdisjoint(self.symbols):
            return entry
        # What the modeler wrote of params alone, such as 1 - rho, keeps its form.
        placeholders = Placeholders()
        sums = (part for part in sp.preorder_traversal(entry) if part.is_Add)
        hidden = entry.xreplace(
            {part: placeholders.hide(part) for part in sums if not part.has(*self.symbols)}
        )
        forms = [placeholders.factored(hidden.xreplace(sizes), self.value), entry.xreplace(sizes)]
        return min(forms, key=sp.count_ops)

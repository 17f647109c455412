"""A model's flows to first order around a state, as sparse matrices, at any size and with no compiler."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..ir.arrays import Floats, Ints
from ..ir.calculus import partials
from ..ir.dependencies import definitions, varying
from ..ir.expr import Expr, Index, Ref
from ..ir.model import Flow, Model
from .evaluate import Evaluator


class _End(NamedTuple):
    """Where a value goes: to `place`, whose rows begin at `start`, with this sign."""

    place: Ref
    start: int
    sign: float


class _Statement(NamedTuple):
    indices: tuple[Index, ...]
    expr: Expr
    ends: list[_End]


class Linearisation:
    """The net rates and the Jacobians of a model's flows at one time and state.

    Rows and columns are positions in the state vector. `constants` must hold a single run.
    """

    def __init__(
        self, model: Model, constants: Evaluator, t: float, y: Floats, flows: Sequence[Flow] | None = None
    ) -> None:
        self.model = model
        self.flows = model.flows if flows is None else flows
        self.evaluator = evaluator = Evaluator(model.dims, {**constants.values, "t": np.array([t])})
        for name, part in model.offsets.items():
            evaluator.values[name] = y[part].reshape(*model.shape(name), 1)
        changing = varying(model)
        self.lets = definitions(
            model,
            {name for flow in self.flows for name in flow.rate.names},
            lambda name: name not in changing,
        )
        with np.errstate(all="ignore"):
            for name in self.lets:
                evaluator.define(name, model.quantities[name].indices, model.quantities[name].expr)

    def _ends(self, flow: Flow) -> list[_End]:
        ends = (flow.target, 1.0), (flow.source, -1.0)
        return [_End(place, self.model.offsets[place.name].start, sign) for place, sign in ends if place]

    @np.errstate(all="ignore")
    def rates(self, flows: Iterable[Flow] | None = None) -> Floats:
        """Return the net rate of each state."""
        size = self.model.state_size
        net = np.zeros(size)
        for flow in self.flows if flows is None else flows:
            grid = self.evaluator.grid(flow.indices, flow.rate)
            amounts = self.evaluator.on(flow.rate, grid).ravel()
            for place, start, sign in self._ends(flow):
                net += sign * np.bincount(
                    start + grid.flat(place, self.model.shape(place.name)), amounts, size
                )
        return net

    @np.errstate(all="ignore")
    def jacobians(
        self, groups: Iterable[Iterable[Flow]], states: Collection[str] | None = None
    ) -> list[csr_array]:
        """Return, for each group of flows, the Jacobian of its net rates in these states, or in all."""
        model = self.model
        size = model.state_size
        jacobians: dict[str, csr_array] = {}
        for name, part in model.offsets.items():
            if states is None or name in states:
                count = part.stop - part.start
                jacobians[name] = csr_array(
                    (np.ones(count), np.arange(part.start, part.stop), np.arange(count + 1)), (count, size)
                )
        for name in self.lets:
            let = model.quantities[name]
            if not let.expr.names.isdisjoint(jacobians):
                jacobians[name] = self._chain(
                    [_Statement(let.indices, let.expr, [_End(let.ref, 0, 1.0)])], model.size(name), jacobians
                )
        return [
            self._chain(
                [_Statement(flow.indices, flow.rate, self._ends(flow)) for flow in group], size, jacobians
            )
            for group in groups
        ]

    def _chain(
        self,
        statements: list[_Statement],
        height: int,
        jacobians: dict[str, csr_array],
    ) -> csr_array:
        """Apply the chain rule: each statement's derivatives in the names that it reads, times their own."""
        entries: dict[str, list[tuple[Floats, Ints, Ints]]] = {}
        for indices, expr, ends in statements:
            for use, bound, derivative in partials(expr, jacobians, frozenset(indices)):
                grid = self.evaluator.grid(indices + bound, derivative)
                values = self.evaluator.on(derivative, grid).ravel()
                kept = np.flatnonzero(values)
                if len(kept):
                    columns = grid.flat(use, self.model.shape(use.name))[kept]
                    for place, start, sign in ends:
                        rows = start + grid.flat(place, self.model.shape(place.name))[kept]
                        entries.setdefault(use.name, []).append((sign * values[kept], rows, columns))
        total = csr_array((height, self.model.state_size))
        for name, triplets in entries.items():
            values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
            total = (
                total
                + csr_array((values, (rows, columns)), (height, jacobians[name].shape[0])) @ jacobians[name]
            )
        return total

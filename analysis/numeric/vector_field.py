"""A small model's vector field and its Jacobian as dense arrays, at many states or times at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats, Sparse, Value
from ...dsl.ir.calculus import tangent_lets
from ...dsl.ir.dependencies import definitions, varying
from ...dsl.ir.expr import ZERO, Expr
from ...dsl.ir.model import Flow, Model
from .states import OUTSIDE, Moves, ends, positions

DENSE_STATES = 80  # up to which dense derivatives are quicker than sparse ones
_TANGENT = "#tangent"


def _runs(value: Value) -> int:
    """Return the number of runs that a value has."""
    return int((value.values if isinstance(value, Sparse) else value).shape[-1])


class VectorField:
    """Some flows' effect on the states `names`. Derivatives are by forward-mode differentiation.

    `values` only shows which elements of the flows can be other than 0. `moves` and the rows of
    `Point.amounts` list those elements, and `incidence` turns them into the net rates of the states.
    """

    def __init__(self, model: Model, values: Evaluator, flows: Sequence[Flow], names: Sequence[str]) -> None:
        self.model = model
        self.flows = flows
        self.names = names
        self.positions = positions(model, names)
        changing = varying(model)
        read = {name for flow in flows for name in flow.rate.names}
        self.lets = definitions(model, read, lambda name: name not in changing)
        kept = {name: model.quantities[name] for name in (*self.lets, *model.offsets)}
        seeds = {name: name + _TANGENT for name in names}
        self.tangent_lets, tangent = tangent_lets(replace(model, quantities=kept), seeds, _TANGENT)
        self.tangents = [tangent(flow.rate) for flow in flows]
        self.grids = [values.grid(flow.indices, flow.rate) for flow in flows]

        each = [ends(model, flow, grid) for flow, grid in zip(flows, self.grids, strict=True)]
        self.flow_numbers = np.repeat(np.arange(len(flows)), [len(moves.sources) for moves in each])
        local = np.full(model.state_size + 1, OUTSIDE)  # its last place serves OUTSIDE
        local[self.positions] = np.arange(len(self.positions))
        sources, targets = local[np.hstack([np.zeros((2, 0), dtype=np.int64), *map(np.array, each)])]
        self.moves = Moves(sources, targets)
        self.incidence = self._marking(targets) - self._marking(sources)

    def _marking(self, places: np.ndarray) -> sparse.csr_array:
        """Return the matrix with a 1 for each element of a flow, in the row of its place."""
        inside = np.flatnonzero(places != OUTSIDE)
        shape = len(self.positions), len(places)
        return sparse.csr_array((np.ones(len(inside)), (places[inside], inside)), shape)

    def elements_of(self, flows: Sequence[Flow]) -> np.ndarray:
        """Mark the elements that belong to these flows."""
        return np.array([flow in flows for flow in self.flows], dtype=bool)[self.flow_numbers]

    def at(self, values: Evaluator, t: float | Floats, y: Floats) -> Point:
        """Evaluate the field at a state vector, or at several as (state, run).

        `t` and `values` may have runs too.
        """
        return Point(self, values, np.atleast_1d(t).astype(float), y.reshape(self.model.state_size, -1))


class Point:
    """A vector field at one state for each run."""

    @np.errstate(all="ignore")
    def __init__(self, field: VectorField, values: Evaluator, t: Floats, y: Floats) -> None:
        model = field.model
        self._field = field
        self._evaluator = Evaluator(model.dims, {**values.values, "t": t})
        for name, part in model.offsets.items():
            self._evaluator.values[name] = y[part].reshape(*model.shape(name), -1)
        self.runs = max(map(_runs, self._evaluator.values.values()))
        for name in field.lets:
            self._evaluator.define(name, model.quantities[name].indices, model.quantities[name].expr)

    def _over_flows(self, evaluator: Evaluator, exprs: Sequence[Expr], runs: int) -> Floats:
        """Evaluate one expression for each flow, as (element, run)."""
        numbers = np.zeros((len(self._field.flow_numbers), runs))
        first = 0
        for expr, grid in zip(exprs, self._field.grids, strict=True):
            count = int(np.prod(grid.shape)) if grid.shape else 1
            if expr is not ZERO:
                value = evaluator.on(expr, grid)
                numbers[first : first + count] = value.reshape(count, value.shape[-1])
            first += count
        return numbers

    @np.errstate(all="ignore")
    def amounts(self) -> Floats:
        """Return the rate of each element of the flows, as (element, run)."""
        return self._over_flows(self._evaluator, [flow.rate for flow in self._field.flows], self.runs)

    def rates(self) -> Floats:
        """Return the net rate of each state, as (run, state)."""
        return np.asarray(self._field.incidence @ self.amounts()).T

    @np.errstate(all="ignore")
    def _along(self, evaluator: Evaluator, directions: Floats, runs: int) -> Floats:
        """Return the derivatives of the amounts, in directions that are given as (state, run)."""
        field = self._field
        model = field.model
        evaluator = Evaluator(model.dims, evaluator.values)
        first = 0
        for name in field.names:
            last = first + model.size(name)
            evaluator.values[name + _TANGENT] = directions[first:last].reshape(*model.shape(name), -1)
            first = last
        for name, let in field.tangent_lets.items():
            evaluator.define(name, let.indices, let.expr)
        return self._over_flows(evaluator, field.tangents, runs)

    def gradients(self) -> Floats:
        """Return, for a single run, the derivative of each amount in each state: (element, state)."""
        size = len(self._field.positions)
        return self._along(self._evaluator, np.eye(size), size)

    def jacobians(self) -> Floats:
        """Return the Jacobians as (run, state, state), by a loop over the fewer of runs and states."""
        incidence = self._field.incidence
        size = len(self._field.positions)
        identity = np.eye(size)
        jacobians = np.empty((self.runs, size, size))
        if self.runs <= size:
            for run in range(self.runs):
                jacobians[run] = incidence @ self._along(self._evaluator.one_run(run), identity, size)
        else:
            for column in range(size):
                derivatives = self._along(self._evaluator, identity[:, [column]], self.runs)
                jacobians[:, :, column] = (incidence @ derivatives).T
        return jacobians

"""Evaluates expressions with NumPy, over whole grids of strata and many runs at once."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...grammar import limits
from ...grammar.errors import ModelError
from ..ir.algebra import ordered
from ..ir.arrays import Floats, Ints, Sparse, Value
from ..ir.expr import Add, Call, Expr, Index, Mul, Num, Reduce, Ref
from ..ir.functions import FUNCTIONS
from ..ir.sparsity import support

Values = Mapping[str, Value]


class Grid(NamedTuple):
    """Combinations of indices. Two indices that range over a sparse table's entries share one axis."""

    positions: dict[Index, Ints]
    shape: tuple[int, ...]

    def locate(self, place: Ref, shape: Sequence[int]) -> tuple[Ints, ...]:
        """Return the positions that a reference names at each point of the grid.

        A subscript off the end is clipped, because such elements are always behind a condition.
        """
        positions = []
        for sub, size in zip(place.subs, shape, strict=True):
            if sub.base is None:
                positions.append(np.asarray(min(max(sub.offset, 0), size - 1)))
            else:
                at = self.positions[sub.base]
                positions.append(np.clip(at + sub.offset, 0, size - 1) if sub.offset else at)
        return tuple(positions)

    def flat(self, place: Ref, shape: Sequence[int]) -> Ints:
        """Return, for each point of the grid, the storage position of the element that `place` names."""
        flat = np.zeros(self.shape, dtype=np.int64)
        for at, size in zip(self.locate(place, shape), shape, strict=True):
            flat = flat * size + at
        return np.ravel(flat)


def spectral_radius(matrices: Floats) -> Floats:
    valid = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    radii = np.abs(np.linalg.eigvals(np.where(valid[..., None, None], matrices, 0.0))).max(axis=-1)
    return np.where(valid, radii, np.nan)


class Evaluator:
    """Evaluates expressions from the values of names.

    Call it under `np.errstate(all="ignore")`: callers look for NaN themselves, and name the line.
    """

    def __init__(self, dims: Mapping[str, tuple[str, ...]], values: Values) -> None:
        self.dims = dims
        self.values: dict[str, Value] = dict(values)

    def one_run(self, run: int) -> Evaluator:
        """Return an evaluator with the values of one run only."""

        def column(values: Floats) -> Floats:
            return values[..., run : run + 1] if values.shape[-1] > 1 else values

        picked = {
            name: value._replace(values=column(value.values)) if isinstance(value, Sparse) else column(value)
            for name, value in self.values.items()
        }
        return Evaluator(self.dims, picked)

    def grid(self, indices: Sequence[Index], nonzero: Expr | None = None) -> Grid:
        """Return all combinations of the indices, or enough to hold those where `nonzero` is not 0."""
        axes: list[dict[Index, Ints]] = []
        if nonzero is not None and len(indices) > 1:
            tables = support(nonzero, self._is_sparse)
            if tables and tables[0].free <= set(indices):
                axes.append(self._entries(tables))
        axes += [{i: np.arange(len(self.dims[i.dim]))} for i in indices if not (axes and i in axes[0])]
        shape = tuple(len(next(iter(axis.values()))) for axis in axes)
        if math.prod(shape) > limits.ARRAY_CELLS:
            over = " by ".join(index.dim for index in indices)
            raise ModelError(f"an array over {over} would pass the limit of {limits.ARRAY_CELLS:,} cells")
        positions = {
            index: at.reshape([size if other == axis else 1 for other, size in enumerate(shape)])
            for axis, members in enumerate(axes)
            for index, at in members.items()
        }
        return Grid(positions, shape)

    def _entries(self, tables: Sequence[Ref]) -> dict[Index, Ints]:
        row, column = ordered(tables[0].free)
        width = len(self.dims[column.dim])
        keys = []
        for table in tables:
            value = self.values[table.name]
            assert isinstance(value, Sparse)
            first, second = np.divmod(value.keys, value.size[1])
            keys.append(first * width + second if table.subs[0].base is row else second * width + first)
        return dict(zip((row, column), np.divmod(np.unique(np.concatenate(keys)), width), strict=True))

    def on(self, expr: Expr, grid: Grid) -> Floats:
        """Return the value at every point of a grid, as (*grid.shape, run)."""
        value = self._value(expr, grid, {})
        return np.broadcast_to(value, (*grid.shape, value.shape[-1])) if grid.shape else value

    def over(self, expr: Expr, indices: Iterable[Index] | None = None) -> Floats:
        """Return the value with one axis for each index, by default each that is free in it."""
        return self.on(expr, self.grid(ordered(expr.free) if indices is None else tuple(indices)))

    def define(self, name: str, indices: Sequence[Index], expr: Expr) -> None:
        """Give a name its value, which is sparse if it is a matrix made of sparse tables."""
        sparse = len(indices) == 2 and support(expr, self._is_sparse)
        self.values[name] = self._sparse(expr, *indices) if sparse else self.over(expr, indices)

    def _is_sparse(self, name: str) -> bool:
        return isinstance(self.values.get(name), Sparse)

    def _sparse(self, expr: Expr, row: Index, column: Index) -> Sparse:
        grid = self.grid((row, column), expr)
        size = len(self.dims[row.dim]), len(self.dims[column.dim])
        keys = np.ravel(grid.positions[row] * size[1] + grid.positions[column])
        values = self.on(expr, grid)
        order = np.argsort(keys)
        return Sparse(size, keys[order], values.reshape(-1, values.shape[-1])[order])

    def _value(self, expr: Expr, grid: Grid, seen: dict[Expr, Floats]) -> Floats:
        """Return an expression's values over a grid of strata. `seen` keeps those of shared parts."""
        if isinstance(expr, Ref):
            value = self.values[expr.name]
            if isinstance(value, Sparse):
                return value.at(*grid.locate(expr, value.size))
            return value[grid.locate(expr, value.shape[:-1])] if expr.subs else value
        if isinstance(expr, Num):
            return np.array([expr.value])
        if isinstance(expr, Index):
            return (grid.positions[expr][..., None] + 1).astype(float)
        if expr not in seen:
            if isinstance(expr, Reduce):
                free = ordered(expr.free)
                seen[expr] = self._reduce(expr, free)[tuple(grid.positions[index] for index in free)]
            else:
                seen[expr] = _combine(expr, [self._value(child, grid, seen) for child in expr.children])
        return seen[expr]

    def _reduce(self, expr: Reduce, free: tuple[Index, ...]) -> Floats:
        """Return a sum, a product, a choice or a spectral radius over its bound indices."""
        grid = self.grid(free + expr.bound, expr.body if expr.op == "sum" else None)
        body = self.on(expr.body, grid)
        if len(grid.shape) < len(free + expr.bound):
            summed = np.zeros((*(len(self.dims[index.dim]) for index in free), body.shape[-1]))
            np.add.at(summed, tuple(grid.positions[index] for index in free), body)
            return summed
        if expr.op == "radius":
            return spectral_radius(np.moveaxis(body, -1, -3))
        if expr.key is not None:
            body, key = np.broadcast_arrays(body, self.on(expr.key, grid))
            last = np.maximum((key == 1).sum(axis=-2, keepdims=True) - 1, 0)
            return np.take_along_axis(body, last, -2)[..., 0, :]
        reduced: Floats = body.sum(axis=-2) if expr.op == "sum" else body.prod(axis=-2)
        return reduced


def _combine(expr: Expr, operands: list[Floats]) -> Floats:
    """Return the value of a sum, a call or a ratio from those of its operands. Here 0/0 is 0."""
    result: Floats
    if isinstance(expr, Add):
        return functools.reduce(operator.add, operands)
    if isinstance(expr, Call):
        return np.asarray(FUNCTIONS[expr.function].numpy(*operands))
    assert isinstance(expr, Mul)
    factors = operands[: len(expr.factors)] or [np.ones(1)]
    divisors = operands[len(expr.factors) :]
    result = functools.reduce(operator.mul, factors)
    if divisors:
        result = result / functools.reduce(operator.mul, divisors)
    if np.isnan(result).any():
        vanishes = functools.reduce(operator.or_, [factor == 0 for factor in factors])
        faulty = functools.reduce(operator.or_, map(np.isnan, operands))
        result = np.where(vanishes & ~faulty, 0.0, result)
    return result

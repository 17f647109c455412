"""R0 under periodic rates: Bacaër and Guernaoui's, computed as Wang and Zhao do.

It is the number by which new infections must be divided for the largest Floquet multiplier to be 1. Each
step of the monodromy matrix is by the commutator-free Magnus method of order 4 (Blanes and Moan), which is
exact where the rates are constant between jumps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import RunError
from .period_grid import PeriodGrid
from .states import Mask, Matrix
from .tolerances import NEGLIGIBLE, ROUNDING, TINY

_LEAST_R0, _MOST_R0 = 1e-12, 1e12  # beyond these, R0 counts as 0 and as infinite


class Jump(NamedTuple):
    """The change that an event makes in the infected, as a matrix, just before a step."""

    step: int
    change: Matrix
    infects: bool


def magnus_weights(grid: PeriodGrid) -> Floats:
    """Return the weights of the nodes' matrices in each exponential, as (step, factor, stage)."""
    _, b, c = grid.tableau
    mix = np.array([b / 2 - 2 * b * (c - 0.5), b / 2 + 2 * b * (c - 0.5)]) if len(c) > 1 else b[None]
    return np.asarray(grid.widths[:, None, None] * mix)


def _normalised(matrices: Floats) -> tuple[Floats, Floats]:
    """Return each matrix divided by its largest entry, and the logarithms of those entries."""
    sizes = np.maximum(np.abs(matrices).max(axis=(1, 2)), TINY)
    return matrices / sizes[:, None, None], np.log(sizes)


def _exponentials(exponents: Floats) -> tuple[Floats, float]:
    """Return the exponentials of a stack of matrices, by scaling and squaring.

    They are normalised, and come with the logarithm of the product of their scales.
    """
    norm = float(np.abs(exponents).sum(axis=1).max())
    squarings = max(math.ceil(math.log2(max(norm, TINY) * 4)), 0)
    small = exponents / 2.0**squarings
    identity = np.eye(exponents.shape[1])
    powers = identity + small / 10
    for order in range(9, 0, -1):
        powers = identity + small @ powers / order
    logarithm = 0.0
    for _ in range(squarings):
        powers, sizes = _normalised(powers @ powers)
        logarithm = 2 * logarithm + float(sizes.sum())
    return powers, logarithm


def _log_radius_of_product(matrices: Floats) -> float:
    """Return the log of the spectral radius of a product, whose first matrix acts first."""
    logarithm = 0.0
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        products, sizes = _normalised(matrices[1:paired:2] @ matrices[:paired:2])
        matrices = np.concatenate([products, matrices[paired:]])
        logarithm += float(sizes.sum())
    return logarithm + math.log(max(float(np.abs(np.linalg.eigvals(matrices[0])).max()), TINY))


def _exponential_times(exponent: Matrix, x: Floats) -> tuple[Floats, float]:
    """Return exp(exponent) x by uniformisation, as a normalised vector and the log of its scale."""
    shift = float(exponent.diagonal().min())
    parts = max(math.ceil(-shift / 20), 1)
    logarithm = shift
    for _ in range(parts):
        term = x
        for order in range(1, 2000):
            term = (exponent @ term - shift * term) / (parts * order)
            x = x + term
            if np.abs(term).max() <= 1e-11 * np.abs(x).max():
                break
        size = max(float(np.abs(x).max()), TINY)
        x = x / size
        logarithm += math.log(size)
    return x, logarithm


class Monodromy:
    """The linear map of the infected over one period.

    `new` and `moves` hold the parts of each exponent that F and -V give. They are arrays (factor, state,
    state), or for a large model lists of sparse matrices.
    """

    def __init__(
        self, grid: PeriodGrid, new: Matrix, moves: Matrix, jumps: Sequence[Jump], guess: float
    ) -> None:
        self.period = grid.period
        self._discrete = len(grid.tableau.c) == 1
        self._factors_a_step = len(new) // len(grid.widths)
        self._widths = grid.widths.repeat(self._factors_a_step)
        self._new = new
        self._moves = moves
        self._jumps = jumps
        self._guess = guess
        self._size = new[0].shape[0]
        self._vector = np.ones(self._size)

    def restricted(self, grid: PeriodGrid, kept: Ints, guess: float) -> Monodromy:
        """Return the map among the `kept` states alone. `guess` is an estimate of R0."""

        def cut(matrices: Matrix) -> Matrix:
            if isinstance(matrices, np.ndarray):
                return matrices[:, kept[:, None], kept]
            return [matrix[kept][:, kept] for matrix in matrices]

        jumps = [jump._replace(change=jump.change[kept][:, kept]) for jump in self._jumps]
        return Monodromy(grid, cut(self._new), cut(self._moves), jumps, guess)

    @property
    def has_jumps(self) -> bool:
        """Whether an event moves or infects anybody."""
        return any(abs(jump.change).max() for jump in self._jumps)

    @property
    def varies(self) -> bool:
        """Whether F or V changes at all during the period."""
        if self.has_jumps:
            return True
        for parts in (self._new, self._moves):
            first = parts[0] / self._widths[0]
            tolerance = 1e-10 * abs(first).max()
            if any(
                abs(part / width - first).max() > tolerance
                for part, width in zip(parts, self._widths, strict=True)
            ):
                return True
        return False

    def averages(self) -> tuple[Matrix, Matrix]:
        """Return F and -V averaged over the period, with the events spread over it."""
        new = sum(self._new[1:], self._new[0]) + sum(jump.change for jump in self._jumps if jump.infects)
        moves = sum(self._moves[1:], self._moves[0]) + sum(j.change for j in self._jumps if not j.infects)
        return sparse.csr_array(new / self.period), sparse.csr_array(moves / self.period)

    def log_multiplier(self, rows: Floats | float = 1.0, columns: Floats | float = 1.0) -> float:
        """Return the log of the largest Floquet multiplier, with F's rows and columns scaled."""
        rows, columns = (np.broadcast_to(scale, self._size).astype(float) for scale in (rows, columns))
        if not isinstance(self._new, np.ndarray):
            return self._sparse_log_multiplier(sparse.diags_array(rows), sparse.diags_array(columns))
        scale = rows[:, None] * columns
        identity = np.eye(self._size)
        exponents = scale * self._new + self._moves
        factors, logarithm = (identity + exponents, 0.0) if self._discrete else _exponentials(exponents)
        if self._jumps:
            places = [jump.step * self._factors_a_step for jump in self._jumps]
            jumps = [identity + jump.change * (scale if jump.infects else 1) for jump in self._jumps]
            factors = np.insert(factors, places, jumps, axis=0)
        return logarithm + _log_radius_of_product(factors)

    def _sparse_log_multiplier(self, rows: Matrix, columns: Matrix) -> float:
        """Return the same for a large model, by Arnoldi iteration."""
        exponents = [rows @ new @ columns + moves for new, moves in zip(self._new, self._moves, strict=True)]
        jumps: dict[int, list[Matrix]] = {}
        for step, change, infects in self._jumps:
            jumps.setdefault(step * self._factors_a_step, []).append(
                rows @ change @ columns if infects else change
            )

        def round_the_period(x: Floats) -> tuple[Floats, float]:
            logarithm = 0.0
            for number, exponent in enumerate(exponents):
                for change in jumps.get(number, ()):
                    x = x + change @ x
                x, size = (x + exponent @ x, 0.0) if self._discrete else _exponential_times(exponent, x)
                logarithm += size
            return x, logarithm

        start, usual = round_the_period(self._vector)

        def scaled(x: Floats) -> Floats:
            image, logarithm = round_the_period(np.ravel(x))
            return np.asarray(image * math.exp(logarithm - usual))

        operator = LinearOperator((self._size, self._size), scaled, dtype=float)
        try:
            values, vectors = eigs(operator, 1, v0=start, ncv=6, tol=NEGLIGIBLE, maxiter=100)
        except ArpackError as error:
            raise RunError(
                f"the largest Floquet multiplier was not found: {error}", code="threshold"
            ) from None
        vector = np.abs(vectors[:, 0])
        self._vector = vector / vector.max() + NEGLIGIBLE
        return usual + math.log(max(abs(values[0]), TINY))

    def radius(self, counted: Mask | None = None, discount: float = 0.0) -> float:
        """Return R0, or the type reproduction number of the `counted` states.

        With a `discount`, it is the threshold for growing faster than at that rate.
        """
        from scipy.optimize import brentq  # slow to import, and most models do without it

        marks = np.ones(self._size, dtype=bool) if counted is None else counted

        def excess(log_radius: float) -> float:
            return self.log_multiplier(np.where(marks, math.exp(-log_radius), 1.0)) - discount * self.period

        here = math.log(min(max(self._guess, 1e-6), 1e6))
        value = excess(here)
        stride = math.copysign(0.02, value)
        while value:
            there = here + stride
            if not math.log(_LEAST_R0) < there < math.log(_MOST_R0):
                return math.inf if stride > 0 else 0.0
            other = excess(there)
            if other * value <= 0:
                return math.exp(brentq(excess, here, there, xtol=ROUNDING, rtol=ROUNDING))
            here = there
            value = other
            stride *= 3
        return math.exp(here)

    @cached_property
    def value(self) -> float:
        """R0."""
        return self.radius() if self._guess else 0.0

    def growth_rate(self) -> float:
        """Return the Floquet exponent, which is the mean rate at which a trace grows."""
        return self.log_multiplier() / self.period

    def _response(self, columns: Floats) -> float:
        """Return the slope of the log multiplier, at the threshold, in a factor on columns of F."""
        up, down = (self.log_multiplier(1 / self.value, 1 + nudge * columns) for nudge in (1e-4, -1e-4))
        return (up - down) / 2e-4

    def generation_time(self) -> float:
        """Return the mean time from one infection to those that it causes."""
        return self.period / self._response(np.ones(self._size))

    def transmission(self, groups: Sequence[Mask]) -> Floats:
        """Return a weight for each group of states, in proportion to its part in R0."""
        return np.array([max(self._response(group.astype(float)), 0.0) for group in groups])

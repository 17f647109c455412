"""Symmetric matrices in the shape of a block arrow, whose algebra costs time in proportion to the strata.

Where strata never meet, the curvature of the log posterior has one block for each stratum's own unknowns, a
corner for the shared ones, and a border between those. A model without such strata has only the corner.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from .optimiser import JITTER, Flags, Information


class Partition(NamedTuple):
    """Which columns of a point are shared, and which are each stratum's own. Any others are held.

    A *slot* is one shared column, or the same own column of every stratum. The shared slots come first.
    """

    shared: Ints
    own: Ints  # (stratum, own slot)

    @property
    def slots(self) -> int:
        return len(self.shared) + int(self.own.shape[1])

    def without(self, held: Ints) -> Partition:
        """Return the partition with some shared columns, or some whole own slots, held."""
        return Partition(self.shared[~np.isin(self.shared, held)], self.own[:, ~np.isin(self.own[0], held)])

    def directions(self, size: int) -> Floats:
        """Return a row for each slot, with 1 in its columns. One run along it serves all the strata."""
        directions = np.zeros((self.slots, size))
        directions[np.arange(len(self.shared)), self.shared] = 1
        directions[np.arange(len(self.shared), self.slots), self.own] = 1
        return directions

    def split(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the parts of (point, row, column) as (point, row, slot) and (point, stratum, row, slot)."""
        return vectors[..., self.shared], vectors[..., self.own].swapaxes(1, 2)

    def join(self, shared: Floats, own: Floats, size: int) -> Floats:
        """Undo `split`, with 0 in the columns that are held."""
        vectors = np.zeros((*shared.shape[:2], size))
        vectors[..., self.shared] = shared
        vectors[..., self.own] = own.swapaxes(1, 2)
        return vectors


class Sensitivity(NamedTuple):
    """How the terms of the likelihood follow the columns of a partition, near each of some points."""

    partition: Partition
    jacobian: Floats  # (point, stratum, slot, its term)
    size: int  # of a point

    def times(self, steps: Floats) -> Floats:
        """Return how steps, as (point, row, column), change the terms, as (point, stratum, row, its term)."""
        shared, own = self.partition.split(steps)
        first = shared.shape[2]
        return np.asarray(shared[:, None] @ self.jacobian[:, :, :first] + own @ self.jacobian[:, :, first:])

    def pull(self, slopes: Floats) -> Floats:
        """Turn slopes with respect to the terms into gradients. It is the transpose of `times`."""
        by_slot = slopes @ self.jacobian.mT
        first = len(self.partition.shared)
        return self.partition.join(by_slot[..., :first].sum(axis=1), by_slot[..., first:], self.size)


class Arrow(NamedTuple):
    """One matrix for each of some points."""

    partition: Partition
    corner: Floats  # (point, shared slot, shared slot)
    border: Floats  # (point, stratum, own slot, shared slot)
    blocks: Floats  # (point, stratum, own slot, own slot)

    @staticmethod
    def of_squares(partition: Partition, by_stratum: Floats, shared: Floats) -> Arrow:
        """Return the curvature of half a sum of squares, given the Jacobians of the residuals.

        Those are (point, stratum, slot, residual), and (point, shared slot, residual) for any of no stratum.
        """
        first = len(partition.shared)
        common, own = by_stratum[:, :, :first], by_stratum[:, :, first:]
        corner = (common @ common.mT).sum(axis=1) + shared @ shared.mT
        return Arrow(partition, corner, own @ common.mT, own @ own.mT)

    def take(self, points: Ints | Flags | list[int]) -> Arrow:
        """Return the matrices of some of the points."""
        return Arrow(self.partition, self.corner[points], self.border[points], self.blocks[points])

    def traces(self) -> Floats:
        return np.asarray(np.einsum("pii->p", self.corner) + np.einsum("psii->p", self.blocks))

    def squared_lengths(self, vectors: Floats) -> Floats:
        """Return v' M v for vectors that are (point, row, column), as (point, row)."""
        shared, own = self.partition.split(vectors)
        in_strata = (own @ self.blocks + 2 * shared[:, None] @ self.border.mT) * own
        return np.asarray((shared @ self.corner * shared).sum(axis=2) + in_strata.sum(axis=(1, 3)))

    def damped(self, ridges: Floats | float = 0.0) -> Arrow:
        """Add a number to each matrix's diagonal, and a little more so that rounding leaves it regular."""

        def raised(matrices: Floats) -> Floats:
            identity = np.eye(matrices.shape[-1])
            ridge = np.reshape(ridges, (-1,) + (1,) * (matrices.ndim - 1))
            return np.asarray(matrices + (JITTER * (1 + matrices) + ridge) * identity)

        return self._replace(corner=raised(self.corner), blocks=raised(self.blocks))


def _inverse_root(matrices: Floats) -> Floats:
    """Return R with R' R the inverse of each matrix, which is positive definite but for rounding."""
    try:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        spectrum, vectors = np.linalg.eigh(matrices)
        return np.asarray(vectors.mT / np.sqrt(spectrum.clip(JITTER * (1 + spectrum[..., -1:])))[..., None])


class ArrowFactor:
    """The Cholesky factors of precision matrices, with the strata first so that nothing fills in."""

    def __init__(self, precision: Arrow) -> None:
        self.partition = precision.partition
        self._own = _inverse_root(precision.blocks)
        self._border = self._own @ precision.border
        self._shared = _inverse_root(precision.corner - (self._border.mT @ self._border).sum(axis=1))

    @cached_property
    def log_determinants(self) -> Floats:
        of_strata = np.linalg.slogdet(self._own)[1].sum(axis=1)
        return np.asarray(-2 * (of_strata + np.linalg.slogdet(self._shared)[1]))

    def _coloured(self, shared: Floats, own: Floats, size: int) -> Floats:
        shared = shared @ self._shared
        return self.partition.join(shared, (own - shared[:, None] @ self._border.mT) @ self._own, size)

    def coloured(self, normals: Floats) -> Floats:
        """Turn standard normals, as (point, row, column), into draws that have these precisions."""
        return self._coloured(*self.partition.split(normals), normals.shape[2])

    def solve(self, vectors: Floats) -> Floats:
        """Multiply vectors that are (point, row, column) by the inverses."""
        shared, own = self.partition.split(vectors)
        own = own @ self._own.mT
        shared = (shared - (own @ self._border).sum(axis=1)) @ self._shared.mT
        return self._coloured(shared, own, vectors.shape[2])

    def variances(self, jacobian: Floats) -> Floats:
        """Return the variance of linear functions whose Jacobian is (point, stratum, slot, function)."""
        first = len(self.partition.shared)
        own = self._own @ jacobian[:, :, first:]
        shared = self._shared[:, None] @ (jacobian[:, :, :first] - self._border.mT @ own)
        return np.asarray((own**2).sum(axis=2) + (shared**2).sum(axis=2))

    def column_variances(self, size: int) -> Floats:
        """Return the diagonal of each inverse, with 0 for a column that is held."""
        first = len(self.partition.shared)
        by_slot = self.variances(np.eye(self.partition.slots)[None, None])[:, :, None]
        return self.partition.join(by_slot[:, 0, :, :first], by_slot[..., first:], size)[:, 0]


class ArrowInformation(Information):
    """An arrow as the optimiser's `Information`, for a search without bounds."""

    def __init__(self, arrow: Arrow) -> None:
        self.arrow = arrow

    def __getitem__(self, rows: Ints | Flags) -> ArrowInformation:
        return ArrowInformation(self.arrow.take(rows))

    def __setitem__(self, rows: Ints, other: Information) -> None:
        assert isinstance(other, ArrowInformation)
        for mine, theirs in zip(self.arrow[1:], other.arrow[1:], strict=True):
            mine[rows] = theirs

    def traces(self) -> Floats:
        return self.arrow.traces()

    def squared_lengths(self, steps: Floats) -> Floats:
        return self.arrow.squared_lengths(steps[:, None])[:, 0]

    def steps(self, gradients: Floats, ridges: Floats, lowest: Floats, highest: Floats) -> Floats:
        shared, own = self.arrow.partition
        if not own.size:  # one call then solves for every ridge, which is much of a small model's search
            damped = self.arrow.corner[:, None] + ridges[..., None, None] * np.eye(len(shared))
            dense = np.zeros((*ridges.shape, gradients.shape[1]))
            dense[..., shared] = np.linalg.solve(damped, -gradients[:, None, shared, None])[..., 0]
            return dense
        steps = [ArrowFactor(self.arrow.damped(ridge)).solve(-gradients[:, None]) for ridge in ridges.T]
        return np.concatenate(steps, axis=1)

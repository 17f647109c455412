"""The normal that gives Hamiltonian Monte Carlo its mass matrix, and its fit to the draws of a warm-up.

Its covariance is dense over the shared coordinates and within each stratum, and 0 between those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ..density.arrow import Partition
from .coordinates import times

_TINY = 1e-10  # keeps a coordinate that never moved from dividing by zero


class Reference(NamedTuple):
    """A normal distribution that is close to the target. Its covariance is the inverse of the mass matrix."""

    mean: Floats
    columns: list[Ints]  # of each part of the covariance, stratum by stratum
    roots: list[Floats]  # each is (stratum, row, column), and its transpose times itself is that part
    inverses: list[Floats]  # of the roots

    def _times(self, rows: Floats, parts: list[Floats]) -> Floats:
        if len(parts[0]) == len(parts) == 1:  # one dense matrix
            return times(rows, parts[0])
        product = np.empty(rows.shape)
        for columns, part in zip(self.columns, parts, strict=True):
            product[:, columns] = times(rows[:, columns], part)
        return product

    def whitened(self, positions: Floats) -> Floats:
        """Return positions in the coordinates in which this distribution is a standard normal."""
        return self._times(positions - self.mean, self.inverses)

    def positions(self, whitened: Floats) -> Floats:
        return self.mean + self._times(whitened, self.roots)

    def excess_force(self, whitened: Floats, gradients: Floats) -> Floats:
        """Return the target's gradients less this distribution's, in whitened coordinates."""
        return self._times(gradients, [root.mT for root in self.roots]) + whitened


def _by_stratum(partition: Partition) -> list[Ints]:
    """Return the columns of each part that has any, as (stratum, slot)."""
    return [part for part in (partition.shared[None], partition.own) if part.size]


def _reference(parts: list[Ints], mean: Floats, roots: list[Floats]) -> Reference:
    inverses = [np.asarray(np.linalg.inv(root), float) for root in roots]
    return Reference(mean, [part.ravel() for part in parts], roots, inverses)


def independent_reference(partition: Partition, scales: Floats) -> Reference:
    """Return independent normals with a mean of 0 and these sds."""
    parts = _by_stratum(partition)
    roots = [scales[part][:, None] * np.eye(part.shape[1]) for part in parts]
    return _reference(parts, np.zeros(len(scales)), roots)


def _power(matrices: Floats, exponent: float) -> Floats:
    """Return a power of symmetric matrices, whose eigenvalues are first kept above rounding error."""
    spectrum, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * spectrum.clip(1e-12 * spectrum[:, -1:])[:, None] ** exponent) @ vectors.mT)


def _fitted_part(positions: Floats, gradients: Floats) -> tuple[Floats, float]:
    """Return the roots for draws that are (stratum, draw, slot), and the greatest sd in their units."""
    _, count, size = positions.shape
    positions = positions - positions.mean(axis=1, keepdims=True)
    gradients = gradients - gradients.mean(axis=1, keepdims=True)
    scale = np.sqrt((positions.std(axis=1) + _TINY) / (gradients.std(axis=1) + _TINY))[:, None]
    positions = positions / scale
    gradients = gradients * scale
    # With few draws for each coordinate, the matrix leans towards its diagonal.
    leaning = (0.02 + 3 * size / count) * (positions.var(axis=1) + _TINY)[:, None] * np.eye(size)
    spread, curvature = (rows.mT @ rows / count + leaning for rows in (positions, gradients))
    outer = _power(curvature, -0.5)
    inner = _power(curvature, 0.5)
    covariance = outer @ _power(inner @ spread @ inner, 0.5) @ outer
    whitened = positions @ _power(covariance, -0.5)
    by_chance = 1 + math.sqrt(2 * size / count)  # what the greatest would be for a standard normal
    greatest = math.sqrt(np.linalg.eigvalsh(whitened.mT @ whitened / count).max())
    return _power(covariance, 0.5) * scale, max(float(whitened.std(axis=1).max()), greatest / by_chance)


def fitted_reference(partition: Partition, positions: Floats, gradients: Floats) -> tuple[Reference, float]:
    """Return the normal that suits some draws, and their greatest sd in its units.

    Its covariance is the geometric mean of the draws' covariance and the inverse of their
    gradients', as in nutpie. For a normal distribution that is exact even from few draws.
    """
    parts = _by_stratum(partition)
    fits = [
        _fitted_part(positions[:, part].swapaxes(0, 1), gradients[:, part].swapaxes(0, 1)) for part in parts
    ]
    reference = _reference(parts, positions.mean(axis=0), [root for root, _ in fits])
    return reference, max(sd for _, sd in fits)

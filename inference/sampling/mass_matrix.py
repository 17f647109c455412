"""Fits the mass matrix of Hamiltonian Monte Carlo to the draws of a warm-up."""

from __future__ import annotations

import math

import numpy as np

from ...dsl.ir.arrays import Floats

_TINY = 1e-10  # keeps a coordinate that never moved from dividing by zero


def _power(matrix: Floats, exponent: float) -> Floats:
    """Return a power of a symmetric matrix, whose eigenvalues are first kept above rounding error."""
    spectrum, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * spectrum.clip(1e-12 * spectrum[-1]) ** exponent) @ vectors.T)


def mass_root(positions: Floats, gradients: Floats) -> tuple[Floats, float]:
    """Return the root of the inverse mass matrix, and the greatest sd of the draws in its units.

    The matrix is the geometric mean of the draws' covariance and the inverse of their gradients', as in
    nutpie. For a normal distribution that is exact even from few draws.
    """
    count, size = positions.shape
    positions = positions - positions.mean(axis=0)
    gradients = gradients - gradients.mean(axis=0)
    scale = np.sqrt((positions.std(axis=0) + _TINY) / (gradients.std(axis=0) + _TINY))
    positions = positions / scale
    gradients = gradients * scale
    # With few draws for each coordinate, the matrix leans towards its diagonal.
    leaning = (0.02 + 3 * size / count) * np.diag(positions.var(axis=0) + _TINY)
    spread, curvature = (rows.T @ rows / count + leaning for rows in (positions, gradients))
    outer = _power(curvature, -0.5)
    inner = _power(curvature, 0.5)
    covariance = outer @ _power(inner @ spread @ inner, 0.5) @ outer
    whitened = positions @ _power(covariance, -0.5)
    by_chance = 1 + math.sqrt(2 * size / count)  # what the greatest would be for a standard normal
    widest = max(whitened.std(axis=0).max(), np.linalg.norm(whitened, 2) / math.sqrt(count) / by_chance)
    return _power(covariance, 0.5) * scale, float(widest)

"""The maximum of a noisy log likelihood and its curvature, from a quadratic fitted to filters around it.

It is the local regression of Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence intervals
for dynamic systems", taken in all params at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats

_WIDEST = 3.0  # the sd in unconstrained coordinates past which a direction counts as flat


class NoisyMaximum(NamedTuple):
    """The maximum of a noisy log likelihood."""

    point: Floats
    log_likelihood: float
    covariance: Floats
    flat: Floats  # (direction, coordinate): in these the likelihood hardly changes


def _quadratic(offsets: Floats, logs: Floats) -> tuple[float, Floats, Floats]:
    """Regress log likelihoods on offsets, and return the value, the gradient and minus the Hessian at 0.

    Points far below the best count for less, as they are noisier.
    """
    size = offsets.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(offsets)), offsets, offsets[:, rows] * offsets[:, columns]])
    weights = np.ones(len(offsets))
    for _ in range(2):
        coefficients = np.linalg.lstsq(design * weights[:, None], logs * weights, rcond=None)[0]
        expected = design @ coefficients
        weights = 1 / (1 + (expected.max() - expected) / (size + 2))
    half = np.zeros((size, size))
    half[rows, columns] = coefficients[1 + size :]
    return float(coefficients[0]), coefficients[1 : 1 + size], -(half + half.T)


def noisy_maximum(
    log_likelihood: Callable[[Floats], Floats],
    point: Floats,
    root: Floats,
    efforts: Sequence[float],
    rng: Generator,
) -> NoisyMaximum:
    """Return the maximum near a point, by one round of regression for each of the `efforts`.

    `root` times its transpose is a first guess at the covariance. An effort of 1 is about eight filters for
    each coefficient of the quadratic.
    """
    size = len(point)
    value = -np.inf
    for effort in efforts:
        offsets = rng.standard_normal((round(effort * max(30, 2 * (size + 1) * (size + 2))), size))
        offsets = np.concatenate([offsets, -offsets])
        logs = log_likelihood(point + offsets @ root.T)
        usable = np.isfinite(logs)
        if usable.mean() < 0.5:
            root = root / 3
            continue
        value, gradient, precision = _quadratic(offsets[usable], logs[usable])
        spectrum, vectors = np.linalg.eigh(precision)
        spectrum = spectrum.clip(1 / 9)  # a round widens the design at most threefold
        step = vectors @ (gradient @ vectors / spectrum)
        step /= max(1, float(np.linalg.norm(step)) / 2)
        value = min(value + float(step @ (gradient - precision @ step / 2)), logs.max())
        point = point + root @ step
        directions, widths, _ = np.linalg.svd(root @ vectors / np.sqrt(spectrum))
        root = directions * widths.clip(max=_WIDEST)
    directions, widths, _ = np.linalg.svd(root)
    return NoisyMaximum(point, value, root @ root.T, directions.T[widths > 0.99 * _WIDEST])

"""The check of residuals, which finds how large and how correlated the noise really is.

The textbook errors take the noise to be just as the loss says. Case data seldom are, and those errors can
then be many times too small, so each assumption is tested and dropped where it clearly fails.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...dsl.ir.arrays import Floats

_CLEARLY = 0.01  # the level of each test
_MOST_SERIAL = 0.995  # nearer to 1, a correlation cannot be told from a trend


class Noise(NamedTuple):
    covariance: Floats  # of the noise along each column of the basis
    freedom: float  # of the t distribution that goes with it
    notes: list[str]
    builds_up: bool  # whether a running total carries its errors on


class Residuals(NamedTuple):
    """How a fit or a posterior misses each observation, series after series."""

    standardised: Floats  # in units of the noise's sd
    slopes: Floats  # of those with respect to the means
    means: Floats
    misses: Floats
    are_counts: NDArray[np.bool_]
    knows_noise: bool  # whether the sd is the likelihood's own, or only in proportion to the true one
    parts: Sequence[slice]  # where each series lies
    cumulative: Sequence[bool]  # which of them are running totals


class _Sample(NamedTuple):
    residuals: Floats
    levels: Floats  # what the model gives for each
    basis: Floats  # orthonormal columns that span what fitting has taken out of the residuals
    influence: Floats  # how each error moves the fit


def _ranks(values: Floats) -> Floats:
    """Return each value's rank from 1, with the mean rank for ties.

    Every inference comes here, and importing scipy.stats takes longer than a small one does. For the same
    reason, the functions below import scipy.linalg and scipy.optimize only where they need them.
    """
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - (counts - 1) / 2)[places])


def _correlated(links: Floats, columns: Floats) -> Floats:
    """Return an AR(1) correlation matrix times `columns`. `links` ties each value to the one before."""
    from scipy import linalg

    ones = np.ones(len(links))
    back = linalg.solve_banded((0, 1), [-links, ones], columns, check_finite=False)
    back *= (1 - links**2)[:, None]
    return np.asarray(linalg.solve_banded((1, 0), [ones, -np.roll(links, -1)], back, check_finite=False))


def _serial(residuals: Floats, basis: Floats, follows: Floats) -> float:
    """Return the correlation of neighbouring errors, allowing for the part of it that fitting removes."""
    products = follows[1:] * residuals[1:] * residuals[:-1]
    if not products.sum() > special.ndtri(1 - _CLEARLY / 2) * np.linalg.norm(products):
        return 0.0
    seen = products.sum() / (residuals @ residuals)
    before = follows[:, None] * np.roll(basis, 1, axis=0)
    beside = (before + np.roll(follows[:, None] * basis, -1, axis=0)) / 2

    def excess(rho: float) -> float:
        spread = _correlated(rho * follows, basis)
        inner = basis.T @ spread
        lagged = rho * follows.sum() - 2 * np.sum(beside * spread) + np.sum(basis.T @ beside * inner)
        return float(lagged / (len(residuals) - np.trace(inner)) - seen)

    if excess(_MOST_SERIAL) <= 0 or excess(0) >= 0:
        return _MOST_SERIAL * (excess(0) < 0)
    from scipy import optimize

    return float(optimize.brentq(excess, 0, _MOST_SERIAL, xtol=1e-4))


def _uneven(residuals: Floats, levels: Floats, parts: Sequence[slice]) -> bool:
    """Return whether a test on ranks finds that a residual's size depends on its series or its level."""
    sizes = _ranks(np.abs(residuals))
    sizes -= sizes.mean()
    explained = 0.0
    for part in parts:
        ranks = _ranks(levels[part])
        ranks -= ranks.mean()
        explained += sizes[part].sum() ** 2 / len(ranks) + (sizes[part] @ ranks) ** 2 / (ranks @ ranks or 1)
    return bool(sizes.any() and special.chdtrc(2 * len(parts) - 1, explained / sizes.var()) < _CLEARLY)


def _variances(squares: Floats, levels: Floats) -> Floats:
    """Return a smooth variance for one series: a quadratic in its level that only rises, or only falls."""
    from scipy import optimize

    level = np.abs(levels) / (np.abs(levels).max() or 1)
    if (level - level.mean()) @ _ranks(squares) < 0:
        level = 0.01 / (level + 0.01)
    terms = np.vander(level, 3)
    variances = np.full(len(squares), squares.mean())
    for _ in range(4 if squares.any() else 0):
        weights = squares.mean() / (variances + 0.05 * squares.mean())
        variances = terms @ optimize.nnls(terms * weights[:, None], squares / squares.mean() * weights)[0]
        variances *= squares.mean()
    return variances


def _sizes(sample: _Sample, data: Residuals, trust_loss: bool) -> tuple[Floats, float, list[str]]:
    """Return the variance of each residual, the degrees of freedom behind those, and what was found."""
    residuals, levels, basis, _ = sample
    # Where under half a case is expected, a single one would count for too much.
    weights = np.where(data.are_counts & trust_loss, np.clip(2 * levels, 0, 1), 1)
    squares = weights * residuals**2
    fitted = round(float(np.sum(basis**2)), 6)
    freedom = weights.sum() - fitted
    notes = []
    if trust_loss:
        what = "counts" if data.are_counts.all() else "data"
        if freedom >= 1 and special.chdtrc(freedom, squares.sum()) < _CLEARLY:
            notes.append(f"the {what} vary {squares.sum() / freedom:.3g} times as much as the loss assumes")
        elif freedom < 1 or data.are_counts.any() or not _uneven(residuals, levels, data.parts):
            return np.ones(len(levels)), np.inf, []
    if freedom <= 0 or not _uneven(residuals, levels, data.parts):
        return np.full(len(levels), squares.sum() / max(freedom, 1)), freedom, notes
    squares /= np.maximum(1 - np.sum(basis**2, axis=1), 0.05)
    variances = np.concatenate([_variances(squares[part], levels[part]) for part in data.parts])
    freedom = min(freedom, max(3, variances.sum() ** 2 / (variances @ variances) - fitted))
    return variances, freedom, [*notes, "the residuals differ in size"]


def _increments(sample: _Sample, misses: Floats, slopes: Floats, totals: Sequence[slice]) -> _Sample:
    """Return the sample with increments for running totals, whose errors stay in all later values."""
    from scipy import linalg

    residuals, levels, basis, influence = map(np.copy, sample)
    for part in totals:
        scale = np.median(slopes[part]) or 1
        weights = slopes[part, None]
        residuals[part] = np.diff(misses[part], prepend=0) * scale
        levels[part] = np.diff(levels[part], prepend=0)
        basis[part] = np.diff(basis[part] / np.where(weights, weights, 1), axis=0, prepend=0) * scale
        influence[part] = np.cumsum((influence[part] * weights)[::-1], axis=0)[::-1] / scale
    return _Sample(residuals, levels, linalg.orth(basis) if basis.size else basis, influence)


def check_residuals(data: Residuals, basis: Floats) -> Noise:
    """Test the residuals, and return the noise that they show along each column of `basis`.

    A column says how the standardised residuals change over one standard error of the estimates, so the
    noise is the identity matrix if the loss suits the data.
    """
    residuals, slopes, means, misses, *_ = data
    sample = _Sample(residuals, means, basis, basis)
    # Noise that was added to a total afterwards, as in simulated data, does not build up.
    totals = [
        part
        for part, is_total in zip(data.parts, data.cumulative, strict=True)
        if is_total and np.sum(np.diff(misses[part]) ** 2) < 1.3 * np.sum(misses[part] ** 2)
    ]
    if totals:
        sample = _increments(sample, misses, slopes, totals)
    variances, freedom, notes = _sizes(sample, data, data.knows_noise and not totals)
    if totals:
        notes.insert(0, "errors build up in a running total")
    # Dispersions and walks have information of their own, which the residuals do not test.
    untested = (np.eye(basis.shape[1]) - basis.T @ basis) * data.knows_noise
    scaled = sample.influence * np.sqrt(variances)[:, None]
    follows = np.ones(len(means))
    follows[[part.start for part in data.parts]] = 0
    rho = _serial(sample.residuals, sample.basis, follows) if freedom > 0 else 0.0
    if not rho:
        return Noise(untested + scaled.T @ scaled, freedom, notes, bool(totals))
    # A fit absorbs more of a slow error than of an independent one, so the residuals understate it.
    left = len(means) - np.sum(sample.basis * _correlated(rho * follows, sample.basis))
    growth = (len(means) - np.sum(sample.basis**2)) / left
    notes.append(f"each residual follows the one before (correlation {rho:.3g})")
    freedom = min(freedom, max(3, len(means) * (1 - rho) / (1 + rho)))
    return Noise(
        untested + growth * scaled.T @ _correlated(rho * follows, scaled), freedom, notes, bool(totals)
    )

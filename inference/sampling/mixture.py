"""A mixture of Student t distributions, fitted to weighted points.

The method is that of Cappé, Douc, Guillin, Marin and Robert, "Adaptive importance sampling in general mixture
classes".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ...dsl.ir.arrays import Floats

_DEFENSIVE = 0.06  # the share of draws that come from each component made wider and heavier in its tails
_WIDER = 1.7
_HEAVY = 3.0


def _log_sum(terms: Floats) -> Floats:
    """Return the log of the sum of exponentials down each column, far sooner than scipy's logsumexp."""
    top = terms.max(axis=0)
    return np.asarray(top + np.log(np.exp(terms - top).sum(axis=0)))


class Mixture(NamedTuple):
    shares: Floats
    means: Floats  # (component, coordinate)
    roots: Floats  # each lower triangular, and times its transpose the component's scale matrix

    @property
    def freedom(self) -> float:
        """The degrees of freedom of each component.

        In many dimensions, few would put most draws at the wrong radius. Several components are each narrower
        than the posterior, and need heavier tails to cover it.
        """
        size: int = self.means.shape[1]
        return 5.0 + 1.5 * size if len(self.shares) == 1 else 3.0 + 0.6 * size

    def draw(self, rng: Generator, count: int) -> Floats:
        component = np.searchsorted(self.shares.cumsum()[:-1], rng.random(count))
        defensive = rng.random(count) < _DEFENSIVE
        freedom = np.where(defensive, _HEAVY, self.freedom)
        radius = np.sqrt(freedom / rng.chisquare(freedom)) * np.where(defensive, _WIDER, 1.0)
        points: Floats = rng.standard_normal((count, self.means.shape[1])) * radius[:, None]
        for number, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            own = component == number
            points[own] = mean + points[own] @ root.T
        return points

    def _distances(self, points: Floats) -> tuple[Floats, Floats]:
        """Return squared distances as (component, point), and the log of each share over its volume."""
        standard = np.linalg.inv(self.roots) @ (points.T - self.means[:, :, None])
        log_volume = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return (standard**2).sum(axis=1), (np.log(self.shares) - log_volume)[:, None]

    def log_density(self, points: Floats) -> Floats:
        squares, log_height = self._distances(points)
        size = points.shape[1]
        terms = []
        for share, freedom, width in ((1 - _DEFENSIVE, self.freedom, 1.0), (_DEFENSIVE, _HEAVY, _WIDER)):
            power = (freedom + size) / 2
            constant = special.gammaln(power) - special.gammaln(freedom / 2)
            constant += np.log(share) - size / 2 * np.log(freedom * np.pi * width**2)
            terms.append(log_height + constant - power * np.log1p(squares / (freedom * width**2)))
        return _log_sum(np.concatenate(terms))

    def refitted(self, points: Floats, weights: Floats, iterations: int) -> Mixture:
        """Fit to weighted points by expectation-maximisation. A component with few changes little."""
        mixture = self
        size = points.shape[1]
        for _ in range(iterations if len(self.shares) > 1 else 1):
            squares, log_height = mixture._distances(points)
            terms = log_height - 0.5 * squares
            owned = np.exp(terms - _log_sum(terms)) * weights
            shares = owned.sum(axis=1)
            kept = shares > 1e-4
            owned = owned[kept] / shares[kept, None]
            means = owned @ points
            offsets = points.T - means[:, :, None]
            covariance = (offsets * owned[:, None]) @ offsets.transpose(0, 2, 1)
            trust = 1 / (1 + (size + 2) * (owned**2).sum(axis=1))[:, None, None]
            roots = mixture.roots[kept]
            covariance = trust * covariance + (1 - trust) * roots @ roots.transpose(0, 2, 1)
            mixture = Mixture(shares[kept] / shares[kept].sum(), means, np.linalg.cholesky(covariance))
        return mixture

    def split(self, rng: Generator, most: int) -> Mixture:
        """Split the heaviest components in two, roughly along their longest axes, up to `most` in all."""
        chosen = np.argsort(-self.shares)[: max(0, most - len(self.shares))]
        shares = self.shares.copy()
        means = self.means.copy()
        shares[chosen] /= 2
        roots = self.roots[chosen]
        directions = roots.transpose(0, 2, 1) @ roots @ rng.standard_normal((len(chosen), means.shape[1], 1))
        shifts = 0.7 * (roots @ (directions / np.linalg.norm(directions, axis=1, keepdims=True)))[..., 0]
        twins = means[chosen] - shifts
        means[chosen] += shifts
        return Mixture(
            np.append(shares, shares[chosen]),
            np.concatenate([means, twins]),
            np.concatenate([self.roots, roots]),
        )

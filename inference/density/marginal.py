"""The posterior of the sds and dispersions, with all else integrated out by Laplace's approximation.

These few *outer* columns cannot be found at the joint mode, where the sd of a walk would collapse to 0. Given
them, the many *inner* columns are nearly normal. The method is that of Rue, Martino and Chopin, "Approximate
Bayesian inference for latent Gaussian models by using integrated nested Laplace approximations".
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from .arrow import Arrow, ArrowFactor, Sensitivity
from .density import LogDensity
from .expansion import PosteriorCost, dispersion_columns, expansion
from .modes import held_columns, settled_gain
from .optimiser import Descent, Information, QuadraticApproximation
from .scoring import Scored, information_slopes, scored
from .unknowns import Unknown

_MOST_DISPERSIONS = 8  # that are outer columns; any more stay inner, and are tilted
_STEP = (
    0.03  # of a central difference in an outer column, which is small beside the scale of a log or a logit
)
_SETTLED = 0.01  # the rise in the log marginal that a full step still promises
_LEAST_CURVATURE = 0.05  # of the log marginal, which is flat far in a tail
_MOST_ROUNDS = 30
_NUMBERS = 1_000_000  # in the Jacobians of the points that are expanded together


class Anchor(NamedTuple):
    """Points at which the model has been linearised."""

    points: Floats
    sensitivity: Sensitivity


class Conditional(NamedTuple):
    """The normal approximation of the inner columns, for each of some values of the outer."""

    log_marginal: Floats
    points: Floats  # the anchor, with those values
    near: Scored
    means: Floats
    precision: Arrow
    factor: ArrowFactor


def pooled_scale(density: LogDensity) -> Unknown | None:
    """Return an sd with strata whose own spread is estimated, if there is one. That spread would collapse."""
    priors = density.priors
    held = held_columns(density)
    for param in priors.params:
        if len(param.places) > 1 and param.columns.start in held:
            located = priors.distribution_of(param) in ("normal", "lognormal")
            if any(fixed is None for fixed in priors.fixed_args[param.name][located:]):
                return param
    return None


class Marginal:
    """The log marginal posterior of the outer columns. It is also an objective for the optimiser."""

    screens = True

    def __init__(self, density: LogDensity, mode: Floats) -> None:
        self.density = density
        priors = density.priors
        dispersions = dispersion_columns(
            density, density.sensitivity(mode[None], density.strata.partition)[1]
        )
        outer = np.setdiff1d(
            np.intersect1d(dispersions, density.strata.partition.shared), priors.columns_of(priors.pooled)
        )
        if len(outer) > _MOST_DISPERSIONS:
            outer = outer[:0]
        self.outer: Ints = np.union1d(held_columns(density), outer)
        self._tilted = np.setdiff1d(dispersions, self.outer)
        self._inner = PosteriorCost(density, self.outer)
        self.anchor = self._anchor_at(mode[None])
        # How many points are expanded together, which bounds the memory.
        self.batch = max(1, _NUMBERS // max(self.anchor.sensitivity.jacobian.size, density.size))

    def _anchor_at(self, points: Floats) -> Anchor:
        return Anchor(points, self.density.sensitivity(points, self._inner.partition)[1])

    @np.errstate(all="ignore")
    def conditional(self, anchor: Anchor, outer_values: Floats) -> Conditional:
        """Return the approximation by one Newton step from an anchor, or from one anchor for each value."""
        density = self.density
        points = np.broadcast_to(anchor.points, (len(outer_values), density.size)).copy()
        points[:, self.outer] = outer_values
        near = scored(density.binding, density.arguments(points))
        log_density, gradient, precision = expansion(density, points, near, anchor.sensitivity)
        factor = ArrowFactor(precision)
        step = factor.solve((gradient + self._inner.tilt)[:, None])[:, 0]
        rise = 0.5 * ((gradient + self._inner.tilt) * step).sum(axis=1)
        log_marginal = log_density + rise - 0.5 * factor.log_determinants
        log_marginal = np.where(log_marginal < np.inf, log_marginal, -np.inf)
        return Conditional(log_marginal, points, near, points + step, precision, factor)

    def moved(self, anchor: Anchor, outer_values: Floats) -> Anchor:
        """Return anchors at the inner modes for some outer values, searching from anchors that are near."""
        guess = self.conditional(anchor, outer_values)
        better = self.density(guess.means) > self.density(guess.points)
        starts = np.where(better[:, None], guess.means, guess.points)
        descent = Descent(self._inner, starts, (-np.inf, np.inf), 10 * settled_gain(self.density))
        return self._anchor_at(descent.run(_MOST_ROUNDS).best.points)

    def log_marginal(self, outer_values: Floats) -> Floats:
        """Return the log marginal near the present anchor, without linearising the model again."""
        firsts = range(0, len(outer_values), self.batch)
        parts = (self.conditional(self.anchor, outer_values[at : at + self.batch]) for at in firsts)
        return np.concatenate([part.log_marginal for part in parts])

    def _update_tilt(self) -> None:
        """Give the inner dispersions the slope of the log determinant, as restricted maximum likelihood does.

        At the joint mode they would be too small, since the other inner columns take up some of the noise.
        """
        density = self.density
        sensitivity = self.anchor.sensitivity
        here = self.conditional(self.anchor, self.anchor.points[:, self.outer])
        variances = np.zeros(here.near.score.shape[1])
        np.add.at(variances, density.strata.terms, here.factor.variances(sensitivity.jacobian)[0])
        slopes = -0.5 * information_slopes(density.binding, here.near.args, variances[None])
        self._inner.tilt[self._tilted] = sensitivity.pull(density.strata.gather(slopes[:, None]))[
            0, 0, self._tilted
        ]

    def costs(self, points: Floats, starts: Ints) -> Floats:
        return -self.log_marginal(points)

    @np.errstate(all="ignore")
    def quadratic(self, points: Floats, starts: Ints) -> QuadraticApproximation:
        """Move the anchor to these outer values, and take central differences there."""
        for _ in range(3 if len(self._tilted) else 1):
            if len(self._tilted):
                self._update_tilt()
            self.anchor = self.moved(self.anchor, points)
        size = len(self.outer)
        shifts = _STEP * np.eye(size)
        pairs = np.array(self._coupled_pairs(), dtype=np.int64).reshape(-1, 2).T
        both = shifts[pairs].sum(axis=0)
        costs = self.costs(points + np.vstack([np.zeros(size), shifts, -shifts, both, -both]), starts)
        above, below, both_above, both_below = np.split(
            costs[1:] - costs[0], [size, 2 * size, 2 * size + len(both)]
        )
        bends = above + below
        hessian = np.diag(bends)
        hessian[*pairs] = hessian[*pairs[::-1]] = (both_above + both_below - bends[pairs].sum(axis=0)) / 2
        spectrum, vectors = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0) / _STEP**2)
        hessian = (vectors * np.abs(spectrum).clip(_LEAST_CURVATURE)) @ vectors.T
        gradient = np.nan_to_num((above - below) / (2 * _STEP), posinf=0, neginf=0)
        return QuadraticApproximation(
            points, costs[:1], gradient[None], Information(hessian[None]), points[:, :0]
        )

    def _coupled_pairs(self) -> list[tuple[int, int]]:
        """Return the pairs of outer columns that may be correlated, unlike two of many strata."""
        owner = np.arange(self.density.size)
        for param in self.density.priors.params:
            if len(param.places) > _MOST_DISPERSIONS:
                owner[param.columns] = param.columns.start
        owner = owner[self.outer]
        return [
            (one, other)
            for one, other in itertools.combinations(range(len(owner)), 2)
            if owner[one] != owner[other]
        ]

    def maximise(self) -> Floats:
        """Move the anchor to the mode of the marginal, and return the marginal's curvature there."""
        if not len(self.outer):
            for _ in range(3 if len(self._tilted) else 0):
                self._update_tilt()
                self.anchor = self.moved(self.anchor, np.empty((1, 0)))
            return np.empty((0, 0))
        descent = Descent(self, self.anchor.points[:, self.outer], (-np.inf, np.inf), _SETTLED).run(
            _MOST_ROUNDS
        )
        return np.asarray(descent.best.information.matrices[0])

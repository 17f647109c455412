"""The log posterior near some points as a quadratic, whose curvature is a block arrow.

The curvature is that of Gauss and Newton: the prior and each term of the likelihood count as squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from .arrow import Arrow, ArrowInformation, Partition, Sensitivity
from .density import LEAST_CURVATURE, LogDensity, PriorShape
from .optimiser import Flags, QuadraticApproximation
from .scoring import Scored, noise_terms, term_cells

_MOVES = 1e-2  # a smaller derivative of a term, on the scale of its link, is the solver's noise


class Expansion(NamedTuple):
    """Each field has an entry for each point. Columns that are held have a gradient of 0."""

    log_density: Floats
    gradient: Floats
    precision: Arrow


@np.errstate(all="ignore")
def prior_residuals(
    density: LogDensity, partition: Partition, points: Floats, shape: PriorShape
) -> tuple[Floats, Floats]:
    """Return the Jacobians of the prior's standardised residuals, as `Arrow.of_squares` takes them."""
    priors = density.priors
    latent = priors.columns_of([*priors.pooled, *priors.walks])
    scale = np.sqrt(shape.curvature)
    scale[:, latent] = np.exp(-shape.log_sd[:, latent])
    changes = priors.shocks(points, partition.directions(density.size))
    if len(shape.hypers):
        # A hyperparameter's curvature includes that of the priors which it shifts, and those are counted too.
        shifted = ((shape.mean_change * scale[:, None]) ** 2).sum(axis=2)
        scale[:, shape.hypers] = np.sqrt(np.fmax(shape.curvature[:, shape.hypers] - shifted, LEAST_CURVATURE))
        moving = np.isin(shape.hypers, partition.shared)
        changes[:, np.searchsorted(partition.shared, shape.hypers[moving])] -= shape.mean_change[:, moving]
    shared, own = partition.split(changes * np.where(np.isfinite(scale), scale, 0)[:, None])
    return own, shared[:, : len(partition.shared)]


@np.errstate(all="ignore")
def expansion(density: LogDensity, points: Floats, near: Scored, sensitivity: Sensitivity) -> Expansion:
    """Return the quadratic at some points, from their scores and a Jacobian taken at or near them."""
    partition = sensitivity.partition
    hypers = density.priors.hyper_columns
    shape = density.prior_shape(points, hypers[np.isin(hypers, partition.shared)] if len(hypers) else hypers)
    own, shared = prior_residuals(density, partition, points, shape)
    weighted = sensitivity.jacobian * np.sqrt(density.strata.gather(near.information[:, None]))
    precision = Arrow.of_squares(partition, np.concatenate([weighted, own], axis=3), shared)
    for part in precision[1:]:
        part[~np.isfinite(part)] = 0
    gradient = partition.join(*partition.split(shape.gradient[:, None]), density.size)
    gradient += sensitivity.pull(density.strata.gather(near.score[:, None]))
    return Expansion(shape.log_density + near.pointwise.sum(axis=1), gradient[:, 0], precision.damped())


def dispersion_columns(density: LogDensity, sensitivity: Sensitivity) -> Ints:
    """Return the columns that set how noisy the data are, and do not move what is expected of them."""
    moves = np.abs(sensitivity.jacobian[0]) > _MOVES
    noise = noise_terms(density.binding)[density.strata.terms][:, None]
    slots = (moves & noise).any(axis=(0, 2)) & ~(moves & ~noise).any(axis=(0, 2))
    return np.flatnonzero(sensitivity.partition.directions(density.size)[slots].any(axis=0))


class PosteriorCost:
    """The negative log posterior as the optimiser's objective, with some columns held."""

    screens = True

    def __init__(self, density: LogDensity, held: Ints) -> None:
        self.density = density
        self.partition = density.strata.partition.without(held)
        self.tilt = np.zeros(
            density.size
        )  # the slope of a linear function that is added to the log posterior
        self._cells = term_cells(density.binding)

    def seen(self, starts: Ints) -> Flags | None:
        """Return which cells of the data each start sees, or None if all see all."""
        return None

    def costs(self, points: Floats, starts: Ints) -> Floats:
        density = self.density
        seen = self.seen(starts)
        if seen is None:
            return -density(points) - points @ self.tilt
        values, log_prior = density.priors.evaluate(points)
        pointwise = density.binding.log_density(density.likelihood.arguments(values))
        return np.asarray(-log_prior - pointwise.sum(axis=1, where=seen))

    def quadratic(self, points: Floats, starts: Ints) -> QuadraticApproximation:
        """Return the negative log posterior at each point, with its gradient and its information."""
        near, sensitivity = self.density.sensitivity(points, self.partition)
        if (seen := self.seen(starts)) is not None:
            terms = seen[:, self._cells]
            pointwise = np.where(seen, near.pointwise, 0)
            near = near._replace(
                pointwise=pointwise, score=near.score * terms, information=near.information * terms
            )
        log_density, gradient, precision = expansion(self.density, points, near, sensitivity)
        costs = -log_density - points @ self.tilt
        return QuadraticApproximation(
            points, costs, -gradient - self.tilt, ArrowInformation(precision), points[:, :0]
        )

"""The search for the modes of a posterior, from many starts at once.

The sd of a walk or of a pooled prior is held, as the joint density grows without end when that falls to 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats, Ints
from .density import LogDensity, PriorShape
from .optimiser import JITTER, Descent, Information, QuadraticApproximation
from .scoring import term_cells

_CANDIDATES = 512
_MOST_ITERATIONS = 80
_SETTLED = 0.005  # the rise in log density that a full step still promises
_HORIZONS = np.array([0.15, 0.3, 0.55, 1.0])  # shares of the data's span that some starts take in turn
_NEGLIGIBLE = 9.0  # a mode this much lower in log mass does not matter


class Mode(NamedTuple):
    """A local maximum of the posterior, with the normal approximation around it."""

    point: Floats
    precision: Floats  # the held coordinates have 1 on its diagonal
    log_density: float
    log_mass: float  # by Laplace's approximation, up to a constant


def held_columns(density: LogDensity) -> np.ndarray:
    """Return the columns that the search holds: each hyperparameter that does more than shift a prior."""
    priors = density.priors
    if not len(priors.hyper_columns) or not (priors.pooled or priors.walks):
        return priors.hyper_columns[:0]
    shape = density.prior_shape(priors.guess[None])
    scales = np.abs(shape.log_sd_change[0]).max(axis=1) > 1e-6
    shifts = np.abs(shape.mean_change[0]).max(axis=1) > 1e-6
    return np.asarray(priors.hyper_columns[scales | ~shifts])


@np.errstate(all="ignore")
def prior_precision(density: LogDensity, points: Floats, shape: PriorShape) -> Floats:
    """Return the prior's part of the information at each point, as (point, column, column)."""
    priors = density.priors
    latent = priors.columns_of([*priors.pooled, *priors.walks])
    diagonal = shape.curvature.copy()
    diagonal[:, latent] = 0
    precision = diagonal[:, None] * np.eye(density.size)
    for run, point in enumerate(points if len(latent) else ()):
        residuals = priors.differences(point)[latent]
        residuals[:, priors.hyper_columns] -= shape.mean_change[run][:, latent].T
        residuals *= np.exp(-shape.log_sd[run, latent, None])
        precision[run] += residuals.T @ residuals
    return precision


class _Search:
    """The negative log posterior as the optimiser's objective, with a horizon for each start.

    A start sees only the data up to its horizon, which is a position in `_HORIZONS`.
    """

    screens = True

    def __init__(self, density: LogDensity) -> None:
        self.density = density
        self.held = held_columns(density)
        self.cells = term_cells(density.binding)
        times = np.concatenate([group.end for group in density.binding.groups])
        self.seen = times <= np.quantile(times, _HORIZONS)[:, None]  # by each horizon
        self.horizon = np.empty(0, dtype=np.int64)

    def costs(self, points: Floats, starts: Ints) -> Floats:
        density = self.density
        seen = self.seen[self.horizon[starts]]
        if seen.all():
            return -density(points)
        values, log_prior = density.priors.evaluate(points)
        pointwise = density.binding.log_density(density.likelihood.arguments(values))
        return np.asarray(-log_prior - pointwise.sum(axis=1, where=seen))

    def quadratic(self, points: Floats, starts: Ints) -> QuadraticApproximation:
        density = self.density
        held = self.held
        seen = self.seen[self.horizon[starts]]
        near = density.scored(points)
        shape = density.prior_shape(points)
        jacobian = near.jacobian * seen[:, None, self.cells]
        gradient = shape.gradient + (jacobian * near.score[:, None]).sum(axis=2)
        precision = prior_precision(density, points, shape)
        precision += (jacobian * near.information[:, None]) @ jacobian.transpose(0, 2, 1)
        gradient[:, held] = precision[:, held] = precision[:, :, held] = 0
        precision = np.nan_to_num(precision, posinf=0, neginf=0)
        precision[:, held, held] = 1
        each = np.arange(density.size)
        precision[:, each, each] = precision[:, each, each] * (1 + JITTER) + JITTER
        costs = -shape.log_density - near.pointwise.sum(axis=1, where=seen)
        return QuadraticApproximation(points, costs, -gradient, Information(precision), points[:, :0])

    @np.errstate(all="ignore")
    def modes_from(self, starts: Floats, horizon: Ints) -> list[Mode]:
        """Return the modes that these starts lead to, the greatest first. Each begins at its `horizon`."""
        self.horizon = horizon = horizon.copy()
        descent = Descent(self, starts, (-np.inf, np.inf), _SETTLED)
        best = descent.best
        live = np.arange(len(starts))
        modes: list[Mode] = []
        for iteration in range(_MOST_ITERATIONS):
            costs_before = best.costs[live]
            descent.step(live)
            gain = costs_before - best.costs[live]
            whole = horizon[live] == len(_HORIZONS) - 1
            settled = descent.finished[live] | (iteration == _MOST_ITERATIONS - 1)
            modes += [_mode(best, at) for at in live[settled & whole & np.isfinite(best.costs[live])]]

            onward = live[~whole & (settled | ~(gain > 0.5) | (iteration >= 6 * (1 + horizon[live])))]
            horizon[onward] += 1
            descent.restart(onward)
            # At its present pace, a start that is far below the best mode would not catch up.
            top = max((mode.log_density for mode in modes), default=-np.inf)
            within_reach = 10 * np.fmax(gain, descent.expected_gain[live]) - best.costs[live]
            hopeless = not len(self.held) and within_reach < top - 30
            arrived = [_is_near(point, modes, 1.0) for point in best.points[live]]
            live = live[~(whole & (settled | hopeless | arrived))]
            if not len(live):
                break
        return sorted(modes, key=lambda mode: -mode.log_mass)


def _mode(best: QuadraticApproximation, at: int) -> Mode:
    """Return one start's best point as a mode."""
    precision = best.information.matrices[at].copy()
    log_density = -float(best.costs[at])
    log_volume = -0.5 * float(np.linalg.slogdet(precision)[1])
    return Mode(best.points[at].copy(), precision, log_density, log_density + log_volume)


def distance(point: Floats, mode: Mode) -> float:
    """Return how far a point is from a mode, in that mode's standard deviations."""
    gap = point - mode.point
    return math.sqrt(max(float(gap @ mode.precision @ gap), 0.0))


def _is_near(point: Floats, modes: list[Mode], limit: float) -> bool:
    return any(distance(point, mode) < limit for mode in modes)


def candidates(density: LogDensity, rng: Generator, count: int) -> Floats:
    """Return the model's own point, some around it and some from the prior, each with flat walks."""
    priors = density.priors
    points = priors.draw(rng, count)
    around = points[: count // 4]
    around[:] = priors.guess + rng.standard_normal(around.shape) * rng.random((len(around), 1))
    points[0] = priors.guess
    points[:, priors.param_size :] = 0
    return np.where(np.isfinite(points), points, priors.guess)


def _starts(search: _Search, rng: Generator, effort: int) -> tuple[Floats, Ints]:
    """Return starts for the search, and the first horizon of each.

    Some are the best on all the data. Others are the best on the earliest, and take in the rest later. An
    oscillating model has a local mode for each wrong phase, and the early data have none of those.
    """
    density = search.density
    points = candidates(density, rng, _CANDIDATES * effort)
    values, log_prior = density.priors.evaluate(points)
    pointwise = density.binding.log_density(density.likelihood.arguments(values))
    usable = np.flatnonzero(np.isfinite(log_prior + pointwise.sum(axis=1)))
    count = effort * int(np.clip(120 // density.size, 2, 8))
    overall = usable[np.argsort(-pointwise[usable].sum(axis=1))[:count]]
    early = usable[np.argsort(-pointwise[usable].sum(axis=1, where=search.seen[1]))[:count]]
    anywhere = usable[:1] if density.size > 20 else np.append(usable[:1], usable[-count:])
    chosen = np.concatenate([early, np.union1d(overall, anywhere)])
    return points[chosen], np.where(np.arange(len(chosen)) < len(early), 0, len(_HORIZONS) - 1)


def find_modes(density: LogDensity, rng: Generator) -> list[Mode]:
    """Return the distinct modes that matter, the greatest first, or none if no point has a density."""
    search = _Search(density)
    points, horizon = _starts(search, rng, 1)
    modes = search.modes_from(points, horizon) if len(points) else []
    # A best mode that only one start reached may well not be the best there is.
    rugged = len(modes) > 2 and modes[1].log_mass < modes[0].log_mass - 1 and not len(search.held)
    if rugged or not modes:
        points, horizon = _starts(search, rng, 6)
        modes += search.modes_from(points, horizon) if len(points) else []
        modes.sort(key=lambda mode: -mode.log_mass)
    if len(search.held) and len(modes) > 1:  # they compare only at the same values of what is held
        points = np.array([mode.point for mode in modes[: max(2, 120 // density.size)]])
        points[:, search.held] = modes[0].point[search.held]
        modes = search.modes_from(points, np.full(len(points), len(_HORIZONS) - 1)) or modes[:1]
    distinct: list[Mode] = []
    for mode in modes:
        if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE and not _is_near(mode.point, distinct, 2.0):
            distinct.append(mode)
    return distinct

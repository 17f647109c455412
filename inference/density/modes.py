"""The search for the modes of a posterior, from many starts at once.

The sd of a walk or of a pooled prior is held, as the joint density grows without end when that falls to 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats, Ints
from .arrow import Arrow, ArrowFactor, ArrowInformation
from .density import LogDensity
from .expansion import PosteriorCost
from .optimiser import Descent, Flags, QuadraticApproximation

_CANDIDATES = 512
_MOST_ITERATIONS = 80
_SETTLED = 0.005  # the rise in log density that a full step still promises
_HORIZONS = np.array([0.15, 0.3, 0.55, 1.0])  # shares of the data's span that some starts take in turn
_NEGLIGIBLE = 9.0  # a mode this much lower in log mass does not matter


class Mode(NamedTuple):
    """A local maximum of the posterior, with the normal approximation around it."""

    point: Floats
    precision: Arrow  # of the columns that the search does not hold
    log_density: float
    log_mass: float  # by Laplace's approximation, up to a constant


def held_columns(density: LogDensity) -> np.ndarray:
    """Return the columns that the search holds: each hyperparameter that does more than shift a prior."""
    priors = density.priors
    if not len(priors.hyper_columns) or not (priors.pooled or priors.walks):
        return priors.hyper_columns[:0]
    shape = density.prior_shape(priors.guess[None], priors.hyper_columns)
    scales = np.abs(shape.log_sd_change[0]).max(axis=1) > 1e-6
    shifts = np.abs(shape.mean_change[0]).max(axis=1) > 1e-6
    return np.asarray(priors.hyper_columns[scales | ~shifts])


def settled_gain(density: LogDensity) -> float:
    """Return the rise in log density that is not worth another step, which grows with the unknowns."""
    return _SETTLED * max(1.0, density.size / 30)


class _Search(PosteriorCost):
    """The search from many starts. Each sees only the data up to its horizon, a position in `_HORIZONS`."""

    def __init__(self, density: LogDensity) -> None:
        self.held = held_columns(density)
        super().__init__(density, self.held)
        times = np.concatenate([group.end for group in density.binding.groups])
        self.within = times <= np.quantile(times, _HORIZONS)[:, None]  # each horizon
        self.horizon = np.empty(0, dtype=np.int64)

    def seen(self, starts: Ints) -> Flags | None:
        seen: Flags = self.within[self.horizon[starts]]
        return None if seen.all() else seen

    @np.errstate(all="ignore")
    def modes_from(self, starts: Floats, horizon: Ints) -> list[Mode]:
        """Return the modes that these starts lead to, the greatest first. Each begins at its `horizon`."""
        self.horizon = horizon = horizon.copy()
        descent = Descent(self, starts, (-np.inf, np.inf), settled_gain(self.density))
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
    assert isinstance(best.information, ArrowInformation)
    precision = best.information.arrow.take([at])
    log_density = -float(best.costs[at])
    log_volume = -0.5 * float(ArrowFactor(precision).log_determinants[0])
    return Mode(best.points[at].copy(), precision, log_density, log_density + log_volume)


def distance(point: Floats, mode: Mode) -> float:
    """Return how far a point is from a mode, in that mode's standard deviations."""
    gap = point - mode.point
    return math.sqrt(max(float(mode.precision.squared_lengths(gap[None, None])[0, 0]), 0.0))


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
    if density.strata.partition.own.size:  # one random point is as bad as another in some of many strata
        count = effort
    overall = usable[np.argsort(-pointwise[usable].sum(axis=1))[:count]]
    early = usable[np.argsort(-pointwise[usable].sum(axis=1, where=search.within[1]))[:count]]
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

"""The warm-up of Hamiltonian Monte Carlo, which tunes its coordinates, mass matrix, step size and length.

A warm-up is a list of windows. The step size adapts during each, and one other thing is tuned at its end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats
from ..density.arrow import Partition
from ..density.density import LogDensity
from ..density.marginal import Marginal, pooled_scale
from .chains import select
from .coordinates import Standardised
from .hamiltonian import CHAINS, HamiltonianChains, Tuning, chains_at
from .mass_matrix import fitted_reference, independent_reference

# A little over a quarter of a standard normal's orbit, after which a draw is independent of the last.
_LENGTH = 1.8
_LONGEST_STEP = 1.1  # a longer one saves a gradient, but loses as much by rejections
_MOST_HYPERS = 12  # with more, their marginal's mode takes longer to find than the warm-up takes to get there
_STUCK = 0.05  # a chain that accepts less than this has stopped moving


class Window(NamedTuple):
    iterations: int
    tunes: Literal["coordinates", "mass", "step size"]


class Aims(NamedTuple):
    """What a warm-up aims for. Each later warm-up is more cautious."""

    acceptance: float = 0.85
    stretch: float = 1.0  # of trajectories, beyond what the spread of the draws calls for


def windows_of(warm_up: int) -> tuple[Window, ...]:
    """Return the windows of the first warm-up, or of a later one, counted from 1."""
    if warm_up > 1:
        return Window(60, "mass"), Window(100 * (warm_up - 1), "mass"), Window(40, "step size")
    return Window(15, "coordinates"), Window(20, "mass"), Window(25, "mass"), Window(12, "step size")


def first_coordinates(density: LogDensity, mode: Floats) -> tuple[Standardised, Floats]:
    """Return coordinates about the mode of the marginal posterior, and a guess at each one's sd.

    The search held the sds at arbitrary values, which are far from the posterior of a large model.
    """
    scales = np.ones(density.size)
    if len(density.priors.hyper_columns) > _MOST_HYPERS or pooled_scale(density):
        return Standardised(density, mode), scales
    marginal = Marginal(density, mode)
    sds = np.sqrt(np.diag(np.linalg.inv(marginal.maximise()))).clip(max=1)
    target = Standardised(density, marginal.anchor.points[0])
    scales[target.first] = 1 / target.first_sd
    scales[marginal.outer] *= sds
    scales[np.setdiff1d(target.first, marginal.outer)] = 1
    return target, scales


def first_tuning(target: Standardised, scales: Floats) -> Tuning:
    """Return the tuning that suits independent normals with these sds."""
    reference = independent_reference(target.density.strata.partition, scales)
    return Tuning(0.5, _LENGTH, 16, reference)


def scattered_chains(target: Standardised, scales: Floats, rng: Generator) -> HamiltonianChains:
    """Start the chains as far apart as the approximation says, or nearer where that is far too unlikely."""
    position = scales * rng.standard_normal((CHAINS, target.size))
    least = target(np.zeros((1, target.size)))[0] - 2 * target.size - 10
    for _ in range(20):
        unlikely = ~(target(position) > least)
        if not unlikely.any():
            break
        position[unlikely] *= 0.6
    return chains_at(target, position)


def next_step_size(sizes: Sequence[float], acceptance: float, aims: Aims) -> float:
    """Return the step size after an iteration, by Robbins and Monro's method. `sizes` are this window's."""
    gain = 2.0 / (1 + (len(sizes) - 1) / 4) ** 0.6 * (0.2 / (1 - aims.acceptance)) ** 0.5
    change = min(max(gain * (acceptance - aims.acceptance), -1.2), 0.4)
    return min(sizes[-1] * math.exp(change), _LONGEST_STEP)


def settled_step_size(sizes: Sequence[float]) -> float:
    """Return the geometric mean of the step sizes in the second half of a window."""
    return math.exp(np.log(sizes[len(sizes) // 2 :]).mean())


def without_strays(
    chains: HamiltonianChains, draws: HamiltonianChains
) -> tuple[HamiltonianChains, HamiltonianChains]:
    """Replace each chain that is stuck, or far below the rest, with another. `draws` are stacked."""
    level = draws.log_density.mean(axis=1)
    margin = 10 + 3 * math.sqrt(chains.position.shape[1])
    lost = ~(level > np.median(level) - margin) | (draws.acceptance.mean(axis=1) < _STUCK)
    kept = np.arange(CHAINS)
    if not lost.all():
        kept[lost] = np.resize(np.flatnonzero(~lost), lost.sum())
    return select(chains, kept), select(draws, kept)


def recentred(
    target: Standardised, chains: HamiltonianChains, tuning: Tuning, positions: Floats
) -> tuple[Standardised, HamiltonianChains, Tuning]:
    """Build the coordinates again about the mean of some positions, unless that would make them worse."""
    density = target.density
    points = target.points(positions.reshape(-1, target.size))
    centre = points.mean(axis=0)
    # The mean of a curved ridge is off the ridge, where the approximation would be of no use.
    levels = density(np.concatenate([centre[None], points[:: max(1, len(points) // 64)]]))
    if not levels[0] > np.quantile(levels[1:], 0.2):
        return target, chains, tuning
    moved = Standardised(density, centre)
    moved_chains = chains_at(moved, moved.positions(target.points(chains.position)))
    if not np.isfinite(moved_chains.log_density).all():
        return target, chains, tuning
    scale = np.ones(target.size)
    scale[moved.first] = moved.positions(points)[:, moved.first].std(axis=0).clip(0.1, 10)
    return (
        moved,
        moved_chains,
        tuning._replace(reference=independent_reference(density.strata.partition, scale)),
    )


def with_fitted_mass(
    partition: Partition, tuning: Tuning, draws: HamiltonianChains, aims: Aims, most_steps: int
) -> Tuning:
    """Fit the mass matrix and the length of trajectories to some stacked draws."""
    size = draws.position.shape[2]
    reference, widest = fitted_reference(
        partition, draws.position.reshape(-1, size), draws.gradient.reshape(-1, size)
    )
    length = _LENGTH * aims.stretch * max(widest / 1.2, 1.0)
    return tuning._replace(reference=reference, length=length, most_steps=most_steps)

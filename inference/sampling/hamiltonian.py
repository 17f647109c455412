"""The transition of Hamiltonian Monte Carlo, with all chains in step so that each gradient is one batch.

The method is that of Neal, "MCMC using Hamiltonian dynamics". The chains share their number of leapfrog
steps, and each jitters its own step size.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from .coordinates import Standardised
from .mass_matrix import MassRoot
from .stepping import random_stream

CHAINS = 16
_DIVERGENT_ENERGY = 1000.0  # the error in the energy at which Stan, too, calls a trajectory divergent
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread the lengths of trajectories evenly


class HamiltonianChains(NamedTuple):
    """Where each chain stands, and how its last iteration went."""

    position: Floats
    log_density: Floats
    gradient: Floats
    acceptance: Floats  # the chance that the last proposal had
    divergences: Ints  # the count so far
    energy: Floats


class Tuning(NamedTuple):
    step_size: float
    length: float  # of the mean trajectory
    most_steps: int
    root: MassRoot

    @property
    def usual_steps(self) -> float:
        return min(max(self.length / self.step_size, 1), self.most_steps)


def chains_at(target: Standardised, position: Floats) -> HamiltonianChains:
    """Return chains that begin at these positions."""
    log_density, gradient = target.with_gradient(position)
    count = len(position)
    return HamiltonianChains(
        position, log_density, gradient, np.ones(count), np.zeros(count, int), -log_density
    )


class HamiltonianKernel(NamedTuple):
    target: Standardised
    tuning: Tuning
    seed: int

    @np.errstate(all="ignore")
    def transition(self, chains: HamiltonianChains, iteration: int, which: slice) -> HamiltonianChains:
        """Follow one trajectory for each chain, and accept or reject its end."""
        tuning = self.tuning
        rng = random_stream(self.seed, iteration)
        momentum = rng.standard_normal((CHAINS, self.target.size))[which]
        jitter, threshold = rng.random((2, CHAINS))[:, which]
        length = tuning.length * (0.6 + 0.8 * (iteration * _GOLDEN % 1))
        steps = min(max(round(length / tuning.step_size), 1), tuning.most_steps)
        # Now and then a chain takes far shorter steps, which get it out of a place of high curvature.
        factor = np.where(jitter < 0.05, 0.1 + 10 * jitter, 0.8 + 0.4 * jitter)
        size = min(tuning.step_size, length) * factor[:, None]

        energy = 0.5 * (momentum**2).sum(axis=1) - chains.log_density
        position = chains.position
        diverging = np.zeros(len(position), dtype=bool)
        force = tuning.root.times(chains.gradient, transposed=True)
        for _ in range(steps):
            momentum += 0.5 * size * force
            position = position + size * tuning.root.times(momentum)
            log_density, gradient = self.target.with_gradient(position)
            force = tuning.root.times(gradient, transposed=True)
            momentum += 0.5 * size * force
            error = 0.5 * (momentum**2).sum(axis=1) - log_density - energy
            diverging |= ~(error < _DIVERGENT_ENERGY)
            if diverging.any():  # such a chain waits at its start, where the model is quick to solve
                position[diverging] = chains.position[diverging]
                size[diverging] = momentum[diverging] = 0
        acceptance = np.where(diverging, 0.0, np.exp(-np.maximum(error, 0)))
        moved = threshold < acceptance
        return HamiltonianChains(
            position=np.where(moved[:, None], position, chains.position),
            log_density=np.where(moved, log_density, chains.log_density),
            gradient=np.where(moved[:, None], gradient, chains.gradient),
            acceptance=acceptance,
            divergences=chains.divergences + diverging,
            energy=np.where(moved, energy + error, energy),
        )

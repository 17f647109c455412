"""The transition of Hamiltonian Monte Carlo, with all chains in step so that each gradient is one batch.

The method is that of Shahbaba, Lan, Johnson and Neal, "Split Hamiltonian Monte Carlo". The motion under a
normal that is close to the target is a rotation, which is exact, and only the rest of the force is taken in
steps. So steps need hardly shrink as the unknowns grow in number. The chains share their number of steps, and
each jitters its own step size.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from .coordinates import Standardised
from .mass_matrix import Reference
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
    reference: Reference

    @property
    def usual_steps(self) -> float:
        return min(self.length / self.step_size + 0.5, self.most_steps)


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
        steps = min(math.ceil(length / tuning.step_size), tuning.most_steps)
        # Now and then a chain takes far shorter steps, which get it out of a place of high curvature.
        factor = np.where(jitter < 0.05, 0.1 + 10 * jitter, 0.8 + 0.4 * jitter)
        size = min(tuning.step_size, length / steps) * factor[:, None]
        cosine, sine = np.cos(size), np.sin(size)

        reference = tuning.reference
        energy = 0.5 * (momentum**2).sum(axis=1) - chains.log_density
        diverging = np.zeros(len(energy), dtype=bool)
        whitened = start = reference.whitened(chains.position)
        kick = 0.5 * size * reference.excess_force(whitened, chains.gradient)
        for _ in range(steps):
            momentum += kick
            whitened, momentum = cosine * whitened + sine * momentum, cosine * momentum - sine * whitened
            whitened[diverging] = start[diverging]  # such a chain waits where the model is quick to solve
            position = reference.positions(whitened)
            log_density, gradient = self.target.with_gradient(position)
            kick = 0.5 * size * reference.excess_force(whitened, gradient)
            momentum += kick
            error = 0.5 * (momentum**2).sum(axis=1) - log_density - energy
            diverging |= ~(error < _DIVERGENT_ENERGY)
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

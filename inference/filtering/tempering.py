"""Finds the posterior with no start: a population of params is tempered from the prior to the posterior.

The method is that of Del Moral, Doucet and Jasra, "Sequential Monte Carlo samplers", on the filter's estimate
of the likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ...dsl.ir.arrays import Floats, Ints
from ..density.priors import Priors
from ..sampling.mixture import Mixture
from .estimator import Estimator

_FIRST_PARTICLES = 128
_MOST_FOR_A_START = 8192
_MOST_STAGES = 40
_MOVES = 2  # of each point in each stage


class Population(NamedTuple):
    points: Floats
    log_prior: Floats
    log_likelihood: Floats
    particles: int

    def take(self, chosen: Ints) -> Population:
        return Population(
            self.points[chosen], self.log_prior[chosen], self.log_likelihood[chosen], self.particles
        )


class TemperingState(NamedTuple):
    population: Population
    shape: Mixture  # that is fitted to the population
    power: float = 0.0  # of the likelihood, from 0 for the prior to 1 for the posterior
    stages: int = 0

    @property
    def finished(self) -> bool:
        return self.power > 1 - 1e-9 or self.stages == _MOST_STAGES


def fitted_normal(points: Floats, earlier: Mixture | None = None) -> Mixture:
    """Fit one component to the points. Where few are distinct, it keeps much of the earlier shape."""
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    if earlier is None:
        earlier = Mixture(np.ones(1), points.mean(axis=0)[None], np.diag(points.std(axis=0) + 1e-3)[None])
    return earlier.refitted(distinct, counts / counts.sum(), 1)


def _weights(log_likelihood: Floats, rise: float) -> Floats:
    return np.asarray(special.softmax(rise * log_likelihood))


def _next_rise(log_likelihood: Floats, most: float) -> float:
    """Return the rise in the power that leaves in effect 40% of the points that have a likelihood."""
    wanted = 0.4 * np.isfinite(log_likelihood).sum()
    rise = most
    while 1 / (_weights(log_likelihood, rise) ** 2).sum() < wanted and rise > 1e-300:
        rise *= 0.8
    return rise


def _from_prior(
    estimator: Estimator, priors: Priors, rng: Generator, particles: int, may_grow: bool
) -> Population:
    """Draw the first population from the priors, with more particles until enough explain the data."""
    count = max(96, 16 * priors.size)
    while True:
        points = priors.draw(rng, count)
        points[0] = priors.guess
        points[1 : count // 8] = priors.guess + 0.1 * (points[1 : count // 8] - priors.guess)
        population = Population(points, *estimator(points, rng, particles), particles)
        explained = np.isfinite(population.log_likelihood + population.log_prior).sum()
        exhausted = not may_grow or particles >= _MOST_FOR_A_START
        if explained > 2 * priors.size + 2 or (explained and exhausted):
            return population
        if exhausted:
            raise estimator.refuse(points, rng, particles)
        particles *= 4


def _moved(
    estimator: Estimator, population: Population, shape: Mixture, power: float, rng: Generator
) -> Population:
    """Take a Metropolis step from each point: half by a random walk, and half by a draw from the shape."""
    points, log_prior, log_likelihood, particles = population
    count, size = points.shape
    independent = np.less(rng.random(count), 0.5)
    steps = rng.standard_normal(points.shape) @ shape.roots[0].T * 1.5 / np.sqrt(size)
    proposed = np.where(independent[:, None], shape.draw(rng, count), points + steps)
    estimates = estimator(proposed, rng, particles)
    with np.errstate(invalid="ignore"):
        odds = estimates.log_prior - log_prior + power * (estimates.log_likelihood - log_likelihood)
    odds += independent * (shape.log_density(points) - shape.log_density(proposed))
    taken = np.log(rng.random(count)) < odds
    return Population(
        np.where(taken[:, None], proposed, points),
        np.where(taken, estimates.log_prior, log_prior),
        np.where(taken, estimates.log_likelihood, log_likelihood),
        particles,
    )


def init(estimator: Estimator, priors: Priors, rng: Generator, particles: int | None) -> TemperingState:
    """Return a population from the prior. Unless given, the particles grow until enough points fit."""
    population = _from_prior(estimator, priors, rng, particles or _FIRST_PARTICLES, particles is None)
    return TemperingState(population, fitted_normal(population.points))


def step(estimator: Estimator, state: TemperingState, rng: Generator) -> TemperingState:
    """Raise the power of the likelihood, resample the population, and move it."""
    population = state.population
    log_likelihood = np.where(np.isfinite(population.log_prior), population.log_likelihood, -np.inf)
    rise = _next_rise(log_likelihood, 1 - state.power)
    count = len(log_likelihood)
    population = population.take(rng.choice(count, count, p=_weights(log_likelihood, rise)))
    shape = fitted_normal(population.points, state.shape)
    for _ in range(_MOVES):
        population = _moved(estimator, population, shape, state.power + rise, rng)
    return TemperingState(population, shape, state.power + rise, state.stages + 1)

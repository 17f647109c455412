"""The sampler of a stochastic model's posterior: tempering, then a warm-up, then particle MCMC."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic
from ...runtime.ensemble.cluster import Cluster
from ..density.priors import Priors
from ..sampling import convergence
from ..sampling.chains import LEAST_DRAWS, Trace, advance, joined, stacked
from ..sampling.mixture import Mixture
from ..sampling.stepping import FEWEST_DRAWS, random_stream
from . import tempering
from .bootstrap import draw_seeds
from .estimator import Estimator, log_variance
from .metropolis import CHAINS, ParticleChains, ParticleKernel, Proposal, chains_at
from .paths import LEVELS, PathLayout
from .tempering import TemperingState

MOST_ITERATIONS = 25_000  # of each chain, unless more draws are asked for
# The variance of the log likelihood to aim for. Doucet, Pitt, Deligiannidis and Kohn find about 1 best, in
# "Efficient implementation of Markov chain Monte Carlo when using an unbiased likelihood estimator". It is
# measured at the centre, and is higher away from it.
VARIANCE = 0.7
_WINDOWS = (60, 100, 160)  # the warm-up's iterations of each chain, for every three params
_WALK_ACCEPTANCE = 0.17  # the share of random steps to accept, which is low because the likelihood is noisy
_TEMPERING, _STARTING = range(2)  # the purposes of random numbers


class ParticleState(NamedTuple):
    chains: ParticleChains
    proposal: Proposal
    variance: float  # of the log likelihood at the centre
    visited: Floats  # the points to which the proposal was fitted
    window: int  # of the warm-up, and one past its last after it
    trace: Trace[ParticleChains]  # of the present window, or after the warm-up the draws themselves
    iteration: int = 0
    problems: list[Diagnostic] | None = None  # None until it has finished


STATE_CLASSES = TemperingState, tempering.Population, ParticleState, ParticleChains, Proposal, Mixture, Trace


class ParticleSampler:
    def __init__(
        self,
        estimator: Estimator,
        priors: Priors,
        with_walks: Priors,
        *,
        draws: int,
        particles: int | None,
        seed: int,
        cluster: Cluster | None,
    ) -> None:
        """The estimator keeps paths. `priors` has no walks, and `particles` is None to choose them."""
        self.estimator = estimator
        self.pathless = replace(estimator, filter=estimator.filter.keeping_paths(False))
        self.layout = PathLayout(estimator.filter, with_walks)
        self.priors = priors
        self.labels = with_walks.labels
        self.least = math.ceil(max(draws, LEAST_DRAWS) / CHAINS)
        self.particles = particles
        self.seed = seed
        self.cluster = cluster

    def init(self) -> TemperingState | ParticleState:
        return tempering.init(self.pathless, self.priors, random_stream(self.seed), self.particles)

    def step(self, state: TemperingState | ParticleState) -> TemperingState | ParticleState:
        if isinstance(state, ParticleState):
            if state.trace.iterations_left:
                return self._iterated(state)
            return self._tuned(state) if state.window < len(_WINDOWS) else self._checked(state)
        if not state.finished:
            return tempering.step(self.pathless, state, random_stream(self.seed, _TEMPERING, state.stages))
        return self._started(self._first_proposal(state), state.population.points, window=0, iteration=0)

    def finished(self, state: TemperingState | ParticleState) -> bool:
        return isinstance(state, ParticleState) and state.problems is not None

    def stop(self, state: TemperingState | ParticleState) -> ParticleState:
        if isinstance(state, TemperingState):
            points, proposal = state.population.points, self._first_proposal(state)
            chains = self._chains_among(points, proposal.particles, random_stream(self.seed, _STARTING, 0))
            state = ParticleState(chains, proposal, 0.0, points, 0, Trace(FEWEST_DRAWS))
        while len(state.trace.draws) < FEWEST_DRAWS:
            state = self._iterated(state)
        if state.window < len(_WINDOWS):
            return state._replace(problems=[convergence.unfinished_warm_up()])
        return state._replace(
            problems=convergence.shortfalls(self.labels, self.values(stacked(state.trace.draws)))
        )

    def status(self, state: TemperingState | ParticleState) -> tuple[float, str]:
        if isinstance(state, TemperingState):
            return 0.0, f"tempering from the prior to the posterior, at a power of {state.power:.2g}"
        # The length of the run is not known, so the share grows ever more slowly.
        share = 1 - math.exp(-state.iteration / (2 * self.least))
        warming = state.window < len(_WINDOWS)
        return share, f"warming up, at iteration {state.iteration:,}" if warming else state.trace.status(
            CHAINS
        )

    def _first_proposal(self, state: TemperingState) -> Proposal:
        shape = tempering.fitted_normal(state.population.points, state.shape)
        return Proposal(shape, 2 / math.sqrt(self.priors.size), 0.5, state.population.particles)

    def _trace_for(self, window: int) -> Trace[ParticleChains]:
        if window == len(_WINDOWS):
            return Trace(self.least)
        return Trace(_WINDOWS[window] * math.ceil(self.priors.size / 3))

    def _started(self, proposal: Proposal, points: Floats, window: int, iteration: int) -> ParticleState:
        """Choose the number of particles at the centre of some points, and start the chains among them."""
        rng = random_stream(self.seed, _STARTING, window)
        centre = _central(points)
        if self.particles:
            particles = self.particles
            variance = log_variance(self.pathless.replicates(centre, rng, particles))
        else:
            particles, variance = self.pathless.particles_for(centre, rng, proposal.particles, VARIANCE)
        chains = self._chains_among(points, particles, rng)
        proposal = proposal._replace(particles=particles)
        return ParticleState(chains, proposal, variance, points, window, self._trace_for(window), iteration)

    def _chains_among(self, points: Floats, particles: int, rng: Generator) -> ParticleChains:
        """Return chains at some of the points that have a likelihood with this number of particles."""
        found = []
        for point in rng.permutation(points)[: 25 * CHAINS]:
            chain = chains_at(self.estimator, self.layout, point[None], draw_seeds(rng, 1), particles)
            if np.isfinite(chain.log_density[0]):
                found.append(chain)
            if len(found) == CHAINS:
                return joined(found)
        raise self.estimator.refuse(points, rng, particles)

    def _iterated(self, state: ParticleState) -> ParticleState:
        estimator = replace(self.estimator, threads=1) if self.cluster else self.estimator
        kernel = ParticleKernel(estimator, self.layout, state.proposal, self.seed)
        iterations = range(state.iteration, state.iteration + state.trace.iterations_left)
        states = advance(kernel, state.chains, iterations, self.cluster, group=1)
        return state._replace(
            chains=states[-1], trace=state.trace.adding(states), iteration=state.iteration + len(states)
        )

    def _tuned(self, state: ParticleState) -> ParticleState:
        """End a window of the warm-up, and fit the proposal to where all the chains have gone."""
        chains = state.chains
        visited = np.concatenate(
            [state.visited[len(state.visited) // 2 :], *(draw.point for draw in state.trace.draws)]
        )
        proposal = _adapted(state.proposal, chains, visited)
        window = state.window + 1
        if window == 1:  # the chains may have gone where another number of particles is needed
            return self._started(proposal, visited, window, state.iteration)
        notes = np.empty(CHAINS, dtype=object)
        notes.fill([])
        chains = chains._replace(proposed=0 * chains.proposed, accepted=0 * chains.accepted, notes=notes)
        return state._replace(
            chains=chains, proposal=proposal, visited=visited, window=window, trace=self._trace_for(window)
        )

    def values(self, draws: ParticleChains) -> Floats:
        """Return the params and then the walks' levels of stacked draws, as (chain, draw, column)."""
        params = convergence.values_of(self.priors, draws.point)
        return np.concatenate([params, self.layout.unpack(draws.path)[LEVELS]], axis=2)

    def _checked(self, state: ParticleState) -> ParticleState:
        """Check the draws of the params and of the walks, and then finish or ask for more."""
        values = self.values(stacked(state.trace.draws))
        mixing = convergence.mixing_of(values)
        shortfalls = convergence.shortfalls(self.labels, values, mixing)
        limit = max(MOST_ITERATIONS, 4 * self.least)
        longer = state.trace.extended(mixing, self.least, limit) if shortfalls else None
        return state._replace(trace=longer) if longer else state._replace(problems=shortfalls)


def _central(points: Floats) -> Floats:
    """Return the point nearest their median, which unlike the median is known to have a likelihood."""
    standard = (points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-12)
    return np.asarray(points[(standard**2).sum(axis=1).argmin()])


def _adapted(proposal: Proposal, chains: ParticleChains, points: Floats) -> Proposal:
    """Fit the proposal to some points, and give each kind of move a share that follows how far it goes."""
    by_walk, by_draw = (chains.accepted.sum(axis=0) + 0.5) / (chains.proposed.sum(axis=0) + 2)
    walked = by_walk * proposal.scale**2
    return Proposal(
        shape=tempering.fitted_normal(points, proposal.shape),
        scale=proposal.scale * float(np.clip(by_walk / _WALK_ACCEPTANCE, 0.3, 2)) ** 0.5,
        independent_share=float(np.clip(2 * by_draw / (2 * by_draw + 0.5 * walked), 0.1, 0.8)),
        particles=proposal.particles,
    )

"""Independence Metropolis-Hastings, from a mixture that importance sampling has fitted to the posterior.

It needs no gradient, and its proposals are one large batch. It serves wherever their weights are even enough.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ...dsl.ir.arrays import Floats, Ints
from ...runtime.ensemble.cluster import Cluster
from ..density.density import LogDensity
from . import convergence
from .chains import joined
from .mixture import Mixture
from .stepping import Draws, random_stream

CHAINS = 4
_GOOD_EFFICIENCY = 0.55  # which is not worth more fitting
_MOST_COMPONENTS = 12
_MOST_ROUNDS = 10  # of fitting the mixture
_MOST_ATTEMPTS = 4  # at the draws themselves
_MOST_THINNING = 20  # at a first attempt
_LEAST_DRAWS = 800
_BURN_IN = 25  # draws of each chain
_CHUNK = 2048  # proposals at a time
_FITTING, _PROPOSING, _ACCEPTING = range(3)  # the purposes of random numbers


class Space(NamedTuple):
    """The coordinates in which proposals are made, with the first mixture to try there."""

    log_density: Callable[[Floats], Floats]
    to_points: Callable[[Floats], Floats]
    mixture: Mixture
    least_efficiency: float  # below which another sampler would be quicker


class Proposals(NamedTuple):
    positions: Floats
    log_density: Floats
    log_weights: Floats

    @property
    def efficiency(self) -> float:
        """The effective number of proposals, as a share of them all."""
        return _effective_number(self.log_weights) / len(self.positions)


class IndependenceState(NamedTuple):
    """The mixture is fitted in rounds, and then each attempt draws one large batch from the best."""

    mixture: Mixture
    best: Mixture
    efficiency: float = 0.0  # of the best
    fitting: bool = True
    rounds: int = 0
    attempts: int = 0
    batches: tuple[Proposals, ...] = ()  # of the latest rounds, or of the present attempt
    draws: Draws | None = None  # once an attempt has succeeded


def _effective_number(log_weights: Floats) -> float:
    return float(1 / (special.softmax(log_weights) ** 2).sum()) if log_weights.max() > -np.inf else 0.0


def _refitted(mixture: Mixture, proposals: Proposals) -> Mixture:
    """Fit the mixture to weighted proposals. Uneven weights are flattened until enough of them count."""
    finite = np.isfinite(proposals.log_weights)
    log_weights = proposals.log_weights[finite]
    positions = proposals.positions[finite]
    if not len(positions):
        return mixture._replace(roots=mixture.roots / 3)
    wanted = min(len(positions) / 4, 10 * positions.shape[1] * len(mixture.shares) + 30)
    for _ in range(60):
        if _effective_number(log_weights) >= wanted:
            break
        log_weights = 0.7 * log_weights
    return mixture.refitted(positions, special.softmax(log_weights), 6)


def _with_more_components(mixture: Mixture, rng: Generator) -> Mixture:
    """Split the mixture's components, except in many dimensions, where too few points could fit them."""
    return mixture.split(rng, _MOST_COMPONENTS) if mixture.means.shape[1] <= 12 else mixture


def _metropolis(log_weights: Floats, rng: Generator) -> Ints:
    """Take the proposals in turn, and return the one at which the chain stands after each."""
    thresholds = (log_weights + rng.standard_exponential(len(log_weights))).tolist()
    accepted = np.zeros(len(log_weights), dtype=np.int64)
    current = -math.inf
    for number, (weight, threshold) in enumerate(zip(log_weights.tolist(), thresholds, strict=True)):
        if threshold > current:
            current = weight
            accepted[number] = number
    return np.maximum.accumulate(accepted)


def _chains(proposals: Proposals, rng: Generator, draws: int, thinning: int) -> Ints:
    """Return which proposal each draw is, as (chain, draw). Those before the last `draws` are the burn-in."""
    length = len(proposals.positions) // CHAINS
    kept = np.arange(length - 1, -1, -thinning)[:draws][::-1]
    starts = length * np.arange(CHAINS)
    return np.array([at + _metropolis(proposals.log_weights[at : at + length], rng)[kept] for at in starts])


def _weigh(space: Space, positions: Floats, progress: Callable[[int], None]) -> Floats:
    """Return the log density of some proposals, as a task for a cluster's worker."""
    progress(0)
    return space.log_density(positions)


class IndependenceSampler:
    """It finishes without draws unless the mixture is efficient, with even weights, and converges."""

    def __init__(
        self, density: LogDensity, space: Space, draws: int, seed: int, cluster: Cluster | None
    ) -> None:
        self.density = density
        self.space = space
        self.each = math.ceil(max(draws, _LEAST_DRAWS) / CHAINS)
        self.seed = seed
        self.cluster = cluster

    def init(self) -> IndependenceState:
        return IndependenceState(self.space.mixture, self.space.mixture)

    def step(self, state: IndependenceState) -> IndependenceState:
        if state.fitting:
            return self._fitted(state)
        return self._proposed(state) if self._proposals_left(state) else self._attempted(state)

    def finished(self, state: IndependenceState) -> bool:
        inefficient = not state.fitting and state.efficiency < self.space.least_efficiency
        return state.draws is not None or inefficient or state.attempts == _MOST_ATTEMPTS

    def stop(self, state: IndependenceState) -> IndependenceState:
        rng = random_stream(self.seed, _ACCEPTING, state.attempts)
        if state.fitting or not state.batches:  # the rounds' batches are each from another mixture
            state = state._replace(batches=(self._proposals(state.best, rng, _CHUNK // 8),))
        proposals = joined(state.batches)
        each = len(proposals.positions) // CHAINS
        return state._replace(draws=self._draws(proposals, rng, min(each - _BURN_IN, self.each), 1, 0))

    def status(self, state: IndependenceState) -> tuple[float, str]:
        if state.fitting or self.finished(state):
            return 0.03 * state.rounds, "fitting a proposal to the posterior"
        left = self._proposals_left(state)
        return 1 - 0.7 * left / self._batch_size(state), f"sampling, with {left:,} proposals left"

    def _proposals(self, mixture: Mixture, rng: Generator, count: int) -> Proposals:
        positions = mixture.draw(rng, count)
        log_density = self.space.log_density(positions)
        return Proposals(positions, log_density, log_density - mixture.log_density(positions))

    def _fitted(self, state: IndependenceState) -> IndependenceState:
        """Do one round of adaptive importance sampling."""
        rng = random_stream(self.seed, _FITTING, state.rounds)
        mixture = state.mixture
        count = (800 + 100 * self.density.size) * math.ceil(len(mixture.shares) / 2)
        proposals = self._proposals(mixture, rng, count)
        efficiency = proposals.efficiency
        if state.batches and efficiency < min(2 * state.batches[-1].efficiency, _GOOD_EFFICIENCY):
            mixture = _with_more_components(mixture, rng)
        # Earlier rounds keep it from forgetting a tail that this one happened to miss.
        recent = (*(batch for batch in state.batches[-2:] if batch.efficiency > efficiency / 3), proposals)
        mixture = _refitted(mixture, joined(recent))
        # A narrow mixture can look efficient by luck, so an earlier figure counts for less.
        state = state._replace(efficiency=0.85 * state.efficiency)
        if efficiency >= state.efficiency:
            state = state._replace(best=mixture, efficiency=efficiency)
        good = efficiency > _GOOD_EFFICIENCY - 0.04 * state.rounds
        hopeless = state.rounds >= 4 and state.efficiency < self.space.least_efficiency / 2
        if good or hopeless or state.rounds + 1 == _MOST_ROUNDS:
            return state._replace(fitting=False, batches=())
        return state._replace(mixture=mixture, rounds=state.rounds + 1, batches=recent)

    def _thinning(self, state: IndependenceState) -> int:
        return min(math.ceil(2 / state.efficiency - 1), _MOST_THINNING) * max(1, 2 * state.attempts - 1)

    def _batch_size(self, state: IndependenceState) -> int:
        return CHAINS * (self.each + _BURN_IN) * self._thinning(state)

    def _proposals_left(self, state: IndependenceState) -> int:
        return self._batch_size(state) - sum(len(batch.positions) for batch in state.batches)

    def _proposed(self, state: IndependenceState) -> IndependenceState:
        """Add a chunk of proposals to the present attempt, or on a cluster all that are left."""
        left = self._proposals_left(state)
        chunks: list[Floats] = []
        for done in range(0, left if self.cluster else 1, _CHUNK):
            rng = random_stream(self.seed, _PROPOSING, state.attempts, len(state.batches) + len(chunks))
            chunks.append(state.best.draw(rng, min(_CHUNK, left - done)))
        if self.cluster:
            densities = list(self.cluster.map(_weigh, self.space, chunks))
        else:
            densities = [self.space.log_density(chunks[0])]
        added = (
            Proposals(positions, log_density, log_density - state.best.log_density(positions))
            for positions, log_density in zip(chunks, densities, strict=True)
        )
        return state._replace(batches=(*state.batches, *added))

    def _draws(self, proposals: Proposals, rng: Generator, each: int, thinning: int, attempt: int) -> Draws:
        """Run the chains through some proposals, and return their draws with any reason to doubt them."""
        priors = self.density.priors
        picked = _chains(proposals, rng, each, thinning)
        points = self.space.to_points(proposals.positions[picked.ravel()]).reshape(*picked.shape, -1)
        problems = convergence.shortfalls(priors.labels, convergence.values_of(priors, points))
        most_weight = max(0.003 if attempt < 2 else 0.005, 5 / picked.size)
        if not (problems or special.softmax(proposals.log_weights).max() < most_weight):
            message = "the posterior has not converged: its proposals do not yet cover its tails"
            problems = [convergence.problem(message, "allow it more time")]
        return Draws(points, {"lp": proposals.log_density[picked]}, "independence Metropolis", problems)

    def _attempted(self, state: IndependenceState) -> IndependenceState:
        """Keep the attempt's draws if they can be trusted, and otherwise fit the mixture to its proposals."""
        rng = random_stream(self.seed, _ACCEPTING, state.attempts)
        proposals = joined(state.batches)
        draws = self._draws(proposals, rng, self.each, self._thinning(state), state.attempts)
        if not draws.problems:
            return state._replace(draws=draws, batches=())
        return state._replace(
            best=_refitted(_with_more_components(state.best, rng), proposals),
            efficiency=max(proposals.efficiency, 0.7 * state.efficiency),
            attempts=state.attempts + 1,
            batches=(),
        )

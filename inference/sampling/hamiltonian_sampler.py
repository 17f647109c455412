"""Hamiltonian Monte Carlo from end to end: it warms up, draws until it converges, and may warm up again."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic
from ...runtime.ensemble.cluster import Cluster
from ..density.density import LogDensity
from . import convergence, warm_up
from .chains import LEAST_DRAWS, Trace, advance, stacked
from .convergence import Mixing
from .coordinates import GROUP, Standardised
from .hamiltonian import CHAINS, HamiltonianChains, HamiltonianKernel, Tuning
from .stepping import FEWEST_DRAWS, Draws, random_stream

MOST_ITERATIONS = 64_000  # of all chains together, unless more draws than a quarter of this are asked for
MOST_LEAPFROGS = 60_000  # of each chain, for each 4,000 draws asked for
MOST_WARM_UPS = 3
_DRAWS_AT_ONCE = 16  # of each chain, when positions are turned into points
_SLOW_MIXING = 0.06  # effective draws for each iteration, below which a new warm-up is worth its cost


class HamiltonianState(NamedTuple):
    centre: Floats  # of the coordinates
    chains: HamiltonianChains
    tuning: Tuning
    windows: tuple[warm_up.Window, ...]  # those of the present warm-up that are left
    trace: Trace[HamiltonianChains]  # of the present window, or after the warm-up the draws themselves
    leapfrogs_left: float
    step_sizes: tuple[float, ...] = ()  # in the present window
    aims: warm_up.Aims = warm_up.Aims()
    warm_ups: int = 1
    iteration: int = 0
    problems: list[Diagnostic] | None = None  # None until it has finished


class HamiltonianSampler:
    def __init__(
        self, density: LogDensity, mode: Floats, draws: int, seed: int, cluster: Cluster | None
    ) -> None:
        self.density = density
        self.mode = mode
        self.draws = draws
        self.least = math.ceil(max(draws, LEAST_DRAWS) / CHAINS)
        self.seed = seed
        self.cluster = cluster
        self._latest_target: Standardised | None = None

    def _target(self, state: HamiltonianState) -> Standardised:
        """Return the coordinates about the state's centre, which are too costly to build at each step."""
        if self._latest_target is None or self._latest_target.centre is not state.centre:
            self._latest_target = Standardised(self.density, state.centre)
        return self._latest_target

    def init(self) -> HamiltonianState:
        target, scales = warm_up.first_coordinates(self.density, self.mode)
        self._latest_target = target
        windows = warm_up.windows_of(1)
        return HamiltonianState(
            centre=target.centre,
            chains=warm_up.scattered_chains(target, scales, random_stream(self.seed)),
            tuning=warm_up.first_tuning(target, scales),
            windows=windows,
            trace=Trace(windows[0].iterations),
            leapfrogs_left=MOST_LEAPFROGS * max(1.0, self.draws / 4000),
        )

    def step(self, state: HamiltonianState) -> HamiltonianState:
        if state.trace.iterations_left:
            return self._iterated(state)
        return self._tuned(state) if state.windows else self._checked(state)

    def finished(self, state: HamiltonianState) -> bool:
        return state.problems is not None

    def stop(self, state: HamiltonianState) -> HamiltonianState:
        while len(state.trace.draws) < FEWEST_DRAWS:
            state = self.step(state)
        _, shortfalls, divergences = self._diagnosed(state)
        problems = [convergence.unfinished_warm_up()] if state.windows else shortfalls + divergences
        return state._replace(problems=problems)

    def status(self, state: HamiltonianState) -> tuple[float, str]:
        share = state.iteration / (sum(window.iterations for window in warm_up.windows_of(1)) + self.least)
        if not state.windows:
            return share, state.trace.status(CHAINS)
        left = state.trace.iterations_left + sum(window.iterations for window in state.windows[1:])
        return share, f"warming up{' again' * (state.warm_ups > 1)}, with {left} iterations left"

    def _iterated(self, state: HamiltonianState) -> HamiltonianState:
        """Run the chains on. In a warm-up, which is never on a cluster, the step size adapts."""
        tuning = state.tuning
        kernel = HamiltonianKernel(self._target(state), tuning, self.seed)
        iterations = range(state.iteration, state.iteration + state.trace.iterations_left)
        states = advance(kernel, state.chains, iterations, None if state.windows else self.cluster, GROUP)
        state = state._replace(chains=states[-1], iteration=state.iteration + len(states))
        if not state.windows:
            # Only a warm-up needs the gradients, which would double the memory of the draws.
            kept = [chains._replace(gradient=np.empty((CHAINS, 0))) for chains in states]
            return state._replace(trace=state.trace.adding(kept))
        sizes = (*state.step_sizes, tuning.step_size)
        step_size = warm_up.next_step_size(sizes, float(state.chains.acceptance.mean()), state.aims)
        return state._replace(
            trace=state.trace.adding(states), step_sizes=sizes, tuning=tuning._replace(step_size=step_size)
        )

    def _tuned(self, state: HamiltonianState) -> HamiltonianState:
        """End a window of the warm-up, and tune what it was for."""
        window, *later = state.windows
        draws = stacked(state.trace.draws[window.iterations // 3 :])
        tuning = state.tuning._replace(step_size=warm_up.settled_step_size(state.step_sizes))
        state = state._replace(tuning=tuning)
        if window.tunes == "coordinates":
            state = self._recentred(state, draws)
        elif window.tunes == "mass":
            chains, draws = warm_up.without_strays(state.chains, draws)
            most_steps = (32 if self.density.has_gradient else 8) * 2**state.warm_ups
            tuning = warm_up.with_fitted_mass(
                self.density.strata.partition, tuning, draws, state.aims, most_steps
            )
            state = state._replace(chains=chains, tuning=tuning)
        return state._replace(
            chains=state.chains._replace(divergences=np.zeros(CHAINS, int)),
            windows=tuple(later),
            trace=Trace(later[0].iterations if later else self.least),
            step_sizes=(),
        )

    def _recentred(self, state: HamiltonianState, draws: HamiltonianChains) -> HamiltonianState:
        chains, draws = warm_up.without_strays(state.chains, draws)
        target, chains, tuning = warm_up.recentred(self._target(state), chains, state.tuning, draws.position)
        self._latest_target = target
        return state._replace(centre=target.centre, chains=chains, tuning=tuning)

    def _diagnosed(self, state: HamiltonianState) -> tuple[Mixing, list[Diagnostic], list[Diagnostic]]:
        """Return how well the draws have mixed, any warning of that, and any warning of divergences."""
        labels = self.density.priors.labels
        draws = self.result(state)
        values = convergence.values_of(self.density.priors, draws.points)
        mixing = convergence.mixing_of(values)
        divergences = convergence.divergences(labels, values, draws.stats["diverging"])
        return mixing, convergence.shortfalls(labels, values, mixing), divergences

    def _checked(self, state: HamiltonianState) -> HamiltonianState:
        """Check the draws, and then finish, ask for more, or begin a new warm-up."""
        trace = state.trace
        mixing, shortfalls, divergences = self._diagnosed(state)
        steps = state.tuning.usual_steps
        limit = min(max(MOST_ITERATIONS // CHAINS, 4 * self.least), int(state.leapfrogs_left / steps))
        leapfrogs_left = state.leapfrogs_left - trace.iterations * steps
        slow = mixing.ess.min() < _SLOW_MIXING * CHAINS * trace.iterations or trace.iterations >= limit // 2
        may_warm_up = state.warm_ups < MOST_WARM_UPS and leapfrogs_left > MOST_LEAPFROGS / 2
        if may_warm_up and (divergences or (shortfalls and slow)):
            return self._warming_again(state._replace(leapfrogs_left=leapfrogs_left), bool(divergences))
        longer = trace.extended(mixing, self.least, limit) if shortfalls else None
        return state._replace(trace=longer) if longer else state._replace(problems=shortfalls + divergences)

    def _warming_again(self, state: HamiltonianState, diverged: bool) -> HamiltonianState:
        """Begin a warm-up with shorter steps if the chains diverged or stuck, or else longer trajectories."""
        draws = stacked(state.trace.draws)
        aims = state.aims
        if diverged or draws.acceptance.mean(axis=1).min() < 0.5:
            aims = aims._replace(acceptance=1 - (1 - aims.acceptance) / 2.5)
        if not diverged:
            aims = aims._replace(stretch=1.6 * aims.stretch)
        windows = warm_up.windows_of(state.warm_ups + 1)
        return self._recentred(state, draws)._replace(
            aims=aims, warm_ups=state.warm_ups + 1, windows=windows, trace=Trace(windows[0].iterations)
        )

    def result(self, state: HamiltonianState) -> Draws:
        """Return the draws that the state has kept."""
        target = self._target(state)
        kept = state.trace.draws
        points = np.empty((CHAINS, len(kept), target.size))
        for first in range(0, len(kept), _DRAWS_AT_ONCE):
            positions = np.stack([draw.position for draw in kept[first : first + _DRAWS_AT_ONCE]], axis=1)
            points[:, first : first + _DRAWS_AT_ONCE] = target.points(np.concatenate(positions)).reshape(
                positions.shape
            )
        draws = stacked([draw._replace(position=np.empty((CHAINS, 0))) for draw in kept])
        stats = {
            "lp": draws.log_density,
            "energy": draws.energy,
            "acceptance_rate": draws.acceptance,
            "diverging": np.diff(draws.divergences, axis=1, prepend=0) > 0,
        }
        method = "Hamiltonian Monte Carlo"
        return Draws(points, stats, method, state.problems or [])

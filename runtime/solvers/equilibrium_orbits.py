"""Stable periodic orbits, by shooting: Newton's method on the map from one period's start to the next.

It works on the logarithms of the states, in which a deep trough is as well scaled as a peak.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ...analysis.numeric.orbit import NEWTON_STEPS, OrbitMethod, stable_orbit
from ...codegen.program.kernel import Kernel
from ...codegen.program.program import Program
from ...dsl.ir.arrays import Floats
from ...grammar import limits
from .lsoda import LsodaOptions, lsoda
from .triggers import Triggers

LONGEST_CYCLE = 4  # in periods of the forcing: measles, for one, often recurs every second year
_BURN_INS = (31, 150, 600)  # periods run before each search
_NUDGE = 1e-5
_VANISHED = 1e-100  # as a share of everyone


class PeriodMap:
    """Takes the state at the start, before its events, to the state one period later."""

    def __init__(self, program: Program, kernel: Callable[[], Kernel], stops: Floats) -> None:
        """`kernel` gives a new one, and `stops` ends at the end of the period."""
        self.program = program
        self.kernel = kernel
        self.clock = program.model.clock
        self.stops = stops.tolist()
        self.tiny = 1e-11 * max(abs(self.clock.start), abs(self.stops[-1]))

    def __call__(self, state: Floats, periods: int = 1) -> Floats:
        """Return the state after so many periods. It is NaN if the solver fails."""
        for _ in range(periods):
            state = self._one_period(state.copy())
        return state

    def _one_period(self, y: Floats) -> Floats:
        """Run one period from stop to stop, and fire its events."""
        kernel = self.kernel()
        t = self.clock.start
        since = t - self.tiny
        triggers = (
            Triggers(self.program, kernel, lambda _: None, self.tiny) if self.program.model.jumps else None
        )
        if triggers:  # a condition that held just before the start does not fire again at it
            triggers.settle(np.inf, t - 10 * self.tiny, y.copy())
        for stop in self.stops:
            if stop < t + self.tiny or not np.isfinite(y).all():
                continue
            if triggers:
                triggers.settle(since, t + self.tiny / 2, y)
            y = self._advance(kernel, y, t, stop)
            since = t + self.tiny if self.clock.discrete else stop - self.tiny
            t = stop
        return y

    def _advance(self, kernel: Kernel, y: Floats, t: float, stop: float) -> Floats:
        """Return the state at `stop`, where no event lies between `t` and it."""
        if self.clock.discrete:
            return y + self.clock.every * kernel.rhs(t, y)
        kernel.earliest = t + 2 * self.tiny
        kernel.latest = stop - 2 * self.tiny

        def jacobian(t: float, y: Floats) -> Floats:
            columns = np.empty((len(y), len(y)))
            kernel.jacobian(t, np.ascontiguousarray(y), columns)
            return columns

        smallest = max(float(y[y > 0].min(initial=1.0)), _VANISHED)
        longest = min(self.program.stops.longest_step, stop - t)
        options = LsodaOptions(1e-11, 1e-16 * smallest, 1e-6 * (stop - t), longest, limits.SOLVER_STEPS // 50)
        states, done = lsoda(kernel.rhs, jacobian, y, np.array([t, stop]), options)
        return np.array(states[-1]) if done else np.full(len(y), np.nan)


def _shoot(advance: PeriodMap, periods: int, state: Floats, initial: Floats) -> Floats | None:
    """Return the start of a stable orbit near `state`, with the conserved totals of `initial`, or None."""
    state = np.where(state > _VANISHED * state.sum(), state, 0.0)
    for _ in range(NEWTON_STEPS):
        image = advance(state, periods)
        present = np.flatnonzero((state > 0) & (image > 0))
        if not np.isfinite(image).all() or not len(present):
            return None
        monodromy = np.empty((len(present), len(present)))
        for column, position in enumerate(present):
            nudged = state.copy()
            nudged[position] *= 1 + _NUDGE
            monodromy[:, column] = (advance(nudged, periods) - image)[present] / _NUDGE
        if not np.isfinite(monodromy).all():
            return None
        here, there = state[present], image[present]
        laws = _conserved(monodromy - np.diag(here), np.maximum(here, there))
        laws /= np.abs(laws) @ here[:, None]
        system = np.vstack([monodromy / there[:, None] - np.eye(len(present)), laws * here])
        missing = np.concatenate([np.log(here / there), laws @ (initial[present] - here)])
        change = np.linalg.lstsq(system, missing, rcond=1e-9)[0]
        state = np.where(image > 0, np.where(state > 0, state, image), 0.0)
        state[present] *= np.exp(change / max(1.0, np.abs(change).max() / 1.5))
        if np.abs(missing).max() < 1e-7:
            multipliers = np.linalg.eigvals(monodromy / here[:, None])
            return state if np.abs(multipliers).max() < 1 + 1e-4 else None
    return None


def _conserved(changes: Floats, sizes: Floats) -> Floats:
    """Return rows of weights for the totals that no nudge of the state makes grow or shrink."""
    left, singular_values, _ = np.linalg.svd(changes / sizes[:, None])
    return np.asarray(left[:, singular_values < 1e-7].T / sizes)


@np.errstate(all="ignore")
def periodic_orbit(
    advance: PeriodMap, guess: Floats, initial: Floats, is_endemic: Callable[[Floats], bool]
) -> Floats | None:
    """Return the start of a stable endemic orbit, the shortest as a rule, or None if none is found."""

    def run_on(state: Floats, periods: int) -> Floats | None:
        state = advance(state, periods)
        return state if np.isfinite(state).all() and is_endemic(state) else None

    def solve(state: Floats, longest: int) -> Floats | None:
        orbits = (_shoot(advance, cycle, state, initial) for cycle in range(1, longest + 1))
        return next((orbit for orbit in orbits if orbit is not None and is_endemic(orbit)), None)

    # An orbit of one period is usually close to the guess. A longer one only shows after a long run.
    for longest, burn_ins in ((1, (1,)), (LONGEST_CYCLE, _BURN_INS)):
        method = OrbitMethod(functools.partial(solve, longest=longest), run_on, is_endemic)
        if (orbit := stable_orbit(method, guess, burn_ins)) is not None:
            return orbit
    return None

"""The one solver for steady states: pseudo-transient continuation, after Kelley and Keyes.

It takes implicit Euler steps that lengthen until nothing moves. Short steps follow the model, and keep every
total that it conserves. An infinite step is one of Newton's method, which finds unstable states too.

States are arrays of (run, state). Jacobians are (run, state, state), or for a single run one sparse matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from .states import Mask, Matrix
from .tolerances import ROUNDING, TINY

# Given the numbers of some runs and their states, it returns their net rates and their Jacobians.
Equations = Callable[[Ints, Floats], tuple[Floats, Matrix]]

# Steps are measured in units of the fastest time scale. Rounding in a conserved total grows with the step.
_FIRST_STEP = 0.3
_LONGEST_STEP = 1e9
_STEP_FACTOR = 4.0
_NEWTON_STEPS = 40  # by when Newton's method has converged, if it ever will
_SHORTENINGS = 60
_LONGEST_STEPS = 12  # a state that still moves after so many of the longest steps drifts for ever
# As shares of all the people, fewer than the first is rounding error, and more than the second is a runaway.
_NOBODY = 1e-14
_RUNAWAY = 1e15
_LEAKS = 1e-1, 1e-3, 1e-5, 1e-7, 1e-9  # of `endemic_states`, as shares of the fastest rate


class Conserved(NamedTuple):
    """Totals that the solution must have: `weights @ state == totals`."""

    weights: Floats
    totals: Floats


class Settings(NamedTuple):
    """How the solver steps, and when it stops."""

    first_step: float = _FIRST_STEP  # infinite for Newton's method
    longest_step: float = _LONGEST_STEP
    most_steps: int = 400
    tolerance: float = ROUNDING  # on each state's net rate, as a share of the flows through it
    conserved: Conserved | None = None  # Newton's method needs them, as it does not keep totals by itself
    has_switches: bool = False  # if so, a step is shortened until it lands on a switch that it would jump
    is_lost: Callable[[Floats], Mask] | None = None  # marks the runs to give up on, from their states


def _solver(jacobians: Matrix, steps: Floats, conserved: Conserved | None) -> Callable[[Floats], Floats]:
    """Return the function from net rates to the change in one implicit step. It is NaN where singular."""
    size = jacobians.shape[-1]
    if sparse.issparse(jacobians):
        try:
            matrix = sparse.csc_array(sparse.eye_array(size) / steps[0] - jacobians)
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A")
        except RuntimeError:
            return lambda rates: np.full_like(rates, np.nan)
        return lambda rates: np.asarray(factors.solve(rates[0]))[None]

    matrices = np.eye(size) / steps[:, None, None] - jacobians

    def least_squares(matrix: Floats, rates: Floats) -> Floats:
        weights = 1 / np.maximum(np.abs(matrix).max(axis=1), TINY)
        laws, missing = conserved or (np.zeros((0, size)), np.zeros(0))
        system = np.vstack([weights[:, None] * matrix, laws])
        return np.asarray(linalg.lstsq(system, np.append(weights * np.nan_to_num(rates), missing), 1e-14)[0])

    def solve(rates: Floats) -> Floats:
        if conserved is None:
            try:
                return np.asarray(np.linalg.solve(matrices, rates[..., None])[..., 0])
            except np.linalg.LinAlgError:
                pass
        return np.array(list(map(least_squares, matrices, rates)))

    return solve


class _Continuation:
    """The runs that are still moving, each with its own length of step."""

    def __init__(self, equations: Equations, start: Floats, settings: Settings) -> None:
        self._equations = equations
        self._settings = settings
        self.runs = np.arange(len(start))
        self.states = start.copy()
        self._people = np.where(start.any(axis=1), np.abs(start).sum(axis=1), 1.0)
        self._rates, self._jacobians = self._linearised(self.states)
        self._fastest = _fastest_rates(self._jacobians)
        self._steps = settings.first_step / self._fastest
        self._long_steps = np.zeros(len(start), dtype=int)
        self._factorised: tuple[Matrix, float, Callable[[Floats], Floats]] | None = None

    def _linearised(self, states: Floats) -> tuple[Floats, Matrix]:
        """Return the rates and the Jacobians. A slope that is not finite only steers a step, so it is 0."""
        rates, jacobians = self._equations(self.runs, states)
        if not sparse.issparse(jacobians):
            jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
        return rates, jacobians

    def at_rest(self) -> Mask:
        """Mark the runs in which every net rate is negligible, and every conserved total is met."""
        sizes = np.abs(self.states)
        slopes = abs(self._jacobians)
        if sparse.issparse(self._jacobians):
            gross = (slopes @ sizes[0])[None]
        else:
            gross = np.einsum("rij,rj->ri", slopes, sizes)
        floor = 1e-8 * _NOBODY * self._people * self._fastest
        resting = (np.abs(self._rates) <= self._settings.tolerance * gross + floor[:, None]).all(axis=1)
        if self._settings.conserved:
            weights, totals = self._settings.conserved
            resting &= np.abs(self.states @ weights.T - totals).sum(axis=1) <= 100 * _NOBODY * self._people
        return np.asarray(resting)

    def are_lost(self) -> Mask:
        """Mark the runs that will never come to rest."""
        lost = ~np.isfinite(self._rates).all(axis=1) | (self.states.sum(axis=1) > _RUNAWAY * self._people)
        if self._settings.longest_step == _LONGEST_STEP:
            lost |= self._long_steps > _LONGEST_STEPS
        return np.asarray(lost | self._settings.is_lost(self.states) if self._settings.is_lost else lost)

    def keep(self, kept: Mask) -> None:
        """Go on with only these runs."""
        if not kept.all():
            for name in ("runs", "states", "_people", "_rates", "_jacobians", "_fastest", "_steps"):
                setattr(self, name, getattr(self, name)[kept])
            self._long_steps = self._long_steps[kept]

    def _solver(self) -> Callable[[Floats], Floats]:
        """Return the solver for this step. Linear equations keep their Jacobian, and so their factors."""
        conserved = self._settings.conserved
        if conserved:
            missing = conserved.totals - conserved.weights @ self.states[0]
            return _solver(self._jacobians, self._steps, conserved._replace(totals=missing))
        last = self._factorised
        if not (last and last[0] is self._jacobians and len(self.runs) == 1 and last[1] == self._steps[0]):
            last = self._jacobians, self._steps[0], _solver(self._jacobians, self._steps, None)
        self._factorised = last
        return last[2]

    def step(self) -> None:
        """Take a step in each run, as long a one as leaves no state negative.

        A longer one could converge on a state that repels, by way of negative people.
        """
        is_newton = np.isinf(self._steps)
        slack = 1e-6 * self.states + _NOBODY * self._people[:, None]
        for _ in range(_SHORTENINGS):
            solve = self._solver()
            change = solve(self._rates)
            negative = ~(self.states + change >= -slack)
            rejected = negative.any(axis=1) & ~is_newton
            if not rejected.any():
                # Newton's method cannot shorten its step in time, so it stops just short of emptying a state.
                room = np.where(negative, 0.97 * self.states / -change, 1).min(axis=1, keepdims=True)
                states = np.maximum(self.states + np.minimum(room, 1) * change, 0)
                rates, jacobians = self._linearised(states)
                if self._settings.has_switches:
                    # Across a switch that holds itself, the rates would undo the step.
                    correction = solve(rates - change / self._steps[:, None])
                    rejected = (
                        np.abs(correction).sum(axis=1) > 0.9 * np.abs(change).sum(axis=1)
                    ) & ~is_newton
                    rejected &= np.abs(change).sum(axis=1) > 1e4 * _NOBODY * self._people
                if not rejected.any():
                    break
            self._steps = np.where(rejected, self._steps / _STEP_FACTOR, self._steps)
        else:
            states = self.states
            rates, jacobians = np.where(rejected[:, None], np.nan, self._rates), self._jacobians
        self.states, self._rates, self._jacobians = states, rates, jacobians
        self._fastest = np.minimum(self._fastest, _fastest_rates(jacobians))
        longest = self._settings.longest_step / self._fastest
        self._long_steps += (self._steps >= longest) & ~is_newton
        self._steps = np.where(is_newton, np.inf, np.minimum(_STEP_FACTOR * self._steps, longest))


def _fastest_rates(jacobians: Matrix) -> Floats:
    """Return the largest slope of each run, or 1 where there is none to set a scale of time."""
    slopes = abs(jacobians)
    fastest = np.array([slopes.max()]) if sparse.issparse(jacobians) else slopes.max(axis=(1, 2))
    return np.asarray(np.where(fastest > 0, fastest, 1.0))


@np.errstate(all="ignore")
def steady_states(equations: Equations, start: Floats, settings: Settings = Settings()) -> Floats:  # noqa: B008
    """Return the state at which each run comes to rest, or NaN for a run that does not."""
    found = np.full(start.shape, np.nan)
    moving = _Continuation(equations, start, settings)
    for _ in range(_NEWTON_STEPS if np.isinf(settings.first_step) else settings.most_steps):
        lost = moving.are_lost()
        resting = moving.at_rest() & ~lost
        found[moving.runs[resting]] = moving.states[resting]
        if (resting | lost).all():
            break
        moving.keep(~(resting | lost))
        moving.step()
    return found


@np.errstate(all="ignore")
def endemic_states(equations: Equations, start: Floats, extra: float, has_switches: bool = False) -> Floats:
    """Return each run's endemic state, stable or not, or the disease-free one if it has none.

    Followed plainly, an infection may be lost in the trough after its first wave. So the equations get a
    leak towards a state with people everywhere, and the leak is closed by degrees. That state is `start` with
    a share `extra` of its people spread evenly. The result has the conserved totals of `start`.
    """
    size = start.shape[1]
    people = np.where(start.any(axis=1), np.abs(start).sum(axis=1), 1.0)[:, None]
    origin = start + extra * people / size
    rates, jacobians = (
        np.nan_to_num(part, posinf=0, neginf=0) for part in equations(np.arange(len(start)), origin)
    )
    fastest = _fastest_rates(jacobians * np.eye(size))
    # The weights of a conserved total are at right angles to every change that the flows can make.
    weights, spreads, _ = np.linalg.svd(np.concatenate([jacobians, (rates / people)[..., None]], axis=2))
    weights = weights * (spreads <= ROUNDING * spreads[:, :1])[:, None, :]

    def with_the_totals(x: Floats) -> Floats:
        """Scale the states within each conserved total, so that it is as at the start."""
        scaled = x[..., None] * weights
        factors = np.linalg.pinv(weights.swapaxes(1, 2) @ scaled) @ ((start - x)[:, None] @ weights).swapaxes(
            1, 2
        )
        return np.asarray(np.maximum(x + (scaled @ factors)[..., 0], 0))

    states = origin = with_the_totals(origin)

    def leaking(runs: Ints, x: Floats, leak: Floats) -> tuple[Floats, Matrix]:
        rates, jacobians = equations(runs, x)
        return rates + leak[runs, None] * (origin[runs] - x), jacobians - leak[runs, None, None] * np.eye(
            size
        )

    for leak in _LEAKS:
        settings = Settings(first_step=10 / leak, tolerance=leak / 100, has_switches=has_switches)
        solved = steady_states(functools.partial(leaking, leak=leak * fastest), states, settings)
        states = np.where(np.isnan(solved), states, solved)
    states = steady_states(
        equations, with_the_totals(states), Settings(_LONGEST_STEP, has_switches=has_switches)
    )
    return np.where(states < _NOBODY * people, 0.0, states)


def in_shares(states: Floats, rates: Floats, jacobians: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """Return the rates and Jacobians that remain when each population's growth is taken out.

    `totals @ rates` gives each state the rate of growth of its population, or 0 if that has a steady size.
    """
    growth = (totals @ rates[..., None])[..., 0]
    dilution = growth[..., None] * np.eye(states.shape[-1])
    return rates - growth * states, jacobians - dilution - states[..., None] * (totals @ jacobians)


def growth_rates(eigenvalues: Floats | NDArray[np.complex128], clock: Clock) -> Floats:
    """Return, for each eigenvalue of a Jacobian, a rate that is above 0 if its disturbance grows."""
    if clock.discrete:
        return np.asarray((np.abs(1 + clock.every * eigenvalues) - 1) / clock.every)
    return eigenvalues.real

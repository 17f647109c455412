"""The optimiser of every fit and of the search for a posterior's modes.

It is Fisher scoring with the damping of Levenberg and Marquardt, within bounds. A call to the solver costs
far more than a further run in it, so many starts take their steps together.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats, Ints

Flags = NDArray[np.bool_]

_PATIENCE = 5  # a start's pace is taken over this many rounds
JITTER = 1e-11  # the share added to a matrix's diagonal, so that rounding cannot make it singular
_DAMPINGS = np.array([0.0, 0.03, 1.0, 30.0])  # those that are screened, as multiples of the last that worked
_SHORTER = 0.3  # each screened step is also tried at this share of its length
_LONGEST_STEP = 2.0  # a screened step moves no coordinate further than this, or than its own size
_LEAST_STEP = 1e-10  # a step shorter than this is lost in the solver's error


class Information:
    """For each of some points, the Fisher information: a matrix that stands for the Hessian of the cost."""

    def __init__(self, matrices: Floats) -> None:
        self.matrices = matrices

    def __getitem__(self, rows: Ints | Flags) -> Information:
        return Information(self.matrices[rows])

    def __setitem__(self, rows: Ints, other: Information) -> None:
        self.matrices[rows] = other.matrices

    def traces(self) -> Floats:
        """Return the sum of each matrix's diagonal."""
        return np.asarray(np.trace(self.matrices, axis1=1, axis2=2))

    def squared_lengths(self, steps: Floats) -> Floats:
        """Return the square of one step for each point, measured in standard errors."""
        return np.asarray(np.sum(steps * (self.matrices @ steps[..., None])[..., 0], axis=1))

    def steps(self, gradients: Floats, ridges: Floats, lowest: Floats, highest: Floats) -> Floats:
        """Return Newton steps as (point, ridge, coordinate), with each ridge added to the diagonal in turn.

        A coordinate whose step would pass `lowest` or `highest` stops there, and the others allow for that.
        """
        identity = np.eye(gradients.shape[1])
        damped = (self.matrices * (1 + JITTER * identity))[:, None]
        damped = damped + (ridges[..., None, None] + JITTER) * identity
        gradients, lowest, highest = gradients[:, None], lowest[:, None], highest[:, None]
        steps = np.zeros(damped.shape[:3])
        held = ((lowest >= 0) & (gradients > 0)) | ((highest <= 0) & (gradients < 0)) | (lowest == highest)
        for _ in range(4):
            system = np.where(held[..., None], identity, damped) if held.any() else damped
            wanted = np.linalg.solve(system, np.where(held, steps, -gradients)[..., None])[..., 0]
            steps = wanted.clip(lowest, highest)
            crossed = (steps != wanted) & ~held
            if not crossed.any():
                break
            held = held | crossed
        return steps


class QuadraticApproximation(NamedTuple):
    """The cost near each of some points. A point that fails has an infinite cost and a gradient of 0."""

    points: Floats
    costs: Floats
    gradients: Floats
    information: Information
    misses: Floats  # how far each point's curve is from each observation, if the objective can tell

    def assign(self, rows: Ints, other: QuadraticApproximation, which: Ints | Flags) -> None:
        """Copy the entries `which` of another approximation into these rows."""
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs[which]  # type: ignore[index]


class Objective(Protocol):
    """A cost on the scale of a negative log likelihood. `starts` says which start each point belongs to."""

    @property
    def screens(self) -> bool:
        """Whether a cost alone is so much cheaper than a gradient that several steps are tried."""

    def costs(self, points: Floats, starts: Ints) -> Floats:
        """Return the cost of each point, which is infinite where the model fails."""

    def quadratic(self, points: Floats, starts: Ints) -> QuadraticApproximation:
        """Return the cost of each point, with its gradient and its information."""


class Descent:
    """The state of the optimiser: for each start, the best point so far and the damping of its next step.

    Bounds have one row for each start, or one for all. A start has finished once it can no longer lower its
    cost by `tolerance`. The damping is a share of the information's trace.
    """

    def __init__(
        self,
        objective: Objective,
        starts: Floats,
        bounds: tuple[Floats | float, Floats | float],
        tolerance: float,
        damping: float | None = None,
    ) -> None:
        count = len(starts)
        self.objective = objective
        self.low, self.high = (np.broadcast_to(bound, starts.shape) for bound in bounds)
        self.tolerance = tolerance
        self.best = objective.quadratic(starts.copy(), np.arange(count))
        self.damping = np.full(count, damping or (1e-5 if objective.screens else 1e-2))
        self.expected_gain = np.full(count, np.inf)  # of the last step, by the quadratic approximation
        self.finished = np.zeros(count, dtype=bool)
        self._here = self.best if objective.screens else copy.deepcopy(self.best)
        self._uphill = np.zeros(count, dtype=bool)  # whether `_here` is a detour from the best point
        self._stale = np.zeros(count, dtype=bool)  # whether the best point has moved since its gradient
        self._recent_costs = np.full((count, _PATIENCE), np.inf)

    def restart(self, rows: Ints) -> None:
        """Forget the progress of these starts, because their objective has changed."""
        self._stale[rows] = True
        self._recent_costs[rows] = np.inf
        self.finished[rows] = False

    def recent_gain(self, rows: Ints) -> Floats:
        """Return how far these starts' costs have fallen in the last few rounds. At first it is infinite."""
        return np.asarray(self._recent_costs[rows, 0] - self.best.costs[rows])

    @np.errstate(all="ignore")
    def step(self, live: Ints) -> None:
        """Take one step from each of these starts, and mark those that have finished."""
        here = self._here
        if len(stale := live[self._stale[live]]):
            fresh = self.objective.quadratic(here.points[stale], stale)
            here.assign(stale, fresh, np.arange(len(stale)))
            self._stale[stale] = False
        self._recent_costs[live] = np.column_stack([self._recent_costs[live, 1:], self.best.costs[live]])

        points = here.points[live]
        gradients = here.gradients[live]
        information = here.information[live]
        uphill = self._uphill[live]
        ridges = (self.damping[live] * information.traces() * np.where(uphill, 10, 1))[:, None]
        if self.objective.screens:
            ridges = ridges * _DAMPINGS
        steps = information.steps(gradients, ridges, self.low[live] - points, self.high[live] - points)
        boldest = steps[:, 0]
        expected = -np.sum(boldest * gradients, axis=1) - information.squared_lengths(boldest) / 2
        undamped = self.objective.screens | (~uphill & (self.damping[live] < 1e-7))
        better = self._screen(live, steps) if self.objective.screens else self._try(live, boldest)

        flat = np.abs(expected) < self.tolerance
        stalled = (self.recent_gain(live) < self.tolerance) & (better | flat | (self.damping[live] > 1e4))
        self.finished[live] = (flat & undamped) | stalled | (np.abs(boldest).max(axis=1) < _LEAST_STEP)
        self.expected_gain[live] = expected

    def _try(self, live: Ints, steps: Floats) -> Flags:
        """Take these steps, and return which of them led to a better point.

        Growth is exponential, so valleys are narrow and curved. A step that leaves one gets a second step to
        come back, which allows far longer ones.
        """
        uphill = self._uphill[live]
        points = (self._here.points[live] + steps).clip(self.low[live], self.high[live])
        trial = self.objective.quadratic(points, live)
        better = trial.costs < self.best.costs[live]
        detour = ~better & ~uphill & np.isfinite(trial.costs)
        self.best.assign(live[better], trial, better)
        self._here.assign(live, self.best, live)
        self._here.assign(live[detour], trial, detour)
        self._uphill[live] = detour
        self._scale_damping(live, np.where(better, np.where(uphill, 0.5, 0.1), np.where(detour, 1, 10)))
        return better

    def _screen(self, live: Ints, steps: Floats) -> Flags:
        """Move each start by the best of its steps, judged by cost alone, and return which of them moved."""
        best = self.best
        points = best.points[live, None]
        excess = np.abs(steps) / np.maximum(_LONGEST_STEP, np.abs(points))
        steps = steps / np.maximum(excess.max(axis=2, keepdims=True), 1)
        tried = points + np.concatenate([steps, _SHORTER * steps], axis=1)
        tried = tried.clip(self.low[live, None], self.high[live, None])
        costs = self.objective.costs(np.concatenate(tried), live.repeat(tried.shape[1])).reshape(
            len(live), -1
        )
        chosen = costs.argmin(axis=1)
        better: Flags = costs.min(axis=1) < best.costs[live]
        best.points[live[better]] = tried[better, chosen[better]]
        best.costs[live[better]] = costs.min(axis=1)[better]
        self._stale[live] = better
        factors = np.maximum(_DAMPINGS, _DAMPINGS[1])[chosen % len(_DAMPINGS)]
        self._scale_damping(live, np.where(better, factors, 1e3))
        return better

    def _scale_damping(self, live: Ints, factors: Floats) -> None:
        self.damping[live] = (self.damping[live] * factors).clip(1e-14, 1e6)

    def run(self, rounds: int = 200, drop: Callable[[Ints], Flags] | None = None) -> Descent:
        """Step until every start has finished or the rounds are spent.

        After each round, `drop` is given the starts that took part, and says which need not go on.
        """
        live = np.flatnonzero(np.isfinite(self.best.costs))
        for _ in range(rounds):
            if not len(live):
                break
            self.step(live)
            live = live[~(self.finished[live] | (drop(live) if drop else False))]
        return self

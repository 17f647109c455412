"""The search for the best plan: a few starts, each taken to a local optimum by scipy's L-BFGS-B."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...dsl.ir.arrays import Floats
from ...grammar.errors import ModelError, RunError
from ..density.space import TINY_SHARE
from .adjoint import Adjoint, adjoint_of
from .goals import MARGIN, TOLERANCE, GoalFunctions, Lagrangian, Outcome, Standard
from .problem import FEW_NUMBERS, ControlProblem
from .runs import Differences, Series, fineness, measure, moves_steps

Progress = Callable[[int, int], None] | None

STARTS = 4
MOST_DIFFERENCED = 300, 20_000  # numbers, and numbers times draws, where gradients are by differences
_ROUGH, _FINE = 1e-3, 2e-5  # the share of the objective to which each start is solved, and then the best
_APART = 0.01  # starts whose objectives differ by more than this share have found different optima
_FEW_DRAWS = 64  # are enough to compare the starts
_ROUNDS = 40  # of the multipliers
_ITERATIONS = 500  # of L-BFGS-B in each round
_ENDLESS = 1e12  # a control of this size stands for one without a bound


class Solution(NamedTuple):
    """Where a search ended."""

    values: Floats
    objective: float
    violation: float
    converged: bool = False

    def rank(self, tolerance: float = TOLERANCE) -> tuple[float, float]:
        """Return a key that puts plans which meet the limits first, in order of their objectives."""
        return max(self.violation, tolerance), self.objective


class _Descent:
    """One local search. Each round minimises the Lagrangian, looks closely at the plan, and updates it."""

    def __init__(
        self,
        problem: ControlProblem,
        functions: GoalFunctions,
        standard: Standard,
        start: Floats,
        spread: float,
    ) -> None:
        self.problem = problem
        self.functions = functions
        self.standard = standard
        self.spread = spread
        self.values = start
        self.units = problem.space.ranges.width.copy()
        for unknown in problem.space.unknowns:
            size = np.abs(start[unknown.columns]).max()
            if 0 < size < TINY_SHARE * self.units[unknown.columns].min():
                self.units[unknown.columns] = size
        self.runs: Adjoint | Differences = adjoint_of(problem, start) or _differences(problem, self.units)
        series = self._look()
        self.lagrangian = Lagrangian(functions, standard, series, self._unit(spread))

    def _look(self) -> Series:
        """Judge the present plan closely, and note by how much the search's own runs differ from that."""
        measured = measure(self.problem, self.values[None], fineness(self.problem)).of_plan(0)
        outcome = self.functions.outcome(measured.highest)
        self.latest = Solution(
            self.values, float(outcome.objectives.mean()), self.standard.violation(outcome)
        )
        series = self.runs.corrected(measured)
        self._corrections = {name: series[name] - own for name, own in self.runs.outputs(self.values).items()}
        return series

    def _unit(self, last: float) -> float:
        """Return a change in the objective that is large: its size, unless all plans differ by less.

        It falls slowly, and not while a limit is far passed, or an objective near 0 would swamp the penalty.
        """
        least = last / 10 if self.latest.violation < 0.3 else last
        return float(np.clip(abs(self.latest.objective), max(least, 1e-6 * self.spread), self.spread))

    def _minimise(self, tolerance: float) -> bool:
        """Move to the least of the Lagrangian, and return whether it was reached."""
        least, most, *_ = self.problem.space.ranges
        first = math.nan

        def with_gradient(point: Floats) -> tuple[float, Floats]:
            nonlocal first
            values = (point * self.units).clip(least, most)
            series = {name: own + self._corrections[name] for name, own in self.runs.outputs(values).items()}
            value, weights = self.lagrangian.value(series)
            first = value if math.isnan(first) else first
            if value == -math.inf or (value < first and np.abs(values).max() >= _ENDLESS):
                raise unbounded(self.problem, values)
            gradient = self.runs.gradient(values, weights) if math.isfinite(value) else values + math.nan
            if not np.isfinite(gradient).all():  # the line search backs away from a plan that fails
                return (value - first if math.isfinite(value) else 1.0), np.zeros_like(point)
            return value - first, gradient * self.units

        result = optimize.minimize(
            with_gradient,
            self.values / self.units,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(least / self.units, most / self.units),
            options={"maxiter": _ITERATIONS, "ftol": 1e-3 * tolerance, "gtol": 1e-9, "maxcor": 20},
        )
        self.values = (result.x * self.units).clip(least, most)
        return bool(result.nit < _ITERATIONS)

    @np.errstate(all="ignore")
    def run(self, tolerance: float) -> Solution:
        """Go on until the objective is settled to this share of its size, and return the best plan met."""
        allowed = TOLERANCE if tolerance == _FINE else tolerance
        best = self.latest
        violations = []
        for _ in range(_ROUNDS):
            before = self.latest
            reached = self._minimise(tolerance)
            series = self._look()
            if self.latest.violation == math.inf:
                break
            best = min(best, self.latest, key=lambda one: one.rank(allowed))
            distance = self.lagrangian.update(series, self._unit(self.lagrangian.unit))
            settled = abs(self.latest.objective - before.objective) <= tolerance * self.lagrangian.unit
            if (
                reached
                and settled
                and self.latest.violation <= allowed
                and distance <= max(tolerance, 2 * MARGIN)
            ):
                return best._replace(converged=True)
            # A penalty that has grown a hundredfold to no avail shows that no plan nearby meets the limits.
            violations.append(self.latest.violation)
            is_stuck = len(violations) > 4 and best.violation > max(0.9 * violations[-5], 10 * allowed)
            if is_stuck and self.lagrangian.penalty > 1e3:
                break
        return best


def _differences(problem: ControlProblem, units: Floats) -> Differences:
    """Return runs with gradients by differences, unless there are too many numbers for that."""
    numbers = problem.space.size
    if numbers > MOST_DIFFERENCED[0] or numbers * problem.draws > MOST_DIFFERENCED[1]:
        size = f"{numbers:,} numbers" + (f" under {problem.draws:,} draws" if problem.draws else "")
        raise ModelError(
            f"this model has no compiled gradient, and {size} are past the limit for finite differences:"
            f" {MOST_DIFFERENCED[0]:,} numbers, and {MOST_DIFFERENCED[1]:,} numbers times draws",
            hint="make the periods longer or take fewer draws; docs/optimisation.md says why",
            code="limit",
        )
    return Differences(problem, units)


def unbounded(problem: ControlProblem, values: Floats) -> ModelError:
    """Return the error for an objective that improves without end towards these values."""
    assert problem.setting.model.objective
    largest = max(problem.space.unknowns, key=lambda unknown: np.abs(values[unknown.columns]).max())
    value = max(values[largest.columns], key=abs)
    return ModelError(
        f"the problem is unbounded: the objective improves without end as {largest.key} goes to {value:.3g}",
        problem.setting.model.objective.span,
        "give the control a cost or tighter bounds, or add a require",
        code="bad-value",
    )


def _candidates(problem: ControlProblem, seed: int) -> Floats:
    """Return plans from which to choose the starts: the defaults first, the bounds, and a spread between."""
    space = problem.space
    least, most, width, _ = space.ranges
    spread = space.sample(64 if space.size <= 3 else 16, seed)
    tiny = space.sample_magnitudes(32, seed) if width.max() > 1 / TINY_SHARE else spread[:0]
    return np.vstack([space.defaults, least, most, (least + most) / 2, spread, tiny])


def _size(sides: list[list[Floats]]) -> Floats:
    """Return the size of a limit in each stratum, given its two sides under each of several plans.

    That is the size of a side which no plan changes, if there is one, and otherwise that of the larger.
    """
    left, right = (np.array([np.abs(pair[side]).max(axis=(0, 1)) for pair in sides]) for side in (0, 1))
    if left.shape != right.shape:
        left, right = left.max(axis=1, keepdims=True), right.max(axis=1, keepdims=True)
    fixed = [side[0] for side in (right, left) if side[0].any() and not np.ptp(side, axis=0).any()]
    size = fixed[0] if fixed else np.median(np.maximum(left, right), axis=0)
    return np.where(size > 0, size, size.max() or 1)


def _whole_steps(
    problem: ControlProblem, functions: GoalFunctions, standard: Standard, best: Solution
) -> Solution:
    """Improve a plan in discrete time by moving each time that it sets by whole steps."""
    space = problem.space
    shifts = problem.setting.model.clock.every * np.array([-16, -8, -4, -2, -1, 1, 2, 4, 8, 16])
    lines = np.concatenate(np.eye(space.size)[moves_steps(problem), None] * shifts[:, None])
    while True:
        tried = (best.values + lines).clip(space.ranges.least, space.ranges.most)
        measured = measure(problem, tried, 1)
        outcomes = [functions.outcome(measured.of_plan(at).highest) for at in range(len(tried))]
        rival = min(_solutions(tried, outcomes, standard), key=Solution.rank)
        if not rival.rank() < best.rank():
            return best._replace(converged=True)
        best = rival


def _solutions(values: Floats, outcomes: list[Outcome], standard: Standard) -> list[Solution]:
    return [
        Solution(row, float(outcome.objectives.mean()), standard.violation(outcome))
        for row, outcome in zip(values, outcomes, strict=True)
    ]


class Searched(NamedTuple):
    """The best plan, and how it was found."""

    best: Solution
    standard: Standard
    others: list[float]  # the objectives of starts that met the limits at clearly worse optima
    starts: int
    has_adjoint: bool


@np.errstate(all="ignore")
def search(
    problem: ControlProblem, shares: list[float], starts: int, seed: int, progress: Progress
) -> Searched:
    """Return the best plan that some starts lead to. `shares` of the draws must meet each limit."""
    functions = GoalFunctions(problem.goals)
    few = problem.with_draws(np.arange(_FEW_DRAWS)) if problem.draws > _FEW_DRAWS else problem
    candidates = _candidates(problem, seed)
    if adjoint_of(few, candidates[0]) is None:
        _differences(problem, problem.space.ranges.width)
    measured = measure(few, candidates, 1, problem.goals.outputs)
    series = [measured.of_plan(at).highest for at in range(len(candidates))]
    outcomes = [functions.outcome(one) for one in series]
    means = np.array([outcome.objectives.mean() for outcome in outcomes])
    usable = [
        at
        for at, outcome in enumerate(outcomes)
        if np.isfinite(means[at] + sum(map(np.sum, outcome.excesses)))
    ]
    if not usable:
        cause = measured.failure or "its objective or a requirement is not a number"
        raise RunError(f"the model could not be run under any plan tried: {cause}", code="solver")
    sizes = [
        _size([functions.sides(limit, series[at], functions.evaluator(series[at])) for at in usable])
        for limit in problem.goals.limits
    ]
    standard = Standard(sizes, shares)
    tried = _solutions(candidates, outcomes, standard)
    leader = min((one for one in tried if not math.isnan(one.objective)), key=Solution.rank)
    if leader.violation <= TOLERANCE and (
        leader.objective == -math.inf or np.abs(leader.values).max() >= _ENDLESS
    ):
        raise unbounded(problem, leader.values)

    # The best candidate and the defaults come first. The rest are taken in turn by merit and as they come.
    spread = float(np.subtract(*np.quantile(means[usable], [0.9, 0])) or np.ptp(means[usable]) or 1)
    by_merit = sorted(usable, key=lambda at: means[at] / spread + 10 * tried[at].violation)
    mixed = [at for pair in zip(by_merit, [usable[0], *usable[:0:-1]], strict=True) for at in pair]
    chosen = list({candidates[at].tobytes(): None for at in mixed})[:starts]
    descents: list[tuple[Solution, _Descent]] = []
    for start in chosen:
        descent = _Descent(few, functions, standard, np.frombuffer(start), spread)
        if problem.space.size > FEW_NUMBERS and descents and descents[0][0].violation <= _ROUGH:
            descent.lagrangian = descents[0][1].lagrangian.afresh()  # which spares it most of the rounds
        descents.append((descent.run(_ROUGH), descent))
        if progress:
            progress(len(descents), len(chosen) + 1)
    rough, descent = min(descents, key=lambda pair: pair[0].rank(_ROUGH))
    if few is not problem:
        descent = _Descent(problem, functions, standard, rough.values, spread)
    best = descent.run(_FINE)
    if problem.setting.model.clock.discrete and moves_steps(problem).any():
        best = _whole_steps(problem, functions, standard, best)
    apart = rough.objective + _APART * min(abs(rough.objective) or spread, spread)
    others = sorted(end.objective for end, _ in descents if end.violation <= _ROUGH and end.objective > apart)
    return Searched(best, standard, others, len(chosen), isinstance(descent.runs, Adjoint))

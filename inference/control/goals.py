"""The objective and the requirements as functions of a plan's outputs, and their augmented Lagrangian.

The method is that of Powell, Hestenes and Rockafellar, as in Nocedal and Wright, "Numerical Optimization".
It needs the gradient of only one sum, however many times, strata and draws the requirements hold for.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dsl.adjoints import Weighted, adjoint
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import subtract
from ...dsl.ir.arrays import Floats
from ...dsl.ir.expr import ref
from ...dsl.ir.functions import HIGHEST
from ...dsl.lowering.controls import Goals, Limit
from .runs import Series

# A search aims this share of a limit's size inside it, so that the solver's error cannot carry it across.
MARGIN = 2e-5
TOLERANCE = 1e-6  # a limit that is passed by less than this share of its size counts as met
_FIRST_PENALTY = 0.3  # a larger one would make the valley along each limit too narrow for L-BFGS-B
_MOST_PENALTY = 1e7
_OBJECTIVE = "objective#weight"


class Outcome(NamedTuple):
    """What one plan achieves."""

    objectives: Floats  # for each draw
    excesses: list[Floats]  # for each limit, its left side less its right, as (draw, time or 1, element)


class GoalFunctions:
    """Evaluates the goals from a plan's outputs, and carries derivatives back to those."""

    def __init__(self, goals: Goals) -> None:
        self.goals = goals
        model = goals.model
        summaries = {
            one.name: replace(model.quantities[one.source], kind="param", name=one.name)
            for one in goals.summaries
        }
        self._model = replace(model, quantities=summaries)
        results = [Weighted((), goals.objective, ref(_OBJECTIVE, ()))]
        for at, (constraint, left, right, excess) in enumerate(goals.limits):
            if not excess:
                indices = constraint.indices
                results.append(Weighted(indices, subtract(left, right), ref(f"limit#{at}", indices)))
        self._derivatives = adjoint(self._model, results, summaries.keys(), "#in_goals").derivatives

    def evaluator(self, series: Series, peaks: Mapping[str, Floats] | None = None) -> Evaluator:
        """Return an evaluator that holds each summary. `peaks` may stand in for the largest values."""
        values = {}
        for name, kind, source in self.goals.summaries:
            if kind == HIGHEST:
                value = peaks[source] if peaks else series[source].max(axis=1)
            else:
                value = series[source][:, -1]
            values[name] = value.T.reshape(*self._model.shape(name), -1)
        return Evaluator(self._model.dims, values)

    def sides(self, limit: Limit, series: Series, evaluator: Evaluator) -> list[Floats]:
        """Return the two sides of a limit, each as (draw, time or 1, element)."""
        if limit.excess:
            return [series[next(iter(side.names))] for side in (limit.left, limit.right)]
        values = (evaluator.over(side, limit.constraint.indices) for side in (limit.left, limit.right))
        return [value.reshape(-1, value.shape[-1]).T[:, None] for value in values]

    def outcome(self, series: Series, evaluator: Evaluator | None = None) -> Outcome:
        """Return the objective and each limit's excess under every draw."""
        evaluator = evaluator or self.evaluator(series)
        excesses = [
            series[limit.excess] if limit.excess else np.subtract(*self.sides(limit, series, evaluator))
            for limit in self.goals.limits
        ]
        return Outcome(evaluator.over(self.goals.objective), excesses)

    def weights(
        self, series: Series, evaluator: Evaluator, weights: Outcome, peak_weights: Mapping[str, Floats]
    ) -> Series:
        """Return the derivative of a weighted sum of an outcome with respect to each output."""
        by_output = {name: np.zeros_like(array) for name, array in series.items()}
        values = {**evaluator.values, _OBJECTIVE: weights.objectives}
        for at, (limit, weight) in enumerate(zip(self.goals.limits, weights.excesses, strict=True)):
            if limit.excess:
                by_output[limit.excess] += weight
            else:
                values[f"limit#{at}"] = weight[:, 0].T.reshape(
                    *self._model.extent(limit.constraint.indices), -1
                )
        weighing = Evaluator(self._model.dims, values)
        for name, kind, source in self.goals.summaries:
            if name in self._derivatives:
                derivative = weighing.over(self._derivatives[name], self._model.indices_of(name))
                derivative = derivative.reshape(-1, derivative.shape[-1]).T
                if kind == HIGHEST:
                    by_output[source] += derivative[:, None] * peak_weights[source]
                else:
                    by_output[source][:, -1] += derivative
        return by_output


class Standard(NamedTuple):
    """How plans are judged against the limits."""

    sizes: Sequence[Floats]  # of each limit, against which its excess is measured
    shares: Sequence[float]  # of the draws, in which each must hold

    def worst(self, outcome: Outcome) -> list[Floats]:
        """Return for each limit the largest excess in each draw, as a share of the limit's size."""
        return [
            (excess / size).max(axis=(1, 2))
            for excess, size in zip(outcome.excesses, self.sizes, strict=True)
        ]

    def bound_draws(self, outcome: Outcome) -> list[np.ndarray]:
        """Return for each limit the draws in which it must hold: its share of them, the easiest first."""
        return [
            np.argsort(worst, kind="stable")[: math.ceil(share * len(worst) - 1e-9)]
            for worst, share in zip(self.worst(outcome), self.shares, strict=True)
        ]

    def violations(self, outcome: Outcome) -> Floats:
        """Return by what share of its size each limit is passed. It is negative where there is room."""
        pairs = zip(self.worst(outcome), self.bound_draws(outcome), strict=True)
        return np.array([worst[draws[-1]] for worst, draws in pairs])

    def violation(self, outcome: Outcome) -> float:
        """Return the largest violation, which is 0 if there is none, and inf if a run failed."""
        largest = self.violations(outcome).max(initial=0)
        return float(largest) if np.isfinite(largest) and not np.isnan(outcome.objectives).any() else math.inf


def _onto_simplex(points: Floats) -> Floats:
    """Return the nearest weights along axis 1 that are not negative and add up to 1."""
    falling = -np.sort(-points, axis=1)
    levels = (falling.cumsum(axis=1) - 1) / np.arange(1, points.shape[1] + 1)[:, None]
    return np.asarray(np.maximum(points - levels.max(axis=1, keepdims=True), 0))


class Lagrangian:
    """The objective plus a penalty on each limit, as a smooth function of a plan's outputs.

    A peak has a corner wherever two times tie for it, so it too is smoothed about multipliers: weights over
    the times, which settle on those that reach it.
    """

    def __init__(self, functions: GoalFunctions, standard: Standard, series: Series, unit: float) -> None:
        """`series` are those of the first plan, and `unit` is a change in the objective that is large."""
        self.functions = functions
        self.standard = standard
        self.unit = unit
        self.penalty = _FIRST_PENALTY
        outcome = functions.outcome(series)
        self.multipliers = [np.zeros_like(excess) for excess in outcome.excesses]
        self.margins = [MARGIN * (not limit.constraint.is_equality) for limit in functions.goals.limits]
        peaks = {one.source for one in functions.goals.summaries if one.kind == HIGHEST}
        self.peak_weights = {name: np.full_like(series[name], 1 / series[name].shape[1]) for name in peaks}
        self._peak_sizes = {name: np.abs(series[name]).max() or 1 for name in peaks}
        self._distance = math.inf
        self._bind(outcome)

    def afresh(self) -> Lagrangian:
        """Return a copy with these multipliers and a mild penalty, for a search from another start."""
        other = copy.copy(self)
        other.penalty = 5 * _FIRST_PENALTY
        other._distance = math.inf
        return other

    def _bind(self, outcome: Outcome) -> None:
        """Choose the draws in which each limit must hold until the next update."""
        self.bound = [np.zeros((len(outcome.objectives), 1, 1)) for _ in outcome.excesses]
        for bound, draws in zip(self.bound, self.standard.bound_draws(outcome), strict=True):
            bound[draws] = 1

    def _peaks(self, series: Series) -> tuple[Series, Series]:
        """Return each smoothed peak, and its derivative with respect to the value at each time."""
        peaks = {}
        weights = {}
        for name, centre in self.peak_weights.items():
            sharpness = self.penalty / self._peak_sizes[name]
            weight = weights[name] = _onto_simplex(centre + sharpness * series[name])
            peaks[name] = np.sum(weight * series[name] - (weight - centre) ** 2 / (2 * sharpness), axis=1)
        return peaks, weights

    def _forces(self, outcome: Outcome) -> list[Floats]:
        """Return the derivative of the penalty with respect to each scaled excess: the next multipliers."""
        parts = zip(
            outcome.excesses, self.standard.sizes, self.margins, self.multipliers, self.bound, strict=True
        )
        return [
            bound * np.maximum(multipliers + self.penalty * (excess / size + margin), 0)
            for excess, size, margin, multipliers, bound in parts
        ]

    def value(self, series: Series) -> tuple[float, Series]:
        """Return the Lagrangian, up to a constant, and its derivative with respect to each output."""
        peaks, peak_weights = self._peaks(series)
        evaluator = self.functions.evaluator(series, peaks)
        outcome = self.functions.outcome(series, evaluator)
        forces = self._forces(outcome)
        squares = sum(np.sum(force**2 - old**2) for force, old in zip(forces, self.multipliers, strict=True))
        value = outcome.objectives.mean() / self.unit + squares / (2 * self.penalty)
        weights = Outcome(
            np.full(len(outcome.objectives), 1 / (self.unit * len(outcome.objectives))),
            [force / size for force, size in zip(forces, self.standard.sizes, strict=True)],
        )
        return float(value), self.functions.weights(series, evaluator, weights, peak_weights)

    def update(self, series: Series, unit: float) -> float:
        """Move the multipliers on from the best plan so far, and return how far they were from settled.

        The penalty grows unless that distance has halved.
        """
        peaks, peak_weights = self._peaks(series)
        outcome = self.functions.outcome(series, self.functions.evaluator(series, peaks))
        self._bind(outcome)
        forces = self._forces(outcome)
        moves = [
            force - old * bound
            for force, old, bound in zip(forces, self.multipliers, self.bound, strict=True)
        ]
        moves += [peak_weights[name] - old for name, old in self.peak_weights.items()]
        distance = max((float(np.abs(move).max()) for move in moves), default=0) / self.penalty
        self.multipliers = [force * (self.unit / unit) for force in forces]
        self.peak_weights = peak_weights
        self.unit = unit
        if distance > max(self._distance / 2, TOLERANCE):
            self.penalty = min(5 * self.penalty, _MOST_PENALTY)
        self._distance = distance
        return distance

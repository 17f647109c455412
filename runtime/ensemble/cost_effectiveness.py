"""Which scenarios are worth their cost: the efficient frontier, its ratios, and the chance of being best.

The terms are those of Briggs, Claxton and Sculpher, "Decision Modelling for Health Economic Evaluation".
"""

from __future__ import annotations

import itertools
import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import EpigenError, RunError
from .comparison import Scenarios

_ROUNDING = 1e-9  # a smaller relative difference between two ratios or two means is a tie


@dataclass(frozen=True, eq=False)
class CostEffectiveness:
    """Each scenario against the baseline, in order of mean cost. The arrays are (scenario, run)."""

    compared: Scenarios
    cost_name: str
    effect_name: str
    scenarios: list[str]
    costs: Floats  # the extra cost
    effects: Floats  # the effect that is averted
    threshold: float | None  # the most that one unit of effect is worth

    @cached_property
    def _frontier(self) -> tuple[list[bool], list[float]]:
        """For each scenario, whether it is dominated, and its ratio to the one before on the frontier."""
        costs, effects = self.costs.mean(axis=1).tolist(), self.effects.mean(axis=1).tolist()

        def ratio(cheaper: int, dearer: int) -> float:
            return float((costs[dearer] - costs[cheaper]) / (effects[dearer] - effects[cheaper]))

        frontier = [0]
        for at in range(1, len(costs)):
            if effects[at] <= effects[frontier[-1]]:
                continue
            # A scenario whose ratio is above the next one's is beaten by a mixture of its two neighbours.
            while len(frontier) > 1 and ratio(*frontier[-2:]) > (1 + _ROUNDING) * ratio(frontier[-1], at):
                frontier.pop()
            frontier.append(at)
        points = {(costs[at], effects[at]) for at in frontier}
        ratios = {dearer: ratio(cheaper, dearer) for cheaper, dearer in itertools.pairwise(frontier)}
        dominated = [point not in points for point in zip(costs, effects, strict=True)]
        return dominated, [ratios.get(at, math.nan) for at in range(len(costs))]

    @property
    def dominated(self) -> list[bool]:
        """Whether another scenario, or a mixture of two, averts more for less."""
        return self._frontier[0]

    @property
    def icers(self) -> list[float]:
        """The incremental cost-effectiveness ratios, which are NaN off the frontier and at its start."""
        return self._frontier[1]

    def chances_best(self, threshold: float) -> Floats:
        """Return the share of runs in which each scenario has the greatest net benefit. Ties are shared."""
        benefits = threshold * self.effects - self.costs
        is_best = benefits == benefits.max(axis=0)
        return np.asarray((is_best / is_best.sum(axis=0)).mean(axis=1))

    def best(self, threshold: float) -> str:
        """Return the scenario with the greatest mean net benefit, which need not be the likeliest best."""
        return self.scenarios[int((threshold * self.effects - self.costs).mean(axis=1).argmax())]

    def columns(self) -> dict[str, Any]:
        """Return the table, with a value for each scenario in each column."""
        columns = {
            "cost": self.costs.mean(axis=1),
            "effect": self.effects.mean(axis=1),
            "dominated": self.dominated,
            "icer": self.icers,
        }
        return (
            columns
            if self.threshold is None
            else columns | {"chance_best": self.chances_best(self.threshold)}
        )


def check_threshold(threshold: Any) -> None:
    is_number = isinstance(threshold, numbers.Real) and not isinstance(threshold, bool)
    if threshold is not None and not (is_number and 0 <= threshold < math.inf):
        raise EpigenError(f"the threshold must be a number from 0, not {threshold!r:.60}", code="bad-value")


def cost_effectiveness(
    compared: Scenarios, cost: str, effect: str, threshold: float | None
) -> CostEffectiveness:
    """Return the analysis of two series' final values, over the runs that finished under every scenario."""
    check_threshold(threshold)
    for name in (cost, effect):
        compared[name]  # which refuses a series that it lacks
        if name in compared._catalogue.series and not compared._catalogue.series[name].adds:
            hint = "give the model an output that is their total"
            raise EpigenError(f"the strata of {name} do not add up", hint=hint, code="bad-value")
    costs, effects = -compared._averted(cost) + 0.0, compared._averted(effect)
    finished = np.isfinite(costs + effects).all(axis=0)
    if not finished.any():
        raise RunError(f"no run gives a finite {cost} and {effect} under every scenario")
    costs, effects = costs[:, finished], effects[:, finished]
    order = np.lexsort((-effects.mean(axis=1), costs.mean(axis=1)))
    names = [compared.scenarios[at] for at in order]
    return CostEffectiveness(compared, cost, effect, names, costs[order], effects[order], threshold)

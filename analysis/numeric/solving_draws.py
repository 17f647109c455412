"""For each draw of a posterior, the value of a param at which R0 reaches a target."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, Ints, dense, stored
from ...dsl.setting import Setting
from ...grammar.errors import ModelError, RunError
from .elasticity import Parameter, solve
from .r0_draws import r0_of_each
from .threshold import Threshold

_STEPS = (0.1, 0.3, 1, 4, 30, 1000, 1e6)  # how far to look from the median's solution, in units of its size
_HALVINGS = 24  # towards a value at which R0 is not defined, which finds the edge to seven digits
_PRECISION = 1e-7  # relative, and far below what the draws determine


class Solutions(NamedTuple):
    """A value for each draw. It is infinite, on the side where it would lie, for a draw that has none."""

    values: Floats
    rising: bool  # whether R0 rises with the param

    def enough(self, certainty: float) -> float:
        """Return the mildest value at which R0 is at most the target in this share of the draws."""
        if isinstance(certainty, bool) or not (isinstance(certainty, int | float) and 0 < certainty < 1):
            message = f"the certainty must lie between 0 and 1, not {certainty!r:.60}"
            raise ModelError(message, hint="write 0.9 for 90%", code="bad-value")
        mildest_first = np.sort(self.values)[:: -1 if self.rising else 1]
        value = float(mildest_first[math.ceil(certainty * len(mildest_first) - 1e-9) - 1])
        if math.isinf(value) and (value < 0) == self.rising:
            share = np.mean(self.values != value)
            message = f"no value is enough in {certainty:.0%} of the draws: the most is {share:.1%}"
            raise RunError(message, code="threshold")
        return value


def _outwards(threshold: Threshold, parameter: Parameter, centre: float, side: int) -> Iterator[float]:
    """Yield values ever farther to one side, which end where R0 is not defined or the param changes sign."""

    def is_defined(value: float) -> bool:
        return not math.isnan(threshold.value_with(parameter.set_to(value)))

    size = abs(centre) or abs(parameter.present) or 1
    inside = centre
    for step in _STEPS:
        value = centre + side * step * size
        value = max(value, 0) if centre >= 0 else value
        if not is_defined(value):
            for _ in range(_HALVINGS):
                middle = (inside + value) / 2
                inside, value = (middle, value) if is_defined(middle) else (inside, middle)
            yield inside
            return
        yield value
        if value == 0:
            return
        inside = value


def _of_runs(override: Override, runs: Ints) -> Override:
    return (
        override
        if stored(override.value).shape[-1] == 1
        else override._replace(value=dense(override.value)[..., runs])
    )


def solve_each(threshold: Threshold, drawn: Setting, runs: Ints, key: str, target: float) -> Solutions:
    """Return the solutions for these runs of `drawn`, near the one at the threshold's own values."""
    parameter = Parameter(threshold.form, key)
    centre = solve(threshold, key, target)
    (shaped,) = parameter.set_to(1)

    def gap(values: Floats, which: Ints) -> Floats:
        setting = replace(drawn, overrides=tuple(_of_runs(part, which) for part in drawn.overrides))
        setting = setting.plus(shaped._replace(value=dense(shaped.value) * values))
        return np.broadcast_to(r0_of_each(setting, threshold.solver) - target, values.shape)

    step = 1e-4 * (abs(centre) or 1)
    below, above = (threshold.value_with(parameter.set_to(centre + shift)) for shift in (-step, step))
    rising = bool(above > target or below < target)
    at_centre = gap(np.full(len(runs), centre), runs)
    runs, at_centre = runs[~np.isnan(at_centre)], at_centre[~np.isnan(at_centre)]
    sides = np.where((at_centre < 0) == rising, 1, -1)
    ends = sides * np.inf
    for side in (-1, 1):
        for value in _outwards(threshold, parameter, centre, side):
            waiting = np.flatnonzero(ends == side * np.inf)
            if not len(waiting):
                break
            crossed = gap(np.full(len(waiting), value), runs[waiting]) * at_centre[waiting] <= 0
            ends[waiting[crossed]] = value
    found = np.isfinite(ends)
    if found.any():
        bracket = np.minimum(centre, ends[found]), np.maximum(centre, ends[found])
        ends[found] = find_root(gap, bracket, args=(runs[found],), tolerances={"xrtol": _PRECISION}).x
    return Solutions(ends[~np.isnan(ends)], rising)

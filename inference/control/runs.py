"""Runs of a control problem by the ordinary solvers, which take any model and watch it closely."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import followers
from ...grammar.errors import Diagnostic
from ...runtime.solvers.request import Request
from ..density.binding import distinct
from ..optimisation.predictors import solve_runs
from .problem import JUST_BEFORE, ControlProblem

_CELLS = 4_000_000  # of results at a time
_MOST_STOPS = 2000  # past so many, as when each draw has its own, they are left to the even times
_STEP = 1e-4  # of a central difference, in units of the control: the root of the solver's error

Series = dict[str, Floats]  # by output, as (draw, time, element)


class Measured(NamedTuple):
    """The outputs of some plans under every draw, each as (plan, draw, time, element).

    A run that fails is NaN.
    """

    at_times: Series
    highest: Series  # the largest value from each time until just before the next
    failure: str  # why a run failed, if one did
    warnings: list[Diagnostic]

    def of_plan(self, at: int) -> Measured:
        """Return the outputs of one plan, each as (draw, time, element)."""
        at_times, highest = ({name: array[at] for name, array in part.items()} for part in self[:2])
        return self._replace(at_times=at_times, highest=highest)


def _with_vertices(array: Floats, times: Floats) -> Floats:
    """Raise each local maximum over evenly spaced times to the top of the parabola through its neighbours."""
    gaps = np.diff(times)
    even = np.abs(gaps[1:] - gaps[:-1]) < 1e-3 * gaps[1:]
    rises = np.diff(array, axis=1)
    run, time, element = np.nonzero((rises[:, :-1] > 0) & (rises[:, 1:] < 0) & even[:, None])
    before, after = rises[run, time, element], rises[run, time + 1, element]
    raised = array.copy()
    raised[run, time + 1, element] += (before + after) ** 2 / (8 * (before - after))
    return raised


def fineness(problem: ControlProblem) -> int:
    """Return how many times a close look at a plan reads it between each pair of the problem's times."""
    cells = max(problem.draws, 1) * len(problem.times) * sum(map(problem.plan.model.size, problem.sources))
    return int(np.clip(_CELLS // cells, 8, 32))


def measure(problem: ControlProblem, values: Floats, fineness: int, names: Sequence[str] = ()) -> Measured:
    """Run each row of the controls' values under every draw, and return the outputs that the search follows.

    It looks `fineness` times between each pair of the problem's times, and on both sides of every jump.
    """
    plan = problem.plan
    names = names or problem.sources
    coarse = fine = problem.times
    looks_between = problem.watches_state and not problem.keeps_output_times
    tiny = 0.01 * JUST_BEFORE * (coarse[-1] - coarse[0])
    if looks_between:
        fine = np.append(np.linspace(coarse[:-1], coarse[1:], fineness, endpoint=False), coarse[-1])
    draws = max(problem.draws, 1)
    total = len(values) * draws
    together = max(1, _CELLS // (len(fine) * sum(map(plan.model.size, names)) + plan.program.sizes["p"]))
    is_smooth = looks_between and not any(jump.kind == "when" for jump in plan.model.jumps)
    at_times: dict[str, list[Floats]] = {name: [] for name in names}
    highest: dict[str, list[Floats]] = {name: [] for name in names}
    failure = ""
    warnings: list[Diagnostic] = []
    for first in range(0, total, together):
        rows, drawn = np.divmod(np.arange(first, min(first + together, total)), draws)
        overrides = problem.overrides(values[rows], drawn)
        stops = problem.stops(overrides) if looks_between else coarse
        times = distinct(np.append(fine, stops if len(stops) <= _MOST_STOPS else []), tiny)
        request = Request(plan, times, plan.series[0], names)
        arrays, report = solve_runs(plan, request, overrides, len(rows), problem.tolerances, problem.threads)
        failure = next(iter(report.failures.values()), failure)
        warnings += report.warnings
        places = np.searchsorted(times, coarse - tiny)
        for name in names:
            array = arrays[name].reshape(len(rows), len(times), -1)
            at_times[name].append(array[:, places])
            array = _with_vertices(array, times) if is_smooth and fineness > 1 else array
            highest[name].append(np.maximum.reduceat(array, places, axis=1))

    def joined(parts: dict[str, list[Floats]]) -> Series:
        return {
            name: np.concatenate(own).reshape(len(values), draws, len(coarse), -1)
            for name, own in parts.items()
        }

    return Measured(joined(at_times), joined(highest), failure, warnings)


class Differences:
    """The outputs that a search follows, with gradients by central differences. It takes any model."""

    def __init__(self, problem: ControlProblem, units: Floats) -> None:
        self.problem = problem
        clock = problem.setting.model.clock
        self.steps = _STEP * units
        if clock.discrete:
            self.steps = np.where(moves_steps(problem), np.maximum(self.steps, clock.every), self.steps)

    def outputs(self, values: Floats) -> Series:
        """Return the outputs of one plan."""
        return self.corrected(measure(self.problem, values[None], 1).of_plan(0))

    def corrected(self, measured: Measured) -> Series:
        """Return what `outputs` would give if it looked as closely as this measurement did."""
        return measured.highest

    def gradient(self, values: Floats, weights: Series) -> Floats:
        """Return the gradient of the weighted sum of the outputs."""
        least, most, *_ = self.problem.space.ranges
        shifts = np.diag(self.steps)
        tried = np.vstack([values, values + shifts, values - shifts]).clip(least, most)
        together = max(1, _CELLS // sum(weight.size for weight in weights.values()))
        sums = np.zeros(len(tried))
        for first in range(0, len(tried), together):
            highest = measure(self.problem, tried[first : first + together], 1).highest
            for name, weight in weights.items():
                sums[first : first + together] += highest[name][:, weight != 0] @ weight[weight != 0]
        # Where one side fails, the plan itself stands in for it.
        failed = np.isnan(sums)
        sums[failed] = sums[0]
        tried[failed] = values
        up, down = slice(1, len(values) + 1), slice(len(values) + 1, None)
        widths = np.diag(tried[up] - tried[down])
        return np.asarray((sums[up] - sums[down]) / np.where(widths, widths, 1))


def moves_steps(problem: ControlProblem) -> np.ndarray:
    """Return which numbers set the time of a switch or an event, which a discrete model moves by steps."""
    plan = problem.plan
    moves = np.zeros(problem.space.size, dtype=bool)
    for control, unknown in zip(problem.controls, problem.space.unknowns, strict=True):
        led = followers(plan.model, [unknown.holder])
        moves[unknown.columns] = not control.every and not led.isdisjoint(plan.program.stops.names)
    return moves

"""Runs of a control problem by compiled code, whose one pass backwards gives the gradient in every number.

It is the module that computes a likelihood, with no rows of data: it hands out the outputs that it records,
and takes a weight for each.
"""

from __future__ import annotations

import math
from dataclasses import replace
from types import ModuleType

import numpy as np

from ...codegen.build.processor import vector_lanes
from ...codegen.c.density import density_source, stage_counts
from ...codegen.program.density import DensityProgram
from ...dsl.adjoints import has_adjoint, with_inputs
from ...dsl.evaluation.constants import Constants
from ...dsl.ir.arrays import Floats, Ints, dense
from ...dsl.ir.walks import NOW
from ..density.tables import sweep_tables
from .problem import ControlProblem, is_drawn
from .runs import Measured, Series

_RTOL = 1e-6  # the close look after each round corrects for the error that this leaves
_STIFF_STEPS = 20_000  # past so many, the ordinary solvers and their implicit method are quicker
_HEADROOM = 10  # other plans than the first may take this many times as many


class Adjoint:
    """The outputs that a search follows, with exact gradients. `Differences` has the same methods."""

    def __init__(
        self, problem: ControlProblem, density: DensityProgram, module: ModuleType, drawn: list[str]
    ) -> None:
        self.problem = problem
        self.program = program = density.program
        self.draws = max(problem.draws, 1)
        model = problem.setting.model
        walks = [walk for walk in model.walks if walk.name + NOW in density.leaves]
        known = (
            Constants(model)
            .evaluate(problem.setting.overrides, [*drawn, *(walk.name for walk in walks)])
            .values
        )

        # Each input takes a new value at each of its times: (name, values as (time, element, draw), times).
        at_once = np.array([-math.inf])
        inputs = []
        for control, unknown in zip(problem.controls, problem.space.unknowns, strict=True):
            due = np.append(at_once, problem.period_starts(control)[1:])
            inputs.append((control.name, unknown.held.reshape(len(due), -1, 1), due))
        inputs += [(name, dense(known[name]).reshape(1, model.size(name), -1), at_once) for name in drawn]
        for walk in walks:
            steps = model.shape(walk.name)[-1]
            levels = dense(known[walk.name]).reshape(model.size(walk.name) // steps, steps, -1).swapaxes(0, 1)
            inputs.append(
                (walk.name + NOW, levels, model.clock.first_output + walk.step * np.arange(1, steps + 1))
            )

        firsts = np.cumsum([0, *(values[..., 0].size for _, values, _ in inputs)])
        self._values = np.hstack(
            [
                np.broadcast_to(values, (*values.shape[:2], self.draws)).reshape(-1, self.draws).T
                for _, values, _ in inputs
            ]
        ).copy()
        unknowns = zip(firsts, problem.space.unknowns, strict=False)
        self._columns = np.concatenate([first + unknown.places for first, unknown in unknowns])
        loads = [
            _loads(density, name, first, values.shape[:2])
            for first, (name, values, _) in zip(firsts, inputs, strict=False)
        ]
        due = np.concatenate([times.repeat(values.shape[1]) for _, values, times in inputs])
        evaluator = program.constants.evaluate(problem.first_draw)
        tables = sweep_tables(density, due, np.concatenate(loads), problem.times, evaluator, int(firsts[-1]))
        self._native = module.Likelihood(tables)
        self._places = {
            name: slice(offset := program.slots[name + "#shown"].offset, offset + program.model.size(name))
            for name in problem.sources
        }

    def _sweep(
        self, values: Floats, most_steps: float, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the outputs as (draw, time, output), and given their weights, each draw's gradient."""
        self._values[:, self._columns] = values
        results = np.empty((self.draws, 2))
        record = np.empty((self.draws, len(self.problem.times), self.program.sizes["out"]))
        gradients = np.empty(self._values.shape)
        arrays = self._values, results, None if weights is None else gradients, None
        stages = stage_counts(self.program.model)[0]
        self._native.evaluate(*arrays, 0, self.draws, _RTOL, most_steps, stages, record, weights)
        failed = results[:, 0] == -np.inf
        record[failed] = gradients[failed] = np.nan
        return record, gradients

    def can_solve(self, values: Floats) -> bool:
        """Return whether the explicit method solves this plan under every draw without too many steps."""
        return not np.isnan(self._sweep(values, _STIFF_STEPS)[0]).any()

    def outputs(self, values: Floats) -> Series:
        """Return the outputs of one plan."""
        record, _ = self._sweep(values, _HEADROOM * _STIFF_STEPS)
        return {name: record[..., place] for name, place in self._places.items()}

    def corrected(self, measured: Measured) -> Series:
        """Return what `outputs` gives, with each maximum between two times given to the higher of the two."""
        series = {}
        for name, at_times in measured.at_times.items():
            between = measured.highest[name][:, :-1]
            falls = at_times[:, :-1] >= at_times[:, 1:]
            raised = series[name] = at_times.copy()
            if name in self.problem.watched:
                raised[:, :-1] = np.where(falls, between, raised[:, :-1])
                raised[:, 1:] = np.where(falls, raised[:, 1:], np.maximum(between, raised[:, 1:]))
        return series

    def gradient(self, values: Floats, weights: Series) -> Floats:
        """Return the gradient of the weighted sum of the outputs."""
        laid_out = np.zeros((self.draws, len(self.problem.times), self.program.sizes["out"]))
        for name, place in self._places.items():
            laid_out[..., place] = weights[name]
        _, gradients = self._sweep(values, _HEADROOM * _STIFF_STEPS, laid_out)
        return np.asarray(gradients[:, self._columns].sum(axis=0))


def _loads(density: DensityProgram, name: str, first: int, shape: tuple[int, ...]) -> Ints:
    """Return the rows of `LikelihoodTables.loads` for an input with values of shape (time, element)."""
    time, element = np.indices(shape).reshape(2, -1)
    columns = first + np.arange(len(time))
    slots = density.program.slots[name].offset + element
    previous = np.where(time > 0, columns - shape[1], -1)
    return np.column_stack([slots, density.leaf_offset(name) + element, columns, previous])


def adjoint_of(problem: ControlProblem, values: Floats) -> Adjoint | None:
    """Return compiled runs with exact gradients, unless the model has none or is stiff under these values."""
    model = problem.setting.model
    levels = {walk.name for walk in model.walks}
    drawn = list(
        dict.fromkeys(
            one.name for one in problem.setting.overrides if is_drawn(one) and one.name not in levels
        )
    )
    if any(name in model.offsets for name in drawn):
        return None
    params = (*(control.name for control in problem.controls), *drawn)

    def program() -> DensityProgram | None:
        lowered, inputs = with_inputs(
            replace(problem.setting, overrides=problem.first_draw), params, problem.sources
        )
        return DensityProgram(lowered, inputs) if has_adjoint(lowered, inputs) else None

    density = problem.base.remembered(("control program", params), program)
    lanes = vector_lanes() if problem.draws > 1 else 1
    built = density and problem.base.module(
        ("control", params, lanes), lambda: density_source(density, lanes)
    )
    adjoint = Adjoint(problem, density, built[0], drawn) if density and built else None
    return adjoint if adjoint and adjoint.can_solve(values) else None

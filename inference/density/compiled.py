"""The log likelihood and its gradient, compiled with the model and run in vector lanes and threads.

The gradient is the discrete adjoint of the steps taken, so more unknowns do not make it dearer.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ...codegen.build.processor import vector_lanes
from ...codegen.c.density import density_source, stage_counts
from ...codegen.program.density import DensityProgram
from ...dsl.adjoints import has_adjoint, with_inputs
from ...dsl.ir.arrays import Floats
from .binding import Binding, own_arguments
from .families import MOST_TERMS
from .likelihood import Likelihood
from .tables import LikelihoodTables, likelihood_tables

# Past so many steps at the first guess, the ordinary solvers and their implicit method are quicker.
_STIFF_STEPS = 20_000
_RESOLVED = 1e-10  # a count below this share of its running total has lost most of its digits
_TAPE_BYTES = 1e9  # the most memory for the record of steps that the adjoint goes back over
_HEADROOM = 30  # a run may take this many times the usual number of steps
_THREADED_WORK = 100_000  # runs times steps times states, about a millisecond
_WORK_AT_ONCE = 20_000_000  # so that Ctrl-C is soon seen
_ROUGH_TOLERANCE = 1e-2  # for the search, whose mode is then refined


def _module(likelihood: Likelihood) -> tuple[DensityProgram, ModuleType] | None:
    """Return the density's program and compiled module, or None if the model has no adjoint."""
    setting = likelihood.setting
    plan = likelihood.plans.plan(setting)
    params = tuple(unknown.holder for unknown in likelihood.unknowns if not unknown.walk)
    has_ranges = any(group.ranges for group in likelihood.binding.groups)

    def program() -> DensityProgram | None:
        model, inputs = with_inputs(setting, params)
        return DensityProgram(model, inputs) if has_adjoint(model, inputs) else None

    density = plan.remembered(("density program", params), program)
    built = density and plan.module(
        ("density", params, has_ranges), lambda: density_source(density, vector_lanes(), has_ranges)
    )
    return (density, built[0]) if density and built else None


class CompiledLikelihood(Likelihood):
    has_gradient = True
    tolerances = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)

    def __init__(self, plain: Likelihood, guess: Floats) -> None:
        super().__init__(plain.plans, plain.setting, plain.binding, plain.unknowns, plain.threads)
        self.guess = guess
        self.rtol = 1e-6
        self.stages = self._stage_counts[0]  # which names the Runge-Kutta method
        self.usual_steps = 0.0
        self.most_steps = float(_STIFF_STEPS * (20 if self.setting.model.walks else 1))

    @cached_property
    def _density(self) -> tuple[DensityProgram, ModuleType] | None:
        return _module(self)

    @cached_property
    def _lanes(self) -> int:
        return vector_lanes()

    @cached_property
    def _states(self) -> int:
        assert self._density
        return self._density[0].program.model.state_size

    @cached_property
    def _stage_counts(self) -> list[int]:
        assert self._density
        return stage_counts(self._density[0].program.model)

    @cached_property
    def _tables(self) -> LikelihoodTables:
        assert self._density
        density = self._density[0]
        evaluator = density.program.constants.evaluate(self.overrides(self.guess[None]))
        return likelihood_tables(density, self.binding, self.unknowns, evaluator)

    @cached_property
    def _idle(self) -> list[Any]:
        """The compiled objects that no thread is using. Each keeps its working memory between calls."""
        return []

    def _evaluate_part(self, *arguments: object) -> None:
        assert self._density
        try:
            native = self._idle.pop()
        except IndexError:
            native = self._density[1].Likelihood(self._tables)
        native.evaluate(*arguments, self.rtol, self.most_steps, self.stages)
        self._idle.append(native)

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads - 1, "epigen")

    def _evaluate(self, values: Floats, gradient: Floats | None = None, args: Floats | None = None) -> Floats:
        """Return each run's log likelihood less its constant, and its steps: inf if they ran out."""
        runs = len(values)
        results = np.empty((runs, 2))
        arrays = np.ascontiguousarray(values), results, gradient, args
        work = (1 + self.usual_steps) * self._states * (1 if gradient is None else 3)
        threads = self.threads if work * runs > _THREADED_WORK else 1
        share = self._lanes * math.ceil(min(runs / threads, _WORK_AT_ONCE / work) / self._lanes)
        for start in range(0, runs, share * threads):
            first, *others = (
                (*arrays, at, min(at + share, runs))
                for at in range(start, min(start + share * threads, runs), share)
            )
            pending = [self._pool.submit(self._evaluate_part, *part) for part in others]
            self._evaluate_part(*first)
            for future in pending:
                future.result()
        return results

    @cached_property
    def _constant(self) -> float:
        groups = self.binding.groups
        return sum(float(group.family.constant(group.low[group.low == group.high]).sum()) for group in groups)

    def __call__(self, values: Floats) -> Floats:
        return self._evaluate(values)[:, 0] + self._constant

    def with_gradient(self, values: Floats) -> tuple[Floats, Floats]:
        gradient = np.empty(values.shape)
        return self._evaluate(values, gradient)[:, 0] + self._constant, gradient

    def arguments(self, values: Floats) -> Floats:
        args = np.zeros((3, len(values), self.binding.size))
        args[:, self._evaluate(values, args=args)[:, 0] == -np.inf] = np.nan
        return args

    def limit_steps(self, values: Floats) -> bool:
        """Set the limit on steps from those that these values need. Return False if none can be solved."""
        steps = self._evaluate(values)[:, 1]
        if not np.isfinite(steps).any():
            return False
        self.usual_steps = float(np.median(steps[np.isfinite(steps)]))
        tape = _TAPE_BYTES / (8 * self._lanes * 6 * self._states)
        self.most_steps = min(_HEADROOM * self.usual_steps + 2000, max(tape, 2 * self.usual_steps))
        return True

    def _work(self, values: Floats) -> float:
        """Return how often the rates are evaluated for some values."""
        return self.stages * float(self._evaluate(values)[:, 1].sum())

    def loosen(self) -> None:
        if len(self._stage_counts) > 1:
            exact = self.rtol, self.stages
            work = self._work(self.guess[None])
            self.rtol, self.stages = _ROUGH_TOLERANCE, self._stage_counts[-1]
            if not self._work(self.guess[None]) < 0.7 * work:
                self.rtol, self.stages = exact

    def tune(self, typical: Floats) -> None:
        """Choose the tolerance and the Runge-Kutta method that are accurate enough with the least work."""
        self.most_steps *= _HEADROOM
        self.stages = self._stage_counts[0]
        solved, exact = self._exactly(typical)
        self._choose_tolerance(solved, exact, self.tolerances)
        if len(self._stage_counts) > 1 and len(solved):
            first = self.rtol, self.stages
            work = self._work(solved)
            self.stages = self._stage_counts[1]
            if not (self._choose_tolerance(solved, exact, (1e-2, 1e-3, 1e-4)) and self._work(solved) < work):
                self.rtol, self.stages = first
        self.limit_steps(typical)


def _sums_too_long(binding: Binding) -> bool:
    """Return whether a range of counts is too wide for compiled code, which sums it term by term."""
    return any(
        (group.low[cell] if group.high[cell] == math.inf else group.high[cell] - group.low[cell]) > MOST_TERMS
        for group in binding.groups
        for cell in group.ranges
        if group.family.counts
    )


def fastest(plain: Likelihood, guess: Floats) -> Likelihood:
    """Return the compiled likelihood, or the plain one if there is none or the model is stiff."""
    if _sums_too_long(plain.binding) or not _module(plain):
        return plain
    compiled = CompiledLikelihood(plain, guess)
    return compiled if compiled.limit_steps(guess[None]) else plain


def loses_counts(likelihood: Likelihood, values: Floats) -> bool:
    """Return whether compiled code would lose to rounding the mean of a count above 0, at these values.

    It takes an incidence as the difference of two running totals, which the ordinary solvers do not.
    """
    args = likelihood.arguments(values[None])
    for group in likelihood.binding.groups:
        means = group.family.mean(*own_arguments(group, args))[0]
        if group.family.counts and not (means > _RESOLVED * means.sum())[group.low > 0].all():
            return likelihood.has_gradient
    return False

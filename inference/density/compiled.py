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
from ...codegen.c.density import density_source
from ...codegen.program.density import DensityProgram
from ...dsl.adjoints import has_adjoint, with_inputs
from ...dsl.ir.arrays import Floats
from ...dsl.setting import Setting
from ...grammar.errors import Diagnostic
from ...runtime.solvers.plan import Plans
from .binding import Binding, own_arguments
from .families import MOST_TERMS
from .likelihood import Likelihood
from .tables import likelihood_tables
from .unknowns import Unknown

_STIFF_STEPS = (
    20_000  # past so many at the first guess, the ordinary solvers and their implicit method are quicker
)
_RESOLVED = 1e-10  # a count below this share of its running total has lost most of its digits
_TAPE_BYTES = 1e9
_HEADROOM = 30  # a run may take this many times the usual number of steps
_THREADED_WORK = 100_000  # runs times steps times states, about a millisecond
_WORK_AT_ONCE = 20_000_000  # so that Ctrl-C is soon seen


def _module(
    plans: Plans, setting: Setting, unknowns: list[Unknown]
) -> tuple[DensityProgram, ModuleType] | None:
    plan = plans.plan(setting)
    params = tuple(unknown.holder for unknown in unknowns if not unknown.walk)

    def program() -> DensityProgram | None:
        model, inputs = with_inputs(setting, params)
        return DensityProgram(model, inputs) if has_adjoint(model, inputs) else None

    density = plan.remembered(("density program", params), program)
    built = density and plan.module(("density", params), lambda: density_source(density, vector_lanes()))
    return (density, built[0]) if density and built else None


class CompiledLikelihood(Likelihood):
    has_gradient = True
    tolerances = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)

    def __init__(self, plain: Likelihood, guess: Floats) -> None:
        super().__init__(plain.plans, plain.setting, plain.binding, plain.unknowns, plain.threads)
        self.guess = guess
        self.rtol = 1e-6
        self.usual_steps = 0.0
        self.most_steps = float(_STIFF_STEPS * (20 if self.setting.model.walks else 1))

    @cached_property
    def _density(self) -> tuple[DensityProgram, ModuleType] | None:
        return _module(self.plans, self.setting, self.unknowns)

    @cached_property
    def _states(self) -> int:
        assert self._density
        return self._density[0].program.model.state_size

    @cached_property
    def _native(self) -> Any:
        assert self._density
        density, module = self._density
        evaluator = density.program.constants.evaluate(self.overrides(self.guess[None]))
        return module.Likelihood(likelihood_tables(density, self.binding, self.unknowns, evaluator))

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads - 1, "epigen")

    def _evaluate(self, values: Floats, gradient: Floats | None = None, args: Floats | None = None) -> Floats:
        """For each run, the log likelihood less its constant, and the steps tried: inf if they ran out."""
        runs = len(values)
        results = np.empty((runs, 2))
        arrays = np.ascontiguousarray(values), results, gradient, args
        work = (1 + self.usual_steps) * self._states * (1 if gradient is None else 3)
        threads = self.threads if work * runs > _THREADED_WORK else 1
        share = 8 * math.ceil(min(runs / threads, _WORK_AT_ONCE / work) / 8)
        for start in range(0, runs, share * threads):
            first, *others = (
                (*arrays, at, min(at + share, runs), self.rtol, self.most_steps)
                for at in range(start, min(start + share * threads, runs), share)
            )
            pending = [self._pool.submit(self._native.evaluate, *part) for part in others]
            self._native.evaluate(*first)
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

    def allow_for(self, values: Floats) -> bool:
        """Sets the limit on steps from those that these values need. False if all pass the present one."""
        steps = self._evaluate(values)[:, 1]
        if not np.isfinite(steps).any():
            return False
        self.usual_steps = float(np.median(steps[np.isfinite(steps)]))
        tape = _TAPE_BYTES / (8 * vector_lanes() * 6 * self._states)
        self.most_steps = min(_HEADROOM * self.usual_steps + 2000, max(tape, 2 * self.usual_steps))
        return True

    def tune(self, typical: Floats) -> None:
        self.most_steps *= _HEADROOM
        super().tune(typical)
        self.allow_for(typical)

    def limits_met(self, draws: Floats) -> list[Diagnostic]:
        if self._evaluate(draws)[:, 1].max() < self.most_steps / 2:
            return []
        message = (
            "some draws make the model so stiff that the solver gives up, so the posterior may be cut off"
        )
        return [
            Diagnostic(
                message, None, "give the fastest rates priors with a lighter tail", "warning", "solver"
            )
        ]


def _sums_too_long(binding: Binding) -> bool:
    """Compiled code sums a range of counts term by term, or for one without end, the counts below it."""
    return any(
        (group.low[cell] if group.high[cell] == math.inf else group.high[cell] - group.low[cell]) > MOST_TERMS
        for group in binding.groups
        for cell in group.ranges
        if group.family.counts
    )


def fastest(plain: Likelihood, guess: Floats) -> Likelihood:
    """The compiled likelihood where there is one and the model is not stiff at the guessed values."""
    if _sums_too_long(plain.binding) or not _module(plain.plans, plain.setting, plain.unknowns):
        return plain
    compiled = CompiledLikelihood(plain, guess)
    return compiled if compiled.allow_for(guess[None]) else plain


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

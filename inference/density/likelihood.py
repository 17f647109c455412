"""The log likelihood of a batch of values by the ordinary solvers, which take any model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.lowering.observations import with_increments
from ...dsl.setting import Setting
from ...runtime.solvers.batch import prepare_batch, solve_batch
from ...runtime.solvers.plan import Plan, Plans
from ...runtime.solvers.request import Request
from ...runtime.solvers.tolerances import RTOL, population, tolerances
from .binding import Binding
from .unknowns import Unknown, with_values

_CELLS = 2_000_000  # of results at a time
_THREADED_WORK = 200_000  # states times outputs times runs, below which a thread costs more than it saves
_ERROR = 0.02  # that a loose tolerance may make in a difference of log likelihoods


def observing_plan(plans: Plans, setting: Setting) -> Plan:
    """Return the plan of a model whose observations keep the digits of small counts."""
    plain = plans.plan(setting)
    model = with_increments(setting.model)
    if len(model.quantities) == len(setting.model.quantities):
        return plain
    return plain.remembered("increments", lambda: Plan(model, replace(setting, model=model).lowered()))


class Likelihood:
    """The log likelihood of values that are (run, column). That of a run which fails is -inf."""

    has_gradient = False
    tolerances: Sequence[float] = (1e-6, 1e-7, RTOL)  # those that may do for sampling

    def __init__(
        self, plans: Plans, setting: Setting, binding: Binding, unknowns: list[Unknown], threads: int
    ) -> None:
        self.plans = plans
        self.setting = setting
        self.binding = binding
        self.unknowns = unknowns
        self.threads = threads
        self.rtol = RTOL
        self.failure = ""  # why the solver last failed
        self.refusal = ""  # why values were last refused, such as a stay that is not above 0
        self.patient = False  # whether a run that the stepper cannot finish goes on to the slower solvers

    def __getstate__(self) -> dict[str, object]:
        """Pickle it for a cluster's worker, which has one thread and loads its own modules."""
        own = {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}
        return own | {"threads": 1}

    @cached_property
    def _plan(self) -> Plan:
        return observing_plan(self.plans, self.setting)

    @cached_property
    def _request(self) -> Request:
        first = self.setting.model.of_kind("compartment")[0].name
        return Request(self._plan, self.binding.times, first, self.binding.sources_in(self._plan.model))

    @cached_property
    def _people(self) -> float:
        """The population at the setting's own values, so that no run's tolerance depends on its batch."""
        plan = self._plan
        return population(plan, plan.inputs(self.setting.overrides, self.binding.end).packed.p)

    def overrides(self, values: Floats) -> Sequence[Override]:
        """Return all the overrides that runs of these values need, the setting's own included."""
        return with_values(self.setting, self.unknowns, values).overrides

    def _solve(self, values: Floats) -> Floats:
        """Run the model at these values, and return the densities' arguments. A failed run has NaN."""
        plan = self._plan
        request = self._request
        runs = len(values)
        batch, _ = prepare_batch(plan, self.overrides(values), 0, runs, request.end)
        threads = self.threads if plan.model.state_size * len(request.times) * runs > _THREADED_WORK else 1
        results = request.allocate(runs)
        limits = tolerances(plan, self._people, self.rtol, None)
        report = solve_batch(plan, batch, request, limits, results, threads, retry=self.patient)
        failures = (why for run, why in report.failures.items() if run not in batch.refused)
        self.failure = next(failures, self.failure)
        self.refusal = next(iter(batch.refused.values()), self.refusal)
        with np.errstate(all="ignore"):
            args = self.binding.arguments(request.arrays(results, runs), runs)
        args[:, list(report.failures)] = np.nan
        return args

    def arguments(self, values: Floats) -> Floats:
        """Return the arguments of each cell's density, as (argument, run, cell)."""
        room = self._request.cells + self._plan.program.sizes["p"]
        step = max(1, _CELLS // room)
        return np.concatenate(
            [self._solve(values[at : at + step]) for at in range(0, len(values), step)], axis=1
        )

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(self.binding.log_density(self.arguments(values)).sum(axis=1))

    def with_gradient(self, values: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def loosen(self) -> None:
        """Give up accuracy until `tune` is called, if that saves much time in the search for a mode."""

    def _exactly(self, typical: Floats) -> tuple[Floats, Floats]:
        """Return the values that have a likelihood, and their log likelihood at the tightest tolerance."""
        self.patient = True
        self.rtol = self.tolerances[-1] / 10
        exact = self(typical)
        return typical[np.isfinite(exact)], exact[np.isfinite(exact)]

    def _choose_tolerance(self, typical: Floats, exact: Floats, tolerances: Sequence[float]) -> bool:
        """Take the first tolerance that keeps the log likelihoods as they are. Return whether any does."""
        for rtol in tolerances if len(exact) else ():
            self.rtol = rtol
            if np.ptp(self(typical) - exact) < _ERROR:
                return True
        return False

    def tune(self, typical: Floats) -> None:
        """Choose the loosest tolerance that leaves the log likelihood of typical values as it is."""
        self._choose_tolerance(*self._exactly(typical), self.tolerances)

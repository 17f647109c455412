"""The model as a function from the values of its unknowns to what it predicts for the data.

*Predictions* have the shape (run, term). Their first terms are the mean of each observation, series after
series. For `observe` lines, the arguments of each density follow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.overrides import Override
from ...dsl.evaluation.stops import grid
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.calculus import tangent
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import ZERO, Ref
from ...dsl.ir.model import Observation
from ...dsl.sensitivities import companion, has_twin, holders, twin
from ...grammar.errors import Diagnostic
from ...runtime.solvers.batch import Report, prepare_batch, solve_batch
from ...runtime.solvers.plan import Plan, Plans
from ...runtime.solvers.request import Request
from ...runtime.solvers.tolerances import RTOL, Tolerances, population, tolerances
from ..density.binding import Binding, own_arguments
from ..density.likelihood import observing_plan
from ..density.space import ParameterSpace
from ..observations.dataset import Measurements
from ..observations.matching import Target, nearest, report_times, sharing_times, target
from ..observations.observed import Observed

_CELLS = 10_000_000  # of results at a time
_THREADED_WORK = 200_000  # states times outputs times runs, below which a thread costs more than it saves

Arrays = Mapping[str, Floats]  # the series of a batch of runs, each as (run, time, *dimensions)


def solve_runs(
    plan: Plan,
    request: Request,
    overrides: Sequence[Override],
    runs: int,
    limits: Tolerances,
    threads: int,
    retry: bool = True,
) -> tuple[dict[str, Floats], Report]:
    """Solve a batch of runs, and return each series as (run, time, *dimensions). A run that fails is NaN."""
    batch, _ = prepare_batch(plan, overrides, 0, runs, request.end)
    threads = threads if plan.model.state_size * len(request.times) * runs > _THREADED_WORK else 1
    results = request.allocate(runs)
    report = solve_batch(plan, batch, request, limits, results, threads, retry=retry)
    return request.arrays(results, runs), report


class Curves(NamedTuple):
    """The fitted series at times that suit a plot, and the warnings of the run that made them."""

    time: Floats
    by_series: dict[str, Floats]
    warnings: list[Diagnostic]


@dataclass(eq=False)
class Predictor:
    """Solves batches of runs, with forward sensitivities where the model has them.

    A subclass says which series to solve for, in `requests`, and how to read predictions from them.
    """

    plans: Plans
    space: ParameterSpace
    threads: int
    failure: str = field(default="", init=False)  # why the last run to fail did so

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached, since a cluster's worker has one thread and loads its own modules."""
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"threads": 1}

    @property
    def end(self) -> float:
        """The last time that the predictions need."""
        raise NotImplementedError

    @cached_property
    def requests(self) -> list[Request]:
        """What each run must give. It is solved once for each request."""
        raise NotImplementedError

    def read(self, solved: Sequence[Arrays], runs: int) -> Floats:
        """Return the predictions, given the series of each request."""
        raise NotImplementedError

    def read_changes(self, solved: Sequence[Arrays], runs: int) -> Floats:
        """Return the derivatives of the predictions, given the series and their companions."""
        raise NotImplementedError

    @cached_property
    def _plain(self) -> Plan:
        return self.plans.plan(self.space.setting)

    @cached_property
    def plan(self) -> Plan:
        """The plan of the model's twin, if it has one. It gives plain values too, so one is compiled."""
        names = frozenset(unknown.holder for unknown in self.space.unknowns)
        plain = self._plain

        def with_sensitivities() -> Plan:
            lowered = replace(self.space.setting, model=plain.checked).lowered()
            return Plan(plain.checked, twin(lowered, names)) if has_twin(lowered, names) else plain

        return plain.remembered(("twin", names), with_sensitivities)

    @cached_property
    def exact(self) -> bool:
        """Whether derivatives come from forward sensitivities, and not from finite differences."""
        return self.plan is not self._plain

    @cached_property
    def least_steps(self) -> Floats:
        """The least change in each unknown that can matter: a discrete model's switch moves by steps."""
        model = self.plan.model
        steps = np.zeros(self.space.size)
        for param in self.space.params if model.clock.discrete else ():
            if not followers(model, holders(model, [param.holder])).isdisjoint(self.plan.program.stops.names):
                steps[param.columns] = model.clock.every
        return steps

    def request(self, times: Floats, names: Sequence[str]) -> Request:
        """Return the request for these series at these times, with their companions if there are any."""
        first_state = self.space.setting.model.of_kind("compartment")[0].name
        companions = [companion(name) for name in names if self.exact]
        shown = [name for name in names if name in self.plan.series]
        return Request(self.plan, times, shown or first_state, [*names, *companions])

    @cached_property
    def _fixed(self) -> list[Override]:
        """The setting's overrides. A given value does not follow the unknowns, so its companion is 0."""
        fixed = list(self.space.setting.overrides)
        for override in self.space.setting.overrides:
            if holders(self.plan.model, [companion(override.name)]):
                zeros = np.zeros_like(dense(override.value))
                fixed.append(Override(companion(override.name), override.selection, zeros))
        return fixed

    def overrides(self, values: Floats) -> list[Override]:
        """Return all the overrides of a batch of runs with these values."""
        return [*self._fixed, *self.space.overrides(values)]

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """The population, and the size of the smallest thing that must be followed: the first cases."""
        inputs = self.plan.inputs(self.overrides(self.space.defaults[None]), self.end).packed.p
        people = population(self.plan, inputs)
        start = inputs[: self.plan.model.state_size]
        return people, float(start[start > 0].min(initial=1e-6 * people))

    def tolerances(self, rtol: float) -> Tolerances:
        """Return the solver's tolerances. Looser ones than usual still follow the first cases."""
        people, least = self._sizes
        usual = tolerances(self.plan, people, None, None)
        return usual if rtol == RTOL else Tolerances(rtol, max(usual.atol, 1e-3 * rtol * least), -np.inf)

    @np.errstate(all="ignore")
    def _solve(self, values: Floats, directions: Floats | None, rtol: float, retry: bool) -> list[Floats]:
        """Return the predictions, and after them their derivatives along any `directions`."""
        room = sum(request.cells for request in self.requests) + self.plan.program.sizes["p"]
        together = max(1, _CELLS // room)
        readers = [self.read] if directions is None else [self.read, self.read_changes]
        parts = []
        for first in range(0, len(values), together):
            some = slice(first, first + together)
            runs = len(values[some])
            overrides = self.overrides(values[some])
            if directions is not None:
                seeds = self.space.changes(directions[some])
                overrides += [seed._replace(name=companion(seed.name)) for seed in seeds]
            solved = []
            failed: list[int] = []
            for request in self.requests:
                arrays, report = solve_runs(
                    self.plan, request, overrides, runs, self.tolerances(rtol), self.threads, retry
                )
                self.failure = next(iter(report.failures.values()), self.failure)
                solved.append(arrays)
                failed += report.failures
            parts.append([read(solved, runs) for read in readers])
            parts[-1][0][failed] = np.nan
        return [np.concatenate(results) for results in zip(*parts, strict=True)]

    def predictions(self, values: Floats, rtol: float = RTOL, retry: bool = True) -> Floats:
        """Return the predictions at these values, which are NaN for a run that fails.

        With `retry`, a run that the explicit stepper cannot finish goes on to the slower solvers.
        """
        return self._solve(values, None, rtol, retry)[0]

    def sensitivities(self, values: Floats, directions: Floats, rtol: float, retry: bool) -> list[Floats]:
        """Return the predictions, and their exact derivative along one direction for each run."""
        return self._solve(values, directions, rtol, retry)

    def curves(self, values: Floats) -> Curves:
        """Return the fitted series for one row of values."""
        raise NotImplementedError


@dataclass(eq=False)
class SeriesPredictor(Predictor):
    """Predicts compartments and outputs that are matched to columns of data."""

    observed: Sequence[Observed]

    @cached_property
    def end(self) -> float:
        return max(float(series.time[-1]) for series in self.observed)

    @cached_property
    def _targets(self) -> list[Target]:
        return [target(self.space.setting.model, series.series) for series in self.observed]

    @cached_property
    def _groups(self) -> list[list[int]]:
        return sharing_times(self.observed)

    def _requests(self, dense_times: bool) -> list[Request]:
        requests = []
        for group in self._groups:
            members = [self.observed[at] for at in group]
            times = report_times(self.space.setting.model, members, self.end, dense_times)
            requests.append(self.request(times, [self._targets[at].name for at in group]))
        return requests

    @cached_property
    def requests(self) -> list[Request]:
        return self._requests(dense_times=False)

    @cached_property
    def _places(self) -> list[tuple[Target, int, np.ndarray]]:
        """For each series: what it is, which request gives it, and at which of that one's times."""
        numbers = {at: number for number, group in enumerate(self._groups) for at in group}
        return [
            (self._targets[at], numbers[at], nearest(self.requests[numbers[at]].times, series.time))
            for at, series in enumerate(self.observed)
        ]

    def read(self, solved: Sequence[Arrays], runs: int) -> Floats:
        return np.hstack([series.of(solved[number])[:, rows] for series, number, rows in self._places])

    def read_changes(self, solved: Sequence[Arrays], runs: int) -> Floats:
        return np.hstack(
            [series.of(solved[at], companion(series.name))[:, rows] for series, at, rows in self._places]
        )

    def curves(self, values: Floats) -> Curves:
        """Return the fitted series at closely spaced times, for plots, with the warnings of that run."""
        overrides = self.overrides(values[None])
        requests = self._requests(dense_times=True)
        time = np.unique(np.concatenate([request.times for request in requests]))
        # An event after the last observation is no cause for a warning.
        warnings = list(self.plan.inputs(overrides, max(self.end, self.plan.model.clock.end)).warnings)
        solved = []
        for request in requests:
            arrays, report = solve_runs(self.plan, request, overrides, 1, self.tolerances(RTOL), 1)
            warnings += report.warnings
            solved.append(arrays)
        curves = {
            series.label: np.interp(time, requests[number].times, series.of(solved[number])[0])
            for series, number, _ in self._places
        }
        return Curves(time, curves, list(dict.fromkeys(warnings)))


def _derivative_of(observation: Observation) -> Observation:
    """Return an observation whose arguments are the derivatives of this one's."""
    moving = [reading for reading in observation.readings if reading.kind != "column"]
    names = {reading.name for reading in moving}
    change = tangent(lambda use: Ref(companion(use.name), use.subs) if use.name in names else ZERO)
    companions = [replace(one, name=companion(one.name), source=companion(one.source)) for one in moving]
    args = tuple(map(change, observation.args))
    return replace(observation, args=args, readings=(*observation.readings, *companions))


def _at_all_times(series: Measurements, times: Floats) -> Measurements:
    """Return a series with a row at each time, unless it has a mean only at its own rows."""
    if series.kind == "count" or series.extra:
        return series
    zeros = np.zeros(len(times))
    return replace(series, start=times, end=times, low=zeros, high=zeros, rows=None, files=None)


def mean_curves(binding: Binding, args: Floats, time: Floats) -> Curves:
    """Return the mean of each series at these times, averaged over the runs whose arguments are given."""
    means = [group.family.mean(*own_arguments(group, args)).mean(axis=0) for group in binding.groups]
    parts = np.split(np.concatenate(means), np.cumsum([len(series) for series in binding.series])[:-1])
    curves = {
        series.label: np.interp(time, series.end, part)
        for series, part in zip(binding.series, parts, strict=True)
    }
    return Curves(time, curves, [])


@dataclass(eq=False)
class ObservationPredictor(Predictor):
    """Predicts the means and the arguments of the densities in a model's `observe` lines."""

    binding: Binding

    @cached_property
    def end(self) -> float:
        return self.binding.end

    @cached_property
    def requests(self) -> list[Request]:
        return [self.request(self.binding.times, self.binding.sources_in(self.plan.model))]

    @cached_property
    def _plain(self) -> Plan:
        return observing_plan(self.plans, self.space.setting)

    @cached_property
    def _derivatives(self) -> Binding:
        model = self.binding.model
        observations = tuple(map(_derivative_of, model.observations))
        return Binding(replace(model, observations=observations), self.binding.series)

    def read(self, solved: Sequence[Arrays], runs: int) -> Floats:
        args = self.binding.arguments(solved[0], runs)
        groups = self.binding.groups
        means = [group.family.mean(*own_arguments(group, args)) for group in groups]
        return np.hstack([*means, *(arg for group in groups for arg in own_arguments(group, args))])

    def read_changes(self, solved: Sequence[Arrays], runs: int) -> Floats:
        args = self.binding.arguments(solved[0], runs)
        changes = self._derivatives.arguments(solved[0], runs)
        groups = self.binding.groups
        means = [
            group.family.mean_change(own_arguments(group, args), own_arguments(group, changes))
            for group in groups
        ]
        return np.hstack([*means, *(arg for group in groups for arg in own_arguments(group, changes))])

    def curves(self, values: Floats) -> Curves:
        model = self.binding.model
        ends = np.concatenate([series.end for series in self.binding.series])
        times = np.union1d(ends, grid(model.clock.start, self.end, model.clock.every))
        shown = Binding(model, [_at_all_times(series, times) for series in self.binding.series])
        request = self.request(shown.times, shown.sources_in(self.plan.model))
        arrays, _ = solve_runs(self.plan, request, self.overrides(values[None]), 1, self.tolerances(RTOL), 1)
        first = min(series.end[0] for series in shown.series)
        return mean_curves(shown, shown.arguments(arrays, 1), times[times >= first])

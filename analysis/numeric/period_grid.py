"""Steps over one period, which end wherever a rate jumps or an event fires."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override
from ...dsl.evaluation.stops import Stops
from ...dsl.ir.arrays import Floats, Ints, dense
from ...dsl.ir.dependencies import definitions, varying
from ...dsl.ir.expr import ref
from ...dsl.ir.model import Clock, Flow, Model
from ...dsl.ir.strata import overlay
from ...grammar.errors import RunError
from .forcing import Period, Pulse
from .tolerances import NEGLIGIBLE

Revalue = Callable[[Sequence[Override]], Evaluator]  # the values, with more overrides


class Tableau(NamedTuple):
    """A Runge-Kutta method, in Butcher's letters."""

    a: Floats
    b: Floats
    c: Floats


def _radau() -> Tableau:
    """Build the Radau IIA method of order 5 from its nodes."""
    c = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
    powers = np.arange(1, 4)
    a = (c[:, None] ** powers / powers) @ np.linalg.inv(c[:, None] ** (powers - 1))
    return Tableau(a, a[-1], c)


RADAU = _radau()
EULER = Tableau(np.zeros((1, 1)), np.ones(1), np.zeros(1))  # exact for discrete time


class Firing(NamedTuple):
    """A move of people, just before a step. `values` says in which strata."""

    step: int
    move: Flow
    values: Evaluator


class PeriodGrid(NamedTuple):
    """The steps over one period, with the params' values and the events at each."""

    edges: Floats
    counts: Ints  # of the steps between one jump and the next
    tableau: Tableau
    values: Evaluator  # with a run for each node, where events change params
    firings: Sequence[Firing] = ()

    @property
    def period(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def nodes(self) -> Floats:
        """The times of the stages, as (step, stage). The last stops just short of any jump at the end."""
        return self.edges[:-1, None] + self.widths[:, None] * np.minimum(self.tableau.c, 1 - 1e-8)

    def mean(self, samples: Floats) -> Floats:
        """Return the mean over the period of samples that are given as (step, stage, ...)."""
        weights = self.widths[:, None] * self.tableau.b / self.period
        return np.asarray(np.tensordot(weights, samples, 2))


def even_grid(values: Evaluator, start: float, period: float, steps: int) -> PeriodGrid:
    """Return a grid of equal steps with no events."""
    return PeriodGrid(np.linspace(start, start + period, steps + 1), np.array([steps]), RADAU, values)


class _Moment(NamedTuple):
    """A time at which a pulse fires, and the strata in which it does."""

    time: float
    number: int  # of the pulse
    fires: Floats


class Timetable:
    """The times, within one period, at which the `flows` jump and the `pulses` fire."""

    @np.errstate(all="ignore")
    def __init__(
        self, model: Model, flows: Sequence[Flow], pulses: Sequence[Pulse], revalue: Revalue, period: Period
    ) -> None:
        self.model = model
        self.pulses = pulses
        self.period = period
        self._revalue = revalue
        self._values = revalue(())
        self._start = model.clock.start
        self._end = self._start + period.length
        self._near = NEGLIGIBLE * period.length
        self.jumps = self._merged(self._switches(flows))
        self._moments = sorted(
            (moment for number, pulse in enumerate(pulses) for moment in self._moments_of(number, pulse)),
            key=lambda moment: (round((moment.time - self._start) / self._near / 10), moment.number),
        )
        if not model.clock.discrete:
            self.jumps = self._merged([*self.jumps, *(moment.time for moment in self._moments)])

    def _merged(self, times: Sequence[float] | Floats) -> Floats:
        """Return the distinct times within the period, with its two ends."""
        inner = np.sort([t for t in times if self._start + self._near < t < self._end - self._near])
        inner = inner[np.diff(inner, prepend=self._start) > self._near]
        return np.concatenate([[self._start], inner, [self._end]])

    def _switches(self, flows: Sequence[Flow]) -> Floats:
        """Return the times at which a rate jumps or a `when` on time changes."""
        old = self.model.clock
        spacing = old.every if old.discrete else self.period.shortest / 64
        conditions = [
            Flow(None, None, pulse.indices, pulse.event.trigger, pulse.event.span)
            for pulse in self.pulses
            if pulse.event.kind == "when"
        ]
        clock = Clock(self._start, self._end, spacing, old.discrete)
        watched = replace(self.model, clock=clock, flows=(*flows, *conditions))
        return np.asarray(Stops(Constants(watched)).times(self._values, self._end)[0])

    def _moments_of(self, number: int, pulse: Pulse) -> list[_Moment]:
        """Return the firings of one pulse within the period."""
        event = pulse.event
        shape = self.model.extent(pulse.indices)
        if event.every:
            firsts, intervals = (
                self._values.over(e, pulse.indices).ravel() for e in (event.trigger, event.every)
            )
            each = [
                first + interval * np.arange(max(round(self.period.length / interval), 1))
                for first, interval in zip(firsts, intervals, strict=True)
            ]
        else:
            samples = self.jumps[:-1] + (0 if self.model.clock.discrete else np.diff(self.jumps) / 2)
            there = at_times(self.model, self._values, samples, event.trigger.names)
            holds = there.over(event.trigger, pulse.indices).reshape(int(np.prod(shape)), -1) != 0
            each = [self.jumps[: holds.shape[1]][row] for row in holds & ~np.roll(holds, 1, axis=1)]
        if event.lag:
            lags = self._values.over(event.lag, pulse.indices).ravel()
            each = [times + lag for times, lag in zip(each, lags, strict=True)]
        moments: dict[float, Floats] = {}
        for stratum, times in enumerate(each):
            phases = np.maximum((times - self._start + self._near) % self.period.length - self._near, 0)
            for t in (self._start + phases).tolist():
                moments.setdefault(t, np.zeros((*shape, 1))).flat[stratum] = 1
        return [_Moment(t, number, fires) for t, fires in moments.items()]

    def counts(self, steps_a_cycle: int) -> Ints:
        """Return how many steps each stretch between two jumps takes."""
        if self.model.clock.discrete:
            return np.ones(len(self.jumps) - 1, dtype=np.int64)
        return (
            np.ceil(np.diff(self.jumps) * steps_a_cycle / self.period.shortest - 1e-3)
            .clip(1)
            .astype(np.int64)
        )

    @np.errstate(all="ignore")
    def grid(self, counts: Ints) -> PeriodGrid:
        """Return the grid with these counts of steps between the jumps."""
        stretches = zip(self.jumps[:-1], self.jumps[1:], counts, strict=True)
        edges = np.append(np.concatenate([np.linspace(a, b, n + 1)[:-1] for a, b, n in stretches]), self._end)
        tableau = EULER if self.model.clock.discrete else RADAU
        steps = np.searchsorted(edges, [moment.time - 2 * self._near for moment in self._moments])
        steps %= len(edges) - 1

        # Once round gives the params as the last period left them. They must then come round to the same.
        params: dict[str, Floats] = {}
        for moment in self._moments:
            params = self._after(moment, params)
        history = [params]
        firings = []
        for step, moment in zip(steps.tolist(), self._moments, strict=True):
            move = self.pulses[moment.number].move
            if move:
                firings.append(Firing(step, move, self._firing(moment, history[-1])))
            history.append(self._after(moment, history[-1]))
        self._check_repeats(history[0], history[-1])
        in_force = np.searchsorted(steps, np.arange(len(edges) - 1), side="right").repeat(len(tableau.c))
        overrides = [
            Override(name, (), np.concatenate([state[name] for state in history], axis=-1)[..., in_force])
            for name in params
        ]
        values = self._revalue(overrides) if overrides else self._values
        return PeriodGrid(edges, counts, tableau, values, sorted(firings, key=lambda firing: firing.step))

    def _firing(self, moment: _Moment, params: dict[str, Floats]) -> Evaluator:
        """Return the values as a pulse fires, given the params that events have changed."""
        overrides = [Override(name, (), value) for name, value in params.items()]
        values = self._revalue(overrides) if overrides else self._values
        return Evaluator(
            self.model.dims, {**values.values, self.pulses[moment.number].fires.name: moment.fires}
        )

    def _after(self, moment: _Moment, params: dict[str, Floats]) -> dict[str, Floats]:
        """Return the params that events have changed, after one more firing."""
        change = self.pulses[moment.number].change
        if change is None:
            return params
        name = change.target.name
        own = self.model.indices_of(name)
        there = at_times(
            self.model, self._firing(moment, params), np.array([moment.time]), change.value.names
        )
        return {
            **params,
            name: dense(there.over(overlay([change], own, ref(name, own), self.model.dims), own)),
        }

    def _check_repeats(self, before: dict[str, Floats], after: dict[str, Floats]) -> None:
        """Raise `NotPeriodic` if a period leaves a param different from how it began."""
        for pulse in self.pulses:
            name = pulse.change.target.name if pulse.change else ""
            if name in before and not np.allclose(before[name], after[name], rtol=NEGLIGIBLE, atol=0):
                raise NotPeriodic(f"this event leaves {name} different in each period", pulse.event.span)


class NotPeriodic(RunError):
    """A repeating event has an effect that builds up, and so makes no cycle."""


def at_times(model: Model, values: Evaluator, t: Floats, roots: frozenset[str]) -> Evaluator:
    """Return the values with a run for each time, and with the lets of time that `roots` need."""
    evaluator = Evaluator(model.dims, {**values.values, "t": t})
    changing = varying(model)
    for name in definitions(model, roots, lambda name: name not in changing):
        evaluator.define(name, model.quantities[name].indices, model.quantities[name].expr)
    return evaluator

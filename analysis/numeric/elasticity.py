"""How R0 depends on each param: its elasticities, and the value of a param that gives a chosen R0."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dsl.evaluation.linear import Linearisation
from ...dsl.evaluation.overrides import Override, selected_dims
from ...dsl.ir.arrays import Floats, Sparse, dense, stored
from ...dsl.ir.dependencies import names_in, with_dependencies
from ...dsl.ir.model import hidden
from ...dsl.lowering.stages import START
from ...dsl.param_values import locate
from ...grammar.errors import EpigenError, ModelError, RunError
from .constructs import action_of
from .delay_chains import delays
from .disease_free import disease_free
from .steady_form import SteadyForm
from .threshold import Threshold
from .tolerances import TINY

_NUDGE = 1e-5
_RECOMPUTED_STATES = 60


class Elasticities:
    """The relative changes in R0 for relative changes in the params, by central differences."""

    def __init__(self, threshold: Threshold) -> None:
        self._threshold = threshold
        self._first_order = len(threshold.generation.kept) > _RECOMPUTED_STATES and not (
            threshold.periodic or threshold.definition.runs_its_past
        )

    @cached_property
    def params(self) -> list[str]:
        """The params that R0 may depend on."""
        threshold = self._threshold
        model = threshold.model
        flows = [*threshold.definition.flows, *threshold.state.flows]
        roots = {name for flow in flows for name in flow.rate.names} | set(model.offsets)
        roots.update(*(change.value.names for change, _ in model.disease_free))
        forced = threshold.definition.forced
        for pulse in forced.pulses if forced and threshold.periodic else ():
            event = pulse.event
            parts = [event.trigger, event.every, event.lag, pulse.move and pulse.move.rate]
            parts.append(pulse.change and pulse.change.value)
            roots.update(*(part.names for part in parts if part))
        if threshold.periodic:
            roots.update(*(call.names for call in delays(threshold.setting.model)))
        for firing in threshold.form.firings:
            roots.update(names_in(action_of(firing.event)))
        if threshold.definition.runs_its_past:
            roots.update(names_in(flow.rate for flow in model.flows))
        used = with_dependencies(model, roots)
        return [q.name for q in model.of_kind("param") if q.name in used and not hidden(q.name)]

    @cached_property
    def _settling_names(self) -> set[str]:
        """The names on which the disease-free state depends."""
        model = self._threshold.model
        roots = {name for flow in self._threshold.state.flows for name in flow.rate.names}
        roots.update(model.offsets, *(change.value.names for change, _ in model.disease_free))
        return with_dependencies(model, roots)

    def _to_first_order(self, overrides: list[Override]) -> float:
        """Estimate R0 at nearby values from the present eigenvectors, which is far cheaper."""
        threshold = self._threshold
        model = threshold.model
        infection = threshold.infection
        try:
            values = threshold.form.values_with(overrides) if overrides else threshold.values
            is_moved = any(override.name in self._settling_names for override in overrides)
            if is_moved or threshold.definition.interacting:
                y = disease_free(model, infection, values, settle=bool(threshold.state.flows)).y
            else:
                y = threshold.state.y.copy()
        except EpigenError:
            return math.nan
        left, right = threshold.generation.modes
        kept = threshold.generation.kept
        y[kept] = right * (1e-12 * max(y.sum(), 1) / right.sum())
        there = Linearisation(model, values, model.clock.start, y, threshold.definition.flows)
        new, moves = (
            there.rates([flow for flow in flows if flow not in infection.imports])[kept]
            for flows in (infection.infections, threshold.generation.others)
        )
        return float(-(left @ new) / (left @ moves))

    @cached_property
    def _here(self) -> float:
        """R0 at the present values, by the method that `_scaled` uses."""
        return self._to_first_order([]) if self._first_order else self._threshold.value

    def _scaled(self, name: str, factor: float) -> float:
        """Return R0 with every element of a param multiplied by a factor."""
        value = self._threshold.form.initial_values.values[name]
        scaled = value._replace(values=value.values * factor) if isinstance(value, Sparse) else value * factor
        overrides = [Override(name, (), scaled)]
        if self._first_order:
            return self._to_first_order(overrides)
        return self._threshold.value_with(overrides, nearby=True)

    def of(self, name: str) -> float:
        """Return the relative change in R0 for a relative change in a param, all its elements alike.

        The params that follow it move too. It is NaN where R0 has a jump or a corner.
        """
        if not self._threshold.value:
            return math.nan
        if not stored(self._threshold.form.initial_values.values[name]).any():
            return 0.0
        nudge = 10 * _NUDGE if self._threshold.periodic else _NUDGE
        sides = [(self._scaled(name, 1 + step) / self._here - 1) / step for step in (nudge, -nudge)]
        sides = [side for side in sides if not math.isnan(side)]
        if not sides or max(sides) - min(sides) > 1e-2 * (1 + min(map(abs, sides))):
            return math.nan
        return round(sum(sides) / len(sides), 7) + 0.0


class Parameter:
    """A param, or a part of one, that takes one number at a time."""

    def __init__(self, form: SteadyForm, key: str) -> None:
        model = form.setting.model
        self.name, self._selection = locate(model, key)
        self._shape = [len(model.dims[dim]) for dim in selected_dims(model, self.name, self._selection)]
        values = form.initial_values.values
        numbers = dense(values.get(self.name + START, values.get(self.name, np.ones(1))))
        self.present = float(numbers[self._selection].mean())

    def set_to(self, value: float | Floats) -> list[Override]:
        """Return the overrides that give it this value, or one value for each run."""
        return [Override(self.name, self._selection, np.full((*self._shape, np.size(value)), value))]


@dataclass
class _Front:
    """The search in one direction. `wall` is the nearest value beyond it at which R0 is not defined."""

    factor: float
    value: float
    gap: float
    wall: float | None = None

    def next_value(self, turn: int) -> float:
        """Return the next value to try: farther out, or halfway to the wall."""
        if self.wall is not None:
            return (self.value + self.wall) / 2
        if self.factor > 1:
            return self.value * self.factor or 1e-3
        return self.value * self.factor if turn < 40 else 0.0


def _root(gap: Callable[[float], float], low: float, high: float, tolerance: float) -> float | None:
    """Return the root between two values, or None if the function only jumps across 0."""
    from scipy.optimize import brentq  # slow to import, and a plain report does without it

    root = float(brentq(gap, low, high, xtol=TINY, rtol=1e-12, disp=False))
    return root if abs(gap(root)) <= tolerance else None


def solve(threshold: Threshold, key: str, target: float) -> float:
    """Return the value of a param, nearest its present one, at which R0 is `target`."""
    parameter = Parameter(threshold.form, key)
    present = parameter.present
    if not 0 <= target < math.inf:
        raise ModelError(f"R0 cannot be {target:g}", hint="give a number from 0", code="bad-value")

    def gap(value: float) -> float:
        return threshold.value_with(parameter.set_to(value)) - target

    gaps = [gap(present)]
    if abs(gaps[0]) <= 1e-12 * target:
        return present
    fronts = [_Front(factor, present, gaps[0]) for factor in (2.0, 0.5)]
    for turn in range(60):
        for front in fronts:
            trial = front.next_value(turn)
            gaps.append(gap(trial) if trial != front.value else front.gap)
            if gaps[-1] * front.gap <= 0:
                root = _root(gap, front.value, trial, 1e-6 * max(target, 1))
                if root is not None:
                    return root
            if math.isnan(gaps[-1]):
                front.wall = trial
            else:
                front.value = trial
                front.gap = gaps[-1]
        if turn == 3 and present and np.nanmax(gaps) - np.nanmin(gaps) <= 1e-12 * threshold.value:
            hint = f"it is {threshold.value:.6g} for any value near {present:g}"
            raise RunError(f"R0 does not depend on {key}", hint=hint, code="threshold")
    hint = f"those tried give from {np.nanmin(gaps) + target:.4g} to {np.nanmax(gaps) + target:.4g}"
    raise RunError(f"no value of {key} makes R0 {target:g}", hint=hint, code="threshold")

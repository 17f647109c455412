"""Rates that were fitted period by period, and a model in which they are held from some time on.

Only a period with a fitted number of its own is held. One that the model fixes, or derives from the periods
before it, is a plan, and takes place.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override, covers
from ...dsl.ir.algebra import add, bottom_up, call, div, mul, ordered, rename, subtract, where
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.dependencies import followers, varying
from ...dsl.ir.expr import TIME, ZERO, Call, Expr, Index, Reduce, Sub, ref, walk
from ...dsl.ir.model import Change, Model, Quantity, element_names, hidden
from ...dsl.ir.rewriting import map_expressions
from ...dsl.param_values import locate, parse_overrides
from ...dsl.setting import Setting, Source
from ..optimisation.inheritance import params_taken
from ..optimisation.results import Fitted

SWITCH = "future#from"
Mask = NDArray[np.bool_]


class Piecewise(NamedTuple):
    """A call of `steps` or `linear` in a model."""

    node: Reduce
    times: Expr
    values: Expr

    @property
    def is_line(self) -> bool:
        return self.values is not self.node.body

    @property
    def indices(self) -> tuple[Index, ...]:
        """The index of the period, then those of the strata."""
        return (*self.node.bound, *ordered(self.node.free))

    @np.errstate(all="ignore")
    def table(self, evaluator: Evaluator) -> Floats:
        """Return the values as (period, *strata, run)."""
        return evaluator.over(self.values, self.indices)

    def with_values(self, values: Expr) -> Expr:
        """Return the same call with other values for its periods."""
        if not self.is_line:
            return Reduce("pick", self.node.bound, values, self.node.key)
        (knot,) = self.node.bound
        next_time = rename(self.times, {knot: Sub(knot, 1)})
        next_value = rename(values, {knot: Sub(knot, 1)})
        share = call("max", ZERO, div(subtract(TIME, self.times), subtract(next_time, self.times)))
        is_last = self.node.body.children[0]
        line = where(is_last, values, add(values, mul(subtract(next_value, values), share)))
        return Reduce("pick", self.node.bound, line, self.node.key)

    def name(self, model: Model) -> str:
        """Return a name for messages, made of the params in its values."""
        names = set(self.values.names)
        for name in filter(hidden, self.values.names & model.quantities.keys()):
            names |= model.quantities[name].expr.names
        return "/".join(name for name in model.quantities if name in names and not hidden(name))


@dataclass(frozen=True, eq=False)
class HeldRate:
    """A piecewise rate that the forecast holds constant. The masks are (period, *strata, 1)."""

    schedule: Piecewise
    future: str  # the param that has its values from `SWITCH` on
    estimated: Mask  # the periods that had begun, and have a fitted number of their own
    held: Mask

    def labels(self, model: Model) -> list[str]:
        """Return a name for each stratum."""
        strata = [model.dims[index.dim] for index in self.schedule.indices[1:]]
        return element_names(self.schedule.name(model), strata)

    def _latest(self, periods: int) -> Mask:
        latest: Mask = self.estimated & (np.cumsum(self.estimated[::-1], axis=0)[::-1] <= periods)
        return latest

    def periods_used(self, periods: int) -> int:
        return int(self._latest(periods).sum(axis=0).max())

    def extremes(self, evaluator: Evaluator, periods: int) -> tuple[Floats, Floats]:
        """Return the least and the most in the last periods that were estimated, as (*strata, run)."""
        values = self.schedule.table(evaluator)
        latest = self._latest(periods)
        latest = latest | ~latest.any(axis=0)  # a stratum with no estimate is not held, so any value will do
        return np.where(latest, values, np.inf).min(axis=0), np.where(latest, values, -np.inf).max(axis=0)

    def future_values(self, evaluator: Evaluator, level: Floats) -> Override:
        """Return the values after the fit, with `level`, as (*strata, run), in each period that is held."""
        return Override(self.future, (), np.where(self.held, level, self.schedule.table(evaluator)))


def _schedules(model: Model) -> Iterator[Piecewise]:
    """Yield each call of `steps` or `linear` in the model."""
    roots = [quantity.expr for quantity in model.quantities.values()] + [flow.rate for flow in model.flows]
    for node in walk(*roots):
        match node:
            case Reduce("pick", _, body, Call("<=", (times, now))) if now is TIME:
                is_line = isinstance(body, Call) and body.function == "if" and "t" in body.names
                yield Piecewise(node, times, body.children[1] if is_line else body)


def _perturbed(model: Model, fit: Fitted) -> Iterator[Override]:
    """Yield each fitted param with its value in run 0, and one of its numbers moved in each further run."""
    taken = params_taken(model, fit)
    given = [locate(model, key) for key in fit.settings.given if key.partition("[")[0] in model.quantities]
    for override in parse_overrides(model, {key: taken[key] for key in fit.settings.fitted if key in taken}):
        if hidden(override.name):  # a walk, whose future is drawn
            continue
        free = np.ones(model.shape(override.name), dtype=bool)
        for name, part in given:
            if name == override.name and not covers(part, override.selection):
                free[part] = False
        value = dense(override.value)
        moved = np.eye(value.size)[:, np.ravel(free[override.selection])]
        steps = np.column_stack([np.zeros(value.size), moved]).reshape(*value.shape[:-1], -1)
        yield override._replace(value=value + 1e-3 * (np.abs(value) + 1e-3) * steps)


class _Periods(NamedTuple):
    """What is known of each period of a piecewise rate, as (period, *strata, 1)."""

    starts: Floats
    begun: Mask
    own: Mask  # has a fitted number that no earlier period has
    element: Mask  # and that number is an element of a param which also has one in a period that had begun


@np.errstate(all="ignore")
def _periods(
    schedule: Piecewise, setting: Setting, perturbations: Sequence[Override], until: float
) -> _Periods:
    """Find which periods the fit informed, by moving each fitted number and seeing which values follow."""
    constants = Constants(setting.model)
    names = schedule.values.names | schedule.times.names
    starts = constants.evaluate(setting.overrides, names).over(schedule.times, schedule.indices)
    # A step that starts at the end of the fit had no effect on it, unlike a corner of a line there.
    begun = starts < until + (1e-9 if schedule.is_line else -1e-9)
    begun[0] = True
    own = np.zeros_like(begun)
    element = np.zeros_like(begun)
    for perturbation in perturbations:
        table = schedule.table(
            constants.evaluate(setting.adding(Source.FIT, [perturbation]).overrides, names)
        )
        depends = table[..., 1:] != table[..., :1]
        first = (depends & (np.cumsum(depends, axis=0) == 1)).any(axis=-1, keepdims=True)
        own |= first
        element |= first & (first & begun).any(axis=0)
    return _Periods(starts, begun, own, element)


def _current(begun: Mask) -> NDArray[np.intp]:
    """Return the period in force at the end of the fit, as (1, *strata, 1)."""
    position: NDArray[np.intp] = begun.sum(axis=0, keepdims=True) - 1
    return position


def _held(schedule: Piecewise, periods: _Periods, changes: Mask) -> Mask:
    """Return the periods to hold. `changes` marks those that the model meant to differ from now."""
    later = ~periods.begun & periods.own & (periods.element | ~changes)
    estimated = periods.begun & periods.own
    position = np.indices(periods.begun.shape)[0]
    current = estimated & (position == _current(periods.begun))
    if schedule.is_line:  # a line that is on its way to a planned value goes on
        current[:-1] &= later[1:]
    by_period = estimated.any(axis=0) & ((estimated | later).sum(axis=0) > 1)
    held: Mask = (current | later) & by_period
    return held


class HeldRates(NamedTuple):
    held_rates: list[HeldRate]
    overridden: list[str]  # says which changes that the model meant will not happen
    uninformed: list[str]  # says which periods run at a value that the data did not inform


def find_held_rates(
    model: Model, setting: Setting, fit: Fitted, planned: Collection[str], end: float
) -> HeldRates:
    """Return the rates to hold up to `end`, which are not those that follow an event or a `planned` param.

    `setting` is that of the forecast, and `model` has no scenario applied.
    """
    changed = setting.model
    perturbations = list(_perturbed(model, fit))
    fitted = followers(
        changed,
        {setting.holder(perturbation.name, perturbation.selection) or "" for perturbation in perturbations},
    )
    targets = [event.action.target.name for event in changed.events if isinstance(event.action, Change)]
    unheld = followers(changed, [*planned, *targets])
    moving = varying(changed)
    held_rates: list[HeldRate] = []
    overridden: list[str] = []
    uninformed: list[str] = []
    for schedule in _schedules(changed):
        names = schedule.values.names
        if names.isdisjoint(fitted) or not names.isdisjoint(moving):
            continue
        periods = _periods(schedule, setting, perturbations, fit.until)
        reached = ~periods.begun & periods.element & (periods.starts < end)
        if not unheld.isdisjoint(names) or not followers(changed, targets).isdisjoint(schedule.times.names):
            what = "is not held, though the data say nothing of its value"
            uninformed += _remark(schedule, changed, periods, reached, what)
            continue
        constants = Constants(changed)
        meant = np.take_along_axis(schedule.table(constants.evaluate((), names)), _current(periods.begun), 0)
        changes = ~np.isclose(schedule.table(constants.evaluate(setting.overrides, names)), meant, atol=0)
        held = _held(schedule, periods, changes)
        what = "is held, which overrides its change"
        overridden += _remark(schedule, changed, periods, reached & held & changes, what)
        if held.any():
            held_rates.append(
                HeldRate(schedule, f"future#{len(held_rates)}", periods.begun & periods.own, held)
            )
    return HeldRates(held_rates, overridden, uninformed)


def _remark(schedule: Piecewise, model: Model, periods: _Periods, which: Mask, what: str) -> list[str]:
    if not which.any():
        return []
    when = model.clock.show(float(periods.starts[which].min()))
    return [f"{schedule.name(model)} was fitted by period and {what} from {when} on"]


def with_futures(model: Model, held_rates: Sequence[HeldRate]) -> Model:
    """Return the model in which each held rate takes the values of a new param from the time `SWITCH` on."""
    span = model.states[0].span
    futures = [Quantity("param", rate.future, rate.schedule.indices, ZERO, span) for rate in held_rates]
    before = call("<", TIME, ref(SWITCH))
    switched: dict[Expr, Expr] = {
        rate.schedule.node: where(before, rate.schedule.node, rate.schedule.with_values(future.ref))
        for rate, future in zip(held_rates, futures, strict=True)
    }
    model = map_expressions(model, bottom_up(lambda node: switched.get(node, node)))
    added = {param.name: param for param in [*futures, Quantity("param", SWITCH, (), ZERO, span)]}
    return replace(model, quantities={**model.quantities, **added})

"""An optimisation problem: the controls as a parameter space, the draws, and the times that are watched."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, Ints, dense
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import Call, walk
from ...dsl.ir.functions import HIGHEST
from ...dsl.ir.model import Control
from ...dsl.layers import Layers
from ...dsl.lowering.controls import PERIODS, Goals, lower_goals, period_count, with_periods
from ...dsl.lowering.observations import only_readings
from ...dsl.lowering.scenarios import BASE
from ...dsl.setting import Setting
from ...grammar.errors import ModelError
from ...runtime.ensemble.draws import Draw
from ...runtime.ensemble.variation import VariationRequest, check_count, has_draws, vary_runs
from ...runtime.solvers.plan import Plan, Plans
from ...runtime.solvers.request import output_times
from ...runtime.solvers.tolerances import Tolerances, population, tolerances
from ..density.binding import distinct
from ..density.space import ParameterSpace
from ..density.unknowns import Unknown

MOST_NUMBERS = 5000
FEW_NUMBERS = 20
_DRAWS = 1024, 256  # by default, for a problem of few numbers and for a larger one
_MOST_FRESH = 4096
_WATCHED = 400, 100  # about so many times are watched for limits and peaks: without draws, and with them
JUST_BEFORE = 1e-7  # as a share of the span: where a value is read for its limit before a jump


@dataclass(frozen=True)
class ControlProblem:
    """A model with its goals and the controls that are free. It may have many draws of the other params."""

    base: Plan  # of the model as it is written, which keeps what is compiled for this problem
    setting: Setting  # with the goals' outputs, and with one value for each draw where a param is drawn
    goals: Goals
    controls: Sequence[Control]
    space: ParameterSpace  # over the model in which those controls have periods
    draws: int  # 0 if the params have their own values
    threads: int

    @cached_property
    def plan(self) -> Plan:
        """The plan of the model with its periods, for the ordinary solvers."""
        setting = self.space.setting
        key = "control", *(control.name for control in self.controls)
        return self.base.remembered(key, lambda: Plan(setting.model, setting.lowered()))

    @cached_property
    def tolerances(self) -> Tolerances:
        """The solver's usual tolerances, for the population that the defaults give."""
        overrides = self.overrides(self.space.defaults[None], np.zeros(1, dtype=int))
        inputs = self.plan.inputs(overrides, self.setting.model.clock.end)
        return tolerances(self.plan, population(self.plan, inputs.packed.p), None, None)

    @cached_property
    def sources(self) -> list[str]:
        """The outputs that a search must follow."""
        return list(dict.fromkeys([summary.source for summary in self.goals.summaries] + self.watched))

    @cached_property
    def watched(self) -> list[str]:
        """The outputs that matter at all times: those with a limit, and those whose peak is read."""
        peaks = [summary.source for summary in self.goals.summaries if summary.kind == HIGHEST]
        return peaks + [limit.excess for limit in self.goals.limits if limit.excess]

    @cached_property
    def first_draw(self) -> tuple[Override, ...]:
        """The setting's overrides, with the values of its first draw."""
        return tuple(of_draws(self.setting.overrides, np.zeros(1, dtype=int)))

    @cached_property
    def watches_state(self) -> bool:
        """Whether a limit or a peak can change within a period, so that the times between must be watched."""
        model = self.goals.model
        integrals = [
            name
            for name, quantity in model.quantities.items()
            if any(isinstance(node, Call) and node.function == "cumulative" for node in walk(quantity.expr))
        ]
        return bool(model.events) or not followers(model, ["t", *model.offsets, *integrals]).isdisjoint(
            self.watched
        )

    @cached_property
    def keeps_output_times(self) -> bool:
        """Whether the goals have a meaning only at the output times, as with steps or an `incidence`."""
        lowered = self.plan.model
        return lowered.clock.discrete or any(name.startswith("incidence#") for name in lowered.memories)

    def period_starts(self, control: Control) -> Floats:
        """Return when each period of a control begins."""
        model = self.setting.model
        return model.clock.first_output + (control.every or 0) * np.arange(
            period_count(model, control), dtype=float
        )

    @cached_property
    def times(self) -> Floats:
        """The times at which a search reads its runs: each period's start, the end, and enough between."""
        model = self.setting.model
        first, end = model.clock.first_output, model.clock.end
        if self.keeps_output_times:
            return output_times(model)
        tiny = 0.01 * JUST_BEFORE * (end - first)
        times = distinct(np.concatenate([[first, end], *map(self.period_starts, self.controls)]), tiny)
        if not self.watches_state:
            return times
        longest = (end - first) / _WATCHED[self.draws > 0]
        parts = np.ceil(np.diff(times) / longest - 1e-6).astype(int)
        even = [np.linspace(times[at], times[at + 1], count + 1) for at, count in enumerate(parts)]
        # A value that jumps with a control or at an event must also be within its limit just before.
        periodic = followers(model, [control.name for control in self.controls if control.every])
        reads_periods = not periodic.isdisjoint(self.watched)
        jumps = self.stops(self.overrides(self.space.defaults[None], np.zeros(1, dtype=int)))
        return distinct(np.concatenate([*even, jumps if reads_periods or model.events else []]), tiny)

    def stops(self, overrides: Sequence[Override]) -> Floats:
        """Return the times at which a rate or a state of these runs may jump, and the times just before."""
        clock = self.setting.model.clock
        program = self.plan.program
        stops = np.unique(program.stops.times(program.constants.evaluate(overrides), clock.end))
        stops = np.append(stops, stops - JUST_BEFORE * (clock.end - clock.first_output))
        return np.asarray(stops[stops > clock.first_output])

    def overrides(self, values: Floats, draws: Ints) -> list[Override]:
        """Return the overrides of runs that each have a row of the controls' values, and one of the draws."""
        return [*of_draws(self.setting.overrides, draws), *self.space.overrides(values)]

    def with_draws(self, draws: Ints) -> ControlProblem:
        """Return the problem with only some of its draws."""
        setting = replace(self.setting, overrides=tuple(of_draws(self.setting.overrides, draws)))
        return replace(self, setting=setting, draws=len(draws))


def is_drawn(override: Override) -> bool:
    """Return whether an override has a value for each draw."""
    return isinstance(override.value, np.ndarray) and override.value.shape[-1] > 1


def of_draws(overrides: Sequence[Override], draws: Ints) -> list[Override]:
    """Return the overrides of runs that take these draws."""
    return [one._replace(value=dense(one.value)[..., draws]) if is_drawn(one) else one for one in overrides]


def _unknown(setting: Setting, control: Control, held: Sequence[Override]) -> Unknown:
    """Return a control as an unknown, with a value for each period if it has any."""
    model = setting.model
    param = model.quantities[control.name]
    read = [control.name, *control.low.names, *control.high.names]
    evaluator = Constants(model).evaluate(setting.overrides, read)
    low, high = (evaluator.over(bound, param.indices) for bound in (control.low, control.high))
    if low.shape[-1] > 1 or high.shape[-1] > 1:
        hint = "limit it with a require instead"
        raise ModelError(f"the bounds of {control.name} differ between the draws", control.span, hint)
    if not (low <= high).all():
        raise ModelError(
            f"the low bound of {control.name} is above the high one", control.span, code="bad-value"
        )
    value = dense(evaluator.values[control.name])[..., 0]
    is_free = np.asarray((low < high)[..., 0])
    value = np.where(is_free, value, low[..., 0])
    for override in held:
        is_free[override.selection] = False
    periods = (period_count(model, control),) if control.every else ()
    shape = (*periods, *value.shape)
    value, low, high = (np.broadcast_to(array, shape).copy() for array in (value, low[..., 0], high[..., 0]))
    is_free = np.broadcast_to(is_free, shape)
    holder = control.name + PERIODS if control.every else control.name
    bounds = Draw(holder, (), "uniform", (low, high))
    places = np.flatnonzero(is_free)
    return Unknown(
        control.name, holder, holder, (), param.indices, value, places, (), control.span, None, bounds
    )


def _draw_count(setting: Setting, layers: Layers, n: int | None, numbers: int) -> tuple[int, int]:
    """Return how many draws the search takes, and how many fresh ones then check its plan."""
    check_count(n)
    estimates = layers.estimates
    chances = [constraint for constraint in setting.model.constraints if constraint.share is not None]
    if not (n or chances or estimates.draws):
        return 0, 0
    if not (estimates.draws or estimates.sample or has_draws(setting)):
        hint = "give a param a ~, or pass a posterior or a fit as params (--params)"
        if chances:
            raise ModelError(
                "'with' needs draws, and nothing is uncertain", chances[0].span, hint, code="usage"
            )
        raise ModelError("n asks for draws, and nothing is uncertain", hint=hint, code="usage")
    usual = _DRAWS[numbers > FEW_NUMBERS]
    if not estimates.draws:
        return n or usual, min(max(n or 0, usual), _MOST_FRESH)
    searched = min(n or min(2 * usual, math.ceil(estimates.size / 2)), estimates.size)
    return searched, min(estimates.size - searched, _MOST_FRESH)


def build_problems(
    plans: Plans, layers: Layers, scenario: str | None, n: int | None, seed: int, threads: int
) -> tuple[ControlProblem, ControlProblem | None, Mapping[str, Floats]]:
    """Return the problem to solve, the same with fresh draws if there are any, and the estimates' draws.

    A control keeps any value that is set, that an earlier plan has, or that the scenario gives it.
    """
    setting = Setting.of(plans.model, scenario, layers)
    model = setting.model
    if not model.controls or not model.objective:
        missing = "objective" if model.controls else "control"
        hint = "it needs lines such as: control u = 0 in [0, 1] every 7, and: minimize final(deaths)"
        raise ModelError(
            f"the model has no {missing}, so there is nothing to optimise", hint=hint, code="usage"
        )
    # What a control was during a fit says nothing of what it should be.
    fixed = setting.overrides if layers.estimates.made_by == "plan" else setting.given
    given = {control.name: [o for o in fixed if o.name == control.name] for control in model.controls}
    unknowns = {
        control: _unknown(setting, control, given[control.name])
        for control in model.controls
        if control.name + BASE not in model.quantities and control.name + PERIODS not in model.quantities
    }
    controls = [control for control, unknown in unknowns.items() if len(unknown.places)]
    numbers = sum(len(unknowns[control].places) for control in controls)
    if not numbers:
        hint = "each is set, is planned already, has equal bounds, or is changed by the scenario"
        raise ModelError("no control is left to choose", hint=hint, code="usage")
    if numbers > MOST_NUMBERS:
        message = f"there are {numbers:,} numbers to choose, and the limit is {MOST_NUMBERS:,}"
        raise ModelError(
            message, controls[0].span, "make the periods longer, or use fewer strata", code="limit"
        )

    searched, fresh = _draw_count(setting, layers, n, numbers)
    if searched:
        layers = layers.with_draws(searched + fresh, seed, threads)
        wanted = VariationRequest(None, searched + fresh, None)
        setting = vary_runs(setting, layers, wanted, model.clock.end, seed).setting
        for control in controls:
            _unknown(setting, control, ())  # whose bounds must not be drawn
    names = [control.name for control in controls]
    goals = lower_goals(replace(model, observations=()))
    model = only_readings(goals.model, goals.outputs)
    others = tuple(override for override in setting.overrides if override.name not in names)
    periodic = Setting(with_periods(model, names), scenario, tuple(of_draws(others, np.zeros(1, dtype=int))))
    space = ParameterSpace(periodic, [unknowns[control] for control in controls])
    whole = ControlProblem(
        plans.plan(setting), Setting(model, scenario, others), goals, controls, space, 0, threads
    )
    if not searched:
        return whole, None, {}
    # Quasi-random draws are even only in their own order, whereas a posterior's come chain by chain.
    order = np.arange(searched + fresh)
    if layers.estimates.sample is None and layers.estimates.draws:
        order = np.random.default_rng(seed).permutation(order)
    return (
        whole.with_draws(order[:searched]),
        whole.with_draws(order[searched:]) if fresh else None,
        layers.estimates.draws,
    )

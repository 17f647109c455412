"""When a model's events fire and its rates change, and what the events do to its params.

An analysis is made at the start of a model's time line, after its warm-up. To make it at another time,
`at_time` lengthens the warm-up.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.evaluation.overrides import Override
from ...dsl.evaluation.stops import Stops
from ...dsl.ir.algebra import bottom_up, call, every, ordered
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.dependencies import followers, names_in, set_by_events, sources
from ...dsl.ir.expr import TIME, ZERO, Call, Expr, ref
from ...dsl.ir.functions import OF_THE_PAST
from ...dsl.ir.model import Change, Clock, Event, Flow
from ...dsl.ir.rewriting import map_expressions
from ...dsl.ir.strata import overlay
from ...dsl.lowering.starts import lower_warmup
from ...dsl.setting import Setting
from ...grammar.errors import RunError
from .constructs import action_of
from .infection import source_of, target_of
from .period_grid import at_times
from .states import Mask, influential, read_by
from .tolerances import NEGLIGIBLE
from .vector_field import VectorField

_MOST_FIRINGS = 5000  # of one event, that are applied one by one
_SAMPLES = 64  # even times at which a rate is looked at, beside those that the model names
_FIRES = "fires#now"


class Firing(NamedTuple):
    """One firing of an event, in some of the strata of its trigger."""

    time: float
    event: Event
    strata: Mask


def at_time(setting: Setting, t: float) -> Setting:
    """Return the setting whose time line begins at `t`, with all that comes before as its warm-up."""
    clock = setting.model.clock
    steps = (t - clock.start) / clock.every
    shift = clock.every * float(np.ceil(steps - NEGLIGIBLE) if clock.discrete else steps)
    moved = clock._replace(start=clock.start + shift, end=clock.end + shift, warmup=clock.warmup + shift)
    return replace(setting, model=replace(setting.model, clock=moved))


def just_after_the_start(setting: Setting) -> Setting:
    """Return the setting in which `t > 0` holds at 0 already, as it does in all of a run but that instant."""
    if setting.model.clock.discrete:
        return setting

    def closed(node: Expr) -> Expr:
        if isinstance(node, Call) and TIME in node.args:
            changes = {">": ">=", "<=": "<"} if node.args[0] is TIME else {"<": "<=", ">=": ">"}
            return Call(changes.get(node.function, node.function), node.args)
        return node

    model = setting.model
    rewritten = map_expressions(model, bottom_up(closed))
    is_same = (rewritten.flows, rewritten.quantities) == (model.flows, model.quantities)
    return setting if is_same else replace(setting, model=rewritten)


def _in_the_present(node: Expr) -> Expr:
    """Return a delay as the present value, and a running total as 0, which it is without infection."""
    if isinstance(node, Call) and node.function in OF_THE_PAST:
        return node.args[0] if node.function.startswith("delay") else ZERO
    return node


def places_of(event: Event) -> set[str]:
    """Return the names of the compartments, or of the param, that an event changes."""
    action = event.action
    return {end.name for end in (action.target, getattr(action, "source", None)) if end}


class Timeline:
    """The events that can act on a model in steady form. `begin` is the time at which its warm-up begins."""

    def __init__(self, constants: Constants, events: Sequence[Event]) -> None:
        self._constants = constants
        self.model = model = constants.model
        self.begin = lower_warmup(model).clock.start
        self._just = 0 if model.clock.discrete else NEGLIGIBLE * model.clock.every
        self._on_state = followers(model, model.offsets)
        read = read_by(model, model.flows) | set(influential(model))
        read |= sources(
            model, names_in(part for event in events for part in (event.trigger, *action_of(event)))
        )
        acting = [event for event in events if places_of(event) & read]
        present = map_expressions(
            replace(model, quantities={}, flows=(), events=tuple(acting)), bottom_up(_in_the_present)
        )
        self.events = list(present.events)
        # Those that wait on the state. A running total counts as state, though it stands here as 0.
        self.triggers = [
            new for old, new in zip(acting, self.events, strict=True) if self.reads_state([old.trigger])
        ]
        self.changing = followers(model, ["t", *set_by_events(replace(model, events=present.events))])

    def timed_flows(self) -> list[Flow]:
        """Return the flows of people whose rates read the time."""
        on_time = followers(self.model, ["t"])
        people = {compartment.name for compartment in self.model.of_kind("compartment")}
        return [
            f for f in self.model.flows if on_time & f.rate.names and people & {source_of(f), target_of(f)}
        ]

    def reads_state(self, exprs: Iterable[Expr]) -> bool:
        return not self._on_state.isdisjoint(names_in(exprs))

    def sets_a_param(self, event: Event) -> bool:
        return isinstance(event.action, Change) and event.action.target.name not in self.model.offsets

    def at(self, values: Evaluator, t: float, y: Floats, exprs: Iterable[Expr]) -> Evaluator:
        """Return an evaluator that has all that these expressions read, at a time and a state."""
        flows = [Flow(None, None, (), expr, self.model.states[0].span) for expr in exprs]
        return Linearisation(self.model, values, t, y, flows).evaluator

    def stretches(self, values: Evaluator, flows: Sequence[Flow], first: float, last: float) -> Floats:
        """Return times from `first` to `last`, among them each at which one of these flows jumps."""
        if last <= first:
            return np.array([first])
        clock = self.model.clock
        spacing = clock.every if clock.discrete else (last - first) / _SAMPLES
        watched = replace(self.model, clock=Clock(first, last, spacing, clock.discrete), flows=tuple(flows))
        jumps = Stops(Constants(watched)).times(values, last)[0]
        return np.union1d(jumps, [first] if clock.discrete else np.linspace(first, last, _SAMPLES + 1))

    @np.errstate(all="ignore")
    def _times(self, event: Event, values: Evaluator, end: float) -> list[Floats]:
        """Return, for each stratum of an event that waits only on time, when it fires up to `end`."""
        indices = ordered(event.trigger.free, self.model.dims)

        def each(expr: Expr | None, default: float) -> Floats:
            count = int(np.prod(self.model.extent(indices)))
            return (
                np.full(count, default)
                if expr is None
                else values.over(expr, indices).reshape(count, -1)[:, 0]
            )

        if event.kind == "when":
            edges = self.stretches(
                values, [Flow(None, None, indices, event.trigger, event.span)], self.begin, end
            )
            inside = edges + (
                0 if self.model.clock.discrete else np.diff(edges, append=end + 2 * self._just) / 2
            )
            holds = (
                at_times(self.model, values, inside, event.trigger.names).over(event.trigger, indices) != 0
            )
            holds = np.broadcast_to(holds, (*holds.shape[:-1], len(edges))).reshape(-1, len(edges))
            turns = np.diff(holds.astype(int), prepend=0) > 0
            return [edges[row] + lag for row, lag in zip(turns, each(event.lag, 0), strict=True)]
        firsts = each(event.trigger, 0)
        if event.every is None:
            return list(firsts[:, None])
        intervals = each(event.every, 0)
        counts = np.floor((np.minimum(each(event.until, end), end) - firsts) / intervals + NEGLIGIBLE) + 1
        return [
            first + interval * np.arange(max(count - _MOST_FIRINGS - 1, 0), max(count, 0))
            for first, interval, count in zip(firsts, intervals, np.nan_to_num(counts, posinf=0), strict=True)
        ]

    def firings(self, values: Evaluator, end: float, events: Iterable[Event] | None = None) -> list[Firing]:
        """Return the firings up to `end` of the events that wait only on time, in their order."""
        firings = []
        for event in self.events if events is None else events:
            if event not in self.triggers:
                each = self._times(event, values, end)
                strata: dict[float, Mask] = {}
                for stratum, times in enumerate(each):
                    for t in times[(times >= self.begin - self._just) & (times <= end + self._just)].tolist():
                        strata.setdefault(t, np.zeros(len(each), dtype=bool))[stratum] = True
                firings += [Firing(t, event, marks) for t, marks in strata.items()]
        return self.in_order(firings)

    def in_order(self, firings: Iterable[Firing]) -> list[Firing]:
        """Sort firings by time, and those at one time by their place in the file."""
        order = {id(event): number for number, event in enumerate(self.events)}
        return sorted(firings, key=lambda firing: (firing.time, order[id(firing.event)]))

    @np.errstate(all="ignore")
    def holding(self, values: Evaluator, t: float, y: Floats) -> list[Firing]:
        """Return a firing for each trigger whose condition is true at a time and a state."""
        if not self.triggers:
            return []
        there = self.at(values, t, y, [event.trigger for event in self.triggers])
        truths = (
            there.over(e.trigger, ordered(e.trigger.free, self.model.dims)).ravel() != 0
            for e in self.triggers
        )
        return [
            Firing(t, event, marks) for event, marks in zip(self.triggers, truths, strict=True) if marks.any()
        ]

    def changed(self, values: Evaluator, overrides: Sequence[Override], names: Iterable[str]) -> Evaluator:
        """Return the values once the params `names` are as the last `overrides` have them. States stay."""
        after = self._constants.evaluate(overrides, base=values, since=names)
        after.values.update({name: values.values[name] for name in self.model.offsets})
        return after

    @np.errstate(all="ignore")
    def after(
        self, values: Evaluator, overrides: Sequence[Override], firings: Sequence[Firing]
    ) -> tuple[Evaluator, list[Override]]:
        """Return the values after these firings have set their params, and the overrides that give them."""
        model = self.model
        changes: dict[str, Override] = {}
        firings = [firing for firing in firings if self.sets_a_param(firing.event)]
        counts = Counter(firing.event.span for firing in firings)
        for number, (t, event, strata) in enumerate(firings):
            action = event.action
            assert isinstance(action, Change)
            name = action.target.name
            builds_up = not action.value.names.isdisjoint(self.changing - {"t"})
            later = firings[number + 1 : number + 1 + len(self.events)]
            if not builds_up and any(f.event is event and f.strata.all() for f in later):
                continue
            if builds_up and counts[event.span] > _MOST_FIRINGS:
                message = f"this event changes {name} more than {_MOST_FIRINGS:,} times before the analysis"
                raise RunError(
                    message, event.span, "give it an 'until', or write the trend as a formula", code="limit"
                )
            indices = ordered(event.trigger.free, model.dims)
            there = self.at(values, t, self._constants.start(values)[:, 0], action_of(event))
            there.values[_FIRES] = strata.reshape(*model.extent(indices), 1).astype(float)
            own = model.indices_of(name)
            guarded = action._replace(guard=every(call("!=", ref(_FIRES, indices), ZERO), action.guard))
            changes[name] = Override(
                name, (), dense(there.over(overlay([guarded], own, ref(name, own), model.dims), own))
            )
            values = self.changed(values, [*overrides, *changes.values()], [name])
        return values, [*overrides, *changes.values()]

    def rates_over_time(
        self, values: Evaluator, flows: Sequence[Flow], times: Floats
    ) -> tuple[Floats, list[Flow]]:
        """Return the rate of each element of these flows at some times, as (element, time), with its flow.

        The state is the same at all times, and has people everywhere.
        """
        start = self._constants.start(values)[:, 0]
        y = max(start.sum(), 1.0) / len(start) * np.random.default_rng(0).uniform(0.5, 1, len(start))
        field = VectorField(self.model, values, flows, [])
        return np.nan_to_num(field.at(values, times, y).amounts()), [
            flows[number] for number in field.flow_numbers.tolist()
        ]

    def does_something(self, values: Evaluator, event: Event, t: float) -> bool:
        """Tell whether an event would move anybody, or give a param a new value, if it fired at `t`."""
        action = event.action
        if isinstance(action, Flow):
            return bool(self.rates_over_time(values, [action], np.array([t]))[0].any())
        change = call("!=", action.value, action.target)
        flow = Flow(
            None, None, ordered(change.free | action.guard.free), every(change, action.guard), event.span
        )
        return bool(self.rates_over_time(values, [flow], np.array([t]))[0].any())

"""What has happened to the uninfected by the time of an analysis, and what happens to the rates after it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import followers
from ...dsl.ir.model import Clock, Event, Flow, Model
from ...grammar.errors import Span
from .background import Background
from .constructs import R0
from .disease_free import DiseaseFree, uninfected_start
from .infection import Infection, source_of, target_of
from .next_generation import with_trace
from .steady_form import SteadyForm
from .subsystem import Solver, subsystem
from .timeline import places_of
from .tolerances import AGREEMENT, FAINTER_TRACE, TINY

_SETTLING_TIMES = 5  # mean waits, after which moves between strata are within 1% of their balance
_MOST_CELLS = 20_000_000  # of the rates that are sampled at once


def with_triggers_fired(form: SteadyForm, infection: Infection) -> SteadyForm:
    """Return the form in which the triggers have fired that hold from the first with a trace of infection."""
    timeline = form.timeline
    if not timeline.triggers:
        return form
    y = with_trace(
        form.model, infection, uninfected_start(form.model, infection, form.values)[:, 0], FAINTER_TRACE
    )
    fired = []
    for firing in timeline.holding(form.initial_values, timeline.begin, y):
        lag = form.initial_values.over(firing.event.lag).max() if firing.event.lag else 0
        if firing.time + lag <= form.model.clock.start:
            fired.append(firing._replace(time=firing.time + lag))
    return form.with_firings(fired) if fired else form


def temporary_flows(form: SteadyForm, model: Model, infection: Infection) -> tuple[Flow, ...]:
    """Return the flows among the uninfected that act at the start, but stop before the run ends.

    The disease-free state does not settle under such a campaign. Moves between strata, such as commuting, are
    not among them if they last long enough to come into balance.
    """
    clock = model.clock
    flows = [
        flow
        for flow in model.flows
        if {source_of(flow), target_of(flow)}.isdisjoint(infection.absent)
        and not form.timeline.changing.isdisjoint(flow.rate.names)
    ]
    if not flows:
        return ()
    at_start, at_end = (form.forcing_at(model, t) for t in (clock.start, clock.end - clock.every))
    temporary = []
    for flow in flows:
        number = model.flows.index(flow)
        if at_start.is_idle(number) or not at_end.is_idle(number):
            continue
        if flow.per_person and source_of(flow) == target_of(flow):
            per_person = [replace(flow, rate=flow.per_person)]
            rates = form.timeline.rates_over_time(form.values, per_person, np.array([clock.start]))[0]
            settled = clock.start + _SETTLING_TIMES / max(float(rates.max()), TINY)
            if settled < clock.end and not form.forcing_at(model, settled).is_idle(number):
                continue
        temporary.append(flow)
    return tuple(temporary)


class Past:
    """What the warm-up, and the events up to the start, do to the uninfected."""

    def __init__(self, form: SteadyForm, model: Model, infection: Infection) -> None:
        self._form = form
        self._model = model
        self._infection = infection._replace(temporary=())
        fired = dict.fromkeys(firing.event for firing in form.firings)
        self._changes = list(filter(form.timeline.sets_a_param, fired))
        self.moves = [
            e for e in fired if e not in self._changes and places_of(e).isdisjoint(infection.absent)
        ]

    def matters(self, state: DiseaseFree, pulses: Sequence[Span]) -> bool:
        """Tell whether the past could alter a disease-free state that was found from the `init` lines.

        It cannot if births and deaths wipe it out, or if the flows and the `pulses` have always been the
        same.
        """
        model = self._model
        if state.origin == "given" or not (self.moves or model.clock.warmup):
            return False
        if state.origin in ("unsettled", "shares") or state.left_out:
            return True
        if any(not flow.source for flow in state.flows):
            return False
        background = self._background(self._form.values)
        forcing = self._form.forcing_at(model, model.clock.start)
        changed = followers(
            model, {name for event in self._changes if event.span not in pulses for name in places_of(event)}
        )
        return any(event.span not in pulses for event in self.moves) or any(
            forcing.changes_once(flow.rate) or changed & flow.rate.names for flow in background.flows
        )

    def _background(self, values: Evaluator) -> Background:
        y = uninfected_start(self._model, self._infection, values)[:, 0]
        return Background(self._model, self._infection, values, y)

    def run(self, solver: Solver, initial: Evaluator, values: Evaluator) -> Evaluator:
        """Return the `values` with each state as a run without infection leaves it at the start.

        `initial` has the values before any event.
        """
        model = self._model
        old = model.clock
        background = self._background(initial)
        y = with_trace(model, self._infection, background.start, FAINTER_TRACE)
        clock = Clock(self._form.timeline.begin, old.start + old.every, old.every, old.discrete)
        events = [e for e in self._form.timeline.events if e in self.moves or e in self._changes]
        part = subsystem(model, initial, [*background.flows, *background.left_out], y, clock, events)
        y = np.maximum(solver(part, np.array([old.start]))[0], 0)
        states = {
            name: (y[places] * (name not in self._infection.absent)).reshape(*model.shape(name), 1)
            for name, places in model.offsets.items()
        }
        return Evaluator(model.dims, {**values.values, **states})


def refuse_later_triggers(form: SteadyForm, infection: Infection, state: DiseaseFree, path: Floats) -> None:
    """Raise an error if a trigger would fire without infection, at one of the states (state, time) of `path`.

    The model would then never reach the disease-free state that its flows alone lead to.
    """
    timeline = form.timeline
    if not timeline.triggers or not state.flows:
        return
    model = form.model
    start = uninfected_start(model, infection, form.values)[:, 0]

    def holding(y: Floats) -> set[Event]:
        near = with_trace(model, infection, y, FAINTER_TRACE)
        return {firing.event for firing in timeline.holding(form.values, model.clock.start, near)}

    at_first = holding(start)
    for event in set().union(*map(holding, path.T)):
        is_uninfected = places_of(event).isdisjoint(infection.absent)
        reads_uninfected = timeline.reads_state([event.trigger]) and not followers(
            model, set(model.offsets) - set(infection.absent)
        ).isdisjoint(event.trigger.names)
        fires_again = reads_uninfected and not timeline.sets_a_param(event)
        is_due = is_uninfected and (event not in at_first or fires_again)
        if is_due and timeline.does_something(form.values, event, model.clock.start):
            hint = "give the disease-free sizes with 'disease_free' lines, or give the event a time"
            raise R0.refusal("a trigger that fires without infection", event.span, hint)


def first_change(form: SteadyForm, infection: Infection, end: float) -> str | None:
    """Name an event or a rate that changes the course of an outbreak after the start and by `end`, if any.

    Triggers are not looked at, and nor is an event that only brings in cases.
    """
    timeline = form.timeline
    model = form.model
    start = model.clock.start
    for t, event, _ in timeline.firings(form.initial_values, end):
        is_later = t > start and not is_seeding(event, infection)
        if is_later and timeline.does_something(form.values, event, t):
            return f"the event of line {event.span.line} fires"
    flows = [flow for flow in timeline.timed_flows() if flow.span not in {f.span for f in infection.imports}]
    if not flows:
        return None
    times = timeline.stretches(form.values, flows, start, end)
    times = np.append(start, times[:-1] + (0 if model.clock.discrete else np.diff(times) / 2))
    elements = len(timeline.rates_over_time(form.values, flows, times[:1])[0])
    rates, owners = timeline.rates_over_time(
        form.values, flows, times[:: elements * len(times) // _MOST_CELLS + 1]
    )
    varies = np.ptp(rates, axis=1) > AGREEMENT * np.abs(rates).max(axis=1)
    return f"the rate of line {owners[varies.argmax()].span.line} changes with time" if varies.any() else None


def is_seeding(event: Event, infection: Infection) -> bool:
    """Tell whether an event only brings in cases."""
    action = event.action
    source = source_of(action) if isinstance(action, Flow) else ""
    return bool(action.target and action.target.name in infection.infected) and source not in infection.absent

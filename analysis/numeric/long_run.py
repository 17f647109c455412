"""The model as it is in the long run, once its events are over and its rates have stopped changing.

That is the model whose equilibria a long run can end at. One whose rates or events never stop is refused.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.algebra import num, ordered, subtract
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import set_by_events
from ...dsl.ir.expr import ONE, TIME, ZERO, ref
from ...dsl.ir.model import Change, Event, Flow, Quantity
from ...dsl.setting import Setting
from ...grammar.errors import listing
from .constructs import Analysis, action_of
from .delay_chains import with_transit
from .equilibria import EquilibriumSearch
from .steady_form import SteadyForm, paired
from .subsystem import Solver, with_values_built_in
from .timeline import at_time
from .tolerances import AGREEMENT
from .vector_field import VectorField

_DOUBLINGS = 10  # of the time line's span: what comes later than that is taken as never
_TRIGGER_SPANS = 2, 12  # how long a model with triggers is run, in spans of its time line
_KEPT = "#kept"
_CYCLE_HINT = "set the size of the cycle to 0, or start a run on the periodic orbit with 'init equilibrium'"


class LongRun(NamedTuple):
    """A setting with no events to come, and notes on how it differs from the one given."""

    setting: Setting
    notes: list[str]
    totals: Floats  # the conserved totals if they come from a run, and otherwise empty


def _last_change(analysis: Analysis, form: SteadyForm) -> tuple[float, list[int]]:
    """Return a time by which the timed events are over and the rates steady, and the lines that change."""
    timeline = form.timeline
    clock = form.model.clock
    candidates = clock.start + (clock.end - clock.start) * 2.0 ** np.arange(_DOUBLINGS + 1)
    far = candidates[-1]
    last = {}
    for t, event, _ in timeline.firings(form.initial_values, 2 * far):
        last[event] = t
    ending = [event for event, t in last.items() if t <= far]
    values = form.values_at(far, ending)
    for event, t in last.items():
        if t > far and (event.every or event.kind == "when") and timeline.does_something(values, event, t):
            raise analysis.refusal("an event that repeats for ever", event.span, _CYCLE_HINT)
    lines = [event.span.line for event in ending]
    settled = max((last[event] for event in ending), default=clock.start)

    flows = timeline.timed_flows()
    if flows:
        beyond = (
            far
            + np.floor((far - clock.start) / clock.every * np.random.default_rng(0).random(200)) * clock.every
        )
        beyond += 0 if clock.discrete else clock.every * np.linspace(0, 1, len(beyond))
        early = timeline.stretches(values, flows, timeline.begin, clock.end)
        rates, owners = timeline.rates_over_time(values, flows, np.concatenate([candidates, early, beyond]))
        differs = np.abs(rates - rates[:, -1:]) > AGREEMENT * np.abs(rates).max(axis=1, keepdims=True)
        if (restless := differs[:, -len(beyond) :].any(axis=1)).any():
            flow = owners[restless.argmax()]
            forcing = form.forcing_at(form.model, far)
            if forcing.periods([forcing.model.flows[form.model.flows.index(flow)].rate]):
                raise analysis.refusal("a rate that repeats with a period", flow.span, _CYCLE_HINT)
            hint = "let it level off, as with min(t, 100) in place of t"
            raise analysis.refusal("a rate that never stops changing with time", flow.span, hint)
        if differs.any():
            unsettled = np.flatnonzero(differs[:, : len(candidates)].any(axis=0))
            settled = max(settled, candidates[min(unsettled.max(initial=-1) + 1, _DOUBLINGS)])
            lines += [owners[element].span.line for element in np.flatnonzero(differs.any(axis=1))]
    return settled + clock.every, sorted(set(lines))


class _Ending(NamedTuple):
    """How a run ends."""

    states: list[Override]
    params: list[Override]  # those that events set
    last_firings: list[float]  # of each trigger


def _run(setting: Setting, triggers: list[Event], solver: Solver, end: float) -> _Ending:
    """Run the whole model.

    Hidden compartments keep the last values of its params, and its triggers' times.
    """
    model = with_values_built_in(setting)
    span = model.states[0].span
    quantities = dict(model.quantities)
    events = list(model.events)

    params = set_by_events(model)
    for param in map(model.quantities.__getitem__, params):
        kept = quantities[param.name + _KEPT] = Quantity(
            "compartment", param.name + _KEPT, param.indices, ZERO, span
        )
        events.append(Event("at", num(end), Change(kept.ref, param.ref), span))
    first = model.clock.start - model.clock.warmup
    spans = [trigger.span for trigger in triggers]
    watched = [event for event in model.events if event.span in spans]
    for number, event in enumerate(watched):
        indices = ordered(event.trigger.free, model.dims)
        quantities[f"{number}{_KEPT}"] = Quantity("compartment", f"{number}{_KEPT}", indices, ZERO, span)
        since = Change(ref(f"{number}{_KEPT}", indices), subtract(TIME, num(first)))
        events.append(replace(event, action=since))
    clock = model.clock._replace(end=end + model.clock.every)
    model = replace(model, quantities=quantities, events=tuple(events), clock=clock, observations=())
    y = solver(model, np.array([end]))[0]

    def final(name: str) -> Floats:
        return np.asarray(y[model.offsets[name]].reshape(*model.shape(name), 1))

    return _Ending(
        [Override(state.name, (), np.maximum(final(state.name), 0)) for state in setting.model.states],
        [Override(name, (), final(name + _KEPT)) for name in params],
        [
            first + max(float(final(f"{n}{_KEPT}").max()) for n, e in enumerate(watched) if e.span == s)
            for s in spans
        ],
    )


def _with_events(setting: Setting, keep: list[Event]) -> Setting:
    """Return the setting with only these of its events."""
    spans = {event.span for event in keep}
    events = tuple(event for event in setting.model.events if event.span in spans)
    return replace(setting, model=replace(setting.model, events=events))


def _after_triggers(
    analysis: Analysis, form: SteadyForm, solver: Solver, settled: float
) -> tuple[Setting, _Ending]:
    """Run a model until its triggers have stopped firing, and return it with the params that they leave."""
    timeline = form.timeline
    clock = form.model.clock
    for spans in _TRIGGER_SPANS:
        later = at_time(form.setting, settled + spans * (clock.end - clock.start))
        end = later.model.clock.start
        ending = _run(form.setting, timeline.triggers, solver, end)
        setting = _with_events(later, []).plus(*ending.params)
        active = [
            e for e, t in zip(timeline.triggers, ending.last_firings, strict=True) if t > (settled + end) / 2
        ]
        if not active:
            # The run may still be far from its equilibrium, and cross a trigger's threshold on the way there.
            search = EquilibriumSearch(setting.plus(*ending.states))
            dynamics = search.dynamics
            rest = dynamics.solve(
                search.start,
                dynamics.laws @ search.start,
                dynamics.filled_from(search.start > 0),
                follow=True,
            )
            now, then = (
                {firing.event for firing in timeline.holding(search.form.values, end, dynamics.whole(x))}
                for x in (search.start, search.start if rest is None or dynamics.groups is not None else rest)
            )
            active = [event for event in timeline.triggers if event in then - now]
        if not active:
            return setting, ending
    hint = "a run shows where it leads; a switch such as (I > 100) in a rate has equilibria"
    raise analysis.refusal("a trigger that goes on firing", active[0].span, hint)


def _could_alter(form: SteadyForm, laws: Floats, names: list[str]) -> bool:
    """Tell whether an event, or a flow whose rate changes, adds to or takes from a conserved total."""
    timeline = form.timeline
    flows = [flow for flow in form.model.flows if timeline.changing & flow.rate.names]
    for event in timeline.events:
        action = event.action
        if isinstance(action, Flow):
            flows.append(action)
        elif not timeline.sets_a_param(event):
            flows.append(Flow(None, action.target, ordered(action.target.free), ONE, event.span))
    incidence = VectorField(form.model, form.values, flows, names).incidence
    return bool(np.abs(laws @ incidence).max(initial=0) > AGREEMENT)


def long_run(
    analysis: Analysis,
    setting: Setting,
    solver: Solver,
    *,
    triggers: bool = True,
    tolerance: float = AGREEMENT,
) -> LongRun:
    """Return the setting at a time when nothing changes any more.

    Events that depend on the state are followed by a run, or without `triggers` are refused. A conserved
    total that has changed by more than `tolerance`, as a share of the people, is taken from a run too.
    """
    analysis.admit(setting.model)
    setting = paired(setting)
    setting = replace(setting, model=with_transit(setting.model))
    form = SteadyForm(setting)
    timeline = form.timeline
    settled, lines = _last_change(analysis, form)
    waiting = [
        e
        for e in timeline.events
        if e in timeline.triggers or (timeline.sets_a_param(e) and timeline.reads_state(action_of(e)))
    ]
    if not any(
        timeline.does_something(form.values_at(t), e, t) for e in waiting for t in (timeline.begin, settled)
    ):
        waiting = []
    if not lines and not waiting:
        return LongRun(_with_events(setting, []), [], np.zeros(0))
    if waiting and not triggers:
        hint = "set its threshold out of reach, or use 'epigen equilibria' at each value"
        raise analysis.refusal("a trigger, or an event that reads the state", waiting[0].span, hint)

    notes = []
    if lines:
        notes.append(
            f"This is for the long run, after the events and the changes in time of line {listing(lines)}."
        )
    ending = None
    if waiting:
        later, ending = _after_triggers(analysis, form, solver, settled)
        waited = listing(sorted({event.span.line for event in waiting}))
        notes.append(f"The params are as the triggers of line {waited} leave them in a long run.")
    else:
        changes = [e for e in timeline.events if timeline.sets_a_param(e) and e not in timeline.triggers]
        later = _with_events(at_time(setting, settled), changes)

    search = EquilibriumSearch(later)
    laws = search.dynamics.laws
    if search.dynamics.groups is None and _could_alter(form, laws, search.dynamics.names):
        ending = ending or _run(setting, [], solver, later.model.clock.start)
        after = later.plus(*ending.states)
        totals = laws @ EquilibriumSearch(after).start
        if np.abs(totals - laws @ search.start).max() > tolerance * search.dynamics.scale:
            notes.append("The conserved totals are as a run has them by then.")
            return LongRun(after, notes, totals)
    return LongRun(later, notes, np.zeros(0))

"""Events as jumps: new values for whole arrays."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from ...grammar.errors import ModelError
from ..evaluation.overrides import GIVEN, PINNED
from ..ir.algebra import add, call, div, element, every, mul, num, ordered, total, where
from ..ir.dependencies import followers, set_by_events
from ..ir.expr import ONE, ZERO, Expr, Ref, ref
from ..ir.model import Change, Event, Flow, Jump, Model, Quantity, Repeat, Requirement
from ..ir.strata import gather, net_flows, overlay
from .pulses import Pulses
from .schedules import NEVER, latest_time


def split_followers(model: Model, leaders: Collection[str]) -> Model:
    """Make each param that follows a leader a let: its definition, except where a value is pinned."""
    quantities = dict(model.quantities)
    following = followers(model, leaders)
    for param in model.of_kind("param"):
        if param.expr.names & following:
            given = replace(param, name=param.name + GIVEN, expr=ZERO, prior=None)
            pinned = replace(given, name=param.name + PINNED)
            quantities[param.name] = replace(param, kind="let", expr=where(pinned.ref, given.ref, param.expr))
            quantities |= {given.name: given, pinned.name: pinned}
    return replace(model, quantities=quantities)


def _set(model: Model, change: Change, fires: Expr) -> dict[str, Expr]:
    """Return the updates by which a jump sets a param or a compartment where it fires."""
    name = change.target.name
    follows = name + GIVEN in model.quantities
    values = {name + GIVEN: change.value, name + PINNED: ONE} if follows else {name: change.value}
    own = model.indices_of(name)
    guard = every(call("!=", fires, ZERO), change.guard)
    return {
        name: overlay([Change(change.target, value, guard)], own, ref(name, own), model.dims)
        for name, value in values.items()
    }


class _Move(NamedTuple):
    moved: Quantity  # the number that really moves
    shortfall: Expr


def _move(model: Model, flow: Flow, fires: Ref) -> _Move:
    """Return how many people an event moves. Where there are too few, they are shared out in proportion."""
    asked = flow.rate
    if flow.per_person and flow.source:
        asked = mul(flow.per_person, call("max", flow.source, ZERO))
    wanted = where(fires, call("cap", asked))
    nan_if_negative = call("sqrt", call("min", add(wanted, num(1e-6)), ZERO))
    shortfall = total(flow.indices, nan_if_negative)
    if flow.source:
        own = model.indices_of(flow.source.name)
        there = call("max", ref(flow.source.name, own), ZERO)
        needed = gather(flow.source, flow.indices, wanted, own, model.dims)
        shortfall = add(shortfall, total(own, call(">", needed, mul(there, num(1 + 1e-9)))))
        granted = where(call(">", needed, there), div(there, needed), ONE)
        wanted = mul(wanted, element(own, granted, flow.source.subs))
    return _Move(Quantity("let", fires.name + "#moved", flow.indices, wanted, flow.span), shortfall)


def _timing(model: Model, event: Event, name: str, changing: Collection[str]) -> Jump:
    """Return the event's jump, with no updates yet."""
    if event.every is None:
        return Jump(event.kind, event.trigger, ordered(event.trigger.free, model.dims), name, {}, event.span)
    repeat = Repeat(event.trigger, event.every, NEVER if event.until is None else event.until)
    if any(not part.names.isdisjoint(changing) for part in repeat):
        hint = "let the other event set this one's share or amount, to 0 where it should not happen"
        raise ModelError(
            "an event cannot change the times of a repeating event", event.span, hint, code="event"
        )
    trigger = latest_time(repeat)
    return Jump("every", trigger, ordered(trigger.free, model.dims), name, {}, event.span, repeat=repeat)


def _requirements(model: Model, event: Event) -> list[Requirement]:
    if event.every is None:
        return []
    lasts = every(call(">", event.every, ZERO), call("<", event.every, NEVER))
    requirements = [Requirement(lasts, "an event must repeat at a finite interval above 0", event.span)]
    if model.clock.discrete:
        once_a_step = call(">=", event.every, num(model.clock.every * (1 - 1e-9)))
        requirements.append(Requirement(once_a_step, "an event cannot repeat within one step", event.span))
    return requirements


def lower_events(model: Model, holders: Mapping[str, Ref] | None = None) -> Model:
    """Return the model with its events as jumps.

    `holders` gives, for each tally of the entrants to a fixed stay, the place that it counts. At one time,
    those who end a fixed stay leave first, then come the events, then the jumps of other passes.
    """
    changing = followers(model, set_by_events(model))
    model = split_followers(model, set_by_events(replace(model, jumps=())))
    pulses = Pulses(model, holders or {})
    lets: dict[str, Quantity] = {}
    jumps = []
    requirements = list(model.requirements)
    for number, event in enumerate(model.events):
        requirements += _requirements(model, event)
        jump = _timing(model, event, f"fires#event{number}", changing)
        fires = ref(jump.fires, jump.indices)
        if isinstance(event.action, Change):
            jumps.append(replace(jump, updates=_set(model, event.action, fires)))
            continue
        move = _move(model, event.action, fires)
        lets[move.moved.name] = move.moved
        moved = replace(event.action, rate=move.moved.ref)
        updates = {
            name: add(model.quantities[name].ref, net) for name, net in net_flows(model, [moved]).items()
        }
        jump = replace(jump, updates=updates, shortfall=move.shortfall)
        jumps.append(pulses.after_move(jump, moved, changing))
    jumps = [*pulses.jumps, *jumps, *model.jumps]
    inputs = {jump.fires: tuple(index.dim for index in jump.indices) for jump in jumps}
    return replace(
        model,
        dims=pulses.dims,
        quantities={**model.quantities, **lets, **pulses.quantities},
        events=(),
        jumps=tuple(jumps),
        requirements=(*requirements, *pulses.requirements),
        inputs={**model.inputs, **inputs},
    )

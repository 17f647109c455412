"""How a run begins: after a warm-up, or from an equilibrium."""

from __future__ import annotations

import math
from dataclasses import replace

from ...grammar.errors import ModelError
from ..ir.dependencies import followers, influences
from ..ir.model import Flow, Model


def lower_warmup(model: Model) -> Model:
    """Move the start back by the warm-up, which in discrete time is rounded up to whole steps."""
    clock = model.clock
    if not clock.warmup:
        return model
    length = math.ceil(clock.warmup / clock.every - 1e-9) * clock.every if clock.discrete else clock.warmup
    start = clock.start - length
    return replace(model, clock=clock._replace(start=start, warmup=0.0, warmed=clock.start - start))


def settling_part(model: Model) -> Model:
    """Return the part of a model that has an equilibrium: the states that the rates depend on.

    The others, such as the dead, keep their initial conditions. The model's events must not be lowered yet.
    """
    compartments = {compartment.name for compartment in model.of_kind("compartment")}
    events = tuple(event for event in model.events if event.lag is None)
    moves = [event.action for event in events if isinstance(event.action, Flow)]
    moving_people = [flow for flow in model.flows if _ends(flow) & compartments]
    needed = influences(model, {name for flow in (*moving_people, *moves) for name in flow.rate.names})
    for delay in model.delays:
        if delay.name in needed:
            message = "an equilibrium start cannot give a fixed stay or delay the past that it needs"
            hint = "use 'after erlang(k, mean)' or a gamma delay, or 'warmup' in place of 'init equilibrium'"
            raise ModelError(message, delay.span, hint, code="unsupported")
    dropped = followers(model, [*model.inputs, *(model.offsets.keys() - needed)])

    def trimmed(flow: Flow) -> Flow:
        source, target = (end if end and end.name in needed else None for end in (flow.source, flow.target))
        return replace(flow, source=source, target=target)

    kept_events = []
    for event in events:
        action = event.action
        if isinstance(action, Flow):
            is_kept = bool(_ends(action) & needed) and dropped.isdisjoint(action.rate.names)
            action = trimmed(action)
        else:
            is_kept = action.target.name in needed and dropped.isdisjoint(action.value.names)
        if is_kept and dropped.isdisjoint(event.trigger.names):
            kept_events.append(replace(event, action=action))
    return replace(
        model,
        quantities={name: q for name, q in model.quantities.items() if name not in dropped},
        flows=tuple(trimmed(flow) for flow in model.flows if _ends(flow) & needed),
        events=tuple(kept_events),
        jumps=(),
        delays=(),
        inputs={},
        memories={},
        equilibrium_start=None,
    )


def _ends(flow: Flow) -> set[str]:
    return {end.name for end in (flow.source, flow.target) if end}


def mark_equilibrium(model: Model) -> Model:
    """Record the states whose initial conditions the runtime must find, for each run's params."""
    if model.equilibrium_start is None:
        return model
    settled = tuple(settling_part(model).offsets)
    if not settled:
        message = "no rate depends on a compartment, so there is no equilibrium to start from"
        raise ModelError(message, model.equilibrium_start, "give initial conditions", code="unsupported")
    return replace(model, settled=settled)

"""Forward sensitivities as a model of their own, which the ordinary back ends then solve.

Each quantity that depends on the free params gains a companion, which is its derivative along one direction.
The direction is the value of the free params' companions, so each run can take another.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from .evaluation.overrides import GIVEN
from .ir.calculus import has_moving_discontinuity, tangent
from .ir.dependencies import definitions, followers
from .ir.expr import ZERO, Ref
from .ir.model import Flow, Jump, Model
from .lowering import prevent_overflow
from .lowering.overflow import mark_safe_denominators
from .lowering.stages import START


def companion(name: str) -> str:
    """Return the name of a quantity's derivative.

    The mark stands in front, so that an override finds its way through the suffixes that lowering adds.
    """
    return "d#" + name


def holders(model: Model, names: Collection[str]) -> set[str]:
    """Return the names in a lowered model that hold the values given for these."""
    return {name + mark for name in names for mark in ("", START, GIVEN) if name + mark in model.quantities}


def _supplied(model: Model) -> list[str]:
    """Return the names whose values a solver keeps from earlier times."""
    return [*model.memories, *(delay.name for delay in model.delays)]


def _seeds(model: Model, free: Collection[str]) -> set[str]:
    """Return the names whose derivatives do not follow from a definition: states, inputs and free params."""
    changed = {name for jump in model.jumps for name in jump.updates}
    held = {name for name in holders(model, free) if model.quantities[name].kind == "param"}
    return {*held, *changed, *model.offsets, *_supplied(model)}


def has_twin(model: Model, free: Collection[str]) -> bool:
    """Return whether forward sensitivities are exact for this model.

    They are not if the free params can move a lag, or a time at which a rate or a state jumps.
    """
    if model.settled or any(jump.kind == "when" for jump in model.jumps):
        return False
    moving = followers(model, _seeds(model, free))
    times = [*(jump.trigger for jump in model.jumps), *(delay.lag for delay in model.delays)]
    if any(time.names & moving for time in times):
        return False
    return not has_moving_discontinuity(model, moving)


def twin(lowered: Model, free: Collection[str]) -> Model:
    """Return the model extended by the derivative of each quantity that depends on the free params."""
    model = prevent_overflow(lowered)
    moving = _seeds(model, free) | {output.name for output in model.of_kind("output")}

    def moved(place: Ref) -> Ref:
        return Ref(companion(place.name), place.subs)

    change = tangent(lambda place: moved(place) if place.name in moving else ZERO)

    def with_companions(jump: Jump) -> Jump:
        changes = {companion(name): change(value) for name, value in jump.updates.items()}
        return replace(jump, updates={**jump.updates, **changes})

    quantities = dict(model.quantities)
    for name in [*definitions(model, model.quantities), *model.offsets]:
        quantity = model.quantities[name]
        expr = change(quantity.expr)
        if expr is not ZERO or name in moving:
            moving.add(name)
            kind = "tally" if quantity.is_state else "let" if quantity.kind == "flow" else quantity.kind
            quantities[companion(name)] = replace(
                quantity, kind=kind, name=companion(name), expr=expr, prior=None
            )
    flows = list(model.flows)
    for flow in model.flows:
        rate = change(flow.rate)
        if rate is not ZERO:
            source, target = (end and moved(end) for end in (flow.source, flow.target))
            flows.append(Flow(source, target, flow.indices, rate, flow.span))
    delays = list(model.delays)
    delays += [delay._replace(name=companion(delay.name), tally=companion(delay.tally)) for delay in delays]
    for delay in delays:  # solvers find these tallies at the end of the state, in this order
        quantities[delay.tally] = quantities.pop(delay.tally)
    extended = replace(
        model,
        quantities=quantities,
        flows=tuple(flows),
        jumps=tuple(map(with_companions, model.jumps)),
        delays=tuple(delays),
        inputs={**model.inputs, **{companion(name): model.inputs[name] for name in _supplied(model)}},
        memories={**model.memories, **{companion(n): change(x) for n, x in model.memories.items()}},
    )
    return mark_safe_denominators(extended)

"""Derivatives in reverse: how a weighted sum of results changes with each state and param.

One pass backwards gives the whole gradient, however many params there are. `sensitivities` goes forwards.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

from .ir.algebra import add, mul, replacing
from .ir.calculus import has_moving_discontinuity, partials
from .ir.dependencies import definitions, followers, set_by_events
from .ir.expr import ZERO, Expr, Index, Reduce, Ref, walk
from .ir.model import Model, Quantity
from .ir.strata import gather
from .ir.walks import NOW
from .lowering import lower, prevent_overflow
from .lowering.events import split_followers
from .lowering.observations import only_readings
from .lowering.stages import START
from .setting import Setting


class Weighted(NamedTuple):
    """A result over `indices`, and its weight in the sum."""

    indices: tuple[Index, ...]
    expr: Expr
    weight: Expr


class Adjoint(NamedTuple):
    lets: dict[str, Quantity]
    derivatives: dict[str, Expr]  # for each leaf that matters, over its own indices


def adjoint(model: Model, results: Iterable[Weighted], leaves: Collection[str], mark: str) -> Adjoint:
    """Apply the chain rule from the results back to the leaves. The lets on the way are `name + mark`."""
    moving = followers(model, leaves)
    terms: dict[str, list[Expr]] = defaultdict(list)

    def pass_back(result: Weighted) -> None:
        for place, bound, derivative in partials(result.expr, moving, frozenset(result.indices)):
            own = model.indices_of(place.name)
            amount = mul(result.weight, derivative)
            terms[place.name].append(gather(place, (*result.indices, *bound), amount, own, model.dims))

    for result in results:
        pass_back(result)
    lets = {}
    for name in reversed(definitions(model, list(terms), leaves.__contains__)):
        weight = add(*terms.pop(name, ()))
        if weight is not ZERO:
            quantity = model.quantities[name]
            let = replace(quantity, kind="let", name=name + mark, expr=weight, prior=None)
            lets[let.name] = let
            pass_back(Weighted(quantity.indices, quantity.expr, let.ref))
    return Adjoint(lets, {name: add(*parts) for name, parts in terms.items()})


def starts_as_params(model: Model) -> Model:
    """Make each initial condition a param, which compiled code can compute and a user can set."""
    quantities = dict(model.quantities)
    at_start = replacing(lambda use: Ref(use.name + START, use.subs) if use.name in model.offsets else use)
    for state in model.states:
        if state.name + START not in quantities:
            start = replace(state, kind="param", name=state.name + START, expr=at_start(state.expr))
            quantities[start.name] = start
            quantities[state.name] = replace(state, expr=start.ref)
    return replace(model, quantities=quantities)


def with_inputs(
    setting: Setting, params: Collection[str], outputs: Collection[str] = ()
) -> tuple[Model, list[str]]:
    """Return the lowered model that the observations and the `outputs` need, and the names of its inputs.

    The inputs are these params and each walk's present level. Whatever follows an input is a let, so that
    compiled code recomputes it.
    """
    model = only_readings(setting.model, outputs)
    sources = {reading.source for observation in model.observations for reading in observation.readings}
    inputs = [*params, *(walk.name + NOW for walk in model.walks if walk.name + NOW in model.quantities)]
    quantities = dict(model.quantities)
    for output in model.of_kind("output"):
        if output.name not in sources and output.name not in outputs:
            quantities[output.name] = replace(output, kind="let")
    for name in inputs:
        quantities[name] = replace(quantities[name], kind="param", expr=ZERO)
    lowered = lower(split_followers(replace(model, quantities=quantities), inputs), setting.stages())
    return prevent_overflow(split_followers(starts_as_params(lowered), inputs)), inputs


def has_adjoint(model: Model, inputs: Collection[str]) -> bool:
    """Return whether reverse derivatives are exact for this model.

    They are not if a run needs its own past, or if an input can move a time at which a rate or a state jumps.
    """
    if model.delays or model.memories or model.settled:
        return False
    if set(model.inputs) != {jump.fires for jump in model.jumps}:
        return False
    moving = followers(model, [*inputs, *set_by_events(model), *model.offsets])
    if any(jump.kind not in ("at", "every") or jump.trigger.names & moving for jump in model.jumps):
        return False
    exprs = [quantity.expr for quantity in model.quantities.values()]
    rates = [flow.rate for flow in model.flows]
    for node in walk(*exprs, *rates):
        if isinstance(node, Reduce) and node.op == "radius" and node.names & moving:
            return False
    return not has_moving_discontinuity(model, moving)
